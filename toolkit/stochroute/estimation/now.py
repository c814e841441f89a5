"""The one way in for recent measurements, whatever their kind."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stochroute.arrays import Ints
from stochroute.clock import TimeLike
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.estimation.estimator import Estimator
from stochroute.estimation.vehicles.traces import TraceEstimator
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import read_for
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.read import holds_traces, read_points
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState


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
