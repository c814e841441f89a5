"""The links in a box, and the place on each that is closest to a point."""

import math

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.networks.geometry import METRES_PER_DEGREE

_NEAR_THE_ANTIMERIDIAN = 179.0  # the box of a link across it spans the rest of the world


@kernel
def keep_touching(
    bounds: Floats, box: tuple[float, float, float, float], geographic: bool, listed: Ints
) -> int:
    """Move those `listed` columns of `bounds` that touch the box to the front, and count them."""
    (west, south, east, north), kept = box, 0
    wraps = geographic and max(-west, east) > _NEAR_THE_ANTIMERIDIAN
    for one in listed:
        low, high = bounds[0, one], bounds[2, one]
        within = low <= east and high >= west
        within |= wraps and (low <= east - 360 or high >= west + 360 or high - low > 180)
        if within and bounds[1, one] <= north and bounds[3, one] >= south:
            listed[kept], kept = one, kept + 1
    return kept


@inline
def _metres_from(xy: Floats, point: Floats, geographic: bool) -> tuple[float, float]:
    """As `displacement_m`."""
    east, north = point[0] - xy[0], point[1] - xy[1]
    if not geographic:
        return east, north
    east = (east - 360 * np.rint(east / 360)) * math.cos(math.radians(xy[1] + north / 2))
    return east * METRES_PER_DEGREE, north * METRES_PER_DEGREE


@kernel
def find_closest(
    shapes: tuple[Ints, Floats, Ints],
    geographic: bool,
    xy: Floats,
    radius_m: float,
    links: Ints,
    least_setting: Ints,
    costs: Floats,
    found: Floats,
) -> None:
    """Write each link's distance, and the share of it that lies before its closest place.

    `shapes` are a network's `shape_start`, `shape_xy` and `shape_setting`. A setting's row of
    `costs` is a factor on the distance, and metres to add.
    """
    start, points, settings = shapes
    for row, link in enumerate(links):
        least_m, along_m, drawn_m, last = np.inf, 0.0, 0.0, start[link + 1] - 1
        x, y = _metres_from(xy, points[start[link]], geographic)
        for entry in range(start[link], last + 1):
            next_x, next_y = _metres_from(xy, points[min(entry + 1, last)], geographic)
            east, north = next_x - x, next_y - y
            step_m = math.hypot(east, north)
            share = min(max(-(x * east + y * north) / max(step_m**2, 1e-12), 0.0), 1.0)
            distance_m = math.hypot(x + share * east, y + share * north)
            factor, more_m = costs[max(settings[entry], least_setting[row])]
            if distance_m <= radius_m and distance_m * factor + more_m < least_m:
                least_m, along_m = distance_m * factor + more_m, drawn_m + share * step_m
            x, y, drawn_m = next_x, next_y, drawn_m + step_m
        found[0, row], found[1, row] = least_m, along_m / max(drawn_m, 1e-12)
