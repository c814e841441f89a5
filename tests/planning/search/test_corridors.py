"""The links that a trip considers, and timing a route in many samples at once."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import stochroute
from stochroute.networks.network import Position
from stochroute.planning.future import Outlook, blended
from stochroute.planning.search.router import Query, fixed_speeds, router_for
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.trip import Trip
from stochroute.traffic.sampling.futures import Blend
from stochroute.traffic.state import TrafficState
from support.traffic import changed

GRID = stochroute.load_model("grid61")
links = st.integers(0, 143)


@given(links, links, st.floats(1, 1.5), st.floats(1, 200), st.integers(0, 99))
def test_the_corridor_equals_two_whole_searches(origin, destination, stretch, margin_s, seed):
    network = GRID.network
    speeds = np.random.default_rng(seed).uniform(2, 9, 144).astype(np.float32)
    seconds = network.length_m / speeds
    graph = csr_array((seconds[network.turn_from], (network.turn_from, network.turn_to)))
    following = network.successors(origin)
    spent_s = seconds[origin] + dijkstra(graph, indices=following, min_only=True)
    via_s = spent_s + dijkstra(graph.T, indices=destination)
    expected_s = 0 if origin == destination else spent_s[destination]

    ends = [Position(origin, 0)], [Position(destination, 0)]
    (_, trip_s), found = router_for(GRID).quickest(
        fixed_speeds(speeds), Query(*ends, 0), slack=(stretch - 1, margin_s)
    )
    assert trip_s == pytest.approx(expected_s)
    limit_s = expected_s + min((stretch - 1) * expected_s, 300) + margin_s
    assert sorted(found) == np.flatnonzero(via_s <= limit_s).tolist()


def crossing(model):
    outlook = Outlook(model, TrafficState(time_s=8 * 3600), seed=1)
    return Trip(outlook, [Position(3, 0)], [Position(120, 50)], 8 * 3600)


def test_samples_timed_together_equal_those_timed_apart():
    trip = crossing(
        changed(GRID, turns={"delay_s": np.full(GRID.network.n_turns, 9), "spread_s": 7})
    )
    route, futures = trip.fastest_on_empty_roads().route, trip.sample(20)
    mixed = [*futures[:18], blended(futures, Blend.SLOWEST), futures[5], *trip.sample(2, "other")]
    apart = [trip.durations(route, [future], Scatter.PAIRED)[0] for future in mixed]
    assert trip.durations(route, mixed, Scatter.PAIRED).tolist() == apart
    assert len(set(apart)) == 21
