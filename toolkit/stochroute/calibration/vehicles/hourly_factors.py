"""The baseline that a model of trip times must beat: free-flow time × a factor for the hour."""

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S, FIRST_WEEKDAY

_PRIOR_TRIPS = 10


def hour_of(depart_s: Floats) -> Ints:
    """0 to 23 on working days, and 24 to 47 at weekends."""
    day, time_s = np.divmod(depart_s, DAY_S)
    return (time_s // 3600 + 24 * ((day + FIRST_WEEKDAY) % 7 >= 5)).astype(int)


def fit_hourly_factors(free_s: Floats, actual_s: Floats, depart_s: Floats) -> Floats:
    """Each hour's factor of least absolute error, shrunk toward that of all hours."""
    usable = free_s > 0
    ratio, weight, hour = (
        actual_s[usable] / free_s[usable],
        free_s[usable],
        hour_of(depart_s[usable]),
    )

    def median(own: np.ndarray) -> float:
        if not own.any():
            return 1.0
        return np.quantile(ratio[own], 0.5, weights=weight[own], method="inverted_cdf")

    counts, overall = np.bincount(hour, minlength=48), median(hour >= 0)
    medians = np.array([median(hour == one) for one in range(48)])
    return (counts * medians + _PRIOR_TRIPS * overall) / (counts + _PRIOR_TRIPS)
