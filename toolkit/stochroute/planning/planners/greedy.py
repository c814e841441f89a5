"""Look-ahead greedy: unfold the Bellman equation a few links, then trust a heuristic."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stochroute.planning.future import Future
from stochroute.planning.search.router import Found, Route
from stochroute.planning.situation import Planner, Situation


@dataclass(frozen=True, kw_only=True)
class Greedy(Planner):
    """Takes the next link with the least mean, over `n` futures, of its time and the time to go.

    At `depth` 1 the time to go is the heuristic's. `snapshot` freezes the future's speeds on
    arrival at the link's end, and `mean-speed` follows the mean of the futures. Deeper, the time to
    go is this same choice, made afresh from the state that each future has reached. So the work
    grows as (n × turns) ** depth.
    """

    online = True
    heuristic: Literal["snapshot", "mean-speed"]
    depth: int = 1
    n: int = 10

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", f"greedy-{self.heuristic}")

    def choose(self, situation: Situation) -> Route:
        return self._best(situation, self.depth).route

    def _best(self, situation: Situation, depth: int) -> Found:
        """The best first step with a way on from it, and the expected arrival."""
        futures = situation.sample(self.n)
        mean = situation.blend(futures, "mean-speed")

        def onward(link: int, time_s: float, future: Future) -> Found:
            if depth > 1:
                return self._best(situation.look_ahead(link, time_s, future), depth - 1)
            if self.heuristic == "snapshot":
                return situation.onward(link, time_s, future, frozen=True)
            return situation.onward(link, time_s, mean)

        def outcome(step: Route) -> Found:
            if situation.is_legal(step):
                direct_s = situation.travel_times(step, futures, paired=True, with_costs=True)
                return Found(step, situation.time_s + direct_s.mean())
            step_s = situation.choice_times(step, futures)
            paid_s = situation.choice_times(step, futures, with_costs=True) - step_s
            ends_s = situation.time_s + step_s
            ways = [onward(step[-1], *end) for end in zip(ends_s, futures, strict=True)]
            routes = [found.route for found in ways]
            arrival_s = np.mean([found.arrival_s for found in ways]) + paid_s.mean()
            return Found(step[:-1] + max(routes, key=routes.count), float(arrival_s))

        return min(map(outcome, situation.choices), key=lambda option: option.arrival_s)
