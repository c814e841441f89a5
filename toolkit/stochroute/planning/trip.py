"""One trip on one outlook: the links worth considering, and searches and timings among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import in_threads
from stochroute.networks.network import Position
from stochroute.networks.turns import turns_along
from stochroute.planning.future import (
    Future,
    Outlook,
    each_sample,
    in_runs,
    junctions_in,
    until_within_horizon,
)
from stochroute.planning.search.block_kernels import time_turns
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.path_kernels import FixedSpeeds
from stochroute.planning.search.router import (
    MEAN_DELAYS,
    NO_TABLE,
    Found,
    Leg,
    Potential,
    Query,
    Route,
    Router,
    fixed_speeds,
)
from stochroute.planning.search.stages import Stages
from stochroute.planning.search.travel_kernels import AnyTrajectory, Junctions, Scatter
from stochroute.seeds import derive_seed
from stochroute.traffic.sampling.futures import frozen
from stochroute.traffic.whole_trips import TripFacts

# With drawn futures, a trip considers the links on any route that is at most this share and these
# seconds longer than the quickest.
SLACK = 0.08, 45.0

_LOOK_AHEAD = 1.1  # stepped futures first reach this many times a trip's likely time
_THREADED_LINKS = 3000  # searching fewer takes less time than handing them to a thread
_ON_THE_WAY = (0.0, 0.25, 0.5, 0.75, 1.0)  # the parts of a trip at which delays are looked at


class Trip:
    """A car that leaves one of `origins` at `depart_s`, for one of `destinations`.

    A car that can no longer avoid some links has them as `committed`, after its origin's link.
    Routes then start on the last of those, and their times include the way there. The links of
    `also` are considered, wherever they lie. The rest of a longer trip keeps that trip's `stages`,
    and its `router`, which knows the closures that count.
    """

    def __init__(
        self,
        outlook: Outlook,
        origins: Sequence[Position],
        destinations: Sequence[Position],
        depart_s: float,
        *,
        committed: Route = (),
        also: Route = (),
        stages: Stages | None = None,
        router: Router | None = None,
    ) -> None:
        self.outlook, self.depart_s = outlook, depart_s
        self.router = router or open_roads(outlook.model, outlook.state).for_trip(
            origins, depart_s, destinations
        )
        origins = self.router.open_ends(origins, "origin")
        self.destinations = self.router.open_ends(destinations, "destination")
        self.origins = (Position(committed[-1], 0.0),) if committed else tuple(origins)
        self._lead_in = (origins[0].link, *committed[:-1]) if committed else ()
        self._lead_in_offset_m = origins[0].offset_m
        self._also = also
        self.stages = stages or self.router.stages.between(self.origins, self.destinations)
        # Before Python 3.12, `cached_property` would let only one trip at a time compute these.
        self._known_corridor: tuple[float, Ints | None] | None = None
        self._known_potential: Potential | None = None

    @classmethod
    def along(cls, outlook: Outlook, leg: Leg, router: Router | None = None) -> "Trip":
        """A trip whose route is settled, so that no search is needed."""
        links, model = np.asarray(leg.route), outlook.model
        origin, destination = (Position(int(links[i]), leg.offsets_m[i]) for i in (0, -1))
        trip = cls(
            outlook,
            [origin],
            [destination],
            leg.depart_s,
            also=tuple(links.tolist()),
            router=router,
        )
        link_s = model.network.length_m[links] / model.present_speed(outlook.state, links)
        trip._known_corridor = float(link_s.sum()), np.unique(links)
        return trip

    @property
    def _corridor(self) -> tuple[float, Ints | None]:
        """The trip's likely time, and the links on routes not much longer; None for all."""
        if self._known_corridor is None:
            self._known_corridor = self._find_corridor()
        return self._known_corridor

    def _find_corridor(self) -> tuple[float, Ints | None]:
        outlook, slack = self.outlook, SLACK if self.outlook.is_drawn else (0.0, 0.0)
        links = np.array([*self._also, *self._lead_in, *(origin.link for origin in self.origins)])

        def consider(speeds: FixedSpeeds, added_s: Floats | None = None) -> float:
            nonlocal links
            found, near = self.router.quickest(speeds, self.query, slack=slack, added_s=added_s)
            links = np.union1d(links, near)
            return found.required(self.router.no_route).arrival_s - self.depart_s

        usual_mps = outlook.usual_speeds(self.depart_s)
        trip_s = consider(usual_mps)
        if not outlook.is_drawn:
            return trip_s, None
        # What is jammed now may clear, and what is clear now may jam.
        if outlook.state.speed_mps is not None:
            consider(fixed_speeds(outlook.state.speed_mps))
        added = [outlook.added_s(self.depart_s + share * trip_s) for share in _ON_THE_WAY]
        if added_s := [one for one in added if one is not None]:
            consider(usual_mps, np.mean(added_s, axis=0))
            consider(usual_mps, np.max(added_s, axis=0))
        return trip_s, links

    @property
    def query(self) -> Query:
        """The search for this trip."""
        return Query(self.origins, self.destinations, self.depart_s, self.stages)

    @property
    def likely_s(self) -> float:
        """A first guess at the trip's time, from fixed speeds."""
        return self._corridor[0]

    @property
    def n_links(self) -> int:
        """How many links are considered."""
        return self.router.n_links if self._corridor[1] is None else len(self._corridor[1])

    @property
    def potential(self) -> Potential:
        """The links to consider, with a lower bound on the time from each in any future."""
        if self._known_potential is None:
            self._known_potential = self.router.times_to_go(
                self.router.streets.top_speed,
                self.destinations,
                junctions=self.outlook.junctions._replace(single=True),
                links=self._corridor[1],
                stages=self.stages,
            )
        return self._known_potential

    def sample(self, samples: int, purpose: str = "choose", *, keep: bool = True) -> list[Future]:
        """Futures for this trip; the same ones when asked again."""
        futures = self.outlook.sample(purpose, samples, keep=keep)
        if not self.outlook.is_drawn:
            futures.extend_to(self.depart_s + _LOOK_AHEAD * self.likely_s)
        return each_sample(futures)

    def fastest_in(self, futures: Sequence[Future]) -> list[Found]:
        """The fastest route in each future."""
        potential = self.potential

        def search(future: Future, trajectory: AnyTrajectory) -> tuple[Found, float]:
            junctions = junctions_in(future, self.outlook.junctions, Scatter.NONE)
            found = self._search(trajectory, junctions, potential)
            return found, found.arrival_s

        large = self.n_links > _THREADED_LINKS
        return until_within_horizon(futures, search, in_threads if large else None)

    def fastest_from(self, link: int, time_s: float, traffic: Future | AnyTrajectory) -> Found:
        """The fastest way on from the end of a link, with mean waits at turns."""
        end = Position(link, self.router.streets.length_m[link])
        query = Query((end,), self.destinations, time_s, self.stages)

        def search(_future: object, trajectory: AnyTrajectory) -> tuple[Found, float]:
            found = self.router.fastest(trajectory, query, self.outlook.junctions, self.potential)
            return found, found.arrival_s

        if isinstance(traffic, Future):
            return until_within_horizon([traffic], search)[0]
        return search(None, traffic)[0]

    def rest_from(self, link: int, time_s: float, future: Future) -> "Trip":
        """The rest of the trip, as it would look on reaching the end of a link in one future."""
        outlook, sample = self.outlook, future._samples.start
        state = future._futures.state_at(sample, time_s)
        state = replace(state, disruption=outlook.state.disruption)
        seed = derive_seed(outlook.seed, "look ahead", sample)
        later = Outlook(outlook.model, state, seed, drawn=outlook.is_drawn, whole=outlook.whole)
        ends = (Position(link, self.router.streets.length_m[link]),), self.destinations
        return Trip(later, *ends, time_s, stages=self.stages, router=self.router)

    def fastest_on_average(self) -> Found:
        """The fastest route at the links' expected times."""
        mean = self.sample(1)[0]._futures.mean()
        return self._search(mean, self.outlook.junctions, self.potential)

    def fastest_at(self, speeds: Floats) -> Found:
        """The fastest route at fixed speeds, anywhere on the network."""
        return self._search(frozen(speeds), MEAN_DELAYS, None)

    def fastest_on_empty_roads(self) -> Found:
        """The fastest route by the map alone: speed limits, and no fitted turn delay."""
        router, network = self.router, self.outlook.model.network
        delay_s = router.streets.delay_s  # infinite at a closure
        streets = router.streets._replace(
            delay_s=np.where(np.isinf(delay_s), delay_s, network.turn_delay_s)
        )
        found = router.fastest(frozen(network.free_speed_mps), self.query, streets=streets)
        return found.required(router.no_route)

    def _search(
        self, trajectory: AnyTrajectory, junctions: Junctions, potential: Potential | None
    ) -> Found:
        start_s = self.depart_s
        if self._lead_in:
            leg = Leg((*self._lead_in, self.origins[0].link), (self._lead_in_offset_m, 0), start_s)
            start_s = self.router.follow(trajectory, leg, junctions._replace(cost_s=NO_TABLE))[-1]
        query = self.query._replace(depart_s=start_s)
        return self.router.fastest(trajectory, query, junctions, potential).required(
            self.router.no_route
        )

    def durations(
        self,
        route: Route,
        futures: Sequence[Future],
        scatter: Scatter = Scatter.INDEPENDENT,
        *,
        end_offset_m: float | None = None,
        with_costs: bool = False,
    ) -> Floats:
        """Seconds from departure to the route's destination, or to `end_offset_m`, per future.

        `with_costs` adds what turns cost beyond their time. That is for choosing, never to report.
        """
        turns = self.outlook.junctions
        turns = turns if with_costs else turns._replace(cost_s=NO_TABLE)
        start_m = self._lead_in_offset_m if self._lead_in else dict(self.origins)[route[0]]
        end_m = dict(self.destinations)[route[-1]] if end_offset_m is None else end_offset_m
        leg = Leg(np.array((*self._lead_in, *route), np.int32), (start_m, end_m), self.depart_s)

        def follow(future: Future, trajectory: AnyTrajectory) -> tuple[Floats, float]:
            junctions = junctions_in(future, turns, scatter)
            arrivals_s = self.router.arrivals(trajectory, leg, junctions, apart=future._apart)
            return arrivals_s - self.depart_s, arrivals_s.max()

        return np.concatenate([[], *until_within_horizon(in_runs(futures), follow)])

    def link_times(self, route: Route, samples: int, later_s: Floats | float = 0.0) -> Floats:
        """As (links, samples), in the futures that a plan reports. Cars may leave `later_s`."""
        (together,) = in_runs(self.sample(samples, "report"))
        junctions = junctions_in(together, self.outlook.junctions, Scatter.INDEPENDENT)
        leg, junctions = (
            Leg(route, self.offsets(route), self.depart_s),
            junctions._replace(cost_s=NO_TABLE),
        )

        def follow(_future: Future, futures: AnyTrajectory) -> tuple[Floats, float]:
            times_s = self.router.follow_each(futures, leg, junctions, later_s=later_s)
            return times_s, times_s.max()

        (times_s,) = until_within_horizon([together], follow)
        return np.diff(times_s - later_s, axis=0, prepend=self.depart_s)

    def turn_times(self, turns: Ints, entry_s: Floats, together: Future) -> Floats:
        """From entering each turn's link at `entry_s` to entering the next: (turns, samples)."""
        streets = self.router.streets
        junctions = junctions_in(together, self.outlook.junctions, Scatter.INDEPENDENT)
        junctions = junctions._replace(cost_s=NO_TABLE)
        pairs = np.column_stack([streets.turn_from[turns], streets.turn_to[turns]])

        def follow(_future: Future, futures: AnyTrajectory) -> tuple[Floats, float]:
            times_s = np.empty(entry_s.shape)
            time_turns(streets, junctions, futures, pairs, np.asarray(entry_s, float, "C"), times_s)
            return times_s, float(entry_s.max(initial=self.depart_s))

        return until_within_horizon([together], follow)[0] - entry_s

    def whole_times(
        self,
        route: Route,
        driving_s: Floats,
        *,
        known_route: bool = False,
        scores: Floats | None = None,
    ) -> Floats:
        """From samples of `durations` to samples of the whole trip, with its ends and driver."""
        drivers = self.outlook.drivers(known_route=known_route)
        return drivers.sample(self.facts(route), driving_s, scores) if drivers else driving_s

    def facts(self, route: Route) -> TripFacts:
        """What the model's `whole_trips` need to know of a route."""
        model, links, (start_m, end_m) = self.outlook.model, np.array(route), self.offsets(route)
        assert model.whole_trips is not None
        metres = model.network.length_m[links]
        metres[-1] = end_m
        metres[0] -= start_m
        when = self.depart_s, self.outlook.state.weekday
        link_s = metres / model.usual.at(model.usual.speed_mps, *when, links)
        _, taken = turns_along(model.network, links)
        streets = self.router.streets  # under the speed limits of this hour
        turn_s = np.where(np.isinf(own_s := streets.delay_s[taken]), 0, own_s)
        return TripFacts(
            usual_s=link_s.sum() + turn_s.sum(),
            least_s=(metres / streets.top_speed[links]).sum(),
            ends_s=model.whole_trips.start_s[links[0]] + model.whole_trips.end_s[links[-1]],
            depart_s=np.float64(self.depart_s),
            exposure=link_s @ model.whole_trips.exposure[links] / max(link_s.sum(), 1e-9),
        )

    def offsets(self, route: Route) -> tuple[float, float]:
        """Where a route starts on its first link and ends on its last."""
        return dict(self.origins)[route[0]], dict(self.destinations)[route[-1]]

    def fault(self, route: Route) -> str | None:
        """What keeps `route` from being a legal route for this trip, if anything."""
        network = self.outlook.model.network
        if not route or not all(0 <= link < network.n_links for link in route):
            return "it is not a sequence of the network's link indices"
        if route[0] not in dict(self.origins):
            return "it does not start on the car's link"
        backwards = len(route) == 1 and dict(self.origins)[route[0]] > dict(self.destinations).get(
            route[0], 0
        )
        if route[-1] not in dict(self.destinations) or backwards:
            return "it does not end at the destination"
        place, turns = turns_along(network, np.array(route))
        if len(place) < len(route) - 1:
            step = int(np.setdiff1d(np.arange(len(route)), place)[0])
            link, following = (network.link_ids[own] for own in route[step : step + 2])
            return f"cars may not turn from {link} to {following}"
        if self.router.closed is not None and self.router.closed[list(route)].any():
            return f"it must do without {self.router.closed_as}"
        if np.isinf(self.router.streets.delay_s[turns]).any():
            return "it takes a road or a turn that the map closes at this time"
        # The route being driven was judged from where the car set out.
        if route != self._also[-len(route) :] and not self.stages.allow(route):
            return "it cuts through a service road, or one for destination traffic"
        return None
