"""What a planner is shown, and the tools that it can plan with."""

import operator
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.networks.network import Network, Position
from stochroute.planning.future import Future
from stochroute.planning.search.router import Route
from stochroute.planning.trip import Trip
from stochroute.traffic.usual import MIN_SPEED_MPS


class Situation:
    """One decision of one car: the traffic now, where the car is, and where it is going.

    stochroute makes these and passes them to `Planner.choose`. A link is its index in
    `network.link_ids`, and a route is a sequence of links from an origin's to a destination's.
    """

    def __init__(
        self,
        trip: Trip,
        *,
        current: Route | None = None,
        binding_m: float = 0.0,
        deadline_s: float = np.inf,
    ) -> None:
        self._trip, self._current = trip, current
        self._binding_m = binding_m  # turns this far past the next one cannot be changed later
        self._deadline_s = deadline_s

    def __repr__(self) -> str:
        return f"<Situation at {self.time_s:.0f} s>"

    @property
    def network(self) -> Network:
        """The roads."""
        return self._trip.outlook.model.network

    @property
    def time_s(self) -> float:
        """Seconds after midnight, or simulation time in SUMO."""
        return self._trip.depart_s

    @property
    def origins(self) -> tuple[Position, ...]:
        """Each (link, offset in metres) from which the route may start; one, once under way."""
        return self._trip.origins

    @property
    def destinations(self) -> tuple[Position, ...]:
        """Each (link, offset in metres) at which the route may end."""
        return self._trip.destinations

    @property
    def deadline_s(self) -> float:
        """When a test car of `validate` should have arrived; infinite if it has no deadline."""
        return self._deadline_s

    @property
    def current_route(self) -> Route | None:
        """The rest of the route being driven; None before departure."""
        return self._current

    @property
    def speeds_mps(self) -> Floats:
        """Each link's present speed."""
        return self._trip.outlook.speed_with_events(self.time_s).copy()

    def sample(self, count: int) -> list[Future]:
        """`count` possible futures. Asking again gives the same ones."""
        return self._trip.sample(check_count(count, "The number of futures", most=MAX_SAMPLES))

    def fastest_route(self, traffic: Future | ArrayLike) -> Route:
        """The fastest route in a sampled future, or at a fixed speed in m/s for each link."""
        if isinstance(traffic, Future):
            return self._trip.fastest_in([traffic])[0].route
        try:
            speeds = np.asarray(traffic, np.float32)
        except (TypeError, ValueError):
            speeds = np.zeros(0, np.float32)
        if speeds.shape != (self.network.n_links,) or not (speeds >= 0).all():
            raise InputError(
                f"Give a future, or a speed of zero or more for each of the "
                f"{self.network.n_links:,} links."
            )
        return self._trip.fastest_at(np.maximum(speeds, MIN_SPEED_MPS)).route

    def travel_times(self, route: Iterable[int], futures: Sequence[Future]) -> Floats:
        """The seconds that `route` takes in each of `futures`."""
        if not isinstance(futures, Sequence) or not all(isinstance(f, Future) for f in futures):
            raise InputError("A route is timed in a list of futures from `sample`.")
        return self._trip.durations(self._legal(route, "This route"), futures)

    def _legal(self, links: Iterable[int], subject: str) -> Route:
        try:
            route = tuple(map(operator.index, links))
        except TypeError:
            route = ()
        if fault := self._trip.fault(route):
            raise InputError(
                f"{subject} cannot be driven: {fault}. `fastest_route` gives legal routes."
            )
        return route
