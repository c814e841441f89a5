"""Noticing that all positions are off the map's roads by the same distance."""

import warnings

import numpy as np

from stochroute.arrays import Floats
from stochroute.errors import StochrouteWarning
from stochroute.observations.vehicles.matching.index_kernels import Candidates, Grid, find_all_near

_ON_ROAD_M = 12.0
_FARTHEST_M = 750.0
_USUAL_SHARE = 0.75  # of the points that are on a road, when nothing is wrong
_FEWEST_POINTS = 30


def warn_of_offset(grid: Grid, xy: Floats) -> None:
    """Search for a shift of these points, in metres, that puts far more of them on roads."""

    def on_roads(shifts: Floats, points: Floats) -> Floats:
        moved = (shifts[:, None] + points).reshape(-1, 2)
        found = Candidates.room(len(moved), 1)
        find_all_near(grid, moved, _ON_ROAD_M, found)
        return found.size.reshape(len(shifts), -1).mean(axis=1)

    if len(xy) < _FEWEST_POINTS or (share := on_roads(np.zeros((1, 2)), xy)[0]) >= _USUAL_SHARE:
        return
    steps = np.arange(-_FARTHEST_M, _FARTHEST_M + 1, 1.25 * _ON_ROAD_M)
    shifts = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    # A few points pick the promising shifts, and all of them judge those.
    shifts = shifts[np.argsort(-on_roads(shifts, xy[:: 1 + len(xy) // 40]), kind="stable")[:50]]
    shares = on_roads(shifts, xy)
    if shares.max() >= max(_USUAL_SHARE, share + 0.25):
        east, north = -shifts[shares.argmax()]
        warnings.warn(
            f"The points lie about {abs(east):.0f} m {'east' if east > 0 else 'west'} and "
            f"{abs(north):.0f} m {'north' if north > 0 else 'south'} of the roads, so this steady "
            "offset spoils their routes. Convert them to WGS 84. Positions from mainland China are "
            "often in GCJ-02.",
            StochrouteWarning,
            stacklevel=3,
        )
