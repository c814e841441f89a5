"""Look-ahead greedy: unfold the Bellman equation a few links, then trust a heuristic."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from stochroute.networks.network import Position
from stochroute.planning.future import Future, blended, until_within_horizon
from stochroute.planning.outlook import Outlook
from stochroute.planning.planner import Planner
from stochroute.planning.search.router import Found, Query, Route
from stochroute.planning.search.travel_kernels import AnyTrajectory, Scatter
from stochroute.planning.situation import Situation
from stochroute.planning.trip import Trip
from stochroute.seeds import derive_seed
from stochroute.traffic.sampling.futures import Blend

Heuristic = Literal["snapshot", "mean-speed"]


@dataclass(frozen=True, kw_only=True)
class Greedy(Planner):
    """Takes the next link with the least mean, over `n` futures, of its time and the time to go.

    At `depth` 1 the time to go is the heuristic's. Deeper, it is this same choice, made afresh
    from the state that each future has reached, so the work grows as (n × turns) ** depth.
    """

    online = True
    heuristic: Heuristic
    depth: int = 1
    n: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", f"greedy-{self.heuristic}")

    def choose(self, situation: Situation) -> Route:
        return self._best(situation._trip, self.depth).route

    def _best(self, trip: Trip, depth: int) -> Found:
        """The best first step with a way on from it, and the expected arrival."""
        futures = trip.sample(self.n)
        estimate = _Estimate(trip, futures, self.heuristic)
        options = [self._try(trip, step, futures, estimate, depth) for step in _steps(trip)]
        return min(options, key=lambda option: option.arrival_s)

    def _try(
        self, trip: Trip, step: Route, futures: list[Future], estimate: "_Estimate", depth: int
    ) -> Found:
        link = step[-1]
        if trip.fault(step) is None:
            direct_s = trip.durations(step, futures, Scatter.PAIRED, with_costs=True)
            return Found(step, trip.depart_s + direct_s.mean())
        end = Position(link, trip.router.streets.length_m[link])
        timed = partial(trip.durations, step, futures, Scatter.PAIRED, end_offset_m=end.offset_m)
        ends_s, paid_s = trip.depart_s + timed(), 0.0
        if trip.outlook.state.turn_cost_s is not None:
            paid_s = (trip.depart_s + timed(with_costs=True) - ends_s).mean()
        onward = [
            estimate.onward(sample, end, end_s)
            if depth == 1
            else self._best(_trip_from(trip, futures[sample], sample, end, end_s), depth - 1)
            for sample, end_s in enumerate(ends_s)
        ]
        routes = [found.route for found in onward]
        arrival_s = float(np.mean([found.arrival_s for found in onward]) + paid_s)
        return Found(step[:-1] + max(routes, key=routes.count), arrival_s)


class _Estimate:
    """The heuristic's route and arrival from a link's end, cached by what it depends on.

    `snapshot` freezes the sample's speeds on arrival there. `mean-speed` follows the mean of the
    futures from the present state, which spares sampling anew from every state reached.
    """

    def __init__(self, trip: Trip, futures: list[Future], heuristic: Heuristic) -> None:
        self._trip, self._futures = trip, futures[0]._futures
        self._mean = blended(futures, Blend.MEAN_SPEED) if heuristic == "mean-speed" else None
        self._cache: dict[tuple[int, ...], tuple[Route, float]] = {}

    def onward(self, sample: int, start: Position, time_s: float) -> Found:
        slot, snapshot = self._futures.at_slot(sample, time_s)
        key = (start.link, slot) if self._mean else (start.link, slot, sample)
        if key not in self._cache:

            def search(_future: object, trajectory: AnyTrajectory) -> tuple[Found, float]:
                trip = self._trip
                query = Query((start,), trip.destinations, time_s, trip.stages)
                junctions = trip.outlook.junctions
                found = trip.router.fastest(trajectory, query, junctions, trip.potential)
                return found, found.arrival_s

            if self._mean:
                (found,) = until_within_horizon([self._mean], search)
            else:
                found, _ = search(None, snapshot)
            self._cache[key] = found.route, found.arrival_s - time_s
        route, to_go_s = self._cache[key]
        return Found(route, time_s + to_go_s)


def _steps(trip: Trip) -> list[Route]:
    """Arriving at once, and each next link from which the destination can be reached."""
    network, potential = trip.outlook.model.network, trip.potential
    direct = [(link,) for link, _ in trip.origins if trip.fault((link,)) is None]
    return direct + [
        (link, following)
        for link, _ in trip.origins
        for following in network.successors(link).tolist()
        if potential.allows(following) and trip.stages.allow((link, following))
    ]


def _trip_from(trip: Trip, future: Future, sample: int, start: Position, time_s: float) -> Trip:
    """The rest of the trip, as it would look on reaching `start` in that future."""
    outlook = trip.outlook
    state = future._futures.state_at(sample, time_s)
    state = replace(state, disruption=outlook.state.disruption)
    seed = derive_seed(outlook.seed, "look ahead", sample)
    later = Outlook(outlook.model, state, seed, drawn=outlook.is_drawn, whole=outlook.whole)
    return Trip(later, (start,), trip.destinations, time_s, stages=trip.stages, router=trip.router)
