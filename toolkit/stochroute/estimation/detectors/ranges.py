"""The last correction to the 80% range of a station's forecast, by state and horizon.

A jam either lasts or clears. Gaussian deviations, whose shocks are the same in every state, cannot
widen as fast as that does.
"""

from dataclasses import asdict, dataclass
from typing import cast

import numpy as np
from scipy.special import expit, logit

from stochroute.arrays import Floats, Ints
from stochroute.traffic.fitted import RangeTable

SPEED_BANDS = (0.42, 0.54)  # of the top speed; the range must hold in each band by itself


@dataclass(frozen=True, eq=False, kw_only=True)
class RangeFactors:
    """Factors on a range's width in the log of the delay, as in split conformal prediction."""

    links: Ints  # that were fitted; the others keep their ranges
    horizons_s: Floats
    factor: Floats  # (bands of the present speed, horizons)
    adaptive: bool = False  # forecasts are scaled further by the errors of recent ones

    @property
    def table(self) -> RangeTable:
        """As a model stores it."""
        return cast("RangeTable", asdict(self))

    def apply(self, ends: Floats, links: Ints, level: Floats, horizons_s: Floats) -> Floats:
        """`ends` are (2, horizons, links). They and `level` are shares of the top speed."""
        by_band = np.array([np.interp(horizons_s, self.horizons_s, row) for row in self.factor])
        factor = by_band[np.digitize(level, SPEED_BANDS)].T
        logits = logit(ends.clip(1e-6, 1 - 1e-6))
        scaled = expit(logits.mean(axis=0) + factor * (logits - logits.mean(axis=0)))
        return np.where(np.isin(links, self.links), scaled, ends)
