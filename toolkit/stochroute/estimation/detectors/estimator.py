"""From the latest detector readings to the state of every link."""

import datetime as dt
import math
import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from stochroute.clock import DAY_S, TimeLike, format_time, parse_moment
from stochroute.errors import InputError, StochrouteWarning
from stochroute.estimation.detectors import learnt
from stochroute.estimation.detectors.features import MEMORY_S
from stochroute.estimation.detectors.kriging import Kriging
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import (
    LinkReadings,
    stations_of,
    tidy_readings,
    weekday_of,
)
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_SHORTEST_INTERVAL_S = 60.0


class DetectorEstimator:
    """The state of a model at any moment, from the readings that had ended by then."""

    def __init__(
        self,
        model: Model,
        readings: TableLike | Sequence[TableLike],
        stations: TableLike | None = None,
    ) -> None:
        self.model, self.table = model, tidy_readings(readings, stations)
        self.stations = stations_of(model, self.table, stations)
        self.readings = LinkReadings(self.table, self.stations, model.network.lanes)
        self._links, self._kriging = np.unique(self.stations.link), Kriging(model)
        table = model.tables.get(learnt.TABLE)
        self._learnt = None if table is None else learnt.Learnt(**table)

    def moment(self, at: TimeLike | None) -> float:
        """`at` in seconds since 1970; by default the end of the last reading.

        A time of day is the last such time within a day of that end, up to 3 hours after it.
        """
        last_s = float(self.readings.end_s[-1])
        if at is None:
            return last_s
        moment = parse_moment(at, "time `at`")
        if isinstance(at, dt.datetime) or (isinstance(at, str) and "-" in at):
            at_s = pd.Timestamp(at).tz_localize(None).value / 1e9
        else:
            at_s = last_s + MEMORY_S - (last_s + MEMORY_S - moment.time_s) % DAY_S
            if moment.weekday is not None:
                at_s -= DAY_S * ((weekday_of(at_s) - moment.weekday) % 7)
        if at_s < self.readings.end_s[0]:
            first = pd.Timestamp(self.readings.end_s[0], unit="s")
            raise InputError(f"No reading ends by {at}: the first ends at {first}. Ask for later.")
        return float(at_s)

    def interval_s(self, at_s: float) -> float:
        """The length of the latest readings."""
        ends = self.readings.end_s
        last = np.searchsorted(ends, at_s, "right")
        return float(
            np.median(self.readings.interval_s[np.searchsorted(ends, ends[last - 1]) : last])
        )

    def recent(self, at_s: float) -> slice:
        """The readings that bear on the state at `at_s`."""
        return slice(*np.searchsorted(self.readings.end_s, [at_s - MEMORY_S, at_s], "right"))

    def state(self, at_s: float) -> TrafficState:
        """The state at `at_s`, which counts seconds since 1970."""
        time_s, weekday = at_s % DAY_S, int(weekday_of(at_s))
        interval_s = max(self.interval_s(at_s), _SHORTEST_INTERVAL_S)
        fitted = self._learnt if self._learnt and interval_s <= self._learnt.interval_s else None
        interval_s = fitted.interval_s if fitted else interval_s
        rows, count = self.recent(at_s), math.ceil(MEMORY_S / interval_s)
        interval = count - 1 - ((at_s - self.readings.end_s[rows]) // interval_s).astype(int)
        speed, flow, _ = self.readings.binned(rows, interval, count, self._links)
        refine = None
        if fitted:
            seen = self.readings.binned(rows, interval, count, fitted.links)
            refine = partial(fitted.refine, self.model, seen, time_s, weekday)
        state = partial(self._kriging.state, end_s=time_s, interval_s=interval_s, weekday=weekday)
        return state(speed, flow, links=self._links, refine=refine)

    def warn_of_gaps(self, at_s: float) -> None:
        """Say if the state at `at_s` rests on no readings, or on an hour that was never fitted."""
        if not np.isfinite(self.readings.values[:2, self.recent(at_s)]).any():
            message = (
                f"No usable speed or flow in the {MEMORY_S / 3600:g} hours before "
                f"{format_time(at_s)}, so traffic is taken to be as usual."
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
