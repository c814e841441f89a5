"""Between speeds and the log delay, which is the scale that deviations act on."""

import numpy as np

from stochroute.arrays import Floats

# A reading at or above the top speed would have no delay to take the log of.
LEAST_DELAY = 0.02
MOST_DELAY = 200.0
_LARGEST_DEVIATION = 8.0


def log_delay(speed_mps: Floats, top_speed_mps: Floats) -> Floats:
    """The log of the time lost against the top speed, as a share of the time at that speed."""
    return np.log(np.clip(top_speed_mps / np.maximum(speed_mps, 1e-6) - 1, LEAST_DELAY, MOST_DELAY))


def standardised(speed_mps: Floats, usual_mps: Floats, spread: Floats, top_mps: Floats) -> Floats:
    """Each speed's standardised deviation z from the usual day."""
    z = (log_delay(speed_mps, top_mps) - log_delay(usual_mps, top_mps)) / np.maximum(spread, 1e-6)
    return np.clip(z + spread / 2, -_LARGEST_DEVIATION, _LARGEST_DEVIATION)
