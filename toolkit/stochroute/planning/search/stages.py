"""Keeping through traffic off the roads that are for access only, such as service roads.

A link's stage counts how often a car must still change between public roads and those for access
only, to get from there to its destination. It is 0 on the access roads that hold the destination,
1 on the public roads that lead to them, 2 on the access roads that lead to those, and so on. A
route may never turn onto a higher stage. So it uses access roads only at its ends, or where a
public street cannot be reached in any other way. The search needs no memory for this.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Ints, row_entries, row_starts
from stochroute.networks.component_kernels import strong_components
from stochroute.networks.network import Network, Position

_UNREACHABLE = 100
_REMEMBERED = 32  # destinations; nearly all lie on the one large part of the public roads


class Stages(NamedTuple):
    """The stage of each link for one trip, and the highest at which the trip may start."""

    of_link: Ints
    top: int

    def allow(self, route: Sequence[int]) -> bool:
        """Whether a route keeps to the rule."""
        return bool((np.diff(self.of_link[list(route)], prepend=self.top) <= 0).all())


class StageFinder:
    """Finds stages on the graph of a network's strongly connected parts, which is small."""

    def __init__(
        self, network: Network, *, outward: bool = False, closed: Bools | None = None
    ) -> None:
        """`outward` counts the changes from the origin instead, for a search to many places."""
        self._network, self._closed = network, closed
        self.unrestricted = Stages(np.zeros(network.n_links, np.int8), 0)
        self._any = bool(network.access_only.any())
        self._to_parts = lru_cache(_REMEMBERED)(self._breadth_first)
        if not self._any:
            return
        source, target = network.turn_from, network.turn_to
        usable = True if closed is None else ~(closed[source] | closed[target])
        alike = (network.access_only[source] == network.access_only[target]) & usable
        scratch, self._part = (
            np.empty((3, network.n_links), np.int32),
            np.empty(network.n_links, int),
        )
        turns = network.turn_start, source, target, network.incoming
        count = strong_components(*turns, alike, scratch, self._part)
        self._public: Bools = np.zeros(count, bool)
        self._public[self._part] = ~network.access_only
        between = (self._part[source] != self._part[target]) & usable
        before, after = self._part[source[between]], self._part[target[between]]
        if outward:
            before, after = after, before
        self._before_start = row_starts(np.bincount(after, minlength=count))
        self._before = before[np.argsort(after, kind="stable")]

    @cached_property
    def outward(self) -> "StageFinder":
        """The same, counting from the origin."""
        return StageFinder(self._network, outward=True, closed=self._closed)

    def between(self, origins: Sequence[Position], destinations: Sequence[Position]) -> Stages:
        """The stages for a trip."""
        if not self._any:
            return self.unrestricted
        stage = self.around(destinations)
        at_start = {int(stage[link]) for link, _ in origins}
        if 0 in at_start and 1 not in at_start:
            # Between two places on the same access roads, the public ones may be the quicker way.
            return Stages(np.maximum(stage, 1), 1)
        # At a junction, a car starts on an access road only if no public one does as well.
        return Stages(stage, min(at_start) | 1)

    def around(self, ends: Sequence[Position]) -> Ints:
        """The stage of each link, counted from these positions."""
        if not self._any:
            return self.unrestricted.of_link
        return self._to_parts(frozenset(int(self._part[link]) for link, _ in ends))

    def _breadth_first(self, ends: frozenset[int]) -> Ints:
        stage = np.full(len(self._public), _UNREACHABLE, np.int8)
        parts = np.array(list(ends))
        # Likewise, a junction with a public road is no reason to arrive by an access road.
        stage[parts] = np.where(self._public[parts], 1, 2 * self._public[parts].any())
        for level in range(_UNREACHABLE - 1):
            frontier = np.flatnonzero(stage == level)
            if not len(frontier) and level:
                break
            while len(frontier):
                before = self._before[row_entries(self._before_start, frontier)]
                before = before[stage[before] > level]
                alike = self._public[before] == level % 2
                stage[before] = np.where(alike, level, level + 1)
                frontier = np.unique(before[alike])
        return stage[self._part]
