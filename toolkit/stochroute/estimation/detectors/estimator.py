"""From the latest detector readings to the state of every link."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from stochroute.arrays import Ints
from stochroute.estimation.detectors import learnt
from stochroute.estimation.detectors.kriging import Kriging
from stochroute.estimation.detectors.learnt import MEMORY_S
from stochroute.estimation.estimator import Given, KindEstimator, latest_s
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import (
    LinkReadings,
    read_for,
    seconds,
    segments_of,
    stations_of,
    tidy_readings,
)
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_SHORTEST_INTERVAL_S = 60.0


class DetectorEstimator(KindEstimator):
    """The state of a model at any moment, from the readings that had ended by then."""

    kind, memory_s = "readings", MEMORY_S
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

    @classmethod
    def recognises(cls, table: TableLike, options: Mapping[str, object]) -> bool:  # noqa: ARG003
        """Readings come in too many forms to tell. Their reader says what a table lacks."""
        return True

    @classmethod
    def read(cls, model: Model, given: Given) -> Self:
        tables = given.tables[0] if len(given.tables) == 1 else given.tables
        readings = read_for(model, tables, given.options) if given.options else tables
        return cls(model, readings, given.stations)

    @classmethod
    def extend(cls, model: Model, given: Given, earlier: Self | None) -> Self:
        table = read_for(model, given.tables, {**given.options, "stations": given.stations})
        table = table[table.station.isin(stations_of(model, table, given.stations).names)]
        return cls(model, _recent(earlier.table if earlier else None, table), given.stations)

    @property
    def rows(self) -> int:
        return len(self.table)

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

    def update(self, prior: TrafficState, at_s: float) -> TrafficState:
        """Readings come first of all kinds, so their prior is always the usual day."""
        time_s, weekday = prior.time_s, prior.weekday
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


def _recent(earlier: pd.DataFrame | None, table: pd.DataFrame) -> pd.DataFrame:
    attrs, oldest_s = table.attrs, seconds(table.time).max() + MEMORY_S
    if earlier is not None and latest_s(seconds(earlier.time), earlier.station) < oldest_s:
        table = pd.concat([earlier, table]).drop_duplicates(["station", "time"], keep="last")
    end_s = seconds(table.time) + table.interval_s.to_numpy()
    table = table[end_s > latest_s(end_s, table.station) - MEMORY_S].reset_index(drop=True)
    table.attrs = attrs  # they mark it as tidy, so that it is not read again
    return table
