"""Measurements that arrive in parts, of which the recent ones are kept."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.estimation.detectors.features import MEMORY_S as READINGS_MEMORY_S
from stochroute.estimation.estimator import Estimator, end_of_bulk
from stochroute.estimation.now import joined, trace_options
from stochroute.estimation.vehicles.traces import MEMORY_S as TRACES_MEMORY_S
from stochroute.estimation.vehicles.traces import TraceEstimator
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import read_for, seconds, stations_of
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import oriented
from stochroute.observations.vehicles.traces.points import Points, join_points
from stochroute.observations.vehicles.traces.read import holds_traces, read_points
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

Kind: TypeAlias = Literal["readings", "traces"]

_MOST_ROWS = 2_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Feed:
    """The measurements that still matter, and the state at the end of the last."""

    kind: Kind  # of the last part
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
    kind: Kind | None = None,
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
