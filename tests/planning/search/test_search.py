"""The compiled search, against networkx, against brute force and against sums done by hand."""

from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute.networks.network import Position
from stochroute.planning.search.router import MEAN_DELAYS, Leg, Query, router_for
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.traffic.parameters import Turns
from stochroute.traffic.sampling.futures import SteppedFutures, frozen
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import EXTRA_KNOTS_S, TrafficState
from support.models import steady_model
from support.roads import build_network

SEEDS = st.integers(0, 2**31)
TOP_MPS, SLOT_S, SLOTS = 20.0, 5.0, 40


def random_network(rng, nodes, links):
    pairs = [rng.choice(nodes, 2, replace=False) for _ in range(links)]
    rows = [(n, a, b, 10 ** rng.uniform(-1, 2.7), TOP_MPS) for n, (a, b) in enumerate(pairs)]
    return build_network(rows)


def trajectory_of(model, speeds):
    """A trajectory with these (slots, links) speeds, whatever layout the sampler stores."""
    futures = SteppedFutures(Region(model), TrafficState(time_s=0.0), samples=1, seed=0)
    futures.extend_to(len(speeds) * SLOT_S)
    futures.speeds(0)[:] = speeds
    return futures.trajectory(range(1))


class Case:
    """A small random town with changing speeds, turn delays, signals and live turn delays."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        network = self.network = random_network(rng, 5, 11)
        count = network.n_turns
        cycle_s = rng.choice([0.0, 40.0, 90.0], count)
        signalled = cycle_s > 0
        shares = np.sort(rng.uniform(size=(signalled.sum(), 4)))  # two greens in each cycle
        self.turns = Turns(
            delay_s=rng.uniform(-5, 20, count),
            spread_s=rng.uniform(0, 8, count),
            cycle_s=cycle_s,
            signal_lead_s=rng.uniform(0, 10, count) * signalled,
            mean_wait_s=rng.uniform(0, 15, count) * signalled,
            green_start=np.append(0, np.cumsum(2 * signalled)),
            green_s=(shares * cycle_s[signalled, None]).reshape(-1, 2),
        )
        model = steady_model(network, turns=self.turns, step_s=SLOT_S)
        self.speeds = rng.uniform(0.5, TOP_MPS, (SLOTS, network.n_links)).astype(np.float32)
        self.router, self.trajectory = router_for(model), trajectory_of(model, self.speeds)
        extra_s = rng.uniform(-10, 40, (count, len(EXTRA_KNOTS_S))).astype(np.float32)
        self.junctions = MEAN_DELAYS._replace(extra_s=extra_s, single=True)
        self.origin, self.destination = (
            Position(link, rng.uniform(0, network.length_m[link]))
            for link in rng.integers(network.n_links, size=2).tolist()
        )

    def fastest(self, depart_s, **options):
        ends = [self.origin], [self.destination]
        return self.router.fastest(
            self.trajectory, Query(*ends, depart_s), junctions=self.junctions, **options
        )

    def routes(self):
        """Every legal route that repeats no link but its first."""
        stack = [(self.origin.link,)]
        while stack:
            route = stack.pop()
            ahead = len(route) > 1 or self.origin.offset_m <= self.destination.offset_m
            if route[-1] == self.destination.link and ahead:
                yield route
            onward = self.network.successors(route[-1]).tolist()
            stack += [(*route, link) for link in onward if link not in route[1:]]

    def cover(self, link, time_s, metres):
        """By inverting the distance that a car on this link covers from time zero."""
        knots_s = np.append(np.arange(SLOTS) * SLOT_S, 1e5)
        knots_m = np.append(0, np.cumsum(np.diff(knots_s) * self.speeds[:, link]))
        return np.interp(np.interp(time_s, knots_s, knots_m) + metres, knots_m, knots_s)

    def arrival(self, route, time_s):
        turns, offset_m = self.turns, self.origin.offset_m
        for link, following in pairwise(route):
            turn = self.network.turn_between(link, following)
            metres, offset_m = self.network.length_m[link] - offset_m, 0
            soonest_s, time_s = time_s + metres / TOP_MPS, self.cover(link, time_s, metres)
            time_s += np.interp(time_s, EXTRA_KNOTS_S, self.junctions.extra_s[turn])
            if cycle_s := turns.cycle_s[turn]:
                at_line_s = max(time_s - turns.signal_lead_s[turn], soonest_s)
                greens = turns.green_s[turns.green_start[turn] : turns.green_start[turn + 1]]
                greens = np.vstack([greens, greens + cycle_s]) + at_line_s // cycle_s * cycle_s
                time_s = min(max(start, at_line_s) for start, end in greens if end > at_line_s)
                time_s += float(turns.signal_lead_s[turn] - turns.mean_wait_s[turn])
            time_s = max(time_s + float(turns.delay_s[turn]), soonest_s)
        return self.cover(route[-1], time_s, self.destination.offset_m - offset_m)


@given(SEEDS)
def test_with_constant_speeds_search_is_dijkstra(seed):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 25, 70)
    speeds = rng.uniform(1, TOP_MPS, network.n_links).astype(np.float32)
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from(
        zip(network.link_from, network.link_to, network.length_m / speeds, strict=True)
    )
    start, router = network.link_from[0], router_for(steady_model(network))
    expected = nx.single_source_dijkstra_path_length(graph, start)
    origins = [Position(link, 0) for link in np.flatnonzero(network.link_from == start)]
    for node in set(network.link_to) - {start}:
        entering = np.flatnonzero(network.link_to == node)
        destinations = [Position(link, network.length_m[link]) for link in entering]
        found = router.fastest(frozen(speeds), Query(origins, destinations, 0))
        assert found.arrival_s == pytest.approx(expected.get(node, np.inf), rel=1e-5)
        assert bool(found.route) == (node in expected)


@pytest.mark.parametrize("seeds", [range(100), range(100, 200)])
def test_with_changing_speeds_and_signals_search_is_brute_force(seeds):
    with_a_choice = 0
    for case in map(Case, seeds):
        depart_s = case.rng.uniform(0, 60)
        arrivals = {route: case.arrival(route, depart_s) for route in case.routes()}
        best_s = min(arrivals.values(), default=np.inf)
        potential = case.router.times_to_go(
            case.router.streets.top_speed, [case.destination], junctions=case.junctions
        )
        for found in (case.fastest(depart_s), case.fastest(depart_s, potential=potential)):
            assert found.arrival_s == pytest.approx(best_s, abs=0.01)
            assert arrivals.get(found.route, np.inf) == pytest.approx(best_s, abs=0.01)
        with_a_choice += len(arrivals) > 1
    assert with_a_choice > 30


@given(SEEDS, st.sampled_from(Scatter))
def test_leaving_later_never_arrives_earlier(seed, scatter):
    case = Case(seed)
    case.junctions = case.junctions._replace(scatter=int(scatter), seed=seed)
    arrivals = [case.fastest(depart_s).arrival_s for depart_s in np.arange(0, 230, 1.3)]
    assert all(earlier <= later + 1e-4 for earlier, later in pairwise(arrivals))


@given(SEEDS, st.sampled_from(Scatter))
def test_following_a_found_route_takes_the_time_that_search_gave(seed, scatter):
    case = Case(seed)
    case.junctions = case.junctions._replace(scatter=int(scatter), seed=seed)
    route, arrival_s = case.fastest(7.0)
    if route:
        offsets_m = case.origin.offset_m, case.destination.offset_m
        times_s = case.router.follow(
            case.trajectory, Leg(route, offsets_m, 7.0), junctions=case.junctions
        )
        assert times_s[-1] == pytest.approx(arrival_s)


RING = build_network(
    [("ab", "a", "b", 100, 10), ("bc", "b", "c", 200, 10), ("ca", "c", "a", 300, 10)],
    delays={("ab", "bc"): 4.0},
)


@pytest.mark.parametrize(
    ("origin", "destination", "route", "seconds"),
    [
        pytest.param((0, 30), (1, 50), (0, 1), 7 + 4 + 5, id="part-way"),
        pytest.param((0, 30), (0, 80), (0,), 5, id="on one link"),
        pytest.param((0, 80), (0, 30), (0, 1, 2, 0), 2 + 4 + 20 + 30 + 3, id="behind the origin"),
        pytest.param((1, 70), (1, 70), (1,), 0, id="at the same point"),
    ],
)
def test_trips_start_and_end_along_links(origin, destination, route, seconds):
    found = router_for(steady_model(RING)).fastest(
        frozen(RING.free_speed_mps), Query([Position(*origin)], [Position(*destination)], 100)
    )
    assert found == (route, pytest.approx(100 + seconds))


def test_distance_is_integrated_through_a_change_of_speed():
    model = steady_model(RING)
    trajectory = trajectory_of(model, np.array([[10.0] * 3, [2.0] * 3, [5.0] * 3]))
    # From 2 s: 30 m by 5 s, 10 m more by 10 s, and the last 60 m at the last speed.
    assert router_for(model).follow(trajectory, Leg([0], (0, 100), 2)) == pytest.approx([22])


def test_a_red_light_makes_the_longer_road_quicker():
    network = build_network(
        [("short", "a", "b", 100, 10), ("long", "a", "b", 250, 10), ("on", "b", "c", 100, 10)]
    )
    turns = Turns(
        delay_s=np.zeros(2), cycle_s=[60, 0], green_start=[0, 1, 1], green_s=np.array([[40, 60]])
    )
    router = router_for(replace(steady_model(network), turns=turns))
    ends = [Position(0, 0), Position(1, 0)], [Position(2, 100)]

    def leaving(depart_s):
        signals = MEAN_DELAYS._replace(single=True)
        return router.fastest(
            frozen(network.free_speed_mps), Query(*ends, depart_s), junctions=signals
        )

    assert leaving(0) == ((1, 2), 35)
    assert leaving(20) == ((0, 2), 50)
    assert leaving(35) == ((0, 2), 55)
