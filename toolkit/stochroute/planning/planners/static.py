"""The planners that sample no future: max-speed and snapshot."""

from dataclasses import dataclass

from stochroute.planning.planner import Planner
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation


@dataclass(frozen=True)
class MaxSpeed(Planner):
    """The fastest route on empty roads."""

    name = "max-speed"

    def choose(self, situation: Situation) -> Route:
        return situation._trip.fastest_on_empty_roads().route


@dataclass(frozen=True)
class Snapshot(Planner):
    """The fastest route if the traffic stayed as it is."""

    name = "snapshot"

    def choose(self, situation: Situation) -> Route:
        return situation.fastest_route(situation.speeds_mps)
