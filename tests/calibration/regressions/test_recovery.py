"""The regressions against data from the model's own sampler; see calibration/recovery.py."""

from dataclasses import replace

import numpy as np
import pytest
import recovery as study
from step_regression import noise_from_steps

from stochroute.calibration.regressions.volume_noise import noise_from_averages

TARGETS = {
    "θ from turn counts": 0.03,
    "θ from link volumes alone": 0.03,
    "σ from steps": 0.10,
    "Diagram": 0.05,
}


@pytest.mark.parametrize("equation", ["conserving", "printed"])
def test_every_parameter_comes_back_and_errors_shrink_with_data(equation):
    rng = np.random.default_rng(3)
    model = study.true_model(rng, equation)
    few, many = study.errors(model, 16, rng), study.errors(model, 256, rng)
    for name, target in TARGETS.items():
        assert many[name].max() < target, name
        assert many[name].mean() < 0.6 * few[name].mean(), name


def test_noise_comes_back_from_averages():
    rng = np.random.default_rng(3)
    model = study.true_model(rng)
    few, many = (study.averaged_noise_errors(model, runs, rng) for runs in (16, 256))
    assert np.quantile(many, 0.95) < 0.10
    assert many.mean() < 0.6 * few.mean()


def test_unwatched_links_borrow_their_noise_and_say_so():
    rng = np.random.default_rng(3)
    model = study.true_model(rng)
    model = replace(model, flow=replace(model.flow, volume_noise=0.7))
    volume, speed = study.sample(model, 16, rng, settled=True)
    coarse = noise_from_averages(model, study.averaged(volume, np.arange(5, 144)))
    assert np.flatnonzero(coarse.undetermined).tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(coarse.noise[:5], 0.7, rtol=0.25)

    volume[..., 0] = np.nan
    fine = noise_from_steps(model.network, model.flow, volume, speed)
    assert set(np.flatnonzero(fine.undetermined)) == {0, *model.network.successors(0)}
    np.testing.assert_allclose(fine.noise, 0.7, rtol=0.25)
