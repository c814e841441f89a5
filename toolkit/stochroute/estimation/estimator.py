"""What every kind of measurement must provide to be used as the present."""

import datetime as dt
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S, TimeLike, format_time, parse_moment, weekday_of
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import TableLike
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_LATEST_S = 3 * 3600
_GAP_S, _ROWS_BEFORE = 600.0, 500


def end_of_bulk(ends_s: Floats, source: Ints) -> float:
    """The last of some sorted times, but for a few strays after a gap, such as a wrong year's."""
    end = len(ends_s)
    for first in np.flatnonzero(np.diff(ends_s) > _GAP_S)[::-1] + 1:
        gap_s, rows = ends_s[first] - ends_s[first - 1], end - first
        late, usual = len({*source[first:end]}), len({*source[:first][-_ROWS_BEFORE:]})
        lone_row = rows <= 2 and first > 2 * rows and (usual > 2 * late or gap_s > 2 * DAY_S)
        wrong_clock = gap_s > DAY_S / 2 and usual >= 4 * late
        if not (lone_row or wrong_clock):
            break
        end = first
    return float(ends_s[end - 1])


def latest_s(times_s: Floats, source: Ints | pd.Series) -> float:
    """As `end_of_bulk`, for times that are in any order, or missing."""
    order = np.argsort(times_s)[: np.isfinite(times_s).sum()]
    return end_of_bulk(times_s[order], np.asarray(source)[order])


class Estimator(ABC):
    """The state of a model at any moment, from the measurements that had ended by then.

    Moments count seconds since 1970 on the road's clock.
    """

    lacking: ClassVar[str]  # the start of the warning that there is nothing recent

    def __init__(self, model: Model, ends_s: Floats, source: Ints) -> None:
        """`ends_s` is when each measurement ended, in order; `source` its station or vehicle."""
        self.model, self.ends_s, self.source = model, ends_s, source

    @abstractmethod
    def update(self, prior: TrafficState, at_s: float) -> TrafficState:
        """`prior`, which is a state at `at_s`, with what these measurements add to it."""

    @abstractmethod
    def has_recent(self, at_s: float) -> bool:
        """Whether any measurement bears on that state."""

    @abstractmethod
    def recent_table(self, at_s: float) -> pd.DataFrame:
        """Those measurements, with at least `station`, `time` and `speed_kph`."""

    @abstractmethod
    def places(self, at_s: float) -> tuple[list[str], Ints]:
        """The names of the places that are measured, and their links."""

    @abstractmethod
    def interval_s(self, at_s: float) -> float:
        """The time over which a speed is averaged."""

    def state(self, at_s: float) -> TrafficState:
        """The state of every link, with its uncertainty."""
        return self.update(TrafficState(time_s=at_s % DAY_S, weekday=weekday_of(at_s)), at_s)

    def dated_state(self, at_s: float) -> TrafficState:
        """`state`, with its date."""
        state = self.state(at_s)
        return replace(state, date=round((at_s - state.time_s) / DAY_S))

    def moment(self, at: TimeLike | None) -> float:
        """`at` in seconds since 1970; by default the end of the last measurement.

        A time of day is the last such time within a day of that end, up to 3 hours after it.
        """
        last_s = end_of_bulk(self.ends_s, self.source)
        if strays := int((self.ends_s > last_s).sum()):
            first, last = (pd.Timestamp(s, unit="s") for s in (self.ends_s[-strays], last_s))
            message = (
                f"The measurements end at {last}, but for {strays:,} stray from {first} on. Those "
                "are taken to have a wrong time, and do not count as the present."
            )
            warnings.warn(message, StochrouteWarning, stacklevel=3)
        if at is None:
            return last_s
        moment = parse_moment(at, "time `at`")
        if isinstance(at, dt.datetime) or (isinstance(at, str) and "-" in at):
            at_s = pd.Timestamp(at).tz_localize(None).value / 1e9
        else:
            at_s = last_s + _LATEST_S - (last_s + _LATEST_S - moment.time_s) % DAY_S
            if moment.weekday is not None:
                at_s -= DAY_S * ((weekday_of(at_s) - moment.weekday) % 7)
        if at_s < self.ends_s[0]:
            first = pd.Timestamp(self.ends_s[0], unit="s")
            raise InputError(f"No reading ends by {at}: the first ends at {first}. Ask for later.")
        return float(at_s)

    def warn_of_gaps(self, at_s: float) -> None:
        """Say if the state at `at_s` rests on nothing, or on an hour that was never fitted."""
        if not self.has_recent(at_s):
            message = (
                f"{self.lacking} before {format_time(at_s)}, so traffic is taken to be as usual."
            )
            warnings.warn(message, StochrouteWarning, stacklevel=3)
        hours = self.model.fit.get("hours_observed", {})
        kind = "weekend" if weekday_of(at_s - 1) >= 5 else "working_days"
        if kind in hours and int((at_s - 1) % DAY_S // 3600) not in hours[kind]:
            message = (
                f"The model was fitted on no readings around {format_time(at_s)} on such a day, "
                "so its usual traffic then is assumed."
            )
            warnings.warn(message, StochrouteWarning, stacklevel=3)


class Given(NamedTuple):
    """Tables of one kind of observation, and how to read them."""

    tables: Sequence[TableLike]
    options: Mapping[str, object]
    stations: TableLike | None
    alone: bool = True  # with no tables of another kind, so every option must be for this one


class KindEstimator(Estimator):
    """The estimator of one kind of observation. `KINDS` in `now.py` lists them."""

    kind: ClassVar[str]  # its name in the server's `?kind=`
    memory_s: ClassVar[float]  # for which a measurement bears on the state

    @classmethod
    @abstractmethod
    def recognises(cls, table: TableLike, options: Mapping[str, object]) -> bool:
        """Whether a table may be of this kind."""

    @classmethod
    @abstractmethod
    def read(cls, model: Model, given: Given) -> Self:
        """From all of the measurements at once."""

    @classmethod
    @abstractmethod
    def extend(cls, model: Model, given: Given, earlier: Self | None) -> Self:
        """From the next part of a feed, and those `earlier` measurements that still matter.

        A part too old to matter starts afresh, or else one wrong date would shut out all that
        follows.
        """

    @property
    def rows(self) -> int:
        """How many measurements it holds."""
        return len(self.ends_s)
