"""What traces and recorded trips hold for a fit, and the count of all that was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.calibration.vehicles.trip_routes import TripRoutes
from stochroute.errors import InputError
from stochroute.io.tables import TableLike
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.observations.vehicles.matching.matcher import Matched, match_traces_to
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.observations.vehicles.recorded import RecordedTrips, read_recorded
from stochroute.observations.vehicles.spans import Spans, gap_spans, piece_spans
from stochroute.observations.vehicles.traces.points import TOP_SPEED_MPS
from stochroute.observations.vehicles.traces.read import read_traces
from stochroute.text import Json
from stochroute.traffic.model import Model

_LEAST_APART_M = 150.0  # nearer ends say nothing of the way between them
_SLOWEST_MPS = 0.5  # as the crow flies; a slower trip went somewhere else in between
_WHOLLY_MATCHED = 0.9
_MOST_TRIPS = 300_000  # each is routed several times, and more would not change the fit


@dataclass(eq=False)
class Evidence:
    """Parts for which there is no data are None."""

    matched: Matched | None = None
    gaps: Spans | None = None  # between the points of traces
    pieces: Spans | None = None  # the matched routes
    routes: TripRoutes | None = None  # whole trips, of which only the ends are used
    account: Json = field(default_factory=dict)

    @property
    def departures_s(self) -> Floats:
        """The times of all that is known."""
        trips = self.routes and self.routes.trips.take(self.routes.placed)
        return np.concatenate([part.depart_s for part in (self.gaps, trips) if part])


def gather(
    model: Model,
    traces: TracesLike | None,
    trips: TableLike | Sequence[TableLike] | None,
    options: VehicleOptions,
    *,
    progress: bool,
) -> Evidence:
    """Read, match and place. A whole trace is a recorded trip too, unless `trips` lists it."""
    network, evidence = model.network, Evidence()
    tables = [] if trips is None else [read_recorded(trips, network, options)]
    if traces is not None:
        log = read_traces(traces, network, options)
        if not log.in_service.any():
            raise InputError(
                "No vehicle in these traces is ever occupied. Check that column, or remove it."
            )
        matched = match_traces_to(network, log.where(log.in_service), progress=progress)
        evidence.account["traces"] = matched.to_dict() | {"vacant": int((~log.in_service).sum())}
        evidence.matched, evidence.pieces = matched, piece_spans(network, matched) or None
        evidence.gaps = gap_spans(network, matched) or None
        own = RecordedTrips.of_traces(matched.traces).take(_are_trips(matched, network))
        listed = _listed(own, tables[0]) if tables else np.zeros(len(own), bool)
        # A table that lists most of the traces is their cleaned extract, which left the rest out.
        if not tables or 2 * listed.sum() <= len(own):
            tables.append(own.take(~listed))

    recorded = RecordedTrips.joined(tables)
    apart_m = np.hypot(*displacement_m(recorded.from_xy, recorded.to_xy, geographic=True).T)
    reasons = {
        "unreadable": recorded.error != "",
        "ends_too_near": apart_m < _LEAST_APART_M,
        "too_fast": apart_m > TOP_SPEED_MPS * recorded.duration_s,
        "too_slow": apart_m < _SLOWEST_MPS * recorded.duration_s,
    }
    reason = np.argmax([*reasons.values(), np.ones(len(recorded), bool)], axis=0)
    dropped = dict(zip(reasons, np.bincount(reason, minlength=len(reasons)).tolist(), strict=False))
    usable = np.flatnonzero(reason == len(reasons))
    kept = usable[:: 1 + len(usable) // _MOST_TRIPS]
    routes = TripRoutes(model, recorded.take(kept), progress=progress)
    dropped |= {"thinned": len(usable) - len(kept), "off_the_map": len(kept) - len(routes.placed)}
    evidence.routes = routes if len(routes.placed) else None
    evidence.account["trips"] = {"read": len(recorded), "used": len(routes.placed)}
    evidence.account["trips"]["dropped"] = {why: count for why, count in dropped.items() if count}
    if not (evidence.routes or evidence.gaps):
        counts = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in dropped.items() if n)
        raise InputError(
            f"Nothing here shows a car driving on {network.name} ({counts or 'no trace matched'}). "
            "Check the unit of the times, and that the map covers the trips."
        )
    return evidence


def _are_trips(matched: Matched, network: Network) -> Bools:
    """The traces that show one whole trip within the map. A silence could hide a change of fare."""
    traces, first = matched.traces, matched.traces.start[:-1]
    step_s = np.diff(traces.time_s, append=0)
    step_s[traces.start[1:] - 1] = np.nan
    heard = np.fmax.reduceat(step_s, first) <= max(3 * np.nanmedian(step_s), 60)
    low, high = network.shape_xy.min(axis=0) - 5e-4, network.shape_xy.max(axis=0) + 5e-4
    inside = np.logical_and.reduceat(((traces.xy >= low) & (traces.xy <= high)).all(axis=1), first)
    return traces.whole & heard & inside & (matched.share >= _WHOLLY_MATCHED)


def _listed(trips: RecordedTrips, table: RecordedTrips) -> Bools:
    """Which trips leave in the same minute, and from the same 100 m, as one of the table."""

    def keys(part: RecordedTrips) -> list[tuple[float, ...]]:
        rounded = np.column_stack([part.depart_s // 60, part.from_xy.round(3)])
        return list(map(tuple, rounded.tolist()))

    listed = set(keys(table))
    return np.array([key in listed for key in keys(trips)], bool)
