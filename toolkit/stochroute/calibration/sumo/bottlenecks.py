"""Bottlenecks that a search by small steps misses.

While a turn has capacity to spare, a small change makes no queue, so nothing tells that search
which way to go. Here the gaps of the turns that fit worst are tried one at a time, with large
changes. Headways are left alone, since queues show those directly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.sumo.supply import Replay, links_near_turns
from stochroute.compiled import in_threads
from stochroute.loading.area import Area
from stochroute.networks.network import Network
from stochroute.networks.supply import Supply

SWEEPS = 2
_TURNS_IN_A_SWEEP, _RUNS_FOR_A_TURN = 24, 3
_FACTORS = (1.35, 1.9)
_CARS_TO_SHOW, _CARS_TO_MATTER = 15, 5  # on a turn in one run
_ELSEWHERE = 0.15  # the weight of a link far from the turn
_LEAST_GAIN = 0.004  # as a share of one run's damped times


class _Change(NamedTuple):
    turn: int
    factor: float

    def made_to(self, supply: Supply) -> Supply:
        gap_s = supply.gap_s.copy()
        gap_s[self.turn] *= self.factor
        return replace(supply, gap_s=gap_s)


def search_bottlenecks(
    network: Network, supply: Supply, replays: Sequence[Replay]
) -> Iterator[Supply]:
    """The best guess after each of `SWEEPS` sweeps."""
    search = _Search(network, supply, replays)
    for sweep in range(SWEEPS):
        # Fresh seeds must confirm a change, since the best of many trials is partly luck.
        seeds = range(5 * sweep, 5 * sweep + 5)
        search.confirm(search.propose(seeds[:2]), seeds[2:])
        yield search.supply


class _Search:
    def __init__(self, network: Network, supply: Supply, replays: Sequence[Replay]) -> None:
        self.supply, self._replays, self._area = supply, replays, Area(network)
        self._runs = np.arange(len(replays))
        self._cars = np.array([replay.cars_by_turn for replay in replays])
        self._nearby = links_near_turns(network, replays)
        self._untried = np.diff(supply.rules.foe_start) > 0

    def propose(self, seeds: range) -> list[_Change]:
        """Changes that help in the runs where their turn fits worst, the most helpful first."""
        misfits = self._misfits(self.supply, self._runs, seeds)
        excess = np.array([self._nearby @ misfit.sum(axis=1) for misfit in misfits])
        excess *= (self._cars >= _CARS_TO_SHOW) & self._untried
        total, found = excess.sum(axis=0), list[tuple[float, _Change]]()
        worst = np.argsort(-np.abs(total), kind="stable")[:_TURNS_IN_A_SWEEP]
        for turn in worst[total[worst] != 0].tolist():
            self._untried[turn], way = False, -np.sign(total[turn])
            runs = np.argsort(way * excess[:, turn], kind="stable")[:_RUNS_FOR_A_TURN]
            runs = runs[self._cars[runs, turn] >= _CARS_TO_SHOW]
            changes = [_Change(turn, factor**way) for factor in _FACTORS]
            gains = [self._trial(one, misfits, runs, seeds)[0].sum() for one in changes]
            found.append(max(zip(gains, changes, strict=True)))
        return [change for gain, change in sorted(found, reverse=True) if gain > _LEAST_GAIN]

    def confirm(self, changes: Sequence[_Change], seeds: range) -> None:
        """Make those that clearly help over all the runs that use their turn."""
        misfits = self._misfits(self.supply, self._runs, seeds) if changes else []
        for change in changes:
            runs = np.flatnonzero(self._cars[:, change.turn] >= _CARS_TO_MATTER)
            gains, changed = self._trial(change, misfits, runs, seeds)
            # The runs that got worse show how large a gain by chance can be.
            chance = np.sqrt(2 * (np.minimum(gains, 0) ** 2).sum())
            if gains.sum() > max(2 * chance, _LEAST_GAIN):
                self.supply, self._untried[change.turn] = change.made_to(self.supply), True
                for run, misfit in zip(runs, changed, strict=True):
                    misfits[run] = misfit

    def _trial(
        self, change: _Change, misfits: Sequence[Floats], runs: Ints, seeds: range
    ) -> tuple[Floats, list[Floats]]:
        """How much better each of `runs` fits with a change, and its new misfit."""
        changed = self._misfits(change.made_to(self.supply), runs, seeds)
        weight = self._nearby[[change.turn]].toarray()[0] + _ELSEWHERE
        less = [np.abs(misfits[run]) - np.abs(new) for run, new in zip(runs, changed, strict=True)]
        return np.array([weight @ own.sum(axis=1) for own in less]), changed

    def _misfits(self, supply: Supply, runs: Ints, seeds: range) -> list[Floats]:
        def mean_misfit(run: int) -> Floats:
            return np.mean([self._replays[run].misfit(self._area, supply, s) for s in seeds], 0)

        return in_threads(mean_misfit, runs.tolist())
