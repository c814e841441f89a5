"""The one way in for recent measurements, whatever their kind."""

from stochroute.clock import TimeLike
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.io.tables import TableLike
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState


def estimate_state(
    model: Model,
    readings: TableLike,
    *,
    at: TimeLike | None = None,
    stations: TableLike | None = None,
) -> TrafficState:
    """The state of every link, with its uncertainty, from readings that may be few or stale.

    Parameters
    ----------
    readings
        A frame or a file that `read_detectors` takes.
    at
        The time of the state; by default the end of the last reading's interval. No reading that
        ends after it is used.
    stations
        Where the detectors are, if the model does not know.
    """
    estimator = DetectorEstimator(model, readings, stations)
    at_s = estimator.moment(at)
    estimator.warn_of_gaps(at_s)
    return estimator.state(at_s)
