"""Stored files keep opening. Releases wrote the files in model_files/: never remake them."""

import json
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import stochroute as sr
from stochroute.archive import VERSION
from stochroute.microsim.observer import one_interval
from stochroute.traffic.live import StateTracker

FOLDER = Path(__file__).parent / "model_files"
NOW = Path(__file__).parents[1] / "networks" / "corridor" / "now.csv"


def test_every_version_has_a_file():
    versions = {
        json.loads(zipfile.ZipFile(path).read("header.json"))["version"]
        for path in FOLDER.glob("*.model")
    }
    assert versions == set(range(1, VERSION + 1))


@pytest.mark.parametrize("name", ["v1-sumo", "v1-detectors"])
def test_a_model_opens_whole(name, tmp_path):
    model = sr.load_model(FOLDER / f"{name}.model")
    model.save(tmp_path / "again.model")
    stored, again = (
        zipfile.ZipFile(p) for p in (FOLDER / f"{name}.model", tmp_path / "again.model")
    )
    arrays = [member for member in stored.namelist() if member.endswith(".npy")]
    assert {member.split("/")[0] for member in arrays} <= {field.name for field in fields(model)}
    assert all(stored.read(member) == again.read(member) for member in arrays)
    assert model.calibrated


def test_a_network_of_version_1():
    network = sr.load_network(FOLDER / "v1-network.model")
    assert (len(network.node_ids), network.n_links) == (61, 144)
    assert not sr.plan(FOLDER / "v1-network.model", "node:A3", "node:I7", seed=1).calibrated


def test_a_sumo_model_of_version_1_plans_and_estimates_as_it_did():
    model = sr.load_model(FOLDER / "v1-sumo.model")
    plan = sr.plan(model, "link:in", "link:out", samples=400, seed=1)
    assert plan.travel_time.quantile(0.5) == pytest.approx(232.7, rel=0.03)
    queue = np.array([link == "main2" for link in model.network.link_ids])
    tracker = StateTracker(model)
    for start_s in range(600, 780, 15):
        volume, speed_mps = 1 + 15.0 * queue, 13 - 11.0 * queue
        tracker.update(one_interval(start_s, volume=volume, speed_mps=speed_mps, flow_vps=volume))
    assert tracker.state(780.0).turn_extra_s[:, 0].max() == pytest.approx(4.5, rel=0.01)


def test_a_detector_model_of_version_1_forecasts_as_it_did():
    speeds = sr.forecast(FOLDER / "v1-detectors.model", NOW).table["speed_kph"]
    assert (speeds.min(), speeds.mean()) == pytest.approx((16.7, 52.5), rel=0.03)
