import numpy as np

from stochroute.estimation.detectors.learnt import RangeFactors, widened


def test_a_range_is_scaled_by_its_state_and_horizon():
    factor = np.array([[1, 3], [1, 1], [1, 1]])
    factors = RangeFactors(links=np.array([0, 1]), horizons_s=np.array([600, 1800]), factor=factor)
    ends = np.ones((2, 2, 3)) * np.array([1 / 3, 2 / 3])[:, None, None]  # odds of 1:2 and 2:1
    jammed_free_unfitted = np.array([0.2, 0.8, 0.2])
    scaled = factors.apply(ends, np.arange(3), jammed_free_unfitted, np.array([300, 1200]))
    ends[:, 1, 0] = 1 / 5, 4 / 5
    np.testing.assert_allclose(scaled, ends)


def test_the_widening_is_that_of_the_standard_deviation_and_grows_in_a_jam():
    free_slow_jammed = np.array([0.9, 0.495, 0.2])
    variance = widened(np.ones((3, 1)), free_slow_jammed, np.log([2, 4]))
    np.testing.assert_allclose(np.sqrt(variance).ravel(), [2, 4, 8])
