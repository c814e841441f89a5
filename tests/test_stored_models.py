"""Stored files keep opening. Releases wrote the files in model_files/: never remake them."""

import json
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import stochroute as sr
from stochroute.estimation.vehicles.estimator import LiveEstimator
from stochroute.io.archive import VERSION
from stochroute.microsim.observe.observer import one_interval
from support.survey import leaves

FOLDER = Path(__file__).parent / "model_files"
NOW = Path(__file__).parents[1] / "networks" / "corridor" / "now.csv"


def test_every_version_has_a_file():
    versions = {
        json.loads(zipfile.ZipFile(path).read("header.json"))["version"]
        for path in FOLDER.glob("*.model")
    }
    assert versions == set(range(1, VERSION + 1))


@pytest.mark.parametrize(
    "name", ["v1-assumed", "v1-detectors", "v1-sumo", "v1-loops", "v2-vehicles", "v3-sumo"]
)
def test_a_model_opens_whole(name, tmp_path):
    model = sr.load_model(FOLDER / f"{name}.model")
    model.save(tmp_path / "again.model")
    stored, again = (
        zipfile.ZipFile(p) for p in (FOLDER / f"{name}.model", tmp_path / "again.model")
    )
    arrays = [member for member in stored.namelist() if member.endswith(".npy")]
    assert {member.split("/")[0] for member in arrays} <= {field.name for field in fields(model)}
    assert all(stored.read(member) == again.read(member) for member in arrays)
    then, now = (leaves(json.loads(f.read("header.json"))["parts"]) for f in (stored, again))
    assert {path: now.get(path) for path in then} == then
    assert model.calibrated == (name != "v1-assumed")


def test_a_network_of_version_1():
    network = sr.load_network(FOLDER / "v1-network.model")
    assert (len(network.node_ids), network.n_links) == (61, 144)
    assert not sr.plan(FOLDER / "v1-network.model", "node:A3", "node:I7", seed=1).calibrated


def test_a_sumo_model_of_version_1_plans_and_estimates_as_it_did():
    model = sr.load_model(FOLDER / "v1-sumo.model")
    plan = sr.plan(model, "link:in", "link:out", samples=400, seed=1)
    assert plan.travel_time.quantile(0.5) == pytest.approx(232.7, rel=0.03)
    queue = np.array([link == "main2" for link in model.network.link_ids])
    estimator = LiveEstimator(model)
    for start_s in range(600, 780, 15):
        volume, speed_mps = 1 + 15.0 * queue, 13 - 11.0 * queue
        estimator.update(one_interval(start_s, volume=volume, speed_mps=speed_mps, flow_vps=volume))
    assert estimator.state(780.0).turn_extra_s[:, 0].max() == pytest.approx(4.5, rel=0.01)


def state_after_a_standstill(model):
    """From readings that differ on every link and turn, so that no two features are alike."""
    network, estimator = model.network, LiveEstimator(model)
    blocked = np.array([link in ("main2", "approach") for link in network.link_ids])

    def varied(size, step, phase):
        return 1 + np.sin(1.7 * np.arange(size) + 0.9 * step + phase)

    for step in range(16):
        links, turns = (
            [varied(n, step, p) for p in range(3)] for n in (network.n_links, network.n_turns)
        )
        seen = one_interval(
            600 + 15 * step,
            volume=3 * links[0] + step * blocked,
            speed_mps=np.where(blocked, 0.5, 3 + 5 * links[1]),
            flow_vps=links[0] / 10,
            standing_s=10 * links[2] + 15 * step * blocked,
            turn_volume=3 * turns[0],
            turn_speed_mps=3 + 5 * turns[1],
            turn_standing_s=10 * turns[2],
        )
        estimator.update(seen)
    state = estimator.state(840.0)
    return np.concatenate([state.turn_extra_s.ravel(), state.deviation[-1], state.volume])


@pytest.mark.parametrize("name", ["v1-sumo", "v1-loops"])
def test_stored_weights_still_meet_their_own_features(name):
    then = json.loads((FOLDER / "v1-states.json").read_text())[name]
    now = state_after_a_standstill(sr.load_model(FOLDER / f"{name}.model"))
    assert now == pytest.approx(then, rel=1e-3, abs=1e-3)


def test_a_detector_model_of_version_1_forecasts_as_it_did():
    speeds = sr.forecast(FOLDER / "v1-detectors.model", NOW).table["speed_kph"]
    assert (speeds.min(), speeds.mean()) == pytest.approx((16.7, 52.5), rel=0.03)


def test_a_vehicle_model_of_version_2_plans_as_it_did():
    time = sr.plan(
        FOLDER / "v2-vehicles.model", "node:1", "node:7", samples=400, seed=1
    ).travel_time
    assert [time.quantile(p) for p in (0.1, 0.5, 0.9)] == pytest.approx(
        [208.4, 254.9, 316.6], rel=0.03
    )


@pytest.mark.parametrize("name", ["v1-detectors", "v1-sumo", "v2-vehicles"])
def test_a_model_without_standard_errors_still_gives_its_parameters(name):
    model = sr.load_model(FOLDER / f"{name}.model")
    for frame in (model.turning_shares(), model.volume_noise(), model.fundamental_diagrams()):
        errors = frame.filter(like="standard_error")
        assert errors.shape == (len(frame), 1)
        assert errors.isna().all(axis=None)
        assert frame.drop(columns=[*errors, "observations"]).notna().all(axis=None)
    assert model.volume_noise().link_id.is_unique


@pytest.mark.parametrize("name", ["v1-assumed", "v1-detectors", "v1-sumo", "v2-vehicles"])
def test_a_model_without_trips_takes_events_and_says_what_it_assumes(name):
    model = sr.load_model(FOLDER / f"{name}.model")
    at_s = model.usual.knot_s[len(model.usual.knot_s) // 2]
    busiest = model.network.link_ids[model.usual_flow_vps([at_s])[0].argmax()]
    crash = {"kind": "incident", "where": f"link:{busiest}", "lanes_closed": "all"}
    with pytest.warns(sr.StochrouteWarning) as said:
        result = sr.impact(model, [crash | {"start": at_s, "duration": "5min"}], samples=4, seed=1)
    assert "assumed demand" in str(said[0].message)
    assert result.to_dict()["demand"] == "assumed"
    assert result.to_dict()["delay_veh_h"]["p10"] > 0


def test_a_model_of_version_3_holds_its_trips_and_capacities():
    crash = {"kind": "incident", "where": "link:main2", "start": 200, "end": 380, "lanes_closed": 1}
    facts = sr.impact(FOLDER / "v3-sumo.model", [crash], seed=1).to_dict()
    assert facts["demand"] == "sumo"
    assert facts["delay_veh_h"]["mean"] == pytest.approx(0.74, rel=0.05)
