"""The labels and the binary heap of a search over links."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline


class Workspace(NamedTuple):
    """Memory that searches reuse. Between them, every label is infinite."""

    label: Floats  # per link
    paid: Floats  # per link: the part of its label that is a cost, and not time
    parent: Ints  # per link: where the search came from; -1 - n for origin n
    touched: Ints  # per link: those whose label the search has set
    heap_key: Floats  # per turn and end: each is pushed at most once
    heap_link: Ints
    sizes: Ints  # of the heap, and of `touched`


def workspace(n_links: int, n_turns: int) -> Workspace:
    """Room for the searches of one thread."""
    # Rounding can reopen a link, so the heap has room for more than one push per turn.
    pushes = 4 * (n_turns + n_links) + 16
    return Workspace(
        label=np.full(n_links, np.inf),
        paid=np.empty(n_links),
        parent=np.empty(n_links, np.int32),
        touched=np.empty(n_links + 1, np.int32),
        heap_key=np.empty(pushes),
        heap_link=np.empty(pushes, np.int32),
        sizes=np.zeros(2, np.int64),
    )


@inline
def _place(space: Workspace, hole: int, key: float, link: int) -> None:
    # Unsigned indices spare numba's test for negative ones.
    space.heap_key[np.uint64(hole)], space.heap_link[np.uint64(hole)] = key, link


@inline
def _key(space: Workspace, place: int) -> float:
    return space.heap_key[np.uint64(place)]


@inline
def _rise(space: Workspace, hole: int, key: float, link: int) -> None:
    while hole > 0 and _key(space, (hole - 1) >> 1) > key:
        above = (hole - 1) >> 1
        _place(space, hole, _key(space, above), space.heap_link[np.uint64(above)])
        hole = above
    _place(space, hole, key, link)


@inline
def push(space: Workspace, link: int, label: float, key: float, parent: int) -> None:
    """Label a link, and queue it under `key`."""
    if space.label[link] == np.inf:
        space.touched[space.sizes[1]] = link
        space.sizes[1] += 1
    space.label[link], space.parent[link] = label, parent
    if space.sizes[0] == len(space.heap_key):
        raise OverflowError("the search heap is full")
    space.sizes[0] += 1
    _rise(space, space.sizes[0] - 1, key, link)


@inline
def pop(space: Workspace) -> tuple[float, int]:
    """Take the least key off the heap, with its link."""
    top = space.heap_key[0], space.heap_link[0]
    space.sizes[0] -= 1
    size, hole, child = space.sizes[0], 0, 1
    # The last entry belongs near the bottom, so sink the hole all the way without testing it.
    while child < size:
        child += _key(space, child + 1) < _key(space, child)
        _place(space, hole, _key(space, child), space.heap_link[np.uint64(child)])
        hole, child = child, 2 * child + 1
    _rise(space, hole, _key(space, size), space.heap_link[size])
    return top


@inline
def reset(space: Workspace) -> None:
    """Undo what a search has labelled and queued."""
    for index in range(space.sizes[1]):
        space.label[space.touched[index]] = np.inf
    space.sizes[0], space.sizes[1] = 0, 0
