"""The options that `calibrate` and `score` share."""

from collections.abc import Sequence
from dataclasses import dataclass

from stochroute.errors import InputError
from stochroute.limits import MAX_WORKERS, check_count

DEMAND: tuple[float, float] = (0.75, 1.0)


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
