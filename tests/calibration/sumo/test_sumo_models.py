"""Calibrating from real SUMO runs on a fork, and scoring on others."""

import json
from dataclasses import replace

import numpy as np
import pytest

import stochroute as sr
from stochroute.calibration.sumo.fit import fit_recordings
from stochroute.calibration.sumo.whole_trips import choose_cohorts, live_states, sampled_times
from stochroute.estimation.vehicles.estimator import LiveEstimator
from stochroute.forecasting.scores.sumo_trips import score_recordings
from stochroute.microsim.process import run_tool
from stochroute.microsim.record import record_runs
from support.sumo import MAIN, SIDE, blockage, fork_network, links, write_fork

pytestmark = pytest.mark.sumo

DEMAND = "".join(
    f'<flow id="{name}" begin="0" end="2400" probability="{rate}"><route edges="{edges}"/></flow>'
    for name, edges, rate in (("main", MAIN, 0.12), ("side", SIDE, 0.04))
)
SIGNAL = """<tlLogic id="f" programID="timed" type="static">
<phase duration="45" state="GG"/><phase duration="35" state="rr"/></tlLogic>"""


def record(config, purpose, runs, **options):
    return record_runs(
        config, fork_network(), runs=runs, seed=1, purpose=purpose, workers=1, **options
    )


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fork")
    return write_fork(folder, DEMAND, additional=SIGNAL, options={"end": 2700})


@pytest.fixture(scope="module")
def training(config):
    return record(config, "calibrate", 4)


@pytest.fixture(scope="module")
def model(training):
    return fit_recordings(fork_network(), training)


@pytest.fixture(scope="module")
def unseen(config):
    return record(config, "score", 2)


def test_the_fit_finds_the_split_and_the_signal(model):
    network = model.network
    assert model.calibrated
    to_main = network.turn_between(*links("approach main1"))
    assert model.flow.share[to_main] == pytest.approx(0.75, abs=0.04)
    assert model.turns.cycle_s[network.turn_between(*links("join tiny"))] == 80
    assert "incident duration" in model.fit["undetermined"]


def test_forecasts_of_unseen_runs_are_unbiased_and_covered(model, unseen):
    scores = score_recordings(model, unseen, seed=1).to_dict()
    assert abs(scores["bias_s"]) < 0.05 * scores["mean_trip_s"]
    assert 0.65 < scores["coverage_80"] < 0.95
    assert scores["trip_mae_s"]["model"] < 0.12 * scores["mean_trip_s"]


def test_no_forecast_sees_later_observations(model, unseen):
    seen, cohort = unseen[0].observations, choose_cohorts(unseen[0], 3)[1]
    arrays = {name: value for name, value in vars(seen).items() if isinstance(value, np.ndarray)}
    cut = replace(seen, **{name: value[: cohort.rows_seen] for name, value in arrays.items()})
    whole, early = (
        sampled_times(model, [cohort], [*live_states(model, source, [cohort])], samples=8, seed=1)
        for source in (seen, cut)
    )
    assert cohort.time_s <= cohort.routes.depart_s.min()
    assert np.array_equal(whole, early)


def test_a_model_that_never_saw_an_incident_expects_a_long_wait_at_one(model, tmp_path):
    config = write_fork(tmp_path, DEMAND + blockage(600), additional=SIGNAL, options={"end": 780})
    (run,) = record(config, "score", 1, demand=1.0)
    estimator, turn = LiveEstimator(model), model.network.turn_between(*links("main2 join"))
    estimator.update(run.observations, range(36))
    before = estimator.state(540.0).turn_extra_s[turn]
    estimator.update(run.observations, range(36, 48))
    after = estimator.state(720.0).turn_extra_s[turn]
    assert np.abs(before).max() < 10
    assert after[0] > 200
    assert after[-1] == 0


def test_a_saved_model_forecasts_alike(model, unseen, tmp_path):
    model.save(tmp_path / "fork.model")
    first, second = (
        score_recordings(either, unseen[:1], seed=1).table
        for either in (model, sr.load_model(tmp_path / "fork.model"))
    )
    assert first.equals(second)


def test_link_counts_alone_are_enough_for_a_model(training):
    bare = [replace(run, journeys=None, turn_counts=None, signals=()) for run in training]
    model = fit_recordings(fork_network(), bare)
    # Counts cannot tell cars that turn into a link from trips that start on it, but show the split.
    main, side = (
        model.flow.share[model.network.turn_between(*links(f"approach {way}"))]
        for way in ("main1", "side1")
    )
    assert main / (main + side) == pytest.approx(0.75, abs=0.05)
    assert {"state estimator", "incident rate"} <= set(model.fit["undetermined"])
    assert 110 < sr.plan(model, "link:in", "link:out", seed=1).travel_time.mean() < 190


@pytest.mark.slow
def test_the_commands_calibrate_through_loops_and_score(cli, config, tmp_path):
    common = ("--sumo", config, "--runs", 2, "--incidents", 1, "--seed", 3, "--workers", 1)
    fit = json.loads(cli("calibrate", *common, "--loops", 0.5, "-o", "f.model", "--json").stdout)
    assert (fit["runs"], fit["seed"], fit["loops"]) == (2, 3, 0.5)
    scores = json.loads(cli("score", "f.model", *common, "-o", "trips.csv", "--json").stdout)
    assert set(scores["trip_mae_s"]) == {"model", "snapshot", "history", "blend"}
    assert len((tmp_path / "trips.csv").read_text().splitlines()) == scores["trips"] + 1


def test_existing_outputs_are_accepted_instead_of_runs(config, tmp_path):
    output = tmp_path / "driven.xml"
    arguments = ["-c", str(config), "--vehroute-output", str(output)]
    run_tool("sumo", [*arguments, "--vehroute-output.exit-times"], cwd=tmp_path)
    model = sr.calibrate(sumo=config, recordings=[output])
    assert model.fit["runs"] == 1
    plan = sr.plan(model, "link:in", "link:out", seed=1)
    assert plan.links == MAIN.split()
    assert 110 < plan.travel_time.mean() < 190


def test_files_without_speeds_or_without_a_network_are_refused(training):
    with pytest.raises(sr.InputError, match="hold no speeds"):
        fit_recordings(fork_network(), [replace(training[0], observations=None)])
    with pytest.raises(sr.InputError, match="Name the SUMO network"):
        sr.calibrate(recordings=["edges.xml"])
    with pytest.raises(sr.InputError, match="not a SUMO network"):
        sr.calibrate("grid61", recordings=["edges.xml"])
