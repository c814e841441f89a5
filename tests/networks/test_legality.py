"""Planned routes, judged against the raw map by code that shares nothing with the loader."""

import random
from itertools import groupby, pairwise

import osmium
import pytest

import stochroute as sr
from support.osm import osm_text, restriction, way


class RawMap:
    """The steps between nodes that the file allows, and its restrictions for cars."""

    def __init__(self, path):
        self.steps, self.rules, self.places = {}, [], {}
        for element in osmium.FileProcessor(str(path), osmium.osm.ALL).with_locations():
            if element.is_way() and "highway" in element.tags:
                self.add_way(element, dict(element.tags))
            elif element.is_relation() and "restriction" in element.tags:
                self.add_rule(element, dict(element.tags))

    def add_way(self, element, tags):
        implied = tags["highway"] == "motorway" or tags.get("junction") in (
            "roundabout",
            "circular",
        )
        oneway = tags.get("oneway", "yes" if implied else "no")
        places = [(node.x, node.y) for node in element.nodes]
        for node, place in zip(element.nodes, places, strict=True):
            self.places[node.ref] = place
        for a, b in pairwise(places):
            if oneway != "-1":
                self.steps.setdefault((a, b), set()).add(element.id)
            if oneway not in ("yes", "true", "1"):
                self.steps.setdefault((b, a), set()).add(element.id)

    def add_rule(self, element, tags):
        def refs(role, kind):
            return [one.ref for one in element.members if (one.role, one.type) == (role, kind)]

        if "motorcar" not in tags.get("except", ""):
            via = [self.places.get(node) for node in refs("via", "n")]
            rule = (tags["restriction"], refs("from", "w"), via, refs("via", "w"), refs("to", "w"))
            self.rules.append(rule)

    def faults(self, points, way_ids):
        """What is illegal about a drive through these (lon, lat) points along these ways."""
        places = [(round(lon * 1e7), round(lat * 1e7)) for lon, lat in points]
        steps = [(a, b) for a, b in pairwise(places) if a != b]
        ways = [self.steps.get(step, set()) & set(way_ids) for step in steps]
        if not all(ways):
            return ["against a one-way, or off the map"]
        driven = [(min(on), step[1]) for on, step in zip(ways, steps, strict=True)]
        legs = [list(group)[-1] for _, group in groupby(driven, key=lambda step: step[0])]
        arrivals = {}
        for index, step in enumerate(driven[:-1]):
            arrivals.setdefault(step, []).append(index)
        found = []
        for name, starts, via_places, via_ways, targets in self.rules:
            for start in starts:
                for i in arrivals.get((start, *via_places), ()):
                    taken = driven[i + 1][0] in targets
                    if targets == starts:
                        taken = steps[i + 1] == steps[i][::-1]
                    if taken == name.startswith("no_"):
                        found.append(f"{name} from way {start}")
                if via_ways and name.startswith("no_"):
                    path, order = [start, *via_ways, *targets], [leg[0] for leg in legs]
                    if any(order[i : i + len(path)] == path for i in range(len(order))):
                        found.append(f"{name} through ways from {start}")
        return found


def drive(source, trips):
    """The points and ways of each route found between random junctions."""
    network = sr.load_network(source)
    model, rng = sr.load_model(network), random.Random(5)
    for _ in range(trips):
        origin, destination = (f"node:{node}" for node in rng.sample(network.node_ids, 2))
        try:
            plan = sr.plan(
                model, origin, destination, planner="max-speed", samples=2, alternatives=0, seed=1
            )
        except sr.NoRouteError:
            continue
        yield plan.to_dict()["geometry"]["coordinates"], plan.osm_way_ids


def random_town(path, *, with_rules):
    """A 6×6 grid with one-way streets, and restrictions through nodes and through ways."""
    rng = random.Random(2)
    nodes = {10 * x + y: (x, y) for x in range(1, 7) for y in range(1, 7)}
    streets = {100 * a + b: (a, b) for a in nodes for b in (a + 1, a + 10) if b in nodes}
    oneways = {number: rng.choice(["yes", "-1", *[None] * 8]) for number in streets}
    ways = [way(n, streets[n], oneway=oneways[n] if with_rules else None) for n in streets]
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
    path.write_text(osm_text(*ways, *(rules if with_rules else ()), nodes=nodes))
    return path


def test_routes_in_a_random_town_are_legal(tmp_path):
    raw = RawMap(path := random_town(tmp_path / "strict.osm", with_rules=True))
    routes = list(drive(path, 60))
    assert len(routes) > 40
    assert [fault for route in routes for fault in raw.faults(*route)] == []


def test_the_judge_catches_routes_that_ignore_the_rules(tmp_path):
    raw = RawMap(random_town(tmp_path / "strict.osm", with_rules=True))
    routes = drive(random_town(tmp_path / "lawless.osm", with_rules=False), 60)
    kinds = {fault.split()[0] for route in routes for fault in raw.faults(*route)}
    assert kinds == {"against", "no_left_turn", "only_straight_on", "no_u_turn"}


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "trips", "routed"),
    # A tenth of the Heidelberg extract is cut off from the rest, so a sixth of trips have no route.
    [("heidelberg.osm.pbf", 1280, 1000), ("manchester_kingsway.osm", 300, 50)],
)
def test_routes_on_real_maps_are_legal(real_data, name, trips, routed):
    raw = RawMap(real_data / "maps" / name)
    routes = list(drive(real_data / "maps" / name, trips))
    assert len(routes) >= routed
    assert [fault for route in routes for fault in raw.faults(*route)] == []


@pytest.mark.realdata
def test_manchesters_restrictions_through_ways_are_accounted_for(real_data):
    report = sr.load_network(real_data / "maps" / "manchester_kingsway.osm").report
    # The third, relation 13498335, has no from-way, and its via-way is closed to cars.
    assert report["restrictions"]["applied_through_ways"] == 2
    assert report["restrictions"]["malformed"] == 1
