"""The one way in for recent measurements, whatever their kind."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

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


def estimator_for(model: Model, now: NowLike, stations: TableLike | None = None) -> Estimator:
    """The estimator for detector readings or for GPS traces, whichever `now` holds."""
    source, given = now if isinstance(now, Described) else (now, {})
    if stations is None and holds_traces(source, VehicleOptions.among(given)):
        return TraceEstimator(model, read_points(source, model.network, trace_options(given)))
    if isinstance(now, Described):
        source = read_for(model, now.files, given)
    return DetectorEstimator(model, source, stations)


def estimate_state(
    model: Model, now: NowLike, *, at: TimeLike | None = None, stations: TableLike | None = None
) -> TrafficState:
    """The state at `at`, by default the end of the last measurement. No later one is used."""
    estimator = estimator_for(model, now, stations)
    at_s = estimator.moment(at)
    estimator.warn_of_gaps(at_s)
    return estimator.dated_state(at_s)
