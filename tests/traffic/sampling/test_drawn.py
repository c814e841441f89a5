"""Futures that are drawn link by link, against those that are stepped under Equation 2."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.estimation.now import estimate_state
from stochroute.networks.network import Position
from stochroute.planning.future import Outlook, blended
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.trip import Trip
from stochroute.traffic.sampling.drawn import DrawnFutures
from stochroute.traffic.sampling.futures import Blend
from stochroute.traffic.state import TrafficState
from support.traffic import changed

GRID = sr.load_model("grid61")
PEAK = TrafficState(time_s=8 * 3600)


def crossing(model=GRID, state=PEAK, depart_s=PEAK.time_s, *, drawn=True):
    return Trip(
        Outlook(model, state, 1, drawn=drawn), [Position(3, 0)], [Position(120, 50)], depart_s
    )


ROUTE = crossing().fastest_on_empty_roads().route


def slow_route(**columns):
    times = pd.date_range("2026-03-02 07:45", periods=3, freq="5min")
    ids = [GRID.network.link_ids[link] for link in ROUTE]
    rows = pd.concat(
        pd.DataFrame({"station": ids, "time": t, "speed_kph": 18, **columns}) for t in times
    )
    return estimate_state(GRID, rows)


@pytest.mark.parametrize("state", [lambda: PEAK, slow_route])
def test_a_trip_has_the_mean_and_the_spread_of_the_stepped_model(state):
    trips = (crossing(state=state(), drawn=drawn) for drawn in (False, True))
    stepped, drawn = (trip.durations(ROUTE, trip.sample(8192)) for trip in trips)
    assert drawn.mean() == pytest.approx(stepped.mean(), rel=0.05)
    assert drawn.std() == pytest.approx(stepped.std(), rel=0.2)


def test_a_jam_that_volumes_explain_counts_once():
    states = PEAK, slow_route(), slow_route(flow_vph=900)
    usual_s, speeds_s, both_s = (
        trip.durations(ROUTE, trip.sample(512)).mean()
        for trip in (crossing(state=s) for s in states)
    )
    assert both_s - usual_s == pytest.approx(speeds_s - usual_s, rel=0.25)


def deviations(model, times_s, samples=400):
    futures = DrawnFutures(model, PEAK, samples=samples, seed=3)
    return np.array([[futures.state_at(n, t).deviation for n in range(samples)] for t in times_s])


def test_deviations_have_their_variance_their_lifetime_and_their_shared_parts():
    lags_s = np.arange(0, 1000, 100)
    z = deviations(GRID, PEAK.time_s + lags_s)
    assert z.var(axis=(0, 1, 3)) == pytest.approx([0.55, 0.45], rel=0.1)
    correlation = (z[0, :, 0] * z[:, :, 0]).mean(axis=(1, 2)) / 0.55
    assert np.trapezoid(correlation, lags_s) == pytest.approx(300, rel=0.3)
    zone, slow = GRID.deviations.zone, np.corrcoef(z[0, :, 1].T)
    same = (zone[:, None] == zone) & ~np.eye(len(zone), dtype=bool)
    assert [slow[same].mean(), slow[zone[:, None] != zone].mean()] == pytest.approx(
        [0.75, 0.4], abs=0.07
    )
    apart = changed(GRID, deviations={"district": zone})
    slow = np.corrcoef(deviations(apart, [PEAK.time_s])[0, :, 1].T)
    assert slow[zone[:, None] != zone].mean() == pytest.approx(0, abs=0.07)


def test_incidents_come_at_their_rate():
    model = changed(GRID, incidents={"rate_per_s": np.full(144, 1e-5), "delay_s": 90.0})
    calm = changed(GRID, incidents={"rate_per_s": np.zeros(144)})
    with_s, without_s = (t.durations(ROUTE, t.sample(8192)) for t in map(crossing, (model, calm)))
    # One is under way with a chance of 0.009, and a tenth of the cars meet its last 90 s.
    assert (with_s - without_s).mean() == pytest.approx(len(ROUTE) * 0.009 * 90 * 0.95, rel=0.15)


def test_a_future_is_the_same_whoever_asks_and_however():
    trip = crossing(
        changed(GRID, turns={"delay_s": np.full(GRID.network.n_turns, 9), "spread_s": 7})
    )
    futures = trip.sample(40)
    together = trip.durations(ROUTE, futures, Scatter.PAIRED)
    apart = [trip.durations(ROUTE, [future], Scatter.PAIRED)[0] for future in futures]
    assert together == pytest.approx(apart, rel=1e-5)
    assert trip.durations(ROUTE, trip.sample(20), Scatter.PAIRED).tolist() == together[:20].tolist()
    earlier = crossing(trip.outlook.model, replace(PEAK, time_s=7 * 3600))
    assert earlier.durations(ROUTE, earlier.sample(40), Scatter.PAIRED) == pytest.approx(together)


def test_searches_and_blends_see_the_futures_that_time_a_route():
    trip = crossing()
    futures = trip.sample(20)
    for future, found in zip(futures, trip.fastest_in(futures), strict=True):
        own_s, other_s = (
            trip.durations(r, [future], Scatter.NONE)[0] for r in (found.route, ROUTE)
        )
        assert own_s == pytest.approx(found.arrival_s - trip.depart_s)
        assert own_s <= other_s
    each_s = trip.durations(ROUTE, futures, Scatter.NONE)
    quick_s, mean_s, slow_s = (trip.durations(ROUTE, [blended(futures, b)])[0] for b in Blend)
    assert max(quick_s, mean_s) < each_s.mean() < each_s.max() < slow_s
    assert mean_s == pytest.approx(each_s.mean(), rel=0.05)
