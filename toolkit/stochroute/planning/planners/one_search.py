"""The planners that trust one picture of the traffic, and search it once."""

from dataclasses import dataclass

from stochroute.planning.search.router import Route
from stochroute.planning.situation import Planner, Situation


@dataclass(frozen=True)
class MaxSpeed(Planner):
    """The fastest route on empty roads."""

    name = "max-speed"

    def choose(self, situation: Situation) -> Route:
        return situation.free_flow_route()


@dataclass(frozen=True)
class Snapshot(Planner):
    """The fastest route if the traffic stayed as it is."""

    name = "snapshot"

    def choose(self, situation: Situation) -> Route:
        return situation.fastest_route(situation.speeds_mps)


@dataclass(frozen=True, kw_only=True)
class MeanSpeed(Planner):
    """The fastest route through the mean speeds of `k` futures."""

    name = "mean-speed"
    k: int = 10

    def choose(self, situation: Situation) -> Route:
        return situation.fastest_route(situation.blend(situation.sample(self.k), "mean-speed"))


@dataclass(frozen=True, kw_only=True)
class MeanFuture(Planner):
    """Before each junction, the fastest route through the mean link times of `k` futures.

    It is k-beam-greedy with its first candidate alone, so their difference is what sampling gains.
    """

    name = "mean-future"
    online = True
    k: int = 30

    def choose(self, situation: Situation) -> Route:
        return situation.fastest_route(situation.blend(situation.sample(self.k), "mean-time"))
