"""The seam for planners: `Planner`, and the `Situation` with all that one may know and ask."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from stochroute.arrays import Floats, Ints, row_entries
from stochroute.errors import InputError
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.loading.events import Event
from stochroute.networks.network import Network, Position
from stochroute.planning.future import Future, blended, in_runs
from stochroute.planning.search.router import Found, Route
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.trip import Trip
from stochroute.traffic.sampling.futures import Blend
from stochroute.traffic.usual import MIN_SPEED_MPS

_BLENDS = {"mean-speed": Blend.MEAN_SPEED, "mean-time": Blend.MEAN_TIME, "slowest": Blend.SLOWEST}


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
        self._searched: set[Route] = set()  # these are legal, and need no check
        self._onward: dict[tuple[object, ...], tuple[Route, float]] = {}

    def __repr__(self) -> str:
        return f"<Situation at {self.time_s:.0f} s>"

    # Where the car is.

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
    def choices(self) -> list[Route]:
        """The ways to begin: an origin's link with a next link that leads to the destination.

        A link alone is a choice if the destination lies ahead on it.
        """
        trip = self._trip
        direct = [(link,) for link, _ in trip.origins if self.is_legal((link,))]
        return direct + [
            (link, following)
            for link, _ in trip.origins
            for following in self.network.successors(link).tolist()
            if trip.potential.allows(following) and trip.stages.allow((link, following))
        ]

    def settled(self, route: Sequence[int]) -> Route:
        """The start of `route` that this decision fixes. The rest can be changed later."""
        beyond_m = np.cumsum(self.network.length_m[list(route[1:])])
        return tuple(route[: 2 + int((beyond_m <= self._binding_m).sum())])

    def is_legal(self, route: Sequence[int]) -> bool:
        """Whether the car may drive `route`, and it ends at a destination."""
        return self._trip.fault(tuple(route)) is None

    # What is known of the traffic.

    @property
    def speeds_mps(self) -> Floats:
        """Each link's present speed."""
        return self._trip.outlook.speed_with_events(self.time_s).copy()

    @property
    def events(self) -> tuple[Event, ...]:
        """The events that have been reported. The futures hold their effects already.

        Each has a `kind`, `links`, `start_s`, `end_s` and `lanes_closed`. The last two are None
        where they are not known.
        """
        disruption = self._trip.outlook.state.disruption
        return disruption.events if disruption else ()

    def sample(self, count: int, *, batch: int = 0) -> list[Future]:
        """`count` possible futures. Asking again gives the same ones, but for another `batch`."""
        count = check_count(count, "The number of futures", most=MAX_SAMPLES)
        if not batch:
            return self._trip.sample(count)
        return self._trip.sample(count, f"choose {batch}", keep=False)

    def blend(
        self,
        futures: Sequence[Future],
        how: Literal["mean-speed", "mean-time", "slowest"] = "mean-speed",
    ) -> Future:
        """One future from a slice of those of `sample`.

        Each link has their mean speed, their mean time without the slowest, or the slowest speed.
        """
        if how not in _BLENDS:
            raise InputError(f"Unknown blend {how!r}. Use one of {', '.join(_BLENDS)}.")
        if len(in_runs(_checked(futures))) != 1:
            raise InputError("Only consecutive futures from one call of `sample` can be blended.")
        return blended(futures, _BLENDS[how])

    # Searches.

    def fastest_route(self, traffic: Future | ArrayLike) -> Route:
        """The fastest route in a sampled future, or at a fixed speed in m/s for each link."""
        if isinstance(traffic, Future):
            return self.fastest_routes([traffic])[0]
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

    def fastest_routes(self, futures: Sequence[Future]) -> list[Route]:
        """The fastest route in each future. On a large map, the searches use every core."""
        routes = [found.route for found in self._trip.fastest_in(_checked(futures))]
        self._searched.update(routes)
        return routes

    def free_flow_route(self) -> Route:
        """The fastest route by the map alone: its speed limits and its turn delays."""
        return self._trip.fastest_on_empty_roads().route

    def onward(self, link: int, time_s: float, future: Future, *, frozen: bool = False) -> Found:
        """The fastest `route` from the end of `link` at `time_s`, and its `arrival_s`.

        With `frozen`, the future's speeds stay as they are at that time. Searches that start
        within the same half minute or so share one answer.
        """
        slot, snapshot = future._futures.at_slot(future._samples.start, time_s)
        key = link, slot, future, frozen
        if key not in self._onward:
            found = self._trip.fastest_from(link, time_s, snapshot if frozen else future)
            self._onward[key] = found.route, found.arrival_s - time_s
        route, to_go_s = self._onward[key]
        return Found(route, time_s + to_go_s)

    def look_ahead(self, link: int, time_s: float, future: Future) -> "Situation":
        """The situation of a car that gets to the end of `link` at `time_s`, in that future."""
        trip = self._trip.rest_from(link, time_s, future)
        return Situation(trip, deadline_s=self._deadline_s)

    # Times.

    def travel_times(
        self,
        route: Iterable[int],
        futures: Sequence[Future],
        *,
        paired: bool = False,
        with_costs: bool = False,
    ) -> Floats:
        """The seconds that `route` takes in each of `futures`.

        `paired` makes the waits at turns antithetic in consecutive futures, which sharpens a
        comparison of means. `with_costs` adds the delay that a car of a fleet causes others.
        """
        route = self._legal(route, "This route")
        scatter = Scatter.PAIRED if paired else Scatter.INDEPENDENT
        return self._trip.durations(route, _checked(futures), scatter, with_costs=with_costs)

    def choice_times(
        self,
        choice: Sequence[int],
        futures: Sequence[Future],
        *,
        to_entry: bool = False,
        with_costs: bool = False,
    ) -> Floats:
        """The seconds to the end of one of `choices`, or to entering its last link; `paired`."""
        end_m = 0.0 if to_entry else float(self.network.length_m[choice[-1]])
        timed = tuple(choice), _checked(futures), Scatter.PAIRED
        return self._trip.durations(*timed, end_offset_m=end_m, with_costs=with_costs)

    def whole_times(self, route: Sequence[int], driving_s: Floats) -> Floats:
        """From `travel_times` to the times of whole trips, with their ends and their drivers."""
        return self._trip.whole_times(tuple(route), driving_s)

    @property
    def turns(self) -> Ints:
        """The turns that a route may take, as indices into `network.turn_from` and `turn_to`.

        On a large map, those near the good routes.
        """
        network, (links, to_go_s) = self.network, self._trip.potential
        links = links[np.isfinite(to_go_s)]
        turns = row_entries(network.turn_start, np.union1d(links, [o.link for o in self.origins]))
        is_open = np.isfinite(self._trip.router.streets.delay_s[turns])
        return turns[is_open & np.isin(network.turn_to[turns], links)]

    @property
    def mean_turn_times_s(self) -> Floats:
        """For every turn, the mean time from entering its link now until entering the next."""
        outlook = self._trip.outlook
        times_s = self._trip.router.turn_times_s(outlook.present_speed)
        added_s = outlook.added_s(self.time_s)
        return times_s if added_s is None else np.maximum(times_s + added_s, 0)

    def turn_times(self, turns: Ints, entry_s: ArrayLike, futures: Sequence[Future]) -> Floats:
        """The seconds from entering each turn's link until entering the next, as (turns, futures).

        `entry_s` has that shape too, or broadcasts to it. The futures must be consecutive.
        """
        together = replace(self.blend(futures), _apart=True)
        entry_s = np.broadcast_to(np.asarray(entry_s, float), (len(turns), len(futures)))
        return self._trip.turn_times(np.asarray(turns), entry_s, together)

    def _legal(self, links: Iterable[int], subject: str) -> Route:
        try:
            route = tuple(map(operator.index, links))
        except TypeError:
            route = ()
        if route not in self._searched and (fault := self._trip.fault(route)):
            raise InputError(
                f"{subject} cannot be driven: {fault}. `fastest_route` gives legal routes."
            )
        return route


def _checked(futures: Sequence[Future]) -> Sequence[Future]:
    if not isinstance(futures, Sequence) or not all(isinstance(f, Future) for f in futures):
        raise InputError("A route is timed in a list of futures from `sample`.")
    return futures


class Planner(ABC):
    """Chooses a route. Subclass it and write `choose`.

    One instance serves many cars, so keep nothing about one car in it.

    Attributes
    ----------
    name
        What results call this planner: the class's name, unless you set it.
    online
        Ask again before each junction, rather than once at departure.
    """

    name: str
    online: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def choose(self, situation: Situation) -> Sequence[int]:
        """A whole route, from one of the situation's origins to one of its destinations."""


def ask(planner: Planner, situation: Situation) -> Route:
    """The planner's route, checked: a user's planner may return anything."""
    return situation._legal(planner.choose(situation), f"The route from {planner.name}")
