import json

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.estimation.now import estimate_state
from support.taxis import TRIPS, drive, taxi_model


def half_hour(slowdown):
    """Traces that end at 10:30 on a Monday."""
    points = drive(400, "2026-03-09", 1, seed=4, slowdown=slowdown)
    return points[points.time.between("2026-03-09 10:00", "2026-03-09 10:30")]


@pytest.fixture(scope="module")
def jam():
    return half_hour(1.6)


def mean_s(**options):
    return sr.plan(taxi_model(), "node:1", "node:7", seed=1, **options).travel_time.mean()


def test_slow_traces_slow_the_plan_and_usual_ones_do_not(jam):
    usual_s = mean_s(depart="mon 10:30")
    assert mean_s(now=half_hour(1)) == pytest.approx(usual_s, rel=0.05)
    assert mean_s(now=jam) > 1.15 * usual_s


@pytest.mark.parametrize("slowdown", [1.6, 3])
def test_a_jam_is_believed_on_quiet_roads_too(slowdown):
    jammed_s = mean_s(now=half_hour(slowdown), via="node:4")
    assert jammed_s == pytest.approx(slowdown * mean_s(depart="mon 10:30", via="node:4"), rel=0.2)


def test_what_was_seen_is_less_uncertain(jam):
    state, prior_sd = estimate_state(taxi_model(), jam), taxi_model().deviations.prior_sd
    assert (state.deviation_sd <= prior_sd + 1e-6).all()
    assert state.deviation_sd[1].mean() < 0.95 * prior_sd[1].mean()


def test_no_later_point_is_used(jam):
    at = pd.Timestamp("2026-03-09 10:15")
    whole, cut = (estimate_state(taxi_model(), p, at=at) for p in (jam, jam[jam.time <= at]))
    assert np.array_equal(whole.deviation, cut.deviation)


def test_stale_traces_give_the_usual_day_and_a_warning(jam):
    with pytest.warns(sr.StochrouteWarning, match="No vehicle drove"):
        assert estimate_state(taxi_model(), jam, at="11:30").deviation is None


def test_a_batch_leaves_now_unless_its_row_says_otherwise(jam):
    trips = pd.DataFrame({"from": "node:1", "to": "node:7", "depart": ["", "10:40", "07:00"]})
    table = sr.plan_batch(taxi_model(), trips, now=jam, seed=1).trips
    assert table.mean_s[0] == pytest.approx(mean_s(now=jam), rel=1e-3)
    assert table.mean_s[1] == pytest.approx(mean_s(now=jam, depart="10:40"), rel=1e-3)
    assert "readings end at" in table.error[2]


def test_the_commands(jam, cli, tmp_path):
    taxi_model().save(tmp_path / "t.model")
    jam.assign(time=jam.time - pd.Timedelta("1h")).to_csv(tmp_path / "utc.csv")
    jam.to_csv(tmp_path / "now.csv")
    ends = "--from", "node:1", "--to", "node:7"
    plan = json.loads(
        cli("route", "t.model", *ends, "--now", "utc.csv", "--clock", "UTC", "--json").stdout
    )
    assert plan["depart"].startswith("10:29")
    ahead = cli("forecast", "t.model", "--now", "now.csv", "--json", "-o", "f.png").stdout
    table = pd.DataFrame(json.loads(ahead)["forecasts"]).query("horizon_s == 300")
    assert table.speed_kph.mean() < 0.9 * table.usual_kph.mean()
    pd.read_csv(TRIPS).drop(columns="depart")[:5].to_csv(tmp_path / "trips.csv")
    assert (
        "Planned 5 of 5"
        in cli("batch", "t.model", "trips.csv", "--now", "now.csv", "-o", "b.csv").stdout
    )
