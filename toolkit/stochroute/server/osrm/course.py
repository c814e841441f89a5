"""A route as a line along which distances and times can be looked up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints, row_entries, row_starts
from stochroute.networks.geometry import distances_along_m
from stochroute.networks.network import Network, Position
from stochroute.networks.turns import turns_along
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_HAIR_M = 1e-6


class Stretch(NamedTuple):
    """A stretch of a course: at least two points."""

    xy: Floats
    along_m: Floats
    nodes: Ints  # OSM's, or 0. The first and last are those just beyond the stretch.


class Course:
    """Distances count from the start of the first link. The drive runs from `from_m` to `to_m`."""

    def __init__(
        self, network: Network, links: Sequence[int] | Ints, offsets_m: tuple[float, float]
    ) -> None:
        self.network, self.links = network, np.asarray(links)
        length_m = network.length_m[self.links]
        self.link_start_m = np.append(0, np.cumsum(length_m))
        self.from_m, self.to_m = float(offsets_m[0]), float(self.link_start_m[-2] + offsets_m[1])
        self._link_start_s = self.link_start_m

        points = row_entries(network.shape_start, self.links)
        counts = network.shape_start[self.links + 1] - network.shape_start[self.links]
        first, owner = row_starts(counts), np.repeat(np.arange(len(counts)), counts)
        xy = network.shape_xy[points]
        # A link's stated length may differ from that of its shape.
        drawn_m = distances_along_m(xy, geographic=network.geographic)
        drawn_m -= drawn_m[first[:-1]][owner]
        share = drawn_m / np.maximum(drawn_m[first[1:] - 1], _HAIR_M)[owner]
        along_m = self.link_start_m[owner] + share * length_m[owner]
        kept = np.append(True, (xy[1:] != xy[:-1]).any(axis=1))
        kept[-1] |= kept.sum() < 2
        self._whole = Stretch(xy[kept], along_m[kept], network.shape_node[points[kept]])

    def timed(self, model: Model, state: TrafficState, duration_s: float) -> "Course":
        """Share `duration_s` among the links, by their times and turn delays in `state`."""
        network, links = self.network, self.links
        link_s = network.length_m[links] / model.present_speed(state, links)
        place, turns = turns_along(network, links)
        link_s[place] += model.turns.delay_s[turns]
        self._link_start_s = np.append(0, np.cumsum(link_s))
        expected_s = np.ptp(self.seconds([self.from_m, self.to_m]))
        self._link_start_s *= duration_s / expected_s if expected_s else 0
        return self

    def seconds(self, along_m: Sequence[float] | Floats) -> Floats:
        """The times at which some places are passed."""
        return np.interp(along_m, self.link_start_m, self._link_start_s)

    def entries(self, from_m: float, to_m: float) -> range:
        """The indices of the links that a stretch drives on; one at least."""
        inner_m = self.link_start_m[1:-1]
        first = int(np.searchsorted(inner_m, from_m + _HAIR_M))
        return range(first, max(int(np.searchsorted(inner_m, to_m - _HAIR_M)), first) + 1)

    def position(self, along_m: float) -> Position:
        """A place on the link that is driven next, or at the end on the one driven last."""
        if along_m < self.to_m - _HAIR_M:
            entry = self.entries(along_m, along_m)[0]
        else:
            entry = self.entries(self.from_m, along_m)[-1]
        return Position(int(self.links[entry]), max(along_m - self.link_start_m[entry], 0.0))

    def next_pass(self, positions: Sequence[Position], after_m: float) -> float:
        """Where the course next comes to any of `positions`."""
        passes_m = np.concatenate(
            [self.link_start_m[:-1][self.links == link] + offset_m for link, offset_m in positions]
        )
        ahead_m = passes_m[passes_m >= after_m - _HAIR_M]
        return float(np.clip(ahead_m.min(), after_m, self.to_m)) if len(ahead_m) else after_m

    def line(self, from_m: float, to_m: float) -> Stretch:
        """The points of a stretch."""
        xy, along_m, nodes = self._whole
        first = min(max(int(along_m.searchsorted(from_m + _HAIR_M)) - 1, 0), len(xy) - 2)
        last = min(max(int(along_m.searchsorted(to_m - _HAIR_M)), first + 1), len(xy) - 1)
        line = Stretch(*(column[first : last + 1].copy() for column in (xy, along_m, nodes)))  # type: ignore[arg-type]
        for axis in line.xy.T:
            axis[[0, -1]] = np.interp([from_m, to_m], line.along_m, axis)
        line.along_m[[0, -1]] = from_m, to_m
        return line
