"""The same questions on Porto, and on nine copies of it that motorways join."""

import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import osmium
from osmium.osm.mutable import Node, Relation, Way
from page import MEASURES, ROUNDS, page_s
from setting import DEPART_S, City, Row, Setting, duration, timed, times

import stochroute as sr
from planning import SMALL, plan_s, table_s
from stochroute.networks.network import RoadClass

APART_DEG, IDS_EACH = 0.6, 20_000_000_000
CELLS = list(product(range(3), repeat=2))
TRIPS = 20


def write_region(city: City, path: Path) -> None:
    """The first copy lies where the city does."""
    network = city.model.network
    main = network.link_to[network.road_class <= RoadClass.PRIMARY]
    main = np.intersect1d(main, np.array(city.random_trips(20_000)))
    xy, ids = network.node_xy[main], np.array(network.node_ids)[main].astype(int)
    roads = partial(osmium.FileProcessor, city.source)
    highways = osmium.filter.KeyFilter("highway")
    ways = [
        (w.id, [n.ref for n in w.nodes], dict(w.tags))
        for w in roads(osmium.osm.WAY).with_filter(highways)
    ]
    used = osmium.filter.IdFilter({node for _, nodes, _ in ways for node in nodes})
    nodes = [(n.id, n.lon, n.lat, dict(n.tags)) for n in roads(osmium.osm.NODE).with_filter(used)]
    bans = [
        (r.id, [(m.type, m.ref, m.role) for m in r.members], dict(r.tags))
        for r in roads(osmium.osm.RELATION).with_filter(osmium.filter.KeyFilter("restriction"))
    ]
    shifts = {cell: number * IDS_EACH for number, cell in enumerate(CELLS)}
    with osmium.SimpleWriter(path, overwrite=True) as out:
        for ((x, y), by), (id_, lon, lat, tags) in product(shifts.items(), nodes):
            place = lon + x * APART_DEG, lat + y * APART_DEG
            out.add_node(Node(id=id_ + by, location=place, tags=tags))
        for by, (id_, refs, tags) in product(shifts.values(), ways):
            out.add_way(Way(id=id_ + by, nodes=[ref + by for ref in refs], tags=tags))
        for number, ((x, y), axis) in enumerate(product(CELLS, (0, 1))):
            if (beside := (x + 1 - axis, y + axis)) in shifts:
                ends = (
                    ids[xy[:, axis].argmax()] + shifts[x, y],
                    ids[xy[:, axis].argmin()] + shifts[beside],
                )
                tags = {"highway": "motorway", "oneway": "no"}
                out.add_way(Way(id=len(CELLS) * IDS_EACH + number, nodes=ends, tags=tags))
        for by, (id_, members, tags) in product(shifts.values(), bans):
            moved = [(kind, ref + by, role) for kind, ref, role in members]
            out.add_relation(Relation(id=id_ + by, members=moved, tags=tags))


def build(source: Path, model_file: Path) -> tuple[float, float]:
    """Seconds, and this process's peak memory in GB."""
    seconds = timed(lambda: sr.load_model(sr.load_network(source, refresh=True)).save(model_file))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(setting: Setting) -> Iterator[Row]:
    town, source = setting.porto, setting.porto.scratch / "nine.osm.pbf"
    if not source.exists():
        write_region(town, source)
    region = City(source, town.scratch, town.seed)
    region.model_file = source.with_name("nine.model")
    # A spawned process would start with this one's peak memory as its own.
    with ProcessPoolExecutor(1, get_context("forkserver")) as process:
        build_s, peak_gb = process.submit(build, source, region.model_file).result()
    network = region.model.network
    built = f"{duration(build_s)}, {peak_gb:.1f} GB"
    yield Row(f"Building {network.n_links:,} links", built, "", "", "4 GB", peak_gb <= 4)
    per_link = region.model_file.stat().st_size / network.n_links
    yield Row("Its model", f"{per_link:.0f} bytes a link", "", "", "250", per_link <= 250)

    def in_copy(node: int, number: int) -> int:
        return network.node_index[str(town.labels((node,))[0] + number * IDS_EACH)]

    trips, points = town.random_trips(setting.count(TRIPS) + 1), town.points(SMALL)
    each = [
        (plan_s(town, (a, b)), *(plan_s(region, (in_copy(a, 0), in_copy(b, n))) for n in (0, 8)))
        for a, b in trips
    ]
    town_s, same_s, across_s = np.median(each[1:], axis=0)
    yield times("A plan in one of its towns", same_s, "on Porto alone", town_s, 2)
    yield times("A plan across it", across_s, "on Porto alone", town_s, 100)
    tables_s = table_s(region, points), "on Porto alone", table_s(town, points)
    yield times(f"A table of {SMALL} × {SMALL} in one town", *tables_s, 2)

    def isochrone_s(city: City) -> float:
        ask = partial(sr.isochrones, city.model, "41.155,-8.61", "10min", depart=DEPART_S, seed=1)
        return float(np.median([timed(ask) for _ in range(4)][1:]))

    yield times(
        "An isochrone of 10 minutes", isochrone_s(region), "on Porto alone", isochrone_s(town), 2
    )

    ends = town.model.network.node_xy[np.array(trips[:ROUNDS])]
    on_region, on_town = (page_s(city.model_file, ends) for city in (region, town))
    for what, region_s, alone_s in zip(MEASURES, on_region, on_town, strict=True):
        yield times(what, region_s, "on Porto alone", alone_s)
