"""What traces and recorded trips hold for a fit, with the trips on their likely routes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_starts
from stochroute.calibration.vehicles.means import FittedTimes
from stochroute.clock import FIRST_WEEKDAY, weekday_of
from stochroute.compiled import in_threads
from stochroute.errors import InputError
from stochroute.io.tables import TableLike
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.networks.points import Point, locate
from stochroute.observations.vehicles.matching.matcher import Matched, match_traces_to
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.observations.vehicles.recorded import RecordedTrips, read_recorded
from stochroute.observations.vehicles.spans import Spans, gap_spans, piece_spans, route_spans
from stochroute.observations.vehicles.traces.points import TOP_SPEED_MPS
from stochroute.observations.vehicles.traces.read import read_traces
from stochroute.planning.future import Outlook
from stochroute.planning.search.router import Query, Route, router_for
from stochroute.planning.trip import Trip
from stochroute.progress import track
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_LEAST_APART_M = 150.0  # nearer ends say nothing of the way between them
_SLOWEST_MPS = 0.5  # as the crow flies; a slower trip went somewhere else in between
_WHOLLY_MATCHED = 0.9
_MOST_TRIPS = 300_000  # each is routed several times, and more would not change the fit


def sample_span(
    model: Model, spans: Spans, span: int, samples: int, seed: int
) -> tuple[Trip, Floats]:
    """One span as a trip on the usual day, and samples of its driving time."""
    leg, weekday = spans.leg(span), weekday_of(spans.depart_s[span])
    outlook = Outlook(model, TrafficState(time_s=leg.depart_s, weekday=weekday), seed)
    trip = Trip.along(
        outlook, leg, router_for(model)
    )  # it was driven, whatever the timed rules say
    return trip, trip.durations(tuple(leg.route), trip.sample(samples, "report"))


class TripRoutes:
    """Trips whose ends are placed as `plan` places them."""

    def __init__(self, model: Model, trips: RecordedTrips, *, progress: bool = False) -> None:
        self.model, self.trips = model, trips
        self.queries: dict[int, Query] = {}
        ends = enumerate(np.hstack([trips.from_xy, trips.to_xy]).tolist())
        for trip, (x, y, to_x, to_y) in track(ends, "Placing", total=len(trips), show=progress):
            with suppress(InputError):
                origins = locate(model.network, Point(lat=y, lon=x), "origin")
                destinations = locate(model.network, Point(lat=to_y, lon=to_x), "destination")
                self.queries[trip] = Query(origins, destinations, 0.0)
        self.placed = np.array(list(self.queries), int)

    def free_flow_s(self, chosen: Ints) -> Floats:
        """The least time at the speed limits, by the map alone; NaN with no route."""
        network = self.model.network
        router = router_for(self.model).with_delays(network.turn_delay_s)

        def search(trips: Ints) -> list[float]:
            found = router.fastest_each(
                network.free_speed_mps, map(self.queries.__getitem__, trips)
            )
            return [one.arrival_s for one in found]

        free_s = np.concatenate(in_threads(search, np.array_split(chosen, 16)))
        return np.where(np.isfinite(free_s), free_s, np.nan)

    def fastest(self, times: FittedTimes, chosen: Ints) -> Spans | None:
        """Those of the `chosen` trips that have a route, each at the speeds of its hour."""
        network, router = self.model.network, router_for(self.model).with_delays(times.turn)
        before, after, weight = self.model.usual.rows_at(self.trips.depart_s[chosen], FIRST_WEEKDAY)
        rows = np.where(weight < 0.5, before, after)

        def search(row: int) -> dict[int, Route]:
            trips, speeds = chosen[rows == row].tolist(), network.length_m / times.link[row]
            found = router.fastest_each(speeds, map(self.queries.__getitem__, trips))
            return {trip: one.route for trip, one in zip(trips, found, strict=True)}

        hours = in_threads(search, np.unique(rows).tolist())
        routes = {trip: route for hour in hours for trip, route in hour.items() if route}
        if not routes:
            return None
        trip = np.array(list(routes))
        return route_spans(
            network,
            row_starts(np.array([*map(len, routes.values())])),
            np.concatenate(list(routes.values())),
            start_m=np.array([dict(self.queries[t].origins)[r[0]] for t, r in routes.items()]),
            end_m=np.array([dict(self.queries[t].destinations)[r[-1]] for t, r in routes.items()]),
            depart_s=self.trips.depart_s[trip],
            duration_s=self.trips.duration_s[trip],
            trip=trip,
        )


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
