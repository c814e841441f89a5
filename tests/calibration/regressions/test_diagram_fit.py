import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from stochroute.calibration.regressions.diagrams import JAM_DENSITY_RANGE, capacities, fit_diagrams
from stochroute.networks.sources.builtin import corridor_network
from stochroute.traffic.assumed import class_diagrams
from stochroute.traffic.parameters import Diagrams

ROAD = corridor_network(["a", "b", "c"], 500.0, 2, [30.0, 15.0, 30.0])
KNOTS, SPEEDS = [0, 0.018, 0.035, 0.07, 0.16], [32, 30, 15, 5, 0.6]
NOISE = np.array([1.0, 2.5, 1.5, 0.3])


def readings(count, highest=0.15):
    rng = np.random.default_rng(1)
    density = highest * rng.uniform(size=(count, 1)) ** 3  # mostly free flow, like real roads
    noise = NOISE[np.searchsorted(KNOTS, density) - 1] * rng.normal(size=density.shape)
    return density, np.interp(density, KNOTS, SPEEDS) + noise


def test_knots_speeds_and_noise_come_back():
    fit = fit_diagrams(ROAD, *readings(30_000), links=np.array([0]))
    row = fit.diagrams.row[0]
    np.testing.assert_allclose(fit.diagrams.density[row], KNOTS, rtol=0.05)
    np.testing.assert_allclose(30 * fit.diagrams.speed_mps[row], SPEEDS, atol=0.5)
    np.testing.assert_allclose(30 * fit.diagrams.noise_mps[row], NOISE, rtol=0.1)
    assert not fit.congestion_undetermined[0]


def test_links_without_readings_borrow_from_their_class_at_their_own_speed():
    fit = fit_diagrams(ROAD, *readings(5000), links=np.array([0]))
    assert fit.undetermined.tolist() == [False, True, True]
    speeds = fit.diagrams.mean_speed(np.full(3, 0.025))
    np.testing.assert_allclose(
        speeds, np.interp(0.025, KNOTS, SPEEDS) * np.array([1, 0.5, 1]), rtol=0.03
    )


def test_free_flow_alone_leaves_a_believable_jam_and_says_so():
    fit = fit_diagrams(ROAD, *readings(5000, highest=0.012), links=np.array([0]))
    assert fit.congestion_undetermined[0]
    assert not fit.undetermined[0]
    assert fit.diagrams.density[fit.diagrams.row[0], -1] == pytest.approx(0.14, rel=0.1)
    assert 1600 < capacities(fit.diagrams)[0][0] * 3600 < 2600


def test_missing_and_weightless_readings_are_ignored():
    density, speed = (np.tile(values, 3) for values in readings(200))
    speed[:, 0], weight = np.nan, np.array([1.0, 0.0, np.nan])
    fit = fit_diagrams(ROAD, density, speed, weight=weight)
    assert fit.undetermined.all()
    np.testing.assert_allclose(fit.diagrams.speed_mps, class_diagrams(ROAD).speed_mps)


def test_capacity_of_a_straight_line_is_a_quarter_of_free_speed_times_jam_density():
    line = Diagrams(
        row=[0], scale=2.0, density=[[0, 0.03, 0.1]], speed_mps=[[10, 7, 0]], noise_mps=0.0
    )
    np.testing.assert_allclose(capacities(line), [[20 * 0.1 / 4], [0.05]], rtol=1e-6)


@settings(max_examples=10)
@given(
    arrays(float, (40, 3), elements=st.floats(0, 5) | st.just(np.nan)),
    arrays(float, (40, 3), elements=st.floats(-1, 90) | st.just(np.inf)),
)
def test_any_readings_give_a_falling_positive_diagram(density, speed):
    diagrams = fit_diagrams(ROAD, density, speed).diagrams
    assert (np.diff(diagrams.speed_mps) <= 0).all()
    assert (diagrams.speed_mps > 0).all()
    assert (np.abs(diagrams.density[:, -1] - np.mean(JAM_DENSITY_RANGE)) < 0.0551).all()


@pytest.mark.realdata
def test_freeway_diagrams_predict_held_out_speeds(real_data):
    study = runpy.run_path(str(Path(__file__).parents[3] / "calibration/diagrams.py"))
    sets = study["read_points"](real_data / "detectors/diagrams")
    for (_, _, unit_kph, density, speed), target in zip(sets, (5.6, 5.9), strict=True):
        k, v = density[:, None] / 1000, speed[:, None] / 3.6
        diagrams = fit_diagrams(ROAD, k[::2], v[::2], links=np.array([0])).diagrams
        error_mps = diagrams.mean_speed(k[1::2])[:, :1] - v[1::2]
        assert np.sqrt(np.mean(error_mps**2)) * 3.6 / unit_kph <= target
        assert 1500 < capacities(diagrams)[0][0] * 3600 < 2400
        assert 0.11 < diagrams.density[diagrams.row[0], -1] < 0.18
