"""From traces and trips to a model, and what it then predicts."""

import json

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.microsim.process import run_tool
from support.osm import TOWN
from support.taxis import TRACES, TRIPS, drive, ends_of, taxi_model, town, true_speeds


def link_times_s(model, time_s, weekday=0):
    """Each link's usual time, with the delay of its mean turn."""
    network, share = model.network, model.flow.share
    turning = np.bincount(network.turn_from, share * model.turns.delay_s, network.n_links)
    turning /= np.maximum(np.bincount(network.turn_from, share, network.n_links), 1e-9)
    return network.length_m / model.usual.at(model.usual.speed_mps, time_s, weekday) + turning


@pytest.fixture(scope="module")
def unseen():
    return ends_of(drive(400, "2026-03-09", 2, seed=7))


def test_the_jam_is_found_where_and_when_it_is():
    model, high_street = taxi_model(), np.array(town().street_names) == "High Street"
    ratios = {
        hour: link_times_s(model, hour * 3600) * true_speeds(town(), hour * 3600) / town().length_m
        for hour in (8, 10.5)
    }
    assert all(np.median(ratio) == pytest.approx(1, abs=0.1) for ratio in ratios.values())
    jam, later = (link_times_s(model, hour * 3600) for hour in (8, 10.5))
    assert np.median((jam / later)[high_street]) > 1.5
    assert np.median((jam / later)[~high_street]) < 1.15


@pytest.mark.parametrize("data", ["traces", "trips"])
def test_unseen_trips_are_predicted_better_than_by_the_hour(data, unseen):
    model = taxi_model()
    if data == "trips":
        model = sr.calibrate(town(), trips=ends_of(pd.read_csv(TRACES, parse_dates=["time"])))
        assert "turning shares" in model.fit["undetermined"]
    scores = sr.score(model, trips=unseen, workers=1).to_dict()
    assert scores["trip_mae_s"]["model"] < 0.9 * scores["trip_mae_s"]["hourly"]
    assert scores["coverage_80"] == pytest.approx(0.8, abs=0.08)


def test_a_trip_that_is_listed_and_traced_counts_once():
    points = drive(40, "2026-03-02", 4, seed=3)
    assert sr.calibrate(town(), traces=points, trips=ends_of(points)).fit["trips"]["read"] == 40


def test_one_trace_gives_a_model_that_says_how_little_it_knows():
    model = sr.calibrate(town(), traces=drive(1, "2026-03-02", 1, seed=3))
    assert "largely assumed" in model.fit["notes"][-1]
    assert 150 < sr.plan(model, "node:1", "node:7", seed=1).travel_time.mean() < 500


def test_durations_in_the_wrong_unit_are_refused():
    trips = pd.read_csv(TRIPS)
    with pytest.raises(sr.InputError, match=r"too slow.*unit of the times"):
        sr.calibrate(town(), trips=trips.assign(duration_s=1000 * trips.duration_s))


def test_detectors_keep_their_links_and_vehicles_give_the_rest():
    link = town().link_ids[town().street_names.index("Bypass")]
    time = pd.date_range("2026-03-02", periods=3 * 288, freq="5min")
    speed_kph = np.random.default_rng(0).normal(30, 2, len(time))
    readings = pd.DataFrame({"station": "A", "time": time, "speed_kph": speed_kph})
    stations = pd.DataFrame({"station": ["A"], "link_id": [link]})
    with pytest.warns(sr.StochrouteWarning, match="no counts"):
        model = sr.calibrate(town(), readings, stations=stations, traces=TRACES)
    speeds = 3.6 * model.usual.at(model.usual.speed_mps, 8 * 3600)
    assert speeds[town().link_index[link]] == pytest.approx(30, abs=1.5)
    high_street = np.array(town().street_names) == "High Street"
    alone, both = (link_times_s(m, 8 * 3600)[high_street].sum() for m in (taxi_model(), model))
    assert both == pytest.approx(alone, rel=0.1)
    assert sr.forecast(model, readings[-12:]).table.speed_kph.mean() == pytest.approx(30, abs=3)


def test_the_commands(cli, tmp_path):
    fit = cli(
        "calibrate", TOWN, "--traces", TRACES, "-o", "t.model", "--report", "t.html", "--json"
    )
    assert json.loads(fit.stdout)["traces"]["traces"] == 500
    assert "held-out trips" in (tmp_path / "t.html").read_text("utf-8")
    scores = json.loads(cli("score", "t.model", "--trips", TRIPS, "-o", "s.csv", "--json").stdout)
    assert set(scores["trip_mae_s"]) == {"model", "free_flow", "hourly"}
    assert 0 < scores["mape"] < 0.3
    columns = ["id", "duration_s", "mean_s", "p10_s", "p50_s", "p90_s", "error"]
    assert list(pd.read_csv(tmp_path / "s.csv"))[:7] == columns
    refused = cli(
        "calibrate", TOWN, "--traces", TRACES, "--speed-unit", "mph", "-o", "u.model", code=2
    )
    assert "--speed-unit applies to detector readings" in refused.stderr


@pytest.mark.sumo
def test_link_times_and_turning_shares_of_sumo_are_recovered(tmp_path):
    config = sr.make_scenario(TOWN, tmp_path / "town", seed=1)
    outputs = ["--fcd-output", "fcd.csv", "--fcd-output.geo", "--device.fcd.period", "10"]
    outputs += ["--vehroute-output", "routes.xml", "--vehroute-output.exit-times"]
    # At full demand this town locks up, and a car that stands for minutes is taken to be parked.
    run_tool("sumo", ["-c", str(config), "--scale", "0.25", *outputs], cwd=tmp_path)
    fcd = pd.read_csv(tmp_path / "fcd.csv", sep=";").dropna(subset="vehicle_id")
    noise = np.random.default_rng(0).normal(0, 5, (2, len(fcd)))
    columns = {
        "id": fcd.vehicle_id,
        "time": pd.Timestamp("2026-03-02") + pd.to_timedelta(fcd.timestep_time, "s"),
        "lon": fcd.vehicle_x + noise[0] / 71_500,
        "lat": fcd.vehicle_y + noise[1] / 111_200,
    }
    network = sr.load_network(next(config.parent.glob("*.net.xml*")))
    model = sr.calibrate(network, traces=pd.DataFrame(columns))

    passes = []
    for route in pd.read_xml(
        tmp_path / "routes.xml", xpath=".//route", parser="etree"
    ).itertuples():
        links = [network.link_index[edge] for edge in route.edges.split()]
        exits_s = np.array(route.exitTimes.split(), float)
        passes += zip(links[1:-1], links[2:], np.diff(exits_s), strict=False)
    passes = pd.DataFrame(passes, columns=["link", "next", "seconds"])
    busy = passes.groupby("link").filter(lambda own: len(own) >= 25)
    true_s = busy.groupby("link").seconds.mean()
    fitted_s = link_times_s(model, fcd.timestep_time.median())[true_s.index]
    assert len(true_s) >= 10
    assert np.abs(fitted_s / true_s - 1).mean() < 0.1

    # Equation 2 multiplies θ by the speed of the link entered.
    flux = model.flow.share * model.usual.speed_mps.mean(axis=0)[network.turn_to]
    flux /= np.bincount(network.turn_from, flux)[network.turn_from]
    true_share = busy.groupby("link").next.value_counts(normalize=True)
    turns = [network.turn_between(*pair) for pair in true_share.index]
    assert np.abs(flux[turns] - true_share).mean() < 0.05
