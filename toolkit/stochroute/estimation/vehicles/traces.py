"""From the latest GPS traces to the state of every link."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Self

import numpy as np
import pandas as pd

from stochroute.arrays import Ints
from stochroute.errors import InputError
from stochroute.estimation.estimator import Given, KindEstimator, latest_s
from stochroute.estimation.vehicles.probes import kriged_state
from stochroute.io.tables import TableLike
from stochroute.io.tables.times import to_datetimes
from stochroute.observations.vehicles.matching.matcher import match_traces_to
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.spans import Spans, gap_spans
from stochroute.observations.vehicles.traces.cleaning import NoTripError, oriented, split_trips
from stochroute.observations.vehicles.traces.points import Points, join_points
from stochroute.observations.vehicles.traces.read import holds_traces, read_points
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

MEMORY_S = 1800.0
_INTERVAL_S = 300.0


class TraceEstimator(KindEstimator):
    """The state at any moment, from the points of the half hour before it."""

    kind, memory_s = "traces", MEMORY_S
    lacking = "No vehicle drove on the map in the half hour"

    def __init__(self, model: Model, points: Points) -> None:
        timed = np.flatnonzero(np.isfinite(points.wall_s))
        if not len(timed):
            raise InputError("No point of these traces has a time. Check that column.")
        self.points = points.take(timed[np.argsort(points.wall_s[timed], kind="stable")])
        super().__init__(model, self.points.wall_s, self.points.owner)
        self._latest: tuple[float, Spans | None] | None = None

    @classmethod
    def recognises(cls, table: TableLike, options: Mapping[str, object]) -> bool:
        return holds_traces(table, VehicleOptions.among(options))

    @classmethod
    def read(cls, model: Model, given: Given) -> Self:
        return cls(model, _points(model, given))

    @classmethod
    def extend(cls, model: Model, given: Given, earlier: Self | None) -> Self:
        points = _points(model, given)
        points = points._replace(xy=oriented(points.xy, model.network, "points"))
        return cls(model, _recent(earlier.points if earlier else None, points))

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

    def update(self, prior: TrafficState, at_s: float) -> TrafficState:
        spans = self._spans(at_s)
        return prior if spans is None else kriged_state(self.model, spans, at_s, prior)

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


def _points(model: Model, given: Given) -> Points:
    options = VehicleOptions.among(given.options)
    unused = [name for name, own in given.options.items() if getattr(options, name, None) != own]
    if unused and given.alone:
        name = unused[0].replace("_", "-").replace("columns", "column")
        raise InputError(f"This use of --{name} is for detector readings, not GPS traces.")
    return read_points(list(given.tables), model.network, options)


def _recent(earlier: Points | None, points: Points) -> Points:
    if not np.isfinite(points.wall_s).any():
        raise InputError("No point has a time that can be read. Write it like 2026-03-02 08:00:15.")
    if earlier and np.nanmax(points.wall_s) > latest_s(earlier.wall_s, earlier.owner) - MEMORY_S:
        points = join_points([earlier, points])
    oldest_s = latest_s(points.wall_s, points.owner) - MEMORY_S
    points = points.take(np.flatnonzero(points.wall_s > oldest_s))
    repeated = pd.DataFrame({"id": points.owner, "time": points.wall_s}).duplicated(keep="last")
    points = points.take(np.flatnonzero(~repeated))
    seen, owner = np.unique(points.owner, return_inverse=True)
    return points._replace(names=[points.names[one] for one in seen], owner=owner)
