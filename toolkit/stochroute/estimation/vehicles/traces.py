"""From the latest GPS traces to the state of every link."""

from contextlib import suppress

import numpy as np
import pandas as pd

from stochroute.arrays import Ints
from stochroute.clock import DAY_S, weekday_of
from stochroute.errors import InputError
from stochroute.estimation.estimator import Estimator
from stochroute.estimation.vehicles.probes import kriged_state
from stochroute.io.tables.times import to_datetimes
from stochroute.observations.vehicles.matching.matcher import match_traces_to
from stochroute.observations.vehicles.spans import Spans, gap_spans
from stochroute.observations.vehicles.traces.cleaning import NoTripError, split_trips
from stochroute.observations.vehicles.traces.points import Points
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

MEMORY_S = 1800.0
_INTERVAL_S = 300.0


class TraceEstimator(Estimator):
    """The state at any moment, from the points of the half hour before it."""

    lacking = "No vehicle drove on the map in the half hour"

    def __init__(self, model: Model, points: Points) -> None:
        timed = np.flatnonzero(np.isfinite(points.wall_s))
        if not len(timed):
            raise InputError("No point of these traces has a time. Check that column.")
        self.points = points.take(timed[np.argsort(points.wall_s[timed], kind="stable")])
        super().__init__(model, self.points.wall_s, self.points.owner)
        self._latest: tuple[float, Spans | None] | None = None

    def interval_s(self, at_s: float) -> float:  # noqa: ARG002
        return _INTERVAL_S

    def places(self, at_s: float) -> tuple[list[str], Ints]:
        spans = self._spans(at_s)
        links = np.unique(self.model.network.original[spans.link]) if spans else np.zeros(0, int)
        return [""] * len(links), links

    def has_recent(self, at_s: float) -> bool:
        return self._spans(at_s) is not None

    def recent_table(self, at_s: float) -> pd.DataFrame:
        """The mean speed of each span, on each of its links."""
        if (spans := self._spans(at_s)) is None:
            return pd.DataFrame(columns=["station", "link_id", "time", "speed_kph"])
        network, counts = self.model.network, np.diff(spans.start)
        metres = spans.total(spans.link_share * network.length_m[spans.link])
        columns = {
            "station": "",
            "link_id": np.array(network.link_ids, object)[spans.link],
            "time": np.repeat(to_datetimes(spans.depart_s), counts),
            "speed_kph": np.repeat(3.6 * metres / spans.duration_s, counts).round(2),
        }
        return pd.DataFrame(columns)

    def state(self, at_s: float) -> TrafficState:
        return self.update(TrafficState(time_s=at_s % DAY_S, weekday=weekday_of(at_s)), at_s)

    def update(self, now: TrafficState, at_s: float) -> TrafficState:
        """A state at `at_s`, with what the traces add to it."""
        spans = self._spans(at_s)
        return now if spans is None else kriged_state(self.model, spans, at_s, now)

    def _spans(self, at_s: float) -> Spans | None:
        """Only points from before `at_s` are matched, so later ones cannot show the route."""
        if self._latest is None or self._latest[0] != at_s:
            first, end = np.searchsorted(self.points.wall_s, [at_s - MEMORY_S, at_s], "right")
            network, spans = self.model.network, None
            points = self.points.take(np.arange(first, end))
            with suppress(NoTripError):
                if (log := split_trips(points, network)).in_service.any():
                    matched = match_traces_to(network, log.where(log.in_service))
                    # A vehicle that stands at the end of its trace may be in a queue right now.
                    spans = gap_spans(network, matched, keep_end_stops=True)
            self._latest = at_s, spans or None
        return self._latest[1]
