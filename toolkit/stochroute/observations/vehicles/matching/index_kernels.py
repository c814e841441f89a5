"""A grid over the roads, for finding the links near many points."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.compiled import inline, kernel
from stochroute.networks.network import Network

_CELL_M = 64.0
_LONGEST_M = 48.0  # longer segments are cut, so that the cell of a segment's middle can hold it


class Grid(NamedTuple):
    """Short straight segments of links, sorted by a hash of the cell that holds their middle."""

    start: Ints  # (hashes + 1,); row offsets into the rest
    line: Floats  # (segments, 4); x and y of the start, and the step to the end, in metres
    along: Floats  # (segments, 2); the start's offset on its link, and the length there
    link: Ints
    columns: int


class Candidates(NamedTuple):
    """For each point, its nearest links, nearest first. Arrays are (points, most candidates)."""

    size: Ints  # (points,); how many there are
    link: Ints
    offset_m: Floats
    distance_m: Floats

    @classmethod
    def room(cls, points: int, most: int) -> "Candidates":
        """Unfilled arrays."""
        links, measures = np.empty((points, most), np.int32), np.empty((2, points, most))
        return cls(np.zeros(points, np.int32), links, measures[0], measures[1])


def build_grid(network: Network, shape_xy: Floats) -> Grid:
    """Index a network, whose shapes are given in metres."""
    link = np.repeat(np.arange(network.n_links, dtype=np.int32), np.diff(network.shape_start))
    step = np.diff(shape_xy, axis=0, append=shape_xy[-1:])
    step[network.shape_start[1:] - 1] = 0  # a link's last point starts no segment
    drawn_m = np.hypot(step[:, 0], step[:, 1])
    stated = network.length_m / np.maximum(np.bincount(link, drawn_m), 1e-9)
    before_m = np.cumsum(drawn_m) - drawn_m
    before_m -= before_m[network.shape_start[link]]

    parts = np.ceil(drawn_m / _LONGEST_M).astype(int)
    whole = np.repeat(np.arange(len(link)), parts)
    part, parts = np.arange(len(whole)) - row_starts(parts)[whole], parts[whole]
    step, length_m = step[whole] / parts[:, None], drawn_m[whole] / parts
    first = shape_xy[whole] + part[:, None] * step
    along = np.column_stack([before_m[whole] + part * length_m, length_m])

    column, row = np.floor((first + step / 2) / _CELL_M).astype(np.int64).T
    columns, hashes = int(np.ptp(shape_xy[:, 0]) // _CELL_M) + 8 | 1, 2 << len(whole).bit_length()
    cell = (row * columns + column) & (hashes - 1)
    order = np.argsort(cell, kind="stable")
    return Grid(
        start=row_starts(np.bincount(cell, minlength=hashes)),
        line=np.hstack([first, step], dtype=np.float32)[order],
        along=(along * stated[link[whole], None]).astype(np.float32)[order],
        link=link[whole][order],
        columns=columns,
    )


@inline
def _insert(found: Candidates, row: int, link: int, offset_m: float, distance_m: float) -> None:
    """Keep the nearest place on each of the nearest links."""
    count, most = found.size[row], found.link.shape[1]
    place = 0
    while place < count and found.link[row, place] != link:
        place += 1
    place = min(place, most - 1)
    if place < count and found.distance_m[row, place] <= distance_m:
        return
    found.size[row] = max(count, place + 1)
    while place > 0 and found.distance_m[row, place - 1] > distance_m:
        found.link[row, place] = found.link[row, place - 1]
        found.offset_m[row, place] = found.offset_m[row, place - 1]
        found.distance_m[row, place] = found.distance_m[row, place - 1]
        place -= 1
    found.link[row, place], found.offset_m[row, place] = link, offset_m
    found.distance_m[row, place] = distance_m


@inline
def find_near(grid: Grid, x: float, y: float, radius_m: float, found: Candidates, row: int) -> None:
    """Fill one row of `found` with the links within `radius_m` of a point."""
    found.size[row] = 0
    reach, mask = radius_m + _LONGEST_M / 2, len(grid.start) - 2
    west, east = int(np.floor((x - reach) / _CELL_M)), int(np.floor((x + reach) / _CELL_M))
    south, north = int(np.floor((y - reach) / _CELL_M)), int(np.floor((y + reach) / _CELL_M))
    for line in range(south, north + 1):
        for column in range(west, east + 1):
            cell = np.uint64((line * grid.columns + column) & mask)
            for s in range(np.uint32(grid.start[cell]), np.uint32(grid.start[cell + np.uint64(1)])):
                to_x, to_y = x - grid.line[s, 0], y - grid.line[s, 1]
                step_x, step_y = grid.line[s, 2], grid.line[s, 3]
                share = (to_x * step_x + to_y * step_y) / (step_x**2 + step_y**2 + 1e-9)
                share = min(max(share, 0.0), 1.0)
                square = (to_x - share * step_x) ** 2 + (to_y - share * step_y) ** 2
                if square <= radius_m**2:
                    offset_m = grid.along[s, 0] + share * grid.along[s, 1]
                    _insert(found, row, grid.link[s], offset_m, np.sqrt(square))


@kernel
def find_all_near(grid: Grid, xy: Floats, radius_m: float, found: Candidates) -> None:
    """`find_near` for each of some points, given as (points, 2)."""
    for row in range(len(xy)):
        find_near(grid, xy[row, 0], xy[row, 1], radius_m, found, row)
