"""What events did to an area's links and trips, from two runs of the engine or of SUMO."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.network import Network
from stochroute.networks.supply import SPACING_M, Supply

STEP_S = 30.0  # at which queues are counted
_STANDING_S = 5.0  # a car that is this far behind its running time is in a queue
_CLEARED_SHARE, _CLEARED_CARS = 0.1, 3.0


class LoadedTrips(NamedTuple):
    """One run. Times that never came are infinite."""

    link: Ints  # per passage of a car over a link, as are the next three
    entry_s: Floats
    exit_s: Floats
    size: Floats
    depart_s: Floats  # per car, as are the rest; when it wanted to leave
    expected_s: Floats  # when it would have arrived on empty roads, by its usual route
    arrive_s: Floats


class Period(NamedTuple):
    """Links are measured from `start_s` to `end_s`, and delays followed until `last_s`."""

    start_s: float
    end_s: float
    last_s: float

    @property
    def steps_s(self) -> Floats:
        """The times at which queues are counted."""
        return np.arange(self.start_s, self.last_s + STEP_S, STEP_S)


class OnLinks(NamedTuple):
    """One run's figures for each link."""

    cars: Floats  # that entered it in the period
    time_s: Floats  # theirs, summed
    queue_m: Floats  # the longest queue


class Effect(NamedTuple):
    """Of one pair of runs."""

    before: OnLinks
    after: OnLinks
    delayed: Floats  # at each step: how many more cars should have arrived, and have not
    queued: Floats  # and how many more stand in queues
    diverted: float
    cut_off: float

    @property
    def delay_veh_h(self) -> float:
        """The time that all cars lose."""
        return float(self.delayed.sum() * STEP_S / 3600)


def compare(
    network: Network,
    supply: Supply,
    period: Period,
    runs: tuple[LoadedTrips, LoadedTrips],
    *,
    diverted: float,
    cut_off: float,
) -> Effect:
    """From a run without the events and one with them. Neither may count cut-off cars."""
    (before, usual), (after, queued) = (_on_links(network, supply, period, run) for run in runs)
    delayed = _behind_time(runs[1], period) - _behind_time(runs[0], period)
    return Effect(before, after, delayed, queued - usual, diverted, cut_off)


def cleared_s(effects: Sequence[Effect], period: Period, over_s: Sequence[float]) -> float:
    """The median time by which the queues have gone, given when each pair's events were over."""
    times_s, steps_s = [], period.steps_s
    for effect, ended_s in zip(effects, over_s, strict=True):
        most = max(_CLEARED_SHARE * effect.queued.max(), _CLEARED_CARS)
        clear: Bools = (effect.queued <= most) & (steps_s >= ended_s)
        times_s.append(steps_s[clear.argmax()] if clear.any() else np.inf)
    return float(np.quantile(times_s, 0.5, method="higher"))


def _behind_time(run: LoadedTrips, period: Period) -> Floats:
    """At each step, the cars that should have arrived and have not."""
    steps_s, late = period.steps_s, run.arrive_s > run.expected_s
    due, arrived = (np.sort(times_s[late]) for times_s in (run.expected_s, run.arrive_s))
    return (np.searchsorted(due, steps_s) - np.searchsorted(arrived, steps_s)).astype(float)


def _on_links(
    network: Network, supply: Supply, period: Period, run: LoadedTrips
) -> tuple[OnLinks, Floats]:
    """With the cars in all queues at each step."""
    within = (run.entry_s >= period.start_s) & (run.entry_s < period.end_s)
    spent_s = np.minimum(run.exit_s[within], period.last_s + period.end_s - period.start_s)
    spent_s = spent_s - run.entry_s[within]
    cars, time_s = (np.bincount(run.link[within], x, network.n_links) for x in (None, spent_s))
    from_s = run.entry_s + supply.running_s[run.link] + _STANDING_S
    queued, steps_s = from_s < run.exit_s, period.steps_s
    links, row = np.unique(run.link[queued], return_inverse=True)
    change = np.zeros((len(links), len(steps_s) + 1))
    for times_s, sign in ((from_s, 1), (run.exit_s, -1)):
        np.add.at(change, (row, np.searchsorted(steps_s, times_s[queued])), sign * run.size[queued])
    queues, queue_m = change.cumsum(axis=1)[:, :-1], np.zeros(network.n_links)
    queue_m[links] = queues.max(axis=1) / network.lanes[links]
    queue_m *= np.maximum(network.length_m / supply.storage, SPACING_M)
    on_links = cars.astype(float), time_s.astype(float), np.minimum(queue_m, network.length_m)
    return OnLinks(*on_links), queues.sum(axis=0)
