"""What the user says about sensor files, checked once."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from numbers import Real
from zoneinfo import ZoneInfo

import pandas as pd

from stochroute.errors import InputError
from stochroute.io.tables.times import TIME_UNITS
from stochroute.observations.detectors.units import QUANTITIES, parse_unit, unit_choices

ROLES = ("station", "time", "date", "lane", "lanes", "direction", "observed", *QUANTITIES)
SEGMENT_ROLES = ("segment", "travel_time", "count")
STAMPS = ("start", "end", "last-minute")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read_detectors` that bear on a single file."""

    columns: Mapping[str, str] = field(default_factory=dict)
    station: str | None = None
    quantity: str | None = None
    units: Mapping[str, str | None] = field(default_factory=dict)  # by quantity
    time_unit: str | None = None
    interval_s: float | None = None
    start: str | datetime | None = None
    stamp: str | None = None
    day_first: bool | None = None
    zone: ZoneInfo | None = None
    clock: ZoneInfo | None = None
    encoding: str | None = None
    decimal: str | None = None
    min_observed: float = 75.0
    segment_lengths_m: pd.DataFrame | None = None  # as `read_lengths` gives them

    def __post_init__(self) -> None:
        for role in self.columns:
            _check_choice(role, (*ROLES, *SEGMENT_ROLES), "A column's role")
        columns = {"station" if r == "segment" else r: name for r, name in self.columns.items()}
        object.__setattr__(self, "columns", columns)
        _check_choice(self.quantity, QUANTITIES, "The quantity")
        _check_choice(self.stamp, STAMPS, "The stamp")
        _check_choice(self.time_unit, TIME_UNITS, "The time unit")
        for quantity, unit in self.units.items():
            if unit is not None and parse_unit(quantity, str(unit)) is None:
                raise InputError(
                    f"Cannot read the {quantity} unit {unit!r}. Use {unit_choices(quantity)}."
                )
        if self.interval_s is not None and not 1 <= self.interval_s <= 86_400:
            raise InputError(f"The interval must be from 1s to 24h, not {self.interval_s:g}s.")
        if self.start is not None and self.interval_s is None:
            raise InputError("--start needs the time between rows too, such as --interval 5min.")
        if not (isinstance(self.min_observed, Real) and 0 <= float(self.min_observed) <= 100):
            raise InputError(f"min_observed must be from 0 to 100, not {self.min_observed!r}.")


def _check_choice(value: str | None, choices: Collection[str], what: str) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{what} must be one of {', '.join(choices)}, not {value!r}.")
