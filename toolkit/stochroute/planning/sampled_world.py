"""One sampled trajectory as a world to drive in."""

from collections.abc import Sequence

from stochroute.arrays import Floats
from stochroute.networks.network import Position
from stochroute.planning.driving import RouteRequest
from stochroute.planning.future import Future, junctions_in, until_within_horizon
from stochroute.planning.outlook import Outlook
from stochroute.planning.search.router import Found, Leg, Query, Route
from stochroute.planning.search.travel_kernels import AnyTrajectory, Scatter
from stochroute.traffic.sampling.futures import Futures, Replay
from stochroute.traffic.state import TrafficState

CAR = "car"


class SampledWorld:
    """One car in sample number `sample` of `truth`, leaving at the time of its state.

    The car is asked for a route at departure, and at the end of each link with a choice of turns.
    """

    def __init__(
        self,
        truth: Futures,
        sample: int,
        origins: Sequence[Position],
        destinations: Sequence[Position],
    ) -> None:
        self._future = Future(truth, range(sample, sample + 1))
        self._replay = Replay(truth, sample)
        outlook = Outlook(truth.region.model, truth.state, truth.seed)
        self._network, self._router = outlook.model.network, outlook.router
        self._junctions = junctions_in(self._future, outlook.junctions, Scatter.INDEPENDENT)
        self._origins, self._destinations = tuple(origins), tuple(destinations)
        self._depart_s = self._now_s = truth.state.time_s
        self.route: Route = ()  # as driven so far, and as planned from there
        self._step = -1  # the place in `route` of the link that the car was last asked on

    def advance(self) -> list[RouteRequest] | None:
        """Drive to the next choice of turns."""
        if not self.route:
            return [self._request(self._origins, None)]
        for step in range(self._step + 1, len(self.route) - 1):
            link = self.route[step]
            if len(self._network.successors(link)) > 1:
                end = Position(link, self._network.length_m[link])
                self._step = step
                self._now_s = self._times(self.route[: step + 1], end.offset_m)[-1]
                return [self._request((end,), self.route[step:])]
        return None

    def _request(self, origins: tuple[Position, ...], route: Route | None) -> RouteRequest:
        return RouteRequest(
            car=CAR,
            time_s=self._now_s,
            origins=origins,
            destinations=self._destinations,
            route=route,
            driven=self.route[: self._step],
        )

    def state(self) -> TrafficState:
        """The true state, as of the start of the present frame."""
        return self._replay.state_at(self._now_s)

    def follow(self, _car: str, route: Route) -> None:
        """Change the rest of the route."""
        self.route = self.route[: max(self._step, 0)] + route

    @property
    def duration_s(self) -> float:
        """The time from departure to arrival on `route`."""
        end_m = dict(self._destinations)[self.route[-1]]
        return self._times(self.route, end_m)[-1] - self._depart_s

    def omniscient(self) -> Found:
        """The best route for a driver who knows this whole future: a bound on every planner."""

        def search(_future: Future, trajectory: AnyTrajectory) -> tuple[Found, float]:
            query = Query(self._origins, self._destinations, self._depart_s)
            found = self._router.fastest(trajectory, query, self._junctions)
            return found, found.arrival_s

        return until_within_horizon([self._future], search)[0].required()

    def _times(self, route: Route, end_m: float) -> Floats:
        leg = Leg(route, (dict(self._origins)[route[0]], end_m), self._depart_s)

        def follow(_future: Future, trajectory: AnyTrajectory) -> tuple[Floats, float]:
            times_s = self._router.follow(trajectory, leg, self._junctions)
            return times_s, times_s[-1]

        return until_within_horizon([self._future], follow)[0]
