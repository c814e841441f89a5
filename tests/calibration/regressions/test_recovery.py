"""`calibrate` on data from known parameters; see calibration/recovery.py."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import recovery as study

import stochroute as sr
from stochroute.calibration.regressions.volume_noise import _own_effect


@pytest.fixture(scope="module")
def world():
    return study.random_world(np.random.default_rng(3))


@pytest.fixture(scope="module")
def days(world):
    return study.simulate(world, 2, study.PEAKS["light"], np.random.default_rng(3))


@pytest.fixture(scope="module")
def model(world, days):
    return study.from_sumo_files(world, days)


def check(errors, targets, unbiased):
    for name, target in targets.items():
        assert errors[name].error.abs().mean() < target, name
    for name in unbiased:
        ratio = np.sqrt(((errors[name].error / errors[name].standard_error) ** 2).mean())
        assert 0.5 < ratio < 2, name


def test_sumo_files_give_back_the_parameters_with_evidence_of_the_right_size(world, model):
    check(study.errors(world, model), {"θ": 0.01, "σ²": 0.2, "Diagram": 0.05}, ["θ", "σ²"])


def test_detectors_give_back_the_parameters(world, days):
    model = study.from_detectors(world, days)
    # θ from link counts has a bias, which its standard error leaves out: see regressions.md.
    check(study.errors(world, model), {"θ": 0.05, "σ²": 0.2, "Diagram": 0.05}, ["σ²"])


def test_unwatched_links_borrow_their_noise_and_have_no_errors(world, days):
    watched = np.where(np.arange(world.network.n_links) < 3, np.nan, 1)
    model = study.from_detectors(world, days._replace(flow_vps=days.flow_vps * watched))
    noise, knots = model.volume_noise(), model.fundamental_diagrams()
    assert np.flatnonzero(noise.standard_error.isna()).tolist() == [0, 1, 2]
    assert noise.variance[:3].between(0.05, 1).all()
    fitted = knots.dropna()
    assert set(fitted.link_id) == set(world.network.link_ids[3:])
    assert fitted.lane_density_vpkm.max() < 30  # light traffic says nothing of a jam


def test_the_frames_survive_the_model_file(model, tmp_path):
    model.save(tmp_path / "a.model")
    again = sr.load_model(tmp_path / "a.model")
    for name in ("turning_shares", "volume_noise", "fundamental_diagrams"):
        pd.testing.assert_frame_equal(getattr(again, name)(), getattr(model, name)())


def test_the_effect_of_a_links_own_noise_is_that_of_an_autoregression(model):
    flow = replace(model.flow, return_rate=0.01)
    kept = 1 - flow.step_s * (model.usual.speed_mps[0, 0] / study.LENGTH_M + 0.01)
    covariance = kept ** np.abs(np.arange(12) - np.arange(12)[:, None]) / (1 - kept**2)
    change = np.repeat([-1, 1], 6) / 6
    effect = _own_effect(replace(model, flow=flow), 6)[0]
    assert effect == pytest.approx(change @ covariance @ change, rel=1e-4)
