"""A customisable contraction hierarchy (Dibbelt, Strasser and Wagner) over links and turns.

Distances are read from it lazily, as in Strasser and Zeitz's CH potentials. They are whole
hundredths of a second, so that a route can be traced by testing for equality. Arrays are indexed by
rank, unless they say otherwise.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Ints
from stochroute.compiled import inline, kernel

PER_S = 100
NEVER = 2**30 - 1  # two of these still add up in 32 bits
_SWEPT = -1


class Arcs(NamedTuple):
    """Each link's neighbours of a higher rank, in order."""

    rank: Ints  # by link
    parent: Ints
    start: Ints
    head: Ints


class Steps(NamedTuple):
    """The arcs that can be driven in one direction, which are about half of all."""

    parent: Ints  # in the elimination tree; -1 for a root
    start: Ints
    head: Ints
    weight: Ints


class Metric(NamedTuple):
    """The hierarchy under one set of turn times. It has no links on a small network."""

    rank: Ints  # by link
    up: Steps
    down: Steps
    turn: Ints  # by turn: from entering its first link to entering its second
    # As `Network.incoming` orders the turns: the link before, its rank and the turn's time, which
    # lie side by side to spare reads from memory.
    entering: Ints


class Distances(NamedTuple):
    """Memory that searches reuse. Between them, every distance is `NEVER` and none is known."""

    distance: Ints
    known: Bools
    touched: Ints  # its first entry counts the others, or is `_SWEPT`
    stack: Ints


@kernel
def find_parents(start: Ints, lower: Ints, parent: Ints, ancestor: Ints) -> None:
    """The elimination tree, by Liu's algorithm, from each link's neighbours of a lower rank."""
    for link in range(len(parent)):
        parent[link] = ancestor[link] = -1
        for below in lower[start[link] : start[link + 1]]:
            while below not in (-1, link):
                above, ancestor[below] = ancestor[below], link
                if above == -1:
                    parent[below] = link
                below = above


@kernel
def contract(start: Ints, lower: Ints, parent: Ints, mark: Ints, place: Ints, head: Ints) -> None:
    """Advance `place` by each link's number of arcs, and write them to `head` if that has room."""
    for link in range(len(parent)):
        mark[link] = link
        for below in lower[start[link] : start[link + 1]]:
            while mark[below] != link:
                if len(head):
                    head[place[below]] = link
                place[below] += 1
                mark[below], below = link, parent[below]


@kernel
def customise(
    arcs: Arcs, turn_from: Ints, turn_to: Ints, turn_weight: Ints, up: Ints, down: Ints
) -> None:
    """Fill in each arc's weight `up` and `down`, which must come as `NEVER`."""
    rank, _, start, head = arcs
    for turn in range(len(turn_to)):
        first, second = rank[turn_from[turn]], rank[turn_to[turn]]
        if first != second:
            arc, weights = start[min(first, second)], up if first < second else down
            while head[arc] != max(first, second):
                arc += 1
            weights[arc] = min(weights[arc], turn_weight[turn])
    one = np.uint32(1)  # unsigned indices spare numba's test for negative ones
    for low in range(len(rank)):
        end = np.uint32(start[low + 1])
        for to_middle in range(np.uint32(start[low]), end):
            if up[to_middle] == NEVER and down[to_middle] == NEVER:
                continue
            arc = np.uint32(start[head[to_middle]])
            for to_top in range(np.uint32(to_middle + one), end):
                while head[arc] != head[to_top]:
                    arc = np.uint32(arc + one)
                up[arc] = min(up[arc], down[to_middle] + up[to_top])
                down[arc] = min(down[arc], down[to_top] + up[to_middle])


@kernel
def keep_drivable(arcs: Arcs, weight: Ints, steps: Steps) -> None:
    """Copy the arcs whose weight is not `NEVER`."""
    kept = 0
    for low in range(len(arcs.rank)):
        for arc in range(arcs.start[low], arcs.start[low + 1]):
            if weight[arc] < NEVER:
                steps.head[kept], steps.weight[kept], kept = arcs.head[arc], weight[arc], kept + 1
        steps.start[low + 1] = kept


@inline
def climb(steps: Steps, space: Distances, low: int, distance: int) -> None:
    """Add one end of a search. `steps` are `up` from an origin, and `down` to a destination."""
    space.distance[low] = min(space.distance[low], distance)
    while low >= 0:
        own = space.distance[low]
        if own < NEVER:
            for arc in range(np.uint32(steps.start[low]), np.uint32(steps.start[low + 1])):
                high = np.uint32(steps.head[arc])
                space.distance[high] = min(space.distance[high], own + steps.weight[arc])
        low = steps.parent[low]


@inline
def _descend_to(steps: Steps, distance: Ints, low: int) -> None:
    own, one = np.uint32(low), np.uint32(1)
    least, arc, end = distance[own], np.uint32(steps.start[own]), np.uint32(steps.start[own + one])
    while arc < end:
        least = min(least, np.int32(distance[np.uint32(steps.head[arc])] + steps.weight[arc]))
        arc = np.uint32(arc + one)
    distance[own] = least


@inline
def distance_of(steps: Steps, space: Distances, rank: int) -> int:
    """Between a link and the nearest end. `steps` are the others than those of `climb`.

    Ask for each end too, or `forget` will miss it.
    """
    if space.touched[0] == _SWEPT:
        return space.distance[rank]
    low, depth = rank, 0
    while low >= 0 and not space.known[low]:
        space.stack[depth], depth, low = low, depth + 1, steps.parent[low]
    for level in range(depth - 1, -1, -1):
        low = space.stack[level]
        _descend_to(steps, space.distance, low)
        space.touched[0] += 1
        space.known[low], space.touched[space.touched[0]] = True, low
    return space.distance[rank]


@inline
def sweep(steps: Steps, space: Distances) -> None:
    """`distance_of` every link, as in PHAST (Delling and others). Call it first."""
    for low in range(len(steps.parent) - 1, -1, -1):
        _descend_to(steps, space.distance, low)
    space.touched[0] = _SWEPT


@inline
def forget(space: Distances) -> None:
    """Undo a search."""
    if space.touched[0] == _SWEPT:
        for rank in range(len(space.distance)):
            space.distance[rank] = NEVER
    for index in range(1, space.touched[0] + 1):
        low = np.uint32(space.touched[index])
        space.distance[low], space.known[low] = NEVER, False
    space.touched[0] = 0
