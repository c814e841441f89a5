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


class Arcs(NamedTuple):
    """Each link's neighbours of a higher rank, in order. The first is its parent."""

    rank: Ints  # by link
    start: Ints
    head: Ints


class Metric(NamedTuple):
    """The hierarchy under one set of turn times. It has no links on a small network."""

    arcs: Arcs
    up: Ints  # by arc, as is the way down
    down: Ints
    turn: Ints  # by turn: from entering its first link to entering its second
    # As `Network.incoming` orders the turns: the link before, its rank and the turn's time, which
    # lie side by side to spare reads from memory.
    entering: Ints


class Distances(NamedTuple):
    """Memory that searches reuse. Between them, every distance is `NEVER` and none is known."""

    distance: Ints
    known: Bools
    touched: Ints  # its first entry counts the others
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
def customise(metric: Metric, turn_from: Ints, turn_to: Ints) -> None:
    """Fill in `up` and `down`, which must come as `NEVER`."""
    (rank, start, head), up, down = metric.arcs, metric.up, metric.down
    for turn in range(len(turn_to)):
        first, second = rank[turn_from[turn]], rank[turn_to[turn]]
        if first != second:
            arc, weights = start[min(first, second)], up if first < second else down
            while head[arc] != max(first, second):
                arc += 1
            weights[arc] = min(weights[arc], metric.turn[turn])
    one = np.uint32(1)  # unsigned indices spare numba's test for negative ones
    for low in range(len(rank)):
        end = np.uint32(start[low + 1])
        for to_middle in range(np.uint32(start[low]), end):
            arc = np.uint32(start[head[to_middle]])
            for to_top in range(np.uint32(to_middle + one), end):
                while head[arc] != head[to_top]:
                    arc = np.uint32(arc + one)
                up[arc] = min(up[arc], down[to_middle] + up[to_top])
                down[arc] = min(down[arc], down[to_top] + up[to_middle])


@inline
def climb(arcs: Arcs, weights: Ints, space: Distances, link: int, distance: int) -> None:
    """Add one end of a search. `weights` are `up` from an origin, and `down` to a destination."""
    low = arcs.rank[link]
    space.distance[low] = min(space.distance[low], distance)
    while arcs.start[low] < arcs.start[low + 1]:
        own = space.distance[low]
        for arc in range(np.uint32(arcs.start[low]), np.uint32(arcs.start[low + 1])):
            high = np.uint32(arcs.head[arc])
            space.distance[high] = min(space.distance[high], own + weights[arc])
        low = arcs.head[arcs.start[low]]


@inline
def _descend_to(arcs: Arcs, weights: Ints, space: Distances, low: int) -> None:
    own = np.uint32(low)
    least, arc, end = (
        space.distance[own],
        np.uint32(arcs.start[own]),
        np.uint32(arcs.start[low + 1]),
    )
    while arc < end:
        least = min(least, np.int32(space.distance[np.uint32(arcs.head[arc])] + weights[arc]))
        arc = np.uint32(arc + np.uint32(1))
    space.touched[0] += 1
    space.distance[own], space.known[own], space.touched[space.touched[0]] = least, True, low


@inline
def distance_of(arcs: Arcs, weights: Ints, space: Distances, link: int) -> int:
    """Between a link and the nearest end. `weights` are the others than those of `climb`.

    Ask for each end too, or `forget` will miss it.
    """
    return distance_at(arcs, weights, space, arcs.rank[link])


@inline
def distance_at(arcs: Arcs, weights: Ints, space: Distances, rank: int) -> int:
    """As `distance_of`, by rank."""
    if space.touched[0] == len(arcs.rank):
        return space.distance[rank]  # after a sweep
    low, depth = rank, 0
    while not space.known[low]:
        space.stack[depth], depth = low, depth + 1
        if arcs.start[low] == arcs.start[low + 1]:
            break
        low = arcs.head[arcs.start[low]]
    for level in range(depth - 1, -1, -1):
        _descend_to(arcs, weights, space, space.stack[level])
    return space.distance[rank]


@inline
def sweep(arcs: Arcs, weights: Ints, space: Distances) -> None:
    """`distance_of` every link, as in PHAST (Delling and others). Call it first."""
    for low in range(len(arcs.rank) - 1, -1, -1):
        _descend_to(arcs, weights, space, low)


@inline
def forget(space: Distances) -> None:
    """Undo a search."""
    for index in range(1, space.touched[0] + 1):
        low = np.uint32(space.touched[index])
        space.distance[low], space.known[low] = NEVER, False
    space.touched[0] = 0
