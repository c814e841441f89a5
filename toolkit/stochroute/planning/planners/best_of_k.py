"""Best-of-k, and k-beam-greedy, which repeats it before each junction."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from stochroute.arrays import Floats
from stochroute.limits import GIB
from stochroute.planning.future import Future
from stochroute.planning.objectives import Objective
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Planner, Situation

_ANYTIME_BYTES = GIB  # the anytime form stops early rather than hold more samples than this
_LATE_BLUR = 0.2  # of the time to go
_TIME_WEIGHT = 0.2


@dataclass(frozen=True, kw_only=True)
class BestOfK(Planner):
    """The fastest route in each of `k` futures; of those, the best over `m` further ones.

    Attributes
    ----------
    score_on
        "planning" scores each future's route on the other k - 1 futures instead (the paper's
        footnote 3). There are then no blended candidates, which would have seen them all.
    budget_s
        The anytime form: go on with further batches of k and m futures for this long.
    blends
        Add candidates that the paper lacks: the route of the least expected link times, the route
        being driven, and for a cautious objective the best route if every link is at its worst.
        On a large map, the fastest route of one sample always detours for that sample's noise.
    margin_standard_errors
        With `blends`, another route must beat that of the least expected link times by this many
        standard errors. Otherwise the luckiest of many near-equal candidates wins.
    """

    name = "best-of-k"
    k: int = 10
    m: int = 20
    objective: Objective = field(default_factory=Objective)
    score_on: Literal["fresh", "planning"] = "fresh"
    budget_s: float | None = None
    blends: bool = True
    margin_standard_errors: float = 1.0

    def choose(self, situation: Situation) -> Route:
        started = time.perf_counter()
        futures = situation.sample(self.k + self.m if self.score_on == "fresh" else self.k)
        own = situation.fastest_routes(futures[: self.k])
        expected = self._blended_routes(situation, futures)
        current = [situation.current_route] if expected and situation.current_route else []
        candidates = list(dict.fromkeys([*expected, *current, *own]))
        if self.budget_s is not None:
            return self._anytime(situation, candidates, futures, started + self.budget_s)
        if not self._needs_scoring(situation, candidates):
            return candidates[0]
        if self.score_on == "fresh":
            durations = self._scores(situation, candidates, futures[self.k :])
            if expected and self.objective.kind == "mean":
                errors = _standard_errors(durations, candidates.index(expected[0]))
                durations = durations + self.margin_standard_errors * errors
        else:
            candidates = own
            everywhere = self._scores(situation, own, futures)
            durations = everywhere[~np.eye(self.k, dtype=bool)].reshape(self.k, self.k - 1)
        return self._best(situation, candidates, durations)

    def _scores(
        self, situation: Situation, routes: Sequence[Route], futures: Sequence[Future]
    ) -> Floats:
        """Each route's time in each future. Costs count in a mean, but make nobody late."""
        priced = self.objective.kind == "mean"
        return np.array(
            [
                situation.travel_times(route, futures, paired=True, with_costs=priced)
                for route in routes
            ]
        )

    def _best(self, situation: Situation, routes: Sequence[Route], durations: Floats) -> Route:
        # Drivers scale every route's mean alike, but they move quantiles and chances.
        if self.objective.kind != "mean":
            durations = np.array([*map(situation.whole_times, routes, durations)])
        return routes[self.objective.best(durations, situation.time_s)]

    def _blended_routes(self, situation: Situation, futures: Sequence[Future]) -> list[Route]:
        if not self.blends or self.score_on == "planning":
            return []
        blends = [situation.blend(futures, "mean-time")]
        if self.objective.kind != "mean":
            blends.append(situation.blend(futures[: self.k], "slowest"))
        return situation.fastest_routes(blends)

    def _needs_scoring(self, _situation: Situation, candidates: Sequence[Route]) -> bool:
        return len(candidates) > 1 and (self.score_on == "fresh" or self.k > 1)

    def _anytime(
        self, situation: Situation, candidates: list[Route], first: list[Future], deadline: float
    ) -> Route:
        """Each batch adds candidates, and futures to score all of them on."""
        scoring = first[self.k :] or first
        times = dict(zip(candidates, self._scores(situation, candidates, scoring), strict=True))
        batch_bytes = first[0].nbytes
        batches, batch_s = 1, 0.0
        while (now := time.perf_counter()) + batch_s < deadline:
            if batches * batch_bytes > _ANYTIME_BYTES:
                break
            batch = situation.sample(self.k + self.m, batch=batches)
            for route in situation.fastest_routes(batch[: self.k]):
                if route not in times:
                    times[route] = self._scores(situation, [route], scoring)[0]
            for route, earlier in times.items():
                later = self._scores(situation, [route], batch[self.k :])[0]
                times[route] = np.concatenate([earlier, later])
            scoring = scoring + batch[self.k :]
            batches, batch_s = batches + 1, time.perf_counter() - now
        return self._best(situation, list(times), np.array(list(times.values())))


@dataclass(frozen=True, kw_only=True)
class KBeamGreedy(BestOfK):
    """Best-of-k before each junction, scoring only when the candidates differ on the next step."""

    name = "k-beam-greedy"
    online = True

    def _needs_scoring(self, situation: Situation, candidates: Sequence[Route]) -> bool:
        steps = {situation.settled(route) for route in candidates}
        return len(steps) > 1 and super()._needs_scoring(situation, candidates)


@dataclass(frozen=True, kw_only=True)
class OnTime(KBeamGreedy):
    """K-beam-greedy for the best chance of meeting each car's own deadline."""

    name = "on-time"

    def choose(self, situation: Situation) -> Route:
        own = replace(self, objective=Objective("on-time", deadline_s=situation.deadline_s))
        return KBeamGreedy.choose(own, situation)

    def _best(self, situation: Situation, routes: Sequence[Route], durations: Floats) -> Route:
        """The least mean of a smooth step at the deadline, plus a small part of the time itself.

        A count of late samples would favour a lucky route. The part of the time keeps a car that
        will be late anyway from taking a long gamble. Any route but the first, which has the least
        expected time, must win by the margin.
        """
        typical_s = float(np.median(durations[0])) + 1
        late_s = situation.time_s + durations - self.objective.deadline_s
        cost = 0.5 + np.tanh(late_s / (_LATE_BLUR * typical_s)) / 2
        cost += _TIME_WEIGHT * durations / typical_s
        cost += self.margin_standard_errors * _standard_errors(cost, 0)
        return routes[int(cost.mean(axis=1).argmin())]


@dataclass(frozen=True, kw_only=True)
class P90(KBeamGreedy):
    """K-beam-greedy for the least 90th percentile."""

    name = "p90"
    objective: Objective = field(default_factory=lambda: Objective("quantile", 0.9))


def _standard_errors(durations: Floats, favourite: int) -> Floats:
    """The standard error of each route's paired difference from the favourite, as (routes, 1)."""
    spread = (durations - durations[favourite]).std(axis=1, keepdims=True)
    return spread / np.sqrt(durations.shape[1])
