import numpy as np
import pytest

from stochroute.forecasting.speed_sampler import conformal_factor


def test_with_no_outcome_the_fitted_range_stands():
    assert conformal_factor(np.zeros(0), np.zeros(0)) == pytest.approx(1, abs=0.01)


def test_many_outcomes_give_the_factor_that_holds_four_in_five():
    assert conformal_factor(np.linspace(0, 2, 5000), np.zeros(5000)) == pytest.approx(1.6, abs=0.01)


def test_fresh_outcomes_outweigh_twice_as_many_old_ones():
    score, hours = np.repeat([0.6, 2.0], [1000, 2000]), np.repeat([0, 20], [1000, 2000])
    assert conformal_factor(score, 3600.0 * hours) == 0.6
    assert conformal_factor(score, 0.0 * hours) == 2
