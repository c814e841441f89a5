"""From the latest detector readings to the state of every link."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from stochroute.arrays import Ints
from stochroute.clock import DAY_S
from stochroute.estimation.detectors import learnt
from stochroute.estimation.detectors.kriging import Kriging
from stochroute.estimation.detectors.learnt import MEMORY_S
from stochroute.estimation.estimator import Estimator
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import (
    LinkReadings,
    segments_of,
    stations_of,
    tidy_readings,
    weekday_of,
)
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_SHORTEST_INTERVAL_S = 60.0


class DetectorEstimator(Estimator):
    """The state of a model at any moment, from the readings that had ended by then."""

    lacking = f"No usable speed or flow in the {MEMORY_S / 3600:g} hours"

    def __init__(
        self,
        model: Model,
        readings: TableLike | Sequence[TableLike],
        stations: TableLike | None = None,
    ) -> None:
        self.table = tidy_readings(readings, stations, segments_of(model))
        self.stations = stations_of(model, self.table, stations)
        self.readings = LinkReadings(self.table, self.stations, model.network.lanes)
        super().__init__(model, self.readings.end_s, self.readings.station)
        self._links, self._kriging = self.stations.links, Kriging(model)
        table = model.tables.get("learnt_estimator")
        self._learnt = None if table is None else learnt.Learnt(**table)

    def places(self, at_s: float) -> tuple[list[str], Ints]:  # noqa: ARG002
        return list(self.stations.names), self.stations.link

    def has_recent(self, at_s: float) -> bool:
        return bool(np.isfinite(self.readings.values[:2, self.recent(at_s)]).any())

    def recent_table(self, at_s: float) -> pd.DataFrame:
        rows = np.sort(self.readings.rows[self.recent(at_s)])
        return self.table.iloc[rows].reset_index(drop=True)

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
