"""Distances, headings and route shapes, with NumPy alone."""

from collections.abc import Sequence

import numpy as np

from stochroute.arrays import Floats, Ints, row_entries
from stochroute.networks.network import Network

METRES_PER_DEGREE = 6_371_009.0 * np.pi / 180


def displacement_m(start: Floats, end: Floats, *, geographic: bool) -> Floats:
    """Metres east and north from points to nearby points; both have shape (..., 2)."""
    step = np.asarray(end - start, dtype=np.float64)
    if geographic:
        step[..., 0] -= 360 * np.round(step[..., 0] / 360)  # across the date line
        step[..., 0] *= np.cos(np.radians(start[..., 1] + step[..., 1] / 2))
        step *= METRES_PER_DEGREE
    return step


def bearings_deg(start: Floats, end: Floats, *, geographic: bool = True) -> Ints:
    """From points to nearby points, in whole degrees clockwise from north."""
    east, north = displacement_m(start, end, geographic=geographic).T
    return np.degrees(np.arctan2(east, north)).round().astype(int) % 360


def bearing_at(network: Network, link: int, offset_m: float) -> int:
    """The direction of driving at a place on a link."""
    ends = np.clip([offset_m - 1, offset_m + 1], 0, network.length_m[link])
    behind, ahead = (point_at(network, link, end_m) for end_m in ends)
    return int(bearings_deg(behind, ahead, geographic=network.geographic))


def unwrapped(network: Network, xy: Floats, near: Floats) -> Floats:
    """Points whose longitudes run on past 180°, so that all lie on the same side as `near`."""
    turns = np.round((xy[..., :1] - near[0]) / 360) * network.geographic
    return xy - turns * (360, 0)


def local_metres(network: Network, xy: Floats) -> Floats:
    """Points (n, 2) of a geographic network as metres east and north of its first node."""
    return displacement_m(network.node_xy[:1], xy, geographic=True)


def distances_along_m(points: Floats, *, geographic: bool) -> Floats:
    """The distance of each point of a line from its first."""
    steps = displacement_m(points[:-1], points[1:], geographic=geographic)
    return np.concatenate(([0.0], np.cumsum(np.hypot(steps[:, 0], steps[:, 1]))))


def route_shape(
    network: Network, links: Sequence[int] | Ints, start_offset_m: float, end_offset_m: float
) -> Floats:
    """The line of a route, as (points, 2) in the network's coordinates.

    It starts `start_offset_m` along the first link and ends `end_offset_m` along the last. It
    has at least two points, even for a trip of no length.
    """
    pieces = [network.shape(link) for link in links]
    last_start_m = start_offset_m if len(links) == 1 else 0.0
    pieces[-1] = _cut(network, int(links[-1]), last_start_m, end_offset_m)
    if len(links) > 1:
        pieces[0] = _cut(network, int(links[0]), start_offset_m, network.length_m[links[0]])
    points = np.concatenate(pieces)
    moved = np.concatenate(([True], (points[1:] != points[:-1]).any(axis=1)))
    return points[moved] if moved.sum() > 1 else points[[0, -1]]


def point_at(network: Network, link: int, offset_m: float) -> Floats:
    """The coordinates of a place on a link."""
    return _cut(network, link, offset_m, offset_m)[0]


def route_ways(network: Network, links: Ints, start_offset_m: float, end_offset_m: float) -> Ints:
    """The OSM ways of a route in driving order, without those that its end links hold beyond it."""
    ways = network.way_ids[row_entries(network.way_start, links)]
    before = (_way_ends_m(network, links[0]) <= start_offset_m).sum()
    after = (_way_ends_m(network, links[-1]) >= end_offset_m).sum()
    return ways[before : max(len(ways) - after, before + 1)]


def _way_ends_m(network: Network, link: int) -> Floats:
    """The offsets at which one of a link's ways gives way to the next, where they are known."""
    first, end = network.way_start[link : link + 2]
    if end - first < 2 or not network.way_end[first]:
        return np.zeros(0)
    along = distances_along_m(network.shape(link), geographic=network.geographic)
    return along[network.way_end[first : end - 1]] * network.length_m[link] / max(along[-1], 1e-9)


def _cut(network: Network, link: int, start_m: float, end_m: float) -> Floats:
    points = network.shape(link)
    along = distances_along_m(points, geographic=network.geographic)
    # SUMO and OSMnx state lengths that differ from those of their shapes.
    cuts = np.array([start_m, end_m]) / network.length_m[link] * along[-1]
    joined = unwrapped(network, points, points[0])
    ends = np.column_stack([np.interp(cuts, along, axis) for axis in joined.T])
    ends = unwrapped(network, ends, np.zeros(2))
    return np.vstack([ends[0], points[(along > cuts[0]) & (along < cuts[1])], ends[1]])
