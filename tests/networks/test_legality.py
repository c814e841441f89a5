"""Planned routes, judged against the raw map by code that shares nothing with the loader."""

import ast
import random
from contextlib import suppress
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest

import stochroute as sr
from stochroute.networks.geometry import route_shape, route_ways
from stochroute.planning.future import Outlook
from stochroute.planning.trip import Trip
from stochroute.routing.ends import locate_ends
from stochroute.traffic.state import TrafficState
from support.osm import osm_text, restriction, way
from support.raw_map import ROADS, RawMap, access


def routes(source, count):
    """The network, and so many routes between random junctions, from 25 times as many tries."""
    model, rng, found = sr.load_model(source), random.Random(5), []
    network, outlook = model.network, Outlook(model, TrafficState(time_s=0.0), 1)
    for _ in range(25 * count):
        ends = locate_ends(network, *(f"node:{node}" for node in rng.sample(network.node_ids, 2)))
        with suppress(sr.NoRouteError):
            trip = Trip(outlook, *ends, 0.0)
            links = trip.fastest_on_empty_roads().route
            found.append((np.array(links), *trip.offsets(links)))
        if len(found) == count:
            return network, found
    pytest.fail(f"Only {len(found)} trips have a route.")


def faults(raw, source, count):
    network, found = routes(source, count)
    drives = ((route_shape(network, *one), route_ways(network, *one).tolist()) for one in found)
    return [fault for drive in drives for fault in raw.faults(*drive)]


def random_town(path, *, with_rules):
    """A 6×6 grid with one-ways, access tags, a wall, and restrictions through nodes and ways."""
    rng = random.Random(2)
    nodes = {10 * x + y: (x, y) for x in range(1, 7) for y in range(1, 7)}
    streets = {100 * a + b: (a, b) for a in nodes for b in (a + 1, a + 10) if b in nodes}
    oneways = {number: rng.choice(["yes", "-1", *[None] * 8]) for number in streets}
    tags = {number: {"oneway": oneways[number]} for number in streets}
    for number, extra in {
        2223: {"access": "destination"},
        4454: {"motor_vehicle": "destination"},
        3435: {"highway": "service", "maxspeed": 30},
        5253: {"access": "private"},
    }.items():
        tags[number] |= extra
    ways = [way(n, streets[n], tags[n] if with_rules else None) for n in streets]
    rules = []
    for number, (a, b) in streets.items():
        before, after = (
            [n for n in streets if end in streets[n] and n != number] for end in (a, b)
        )
        kind = rng.choice(["no_left_turn", "only_straight_on", "no_u_turn", "no_u_turn", None])
        if kind == "no_u_turn":
            rules.append(restriction(number, kind, rng.choice(before), [number], rng.choice(after)))
        elif kind and not oneways[target := rng.choice(after)]:  # or it could prescribe a wrong way
            rules.append(restriction(number, kind, number, b, target))
    walls = {33: {"barrier": "wall"}} if with_rules else {}
    path.write_text(osm_text(*ways, *(rules if with_rules else ()), nodes=nodes, node_tags=walls))
    return path


def test_routes_in_a_random_town_are_legal(tmp_path):
    path = random_town(tmp_path / "strict.osm", with_rules=True)
    assert faults(RawMap(path), path, 60) == []


def test_the_judge_catches_routes_that_ignore_the_rules(tmp_path):
    raw = RawMap(random_town(tmp_path / "strict.osm", with_rules=True))
    found = faults(raw, random_town(tmp_path / "lawless.osm", with_rules=False), 150)
    turns = {"no_left_turn", "only_straight_on", "no_u_turn"}
    assert {f.split()[0] for f in found} == {"against", "closed", "barrier", "through", *turns}


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("heidelberg.osm.pbf", 1000),
        *((f"{name}.osm.pbf", 200) for name in ("isle_of_man", "malta", "porto_portugal")),
        *((f"{name}.osm.gz", 200) for name in ("campo_grande", "krems", "monaco")),
        *((f"{name}.osm", 200) for name in ("luxembourg_lust_josm", "manchester_kingsway")),
        ("sichuan_level0_action_delete.osm", 200),  # the other file from an editor has no road
        ("west_oakland.osm.bz2", 200),
    ],
)
def test_routes_on_real_maps_are_legal(real_data, name, count):
    path = real_data / "maps" / name
    assert faults(RawMap(path), path, count) == []


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["atlanta_old_osmnx", "westminster"])
def test_routes_on_real_graphs_are_legal(real_data, name):
    graph = nx.read_graphml(path := real_data / "maps" / f"{name}.graphml", force_multigraph=True)

    def verdict(edge):
        kinds, words = (
            ast.literal_eval(text) if text.startswith("[") else [text]
            for text in (edge["highway"], edge.get("access", "yes"))
        )
        found = {access({"access": word}) for word in words}
        if "shut" in found or not {kind.removesuffix("_link") for kind in kinds} <= ROADS:
            return "shut"
        return "local" if "local" in found or "service" in kinds else "free"

    edges = {f"{u}_{v}_{k}": (u, v, verdict(e)) for u, v, k, e in graph.edges(keys=True, data=True)}
    public = nx.DiGraph((u, v) for u, v, said in edges.values() if said == "free")
    network, found = routes(path, 200)
    for links, *_ in found:
        driven = [edges[network.link_ids[link]] for link in links]
        assert all(a[1] == b[0] for a, b in pairwise(driven))
        assert "shut" not in [said for *_, said in driven]
        free = [i for i, (*_, said) in enumerate(driven) if said == "free"]
        gaps = [(driven[i][1], driven[j][0]) for i, j in pairwise(free) if j > i + 1]
        assert not [gap for gap in gaps if nx.has_path(public, *gap)]


@pytest.mark.realdata
def test_manchesters_restrictions_through_ways_are_accounted_for(real_data):
    report = sr.load_network(real_data / "maps" / "manchester_kingsway.osm").report
    # The third, relation 13498335, has no from-way, and its via-way is closed to cars.
    assert report["restrictions"]["applied_through_ways"] == 2
    assert report["restrictions"]["malformed"] == 1
