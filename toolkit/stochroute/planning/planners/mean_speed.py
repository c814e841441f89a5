"""Mean-speed: one search through the mean of several futures."""

from dataclasses import dataclass

from stochroute.planning.future import blended
from stochroute.planning.planner import Planner
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation
from stochroute.traffic.sampling.futures import Blend


@dataclass(frozen=True, kw_only=True)
class MeanSpeed(Planner):
    """The fastest route through the mean speeds of `k` futures."""

    name = "mean-speed"
    k: int = 10

    def choose(self, situation: Situation) -> Route:
        return situation.fastest_route(blended(situation.sample(self.k), Blend.MEAN_SPEED))
