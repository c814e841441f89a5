"""Tours: their order, their times, and the stops that cannot be served."""

import json
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.routing.tours.order_kernels import Problem, expected_cost_s
from stochroute.routing.tours.orders import best_order
from support.models import steady_model
from support.osm import TOWN
from support.roads import build_network

# A ring of six junctions, a minute apart in both directions, and an island.
RING = [(f"{a}>{b}", a, b, 600, 10) for n in range(6) for a, b in permutations((n, (n + 1) % 6))]
STEADY = steady_model(build_network([*RING, ("island", "x", "y", 600, 10)]))


def stops(*nodes, **columns):
    return pd.DataFrame(
        {"id": [f"s{n}" for n in nodes], "point": [f"node:{n}" for n in nodes], **columns}
    )


def test_times_by_hand_with_service_and_waiting():
    listed = stops(0, 1, 3, 4, service=["1min", "2min", "", "90s"])
    listed = listed.assign(earliest=["", "", "08:10", ""], latest=["", "08:03", "", "08:10"])
    with pytest.warns(sr.StochrouteWarning, match="reached late: s4"):
        result = sr.tour(STEADY, listed, depart="08:00", keep_order=True, seed=1)
    table = result.stops
    assert table.id.tolist() == ["s1", "s3", "s4", "s0"]
    assert table.arrive_mean_s.tolist() == pytest.approx([120, 360, 660, 870], abs=0.5)
    assert table.wait_s.tolist() == pytest.approx([0, 240, 0, 0], abs=0.5)
    assert table.on_time_chance.tolist() == [1, 1, 0, 1]
    assert result.to_dict()["late_stops"] == 1
    assert table.arrive.tolist()[:3] == ["08:02", "08:06", "08:11"]


def test_windows_decide_the_direction():
    for first in (1, 5):
        listed = stops(0, 3, 5, 2, 1, 4)
        listed["latest"] = np.where(listed.id == f"s{first}", "08:02", "")
        order = sr.tour(STEADY, listed, depart="08:00", seed=1).stops.id.tolist()
        assert order == [f"s{n * first % 6}" for n in range(1, 7)]


def test_no_stop_is_dropped_in_silence():
    listed = stops(0, 1, 2, 4, 5, "y", 3, 99, load=[0, 2, 2, 2, 2, 1, 9, 1])
    with pytest.warns(sr.StochrouteWarning, match="not served"):
        table = sr.tour(STEADY, listed, vehicles=2, capacity=4, seed=1).stops
    errors = table.set_index("id").error
    assert ("No legal route" in errors["sy"], "over the capacity" in errors["s3"]) == (True, True)
    assert "stop node '99'" in errors["s99"]
    rounds = table[table.error == ""].groupby("vehicle").id.agg(frozenset)
    assert set(rounds) == {frozenset(["s0", "s1", "s2"]), frozenset(["s0", "s4", "s5"])}
    with pytest.warns(sr.StochrouteWarning, match="not served"):
        facts = sr.tour(STEADY, listed[:5], capacity=6, seed=1).to_dict()
    assert (facts["served"], *facts["not_served"].values()) == (
        3,
        "No vehicle has room for its load. Add a vehicle, or capacity.",
    )


def random_problem(seed, size=6):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 600, (size, 2))
    leg_s = np.hypot(*(xy - xy[:, None]).T)[..., None, None] * rng.lognormal(
        0, 0.3, (size, size, 1, 32)
    )
    opens_s = rng.uniform(0, 1500, size)
    windows = np.r_[-np.inf, opens_s[1:]], np.r_[np.inf, opens_s[1:] + 500]
    return Problem(
        leg_s.astype(np.float32), 1.0, np.full(size, 60.0), *windows, np.zeros(size), np.inf, 600.0
    )


def slow_cost_s(problem, order):
    clock_s, here, cost_s = problem.service_s[0], 0, 0
    for stop in order:
        arrival_s = clock_s + problem.leg_s[here, stop, 0]
        late_s = arrival_s - problem.latest_s[stop]
        cost_s += 600 * np.clip(0.5 + late_s / 60, 0, 1) + 0.2 * np.maximum(late_s, 0)
        here, clock_s = (
            stop,
            np.maximum(arrival_s, problem.earliest_s[stop]) + problem.service_s[stop],
        )
    return (cost_s + arrival_s).mean()


@given(st.integers(0, 2**31), st.permutations(range(1, 6)))
def test_the_cost_equals_its_slow_twin(seed, order):
    problem, order = random_problem(seed), np.array([*order, 0], np.int32)
    assert expected_cost_s(problem, order, np.empty(32)) == pytest.approx(
        slow_cost_s(problem, order), 1e-5
    )


def test_the_order_is_about_the_best_of_all():
    for seed in range(8):
        problem = random_problem(seed)
        least_s = min(slow_cost_s(problem, (*order, 0)) for order in permutations(range(1, 6)))
        assert slow_cost_s(problem, best_order(problem, 1, seed)) <= 1.02 * least_s


def test_delays_add_up_along_a_tour():
    result = sr.tour(
        "grid61", stops("A5", "C3", "E1", "G3", "I5", "G7", "E9", "C7"), keep_order=True, seed=1
    )
    legs_sd = np.array([leg.travel_time.samples.std() for leg in result.legs])
    assert 1.3 * np.linalg.norm(legs_sd) < result.duration.samples.std() < 0.9 * legs_sd.sum()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"service": [0, 5]}, "has no unit"),
        ({"service": ["", "soon"]}, "row 2.*no duration"),
        ({"earliest": ["", "10:00"], "latest": ["", "09:00"]}, "before that stop's"),
        ({"latest": [np.nan, 9.5]}, "hours or seconds"),
        ({"latset": ["", "09:00"]}, "Rename it to 'latest'"),
        ({"load": [0, -1]}, "negative"),
    ],
)
def test_bad_stops_are_refused(columns, message):
    with pytest.raises(sr.InputError, match=message):
        sr.tour(STEADY, stops(0, 1, **columns))


def test_the_command(cli, tmp_path):
    listed = stops(1, 7, 4, 22, service_min=[0, 2, 2, 2], earliest=["09:00", "", "", ""])
    listed.assign(id=["depot", "<b>a", "b", "c"]).to_csv(tmp_path / "s.csv", index=False)
    asked = "tour", TOWN, "--stops", "s.csv", "--seed", 1
    facts = json.loads(cli(*asked, "--json", "-o", "t.csv").stdout)
    assert (facts["depart"], facts["late_stops"]) == ("09:00:00", 0)
    assert 360 < facts["duration_s"]["p10"] < facts["duration_s"]["p90"]
    assert pd.read_csv(tmp_path / "t.csv").order.tolist() == [1, 2, 3, 4]
    assert "Back after" in cli(*asked, "-o", "t.html").stdout
    assert "<b>a" not in (tmp_path / "t.html").read_text("utf-8")
    cli(*asked, "-o", "t.geojson")
    assert len(json.loads((tmp_path / "t.geojson").read_text())["features"]) == 4
