"""The stochastic on-time arrival problem, solved by successive approximations.

It is the field's standard for arriving on time. Link times are taken to be independent.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.planning.planners.policy_kernels import improve_chances
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Planner, Situation

_STEPS = 128  # of the time that is left
_LONGEST = 1.3  # turns count on routes up to this many times the quickest, and a minute more
_TIE = 0.005  # chances this close count as equal, and the mean time decides
_CONVERGED = 1e-4
_ENTRY_SPREAD = 0.2  # of the time until a car gets to a link, so that it meets all signal phases


@dataclass(frozen=True, kw_only=True)
class AdaptivePolicy(Planner):
    """Before each junction, the turn with the best chance of meeting the deadline.

    That chance allows for choosing again at every later junction, with the time that is left then.
    A turn is chosen on entering its link, as a lane is.
    Each turn's distribution is that of `m` futures, around the time when the car would get there.
    So it knows all that the other planners know, except how links depend on each other.
    """

    name = "adaptive-policy"
    online = True
    m: int = 80

    def choose(self, situation: Situation) -> Route:
        futures = situation.sample(self.m)
        mean = situation.blend(futures, "mean-time")
        quickest = situation.fastest_route(mean)
        if len(quickest) < 3 or not situation.time_s < situation.deadline_s < np.inf:
            return quickest
        first, last = situation.network.turn_from, situation.network.turn_to
        turns, lead_s = _turns_near(situation)
        spread = 1 + _ENTRY_SPREAD * np.linspace(-1, 1, self.m)
        turn_s = situation.turn_times(turns, situation.time_s + lead_s[:, None] * spread, futures)
        speeds = situation.speeds_mps
        goals = {link: offset_m / speeds[link] for link, offset_m in situation.destinations}
        budget_s = situation.deadline_s - situation.time_s
        policy = _Policy(first[turns], last[turns], turn_s, goals, budget_s)

        chances = {}
        for choice in situation.choices:
            if len(choice) == 2 and choice[1] in policy.row:
                entry_s = situation.choice_times(choice, futures, to_entry=True)
                chances[choice] = policy.chance(choice[1], budget_s - entry_s), entry_s.mean()
        if not chances or (most := max(chance for chance, _ in chances.values())) < _TIE:
            return quickest
        good = [choice for choice, (chance, _) in chances.items() if chance >= most - _TIE]
        best = min(good, key=lambda c: (c != quickest[:2], chances[c][1] + policy.to_go(c[1])))
        route = (best[0], *policy.likely_route(best[1], budget_s - chances[best][1], quickest))
        return route if situation.is_legal(route) else quickest


def _turns_near(situation: Situation) -> tuple[Ints, Floats]:
    """The turns on routes that are not hopeless, and the mean time until each one's link."""
    network, turns = situation.network, situation.turns
    first, last = network.turn_from[turns], network.turn_to[turns]
    turn_s = situation.mean_turn_times_s[turns] + 1e-3
    for link, offset_m in situation.origins:
        turn_s[first == link] *= 1.001 - offset_m / network.length_m[link]
    size, origins, destinations = network.n_links, situation.origins, situation.destinations
    lead_s = _least_times_s(first, last, turn_s, size, [link for link, _ in origins])
    to_go_s = _least_times_s(last, first, turn_s, size, [link for link, _ in destinations])
    through_s = lead_s[first] + turn_s + to_go_s[last]
    near = through_s <= _LONGEST * through_s.min() + 60
    return turns[near], lead_s[first[near]]


def _least_times_s(first: Ints, last: Ints, turn_s: Floats, size: int, starts: list[int]) -> Floats:
    # Every plan imports this module, and SciPy loads slowly.
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    return dijkstra(csr_array((turn_s, (first, last)), (size, size)), indices=starts, min_only=True)


class _Policy:
    """Each link's chance of arriving in time, by the time that is left on entering it."""

    def __init__(
        self, first: Ints, last: Ints, turn_s: Floats, goals: dict[int, float], budget_s: float
    ) -> None:
        """Turns lead from links `first` to `last`. `goals` holds the time on each last link."""
        self._links = np.unique(np.r_[first, last, list(goals)])
        self.row = {link: row for row, link in enumerate(self._links.tolist())}
        self._first, self._last = (np.searchsorted(self._links, own) for own in (first, last))
        self._grid_s, self._goals = np.linspace(0, budget_s, _STEPS), goals
        self._mean_s, shape = turn_s.mean(axis=1) + 1e-3, (len(self._links), _STEPS)

        # Each sample is shared between its two neighbouring steps, which keeps the mean.
        step, part = np.divmod(np.minimum(turn_s / self._grid_s[1], _STEPS), 1)
        mass, rows = np.zeros((len(first), _STEPS + 2), np.float32), np.arange(len(first))[:, None]
        cell = rows * mass.shape[1] + step.astype(int)
        for ahead, share in enumerate((1 - part, part)):
            mass += np.bincount((cell + ahead).ravel(), share.ravel(), mass.size).reshape(
                mass.shape
            )
        mass /= turn_s.shape[1]

        ends = [self.row[link] for link in goals]
        self._to_go_s = _least_times_s(self._last, self._first, self._mean_s, shape[0], ends)
        self._by_link = np.zeros(shape, np.float32)
        self._by_link[ends] = self._grid_s >= np.array([*goals.values()])[:, None]
        self._by_turn = np.zeros((len(first), _STEPS), np.float32)
        order, chances = np.argsort(self._to_go_s[self._last]), (self._by_turn, self._by_link)
        while improve_chances(order, self._first, self._last, mass, *chances) > _CONVERGED:
            pass

    def chance(self, link: int, left_s: Floats) -> float:
        """Over some samples of the time that is left."""
        return float(np.interp(left_s, self._grid_s, self._by_link[self.row[link]], left=0).mean())

    def to_go(self, link: int) -> float:
        """The least mean time from entering a link."""
        return float(self._to_go_s[self.row[link]])

    def likely_route(self, link: int, left_s: float, favourite: Route) -> Route:
        """What the policy drives if every turn takes its mean time. Ties go to `favourite`."""
        route, after = [link], dict(pairwise(favourite))
        while route[-1] not in self._goals and len(route) <= len(self._links):
            turns = np.flatnonzero(self._first == self.row[route[-1]])
            if not len(turns):
                break
            chance = self._by_turn[turns, max(0, round(left_s / self._grid_s[1]))]
            good = turns[chance >= chance.max() - _TIE]
            is_other = self._links[self._last[good]] != after.get(route[-1])
            mean_s = self._mean_s[good] + self._to_go_s[self._last[good]]
            turn = good[np.lexsort((mean_s, is_other))[0]]
            route.append(int(self._links[self._last[turn]]))
            left_s -= self._mean_s[turn]
        return tuple(route)
