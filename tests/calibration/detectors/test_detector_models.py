import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.estimation.now import estimate_state
from stochroute.traffic.sampling.sampler import Region, Sampler

ROOT = Path(__file__).parents[3]
CORRIDOR = ROOT / "networks" / "corridor"
STATIONS, NOW = CORRIDOR / "stations.csv", CORRIDOR / "now.csv"


@pytest.fixture(scope="module")
def train():
    return sr.read_detectors(CORRIDOR / "train.csv")


@pytest.fixture(scope="module")
def two_days(train):
    return train[train.time < "2026-03-04"]


@pytest.fixture(scope="module")
def model(train):
    return sr.calibrate(readings=train, stations=STATIONS)


@pytest.fixture(scope="module")
def scores(model):
    return sr.score(model, CORRIDOR / "test.csv")


def test_the_sample_corridor_is_what_its_script_writes(tmp_path):
    runpy.run_path(str(CORRIDOR / "generate.py"))["main"](tmp_path)
    for name in ("train.csv", "test.csv", "now.csv", "stations.csv"):
        written, kept = (pd.read_csv(folder / name) for folder in (tmp_path, CORRIDOR))
        pd.testing.assert_frame_equal(written, kept, atol=0.11)


def test_forecasts_beat_the_baselines_with_ranges_that_hold(model, scores):
    assert model.fit["estimator"] == "learnt"
    summary = scores.summary.loc[[900, 1800]]
    baselines = summary[["rmse_last_value_kph", "rmse_usual_kph", "rmse_decaying_kph"]]
    assert (summary.rmse_model_kph < baselines.min(axis=1)).all()
    assert summary.coverage_80.between(0.7, 0.9).all()


def test_every_reading_gets_a_forecast_and_errors_are_as_worked_out(scores):
    test = pd.read_csv(CORRIDOR / "test.csv", parse_dates=["time"])
    assert len(scores.table) == 4 * len(test)
    ahead = scores.table[scores.table.horizon_s == 900]
    ahead = ahead.assign(time=ahead.issued + pd.Timedelta("15min"))
    pairs = ahead.merge(test, on=["station", "time"], suffixes=("", "_read"))
    rmse = np.sqrt(np.mean((pairs.speed_kph - pairs.speed_kph_read) ** 2))
    assert scores.summary.rmse_model_kph[900] == pytest.approx(rmse)
    assert scores.summary.pairs[900] == len(pairs)


@pytest.mark.parametrize("cut", ["2026-03-16 05:20", "2026-03-16 07:40"])
def test_no_forecast_changes_when_later_readings_are_removed(model, scores, cut):
    test, columns = pd.read_csv(CORRIDOR / "test.csv"), list(scores.table.columns[:6])
    early = sr.score(model, test[test.time <= cut]).table[columns]
    whole = scores.table[scores.table.issued <= cut][columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(early, whole, check_exact=True)


def test_forecast_gives_what_score_scored(model, scores):
    ahead = sr.forecast(model, CORRIDOR / "test.csv", at="2026-03-17 07:35").table
    both = ahead.merge(scores.table, on=["station", "issued", "horizon_s"])
    assert len(both) >= 28
    for name in ("speed_kph", "p10_kph", "p90_kph"):
        assert both[f"{name}_x"].to_numpy() == pytest.approx(
            both[f"{name}_y"].to_numpy(), abs=0.011
        )


def test_ranges_adapt_to_a_day_that_is_rougher_than_the_fitted_ones(model):
    rows = pd.read_csv(CORRIDOR / "test.csv").query("time < '2026-03-17'")
    rough = rows.assign(
        speed_kph=rows.speed_kph * np.random.default_rng(0).lognormal(0, 0.1, len(rows))
    )
    fixed = replace(model, tables={k: v for k, v in model.tables.items() if k != "range_factors"})
    adapted, unadapted = (sr.score(m, rough).summary.coverage_80[900] for m in (model, fixed))
    assert unadapted < 0.7 < adapted < 0.9


def test_readings_leave_less_uncertainty_in_common_the_more_links_they_cover(model):
    now = pd.read_csv(NOW)
    assert estimate_state(model, now).sharing == 0
    assert estimate_state(model, now[now.station <= "S2"]).sharing == (6 / 8) ** 2


def test_forecasts_are_those_of_the_planners_sampler(model):
    sampler = Sampler(Region(model), estimate_state(model, NOW), samples=2000, seed=5)
    drawn = 3.6 * sampler.advance(3, frames_per_slot=5)[:, 2].swapaxes(0, 1).reshape(8, -1)
    table = sr.forecast(model, NOW, horizon="15min", samples=2000).table.query("horizon_s == 900")
    assert table.speed_kph.to_numpy() == pytest.approx(drawn.mean(axis=1), abs=2)
    assert table.p10_kph.to_numpy() == pytest.approx(np.quantile(drawn, 0.1, axis=1), abs=4)


def test_one_reading_is_enough_and_unknown_stations_are_named(model):
    rows = pd.DataFrame({"station": ["S6", "X"], "time": "2026-03-18 09:30", "speed_kph": 25.0})
    with pytest.warns(sr.StochrouteWarning, match="does not know.*X"):
        table = sr.forecast(model, rows.assign(interval_s=300), horizon="5min").table
    jammed = table.set_index("station").loc["S6"]
    assert len(table) == 8
    assert jammed.speed_kph < 0.75 * jammed.usual_kph


def test_hours_that_were_never_fitted_and_seen_days_are_flagged(model, train):
    evening = pd.DataFrame({"station": ["S1"], "time": "2026-03-18 20:00", "speed_kph": 100.0})
    with pytest.warns(sr.StochrouteWarning, match="no readings around 20:05"):
        sr.forecast(model, evening.assign(interval_s=300))
    with pytest.warns(sr.StochrouteWarning, match="flatter"):
        sr.score(model, train[train.time < "2026-03-02 05:20"])


def test_speeds_alone_fit_speeds(two_days):
    with pytest.warns(sr.StochrouteWarning, match="no counts"):
        model = sr.calibrate(readings=two_days[["station", "time", "speed_kph"]], stations=STATIONS)
    assert {"usual volumes", "diagrams"} <= set(model.fit["undetermined"])
    assert model.fit["estimator"] == "linear"
    assert sr.forecast(model, NOW).table.speed_kph.min() < 70


def test_counts_alone_fit_volumes(two_days):
    with pytest.warns(sr.StochrouteWarning, match="no speeds"):
        model = sr.calibrate(readings=two_days[["station", "time", "flow_vph"]], stations=STATIONS)
    assert {"usual speeds", "diagrams", "persistence"} <= set(model.fit["undetermined"])
    usual = model.usual
    volume, speed = (usual.at(table, 5.5 * 3600)[0] for table in (usual.volume, usual.speed_mps))
    counted = two_days[(two_days.station == "S1") & (two_days.time.dt.hour == 5)].flow_vph.mean()
    assert 3600 * volume * speed / model.effective_length_m[0] == pytest.approx(counted, rel=0.1)


@pytest.mark.slow
def test_a_map_with_a_few_stations(train):
    network = sr.load_network("grid61")
    links = np.arange(0, 80, 10)
    stations = pd.read_csv(STATIONS)[["station"]].assign(link_id=np.array(network.link_ids)[links])
    slow = train[train.time < "2026-03-06"]
    slow = slow.assign(speed_kph=slow.speed_kph / 3, flow_vph=slow.flow_vph / 8)
    model = sr.calibrate(network, slow, stations=stations)
    assert any("136 of 144 links have no readings" in note for note in model.fit["notes"])
    now = sr.read_detectors(NOW)
    now = now.assign(speed_kph=now.speed_kph / 3, flow_vph=now.flow_vph / 8)
    table = sr.forecast(model, now, horizon="5min", all_links=True).table
    assert len(table) == 144
    assert (table.p10_kph < table.p90_kph).all()
    last = now.groupby("station").speed_kph.last()
    assert np.abs(table.speed_kph[:8].to_numpy() - last.to_numpy()).mean() < 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, r: sr.calibrate(), "one kind of data"),
        (lambda m, r: sr.calibrate(readings=r, sumo="a.sumocfg"), "--stations"),
        (lambda m, r: sr.calibrate(readings=r), "--stations"),
        (lambda m, r: sr.calibrate(readings=r, stations=STATIONS, runs=2), "--runs applies"),
        (
            lambda m, r: sr.calibrate(
                readings=r.assign(speed_kph=np.nan, flow_vph=np.nan), stations=STATIONS
            ),
            "usable speed or flow",
        ),
        (lambda m, r: sr.score(m), "one kind of data"),
        (lambda m, r: sr.score(m, r.assign(station="x" + r.station)), "the model knows"),
        (lambda m, r: sr.forecast(m, NOW, horizon="0s"), "at least"),
        (lambda m, r: sr.forecast(m, NOW, horizon="100h"), "over the limit"),
        (lambda m, r: sr.forecast(m, NOW, samples=-1), "samples must"),
    ],
)
def test_bad_input_names_its_remedy(model, two_days, call, message):
    with pytest.raises(sr.InputError, match=message):
        call(model, two_days)


def test_the_commands(cli, tmp_path, model):
    pd.read_csv(CORRIDOR / "train.csv").head(1100).to_csv(tmp_path / "few.csv", index=False)
    done = cli("calibrate", "--detectors", "few.csv", "--stations", STATIONS, "-o", "few.model")
    assert "day-to-day spread" in done.stdout
    assert sr.load_model(tmp_path / "few.model").calibrated

    model.save(tmp_path / "a.model")
    ahead = json.loads(cli("forecast", "a.model", "--now", NOW, "--json").stdout)
    assert ahead == json.loads(json.dumps(sr.forecast(model, NOW).to_dict()))

    scored = json.loads(cli("score", "a.model", "--detectors", NOW, "-o", "s.csv", "--json").stdout)
    assert [row["horizon_s"] for row in scored["horizons"]] == [300, 900, 1800, 3600]
    assert scored["horizons"][-1]["rmse_kph"]["model"] is None
    header = (tmp_path / "s.csv").read_text().splitlines()[0]
    assert header == "station,issued,horizon_s,speed_kph,p10_kph,p90_kph"


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "ridge_mph"), [("i405n", [4.56, 6.31, 7.77]), ("sr57s", [3.61, 4.66, 5.44])]
)
def test_freeway_forecasts_match_a_ridge_regression(real_data, name, ridge_mph):
    study = runpy.run_path(str(ROOT / "calibration" / "freeways.py"))["study"]
    column = study(real_data / "detectors" / name)
    errors, inside, congested = (
        np.array(column[label].split(" / "), float)
        for label in ("stochroute", "Inside the 80% range, %", "The same, issued under 45 mph, %")
    )
    assert (errors <= 1.02 * np.array(ridge_mph)).all()
    assert ((inside >= 75) & (inside <= 85)).all()
    assert ((congested >= 75) & (congested <= 85)).all()
