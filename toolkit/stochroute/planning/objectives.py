"""What "best" means when a route's time is a distribution."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from stochroute.arrays import Floats
from stochroute.errors import InputError


def quantile(samples: Floats, level: float) -> Floats:
    """Along the last axis, at position (n + 1) p, which does not narrow a small sample's range."""
    return np.quantile(samples, level, axis=-1, method="weibull")


def sorted_quantiles(samples: Floats, levels: Sequence[float]) -> Floats:
    """As `quantile`, for several levels of sorted rows, which is far quicker. Levels come first."""
    last = samples.shape[-1] - 1
    place = np.clip((last + 2) * np.array(levels) - 1, 0, last)
    low, high = (samples[..., own(place).astype(int)] for own in (np.floor, np.ceil))
    return np.moveaxis(low + place % 1 * (high - low), -1, 0)


@dataclass(frozen=True)
class Objective:
    """The mean time, a quantile, the mean beyond a quantile (CVaR), or the chance of being late."""

    kind: Literal["mean", "quantile", "tail", "on-time"] = "mean"
    level: float = 0.0
    deadline_s: float = np.inf  # after midnight

    def best(self, durations_s: Floats, depart_s: float) -> int:
        """The best row of a (routes, samples) array. The mean breaks ties, and then the order."""
        mean = cost = durations_s.mean(axis=1)
        if self.kind == "quantile":
            cost = quantile(durations_s, self.level)
        elif self.kind == "tail":
            worst = max(1, round((1 - self.level) * durations_s.shape[1]))
            cost = np.sort(durations_s)[:, -worst:].mean(axis=1)
        elif self.kind == "on-time":
            cost = (depart_s + durations_s > self.deadline_s).mean(axis=1)
        return int(np.lexsort((mean, cost))[0])


def parse_objective(text: str, deadline_s: float | None = None) -> Objective:
    """Read `mean`, `p90` (a quantile), `tail90` (the mean of the worst 10%) or `on-time`."""
    if text == "mean":
        return Objective()
    if text == "on-time":
        if deadline_s is None:
            raise InputError("The objective on-time needs a deadline. Add one, such as 09:00.")
        return Objective("on-time", deadline_s=deadline_s)
    match = re.fullmatch(r"(p|tail)(\d{1,2}(?:\.\d+)?)", str(text))
    if not match or float(match[2]) < 1:  # p0.9 is most likely meant as p90
        raise InputError(
            f"Unknown objective {text!r}. Use mean, a quantile such as p90, the mean beyond one "
            "such as tail90, or on-time."
        )
    return Objective("quantile" if match[1] == "p" else "tail", float(match[2]) / 100)
