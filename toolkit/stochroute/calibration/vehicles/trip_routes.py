"""Recorded trips on the routes that the model takes to be fastest."""

from contextlib import suppress

import numpy as np

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.calibration.vehicles.means import Times
from stochroute.clock import FIRST_WEEKDAY, weekday_of
from stochroute.compiled import in_threads
from stochroute.errors import InputError
from stochroute.networks.points import Point, locate
from stochroute.observations.vehicles.recorded import RecordedTrips
from stochroute.observations.vehicles.spans import Spans, route_spans
from stochroute.planning.outlook import Outlook
from stochroute.planning.search.router import Query, Route, router_for
from stochroute.planning.trip import Trip
from stochroute.progress import track
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState


def sample_span(
    model: Model, spans: Spans, span: int, samples: int, seed: int
) -> tuple[Trip, Floats]:
    """One span as a trip on the usual day, and samples of its driving time."""
    leg, weekday = spans.leg(span), weekday_of(spans.depart_s[span])
    trip = Trip.along(Outlook(model, TrafficState(time_s=leg.depart_s, weekday=weekday), seed), leg)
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

    def fastest(self, times: Times, chosen: Ints) -> Spans | None:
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
