from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.traffic.whole_trips import SHAPE, TRAITS, Drivers, TripFacts, spaced_normals
from support.osm import TOWN, osm_text, way

TRIP = TripFacts(*np.array([400.0, 300, 50, 0, 1]))


def drivers(shift=0.0, scale=0.5, skew=0.0, **more):
    coefficients = np.zeros((len(SHAPE), len(TRAITS)))
    coefficients[:3, 0] = shift, np.log(scale), skew
    return Drivers(coefficients=coefficients, **more)


def test_by_hand():
    times_s = np.sort(drivers(np.log(2), detour=1.1).sample(TRIP, np.full(9, 400.0)))
    slack_s = 2 * (1.1 * 400 + 50 - 300)
    assert times_s[[0, 4, 8]] == pytest.approx(300 + slack_s * np.exp([-0.6408, 0, 0.6408]), 1e-4)


def test_without_exposure_only_the_ends_are_added():
    trip = TRIP._replace(exposure=np.float64(0))
    assert drivers(detour=2).sample(trip, np.array([400.0, 420])).tolist() == [450, 470]


@given(st.integers(20, 500))
def test_drivers_are_independent_of_the_traffic(count):
    assert abs(np.corrcoef(spaced_normals(count), np.arange(count))[0, 1]) < 5 / count


@given(st.floats(-1, 1), st.floats(0.01, 2), st.floats(-1, 1))
def test_no_driver_beats_the_top_speeds(shift, scale, skew):
    assert drivers(shift, scale, skew).sample(TRIP, np.linspace(300, 500, 40)).min() >= 300


def test_an_empty_motorway_stays_near_its_limit(tmp_path):
    nodes = {n: (20 * n, 0) for n in range(1, 7)}
    ways = (way(n, [n, n + 1], highway="motorway", maxspeed=100) for n in range(1, 6))
    (tmp_path / "road.osm").write_text(osm_text(*ways, nodes=nodes))
    time = sr.plan(tmp_path / "road.osm", "node:1", "node:6", depart="03:00", seed=1).travel_time
    assert 0.95 * 360 < time.quantile(0.1) < time.quantile(0.9) < 1.2 * 360


def test_a_towns_range_is_wide_and_the_papers_grid_has_no_drivers():
    town = sr.load_model(TOWN)
    ranges = [
        np.ptp(
            np.quantile(sr.plan(model, "node:1", "node:7", seed=1).travel_time.samples, [0.1, 0.9])
        )
        for model in (town, replace(town, whole_trips=None))
    ]
    assert ranges[0] > 1.5 * ranges[1]
    assert sr.load_model("grid61").whole_trips is None


def test_the_latest_departure_allows_for_drivers():
    plan = sr.plan(
        TOWN, "node:1", "node:7", arrive_by="09:00", confidence=0.9, samples=2000, seed=1
    )
    assert plan.on_time_chance == pytest.approx(0.9, abs=0.02)
