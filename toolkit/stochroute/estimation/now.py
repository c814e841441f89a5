"""The one way in for recent measurements of any kind, whole or in parts as they arrive."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Floats, Ints
from stochroute.clock import TimeLike
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.estimation.detectors.learnt import MEMORY_S as READINGS_MEMORY_S
from stochroute.estimation.estimator import Estimator, end_of_bulk
from stochroute.estimation.vehicles.traces import MEMORY_S as TRACES_MEMORY_S
from stochroute.estimation.vehicles.traces import TraceEstimator
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import read_for, seconds, stations_of
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import oriented
from stochroute.observations.vehicles.traces.points import Points, join_points
from stochroute.observations.vehicles.traces.read import holds_traces, read_points
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

FeedKind: TypeAlias = Literal["readings", "traces"]

_MOST_ROWS = 2_000_000


class Described(NamedTuple):
    """Files of either kind, with the options for reading them that a command was given."""

    files: Sequence[PathLike]
    options: Mapping[str, object]


NowLike: TypeAlias = TableLike | Sequence[TableLike] | Described


def trace_options(given: Mapping[str, object]) -> VehicleOptions:
    """The options for reading GPS traces, of which none may be meant for detectors."""
    options = VehicleOptions.among(given)
    if unused := [name for name, value in given.items() if getattr(options, name, None) != value]:
        name = unused[0].replace("_", "-").replace("columns", "column")
        raise InputError(f"This use of --{name} is for detector readings, not GPS traces.")
    return options


class JointEstimator(Estimator):
    """Readings and traces together: the state that the readings give is the prior of the traces."""

    lacking = "No usable reading or trace shortly"

    def __init__(self, readings: DetectorEstimator, traces: TraceEstimator) -> None:
        self._readings, self._traces = self._parts = readings, traces
        ends_s = np.r_[readings.ends_s, traces.ends_s]
        order = np.argsort(ends_s, kind="stable")
        source = np.r_[readings.source, -1 - traces.source]
        super().__init__(readings.model, ends_s[order], source[order])

    def state(self, at_s: float) -> TrafficState:
        if not self._readings.has_recent(at_s):
            return self._traces.state(at_s)
        return self._traces.update(self._readings.state(at_s), at_s)

    def has_recent(self, at_s: float) -> bool:
        return any(part.has_recent(at_s) for part in self._parts)

    def recent_table(self, at_s: float) -> pd.DataFrame:
        return pd.concat([part.recent_table(at_s) for part in self._parts], ignore_index=True)

    def places(self, at_s: float) -> tuple[list[str], Ints]:
        (names, links), (_, driven) = (part.places(at_s) for part in self._parts)
        driven = np.setdiff1d(driven, links)
        return names + [""] * len(driven), np.r_[links, driven]

    def interval_s(self, at_s: float) -> float:
        return self._parts[not self._readings.has_recent(at_s)].interval_s(at_s)


def joined(readings: DetectorEstimator | None, traces: TraceEstimator | None) -> Estimator:
    """The estimator for all of the measurements that there are."""
    either = readings or traces
    assert either is not None
    return JointEstimator(readings, traces) if readings and traces else either


def estimator_for(model: Model, now: NowLike, stations: TableLike | None = None) -> Estimator:
    """The estimator for the detector readings and the GPS traces that `now` holds."""
    source, given = now if isinstance(now, Described) else (now, {})
    parts = list(source) if isinstance(source, list | tuple) else [source]
    options = VehicleOptions.among(given)
    moving = [holds_traces(part, options) for part in parts]
    if all(moving) and stations is not None:
        moving = [False] * len(parts)
    logs, tables = ([*compress(parts, (own == kind for own in moving))] for kind in (True, False))
    readings = traces = None
    if logs:
        options = options if tables else trace_options(given)
        traces = TraceEstimator(model, read_points(logs, model.network, options))
    if tables or not logs:
        table = (
            read_for(model, tables, given)
            if isinstance(now, Described)
            else tables
            if logs
            else source
        )
        readings = DetectorEstimator(model, table, stations)
    return joined(readings, traces)


def estimate_state(
    model: Model, now: NowLike, *, at: TimeLike | None = None, stations: TableLike | None = None
) -> TrafficState:
    """The state at `at`, by default the end of the last measurement. No later one is used."""
    estimator = estimator_for(model, now, stations)
    at_s = estimator.moment(at)
    estimator.warn_of_gaps(at_s)
    return estimator.dated_state(at_s)


@dataclass(frozen=True, eq=False, kw_only=True)
class Feed:
    """The measurements that still matter, and the state at the end of the last."""

    kind: FeedKind  # of the last part
    rows: int
    at_s: float  # since 1970, on the road's clock
    state: TrafficState
    readings: DetectorEstimator | None
    traces: TraceEstimator | None


def extend_feed(
    model: Model,
    feed: Feed | None,
    part: TableLike,
    options: Mapping[str, object],
    *,
    kind: FeedKind | None = None,
    stations: TableLike | None = None,
) -> Feed:
    """A new feed, with `part` in it.

    A part too old to matter starts afresh, or else a single wrong date would shut out all that
    follows.
    """
    if kind is None:
        kind = "traces" if holds_traces(part, VehicleOptions.among(options)) else "readings"
    readings, traces = (feed.readings, feed.traces) if feed else (None, None)
    if kind == "traces":
        points = read_points(part, model.network, trace_options(options))
        points = points._replace(xy=oriented(points.xy, model.network, "points"))
        traces = TraceEstimator(model, _recent_points(traces.points if traces else None, points))
        readings = readings if readings and _are_timely(readings, traces) else None
    else:
        table = read_for(model, part, {**options, "stations": stations})
        table = table[table.station.isin(stations_of(model, table, stations).names)]
        table = _recent_readings(readings.table if readings else None, table)
        readings = DetectorEstimator(model, table, stations)
        traces = traces if traces and _are_timely(readings, traces) else None
    rows = (len(readings.table) if readings else 0) + (len(traces.points.xy) if traces else 0)
    limits.check_limit(rows, _MOST_ROWS, "recent measurements", "Send fewer for each minute.")
    estimator = joined(readings, traces)
    at_s = estimator.moment(None)
    estimator.warn_of_gaps(at_s)
    state = estimator.dated_state(at_s)
    return Feed(kind=kind, rows=rows, at_s=at_s, state=state, readings=readings, traces=traces)


def _are_timely(readings: Estimator, traces: Estimator) -> bool:
    """Whether both kinds of measurement bear on one moment."""
    lead_s = end_of_bulk(readings.ends_s, readings.source) - end_of_bulk(
        traces.ends_s, traces.source
    )
    return -READINGS_MEMORY_S < lead_s < TRACES_MEMORY_S


def _end_s(times_s: Floats, source: Ints | pd.Series) -> float:
    order = np.argsort(times_s)[: np.isfinite(times_s).sum()]
    return end_of_bulk(times_s[order], np.asarray(source)[order])


def _recent_points(earlier: Points | None, points: Points) -> Points:
    if not np.isfinite(points.wall_s).any():
        raise InputError("No point has a time that can be read. Write it like 2026-03-02 08:00:15.")
    if (
        earlier
        and np.nanmax(points.wall_s) > _end_s(earlier.wall_s, earlier.owner) - TRACES_MEMORY_S
    ):
        points = join_points([earlier, points])
    oldest_s = _end_s(points.wall_s, points.owner) - TRACES_MEMORY_S
    points = points.take(np.flatnonzero(points.wall_s > oldest_s))
    repeated = pd.DataFrame({"id": points.owner, "time": points.wall_s}).duplicated(keep="last")
    points = points.take(np.flatnonzero(~repeated))
    seen, owner = np.unique(points.owner, return_inverse=True)
    return points._replace(names=[points.names[one] for one in seen], owner=owner)


def _recent_readings(earlier: pd.DataFrame | None, table: pd.DataFrame) -> pd.DataFrame:
    attrs, oldest_s = table.attrs, seconds(table.time).max() + READINGS_MEMORY_S
    if earlier is not None and _end_s(seconds(earlier.time), earlier.station) < oldest_s:
        table = pd.concat([earlier, table]).drop_duplicates(["station", "time"], keep="last")
    end_s = seconds(table.time) + table.interval_s.to_numpy()
    table = table[end_s > _end_s(end_s, table.station) - READINGS_MEMORY_S].reset_index(drop=True)
    table.attrs = attrs  # they mark it as tidy, so that it is not read again
    return table
