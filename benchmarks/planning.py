"""One plan and one search against OSMnx and networkx, and how a plan's cost grows with the map."""

import tracemalloc
from collections.abc import Iterator
from functools import partial

import networkx
import numpy as np
import osmnx
from setting import DEPART_S, City, Nodes, Row, Setting, duration, faster, timed

import stochroute
from stochroute.networks.snapping import at_node
from stochroute.planning.planner import ask
from stochroute.planning.planners.best_of_k import BestOfK
from stochroute.planning.situation import Situation
from stochroute.routing.plan import describe

TRIPS = 40
ABOUT_EQUAL = 1.5


def best_of_k(city: City, nodes: Nodes) -> None:
    ask(BestOfK(k=10, m=20), Situation(city.trip(nodes)))


def dijkstra_s(graph: networkx.DiGraph, labels: list[int]) -> float:
    return timed(partial(networkx.bidirectional_dijkstra, weight="travel_time"), graph, *labels)


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.porto
    simple = osmnx.convert.to_digraph(city.graph, weight="travel_time")
    # The first trip warms everything up.
    _, *trips = (_time_trip(city, simple, n) for n in city.random_trips(setting.count(TRIPS) + 1))
    median = {name: float(np.median([trip[name] for trip in trips])) for name in trips[0]}
    yield Row(
        "The median trip", f"{median['trip'] / 60:.0f} min, {median['links']:,.0f} links considered"
    )
    yield faster(
        "best-of-k with its sampling", median["plan"], "`osmnx.shortest_path`", median["osmnx"], 1
    )
    yield Row("40 further futures for the range", duration(median["range"]))
    peer = "networkx", median["networkx"]
    yield faster("`sr.plan`, whole, with its range", median["whole"], *peer, 0.5)
    yield faster("The same with two alternatives", median["alternatives"], *peer)
    yield faster("One time-dependent search", median["search"], *peer, 10)
    yield faster("The same with a tenth of the trip's set-up", median["of ten"], *peer)
    yield faster("The same with all of the set-up", median["alone"], *peer)
    yield faster(
        "One time-dependent search", median["search"], "networkx on a `DiGraph`", median["simple"]
    )


def _time_trip(city: City, simple: networkx.DiGraph, nodes: Nodes) -> dict[str, float]:
    labels, trip = city.labels(nodes), city.trip(nodes)
    set_up_s = timed(lambda: trip.potential)
    # One at a time, so on one thread; each future is searched once, from a cold start.
    searches = [timed(trip.fastest_in, [future]) for future in trip.sample(10)]
    search_s = float(np.median(searches))
    route = trip.fastest_in(trip.sample(10)[:1])[0].route
    plan = partial(stochroute.plan, city.model, *labels, depart=DEPART_S, seed=city.seed)
    return {
        "whole": timed(partial(plan, alternatives=0)),
        "alternatives": timed(plan),
        "trip": trip.likely_s,
        "links": trip.n_links,
        "search": search_s,
        "of ten": search_s + set_up_s / 10,
        "alone": search_s + set_up_s,
        "range": timed(describe, trip, route, "", 40),
        "plan": timed(best_of_k, city, nodes),
        "osmnx": timed(partial(osmnx.shortest_path, weight="travel_time"), city.graph, *labels),
        "networkx": dijkstra_s(city.graph, labels),
        "simple": dijkstra_s(simple, labels),
    }


def measure_growth(setting: Setting) -> Iterator[Row]:
    cities = setting.porto, setting.heidelberg
    growth = cities[0].model.network.n_links / cities[1].model.network.n_links
    for minutes, most in ((5, ABOUT_EQUAL), (15, growth)):
        (large_s, large_b), (small_s, small_b) = (
            _cost(city, _trips_lasting(city, 60 * minutes, setting.count(TRIPS))) for city in cities
        )
        yield Row(
            f"best-of-k on a {minutes}-minute trip", duration(large_s),
            f"on Heidelberg: {duration(small_s)}", f"{large_s / small_s:.2f}× the time",
            f"at most {most:.1f}×", large_s <= most * small_s,
        )  # fmt: skip
        yield Row(
            f"Memory allocated for a {minutes}-minute trip", f"{large_b / 1e6:.1f} MB",
            f"on Heidelberg: {small_b / 1e6:.1f} MB", f"{large_b / small_b:.2f}× the memory",
            f"at most {growth:.1f}×", large_b <= growth * small_b,
        )  # fmt: skip


def _trips_lasting(city: City, duration_s: float, count: int) -> list[Nodes]:
    """To random junctions from any that is this far away at the usual speeds, to within 5%."""
    network, outlook = city.model.network, city.outlook()
    random, trips = np.random.default_rng(city.seed), []
    for _, destination in city.random_trips(count):
        ends = at_node(network, destination, "destination")
        to_go_s = outlook.router.times_to_go(outlook.present_speed, ends)
        node_s = np.full(len(network.node_ids), np.inf)
        np.minimum.at(node_s, network.link_from, to_go_s)
        if len(origins := np.flatnonzero(np.abs(node_s / duration_s - 1) < 0.05)):
            trips.append((int(random.choice(origins)), destination))
    return trips


def _cost(city: City, trips: list[Nodes]) -> tuple[float, float]:
    """The median seconds and peak bytes."""
    best_of_k(city, trips[0])
    seconds, peaks = [timed(best_of_k, city, nodes) for nodes in trips], []
    for nodes in trips:
        tracemalloc.start()
        best_of_k(city, nodes)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return float(np.median(seconds)), float(np.median(peaks))
