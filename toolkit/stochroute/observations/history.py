"""Observed traffic as plain arrays, whether it came from detectors or from SUMO."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S


@dataclass(frozen=True, eq=False, kw_only=True)
class History:
    """Readings as (days, times, columns), NaN where there is none. A SUMO run is a day."""

    start_s: float  # when the first interval begins, after midnight
    interval_s: float
    links: Ints  # (columns,); the network's link for each column, none twice
    speed_mps: Floats  # length over the mean time to cross
    volume: Floats | None = None  # vehicles on the link's effective length
    flow_vps: Floats | None = None
    occupancy: Floats | None = None  # 0 to 1
    weight: Floats | None = None  # of each speed; 1 is a full reading, and the default
    weekday: Ints | None = None  # (days,); 0 is Monday. Without it, all days are of one type.

    @property
    def middles_s(self) -> Floats:
        """The middle of each interval."""
        return self.start_s + (np.arange(self.speed_mps.shape[1]) + 0.5) * self.interval_s

    @property
    def whole_day(self) -> bool:
        """Whether the intervals go round the clock."""
        return abs(self.speed_mps.shape[1] * self.interval_s - DAY_S) < 1

    @cached_property
    def speed_weight(self) -> Floats:
        """The weight of each speed, and zero where there is none."""
        weight = 1.0 if self.weight is None else np.nan_to_num(self.weight)
        return np.where(np.isfinite(self.speed_mps), weight, 0.0)
