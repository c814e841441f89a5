"""The options that `calibrate` and `score` share."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from stochroute.errors import InputError, StochrouteWarning
from stochroute.limits import MAX_WORKERS, check_count
from stochroute.text import Json

DEMAND: tuple[float, float] = (0.75, 1.0)
SAME_DEMAND = 0.1  # shares of a scenario's demand that differ by more make another usual day


@dataclass(frozen=True)
class RunOptions:
    """Which SUMO runs to record, and where to run them. `calibrate` describes each field."""

    runs: int
    incidents: int = 0
    demand: tuple[float, float] = DEMAND
    loops: float | Sequence[str] | None = None
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count(self.workers, "workers", most=MAX_WORKERS)

    def given(self, *, default_runs: int) -> dict[str, bool]:
        """For each option that shapes the runs, whether it differs from its default."""
        return {
            "runs": self.runs != default_runs,
            "incidents": self.incidents != 0,
            "demand": self.demand != DEMAND,
            "loops": self.loops is not None,
        }


def refuse_unused(applies_to: str, **given: bool) -> None:
    """Refuse options that would be silently ignored."""
    for name, is_given in given.items():
        if is_given:
            raise InputError(f"--{name} applies to {applies_to} only. Leave it out.")


def warn_of_other_demand(fit: Json, shares: Sequence[float]) -> None:
    """Warn if runs with these `shares` of the demand are not the days that a model describes."""
    fitted = fit.get("demand") if fit.get("source") == "sumo" else None
    if fitted and abs(fmean(shares) - fmean(fitted)) > SAME_DEMAND:
        warnings.warn(
            f"These runs have {fmean(shares):.0%} of the scenario's demand on average, but the "
            f"model was fitted at {fmean(fitted):.0%}, so its times may be biased. Give the same "
            "--demand here and to `calibrate`.",
            StochrouteWarning,
            stacklevel=3,
        )
