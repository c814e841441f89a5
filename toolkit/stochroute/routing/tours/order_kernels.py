"""The expected cost of an order of stops, over futures, and a local search that lowers it.

An order lists the stops of all vehicles, with a 0 for the depot after each vehicle's last.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel

_BLUR_S = 30.0  # lateness rises as a ramp over twice this, so that near misses count
_PER_LATE_S = 0.2  # of two late arrivals, the sooner is better
_FURTHEST = 12  # places that a move spans
_MOST_PASSES = 20


class Problem(NamedTuple):
    """Times count from the departure."""

    leg_s: Floats  # (from, to, departures, samples); `step_s` lies between two departures
    step_s: float
    service_s: Floats  # by stop, as are the next three
    earliest_s: Floats
    latest_s: Floats
    load: Floats
    capacity: float
    late_cost_s: float  # the time that one would spend to avoid one late stop


@kernel
def expected_cost_s(problem: Problem, order: Ints, clock_s: Floats) -> float:
    """All vehicles' time away, plus the cost of late stops. `clock_s` is room for the samples."""
    total_s, here, load, last = 0.0, 0, 0.0, problem.leg_s.shape[2] - 1
    for sample in range(len(clock_s)):
        clock_s[sample] = problem.service_s[0]
    for stop in order:
        if stop == here:
            continue
        load += problem.load[stop] if stop else -load
        if load > problem.capacity:
            return np.inf
        # The futures' mean departure picks the two rows, which keeps the loop free of branches.
        place = min(clock_s.sum() / len(clock_s) / problem.step_s, last)
        early = problem.leg_s[here, stop, int(place)]
        late, weight = problem.leg_s[here, stop, min(int(place) + 1, last)], place - int(place)
        for sample in range(len(clock_s)):
            arrival_s = clock_s[sample] + early[sample] + weight * (late[sample] - early[sample])
            late_s = arrival_s - problem.latest_s[stop]
            is_late = min(max(0.5 + late_s * (0.5 / _BLUR_S), 0.0), 1.0)
            total_s += problem.late_cost_s * is_late + _PER_LATE_S * max(late_s, 0.0)
            total_s += 0.0 if stop else arrival_s
            start_s = max(arrival_s, problem.earliest_s[stop]) if stop else 0.0
            clock_s[sample] = start_s + problem.service_s[stop]
        here = stop
    return total_s / len(clock_s)


@inline
def _moved(order: Ints, first: int, last: int, kind: int, trial: Ints) -> None:
    """Reverse a stretch, swap its ends, or move one or two stops from one end to the other."""
    for place in range(len(order)):
        trial[place] = order[place]
    if kind == 0:
        for place in range(first, last + 1):
            trial[place] = order[first + last - place]
    elif kind == 1:
        trial[first], trial[last] = order[last], order[first]
    else:
        shift, size = (1, -1, 2, -2)[kind - 2], last - first + 1
        for place in range(size):
            trial[first + place] = order[first + (place + shift) % size]


@kernel
def improve(problem: Problem, order: Ints, trial: Ints, clock_s: Floats) -> float:
    """Make every small change to `order` that lowers its cost, and return that cost."""
    cost_s = expected_cost_s(problem, order, clock_s)
    for _ in range(_MOST_PASSES):
        before_s = cost_s
        for first in range(len(order) - 2):
            for last in range(first + 1, min(first + _FURTHEST, len(order) - 1)):
                for kind in range(6 if last > first + 1 else 1):
                    _moved(order, first, last, kind, trial)
                    trial_s = expected_cost_s(problem, trial, clock_s)
                    if trial_s < cost_s - 0.5:
                        cost_s = trial_s
                        for place in range(first, last + 1):
                            order[place] = trial[place]
        if cost_s == before_s:
            break
    return cost_s
