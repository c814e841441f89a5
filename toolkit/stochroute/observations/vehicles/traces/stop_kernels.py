"""Finding where a vehicle stood."""

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel

_DRIFT_M, _LEAST_STOP_S, _LEAST_POINTS = 45.0, 60.0, 8


@kernel
def time_stays(owner: Ints, time_s: Floats, xy: Floats, radius_m: float, stay_s: Floats) -> None:
    """For each step to the next point, the length of the stay that it is part of, or else 0.

    A stay is a run of one owner's points within `radius_m` of the first of them.
    """
    first = 0
    for point in range(1, len(owner) + 1):
        if point < len(owner) and owner[point] == owner[first]:
            east, north = xy[point, 0] - xy[first, 0], xy[point, 1] - xy[first, 1]
            if east**2 + north**2 <= radius_m**2:
                continue
        for step in range(first, point - 1):
            stay_s[step] = time_s[point - 1] - time_s[first]
        stay_s[point - 1], first = 0, point


@kernel
def hold_still(start: Ints, time_s: Floats, xy: Floats) -> None:
    """Move the points of each long stop to their mean, since a standing receiver drifts.

    Trace `i` owns the points from `start[i]` to `start[i + 1]`.
    """
    for trace in range(len(start) - 1):
        first = start[trace]
        while first < start[trace + 1]:
            end, east, north = first + 1, xy[first, 0], xy[first, 1]
            while end < start[trace + 1]:
                to_east, to_north = xy[end, 0] - east, xy[end, 1] - north
                if to_east**2 + to_north**2 > _DRIFT_M**2:
                    break
                end += 1
                east, north = east + to_east / (end - first), north + to_north / (end - first)
            if end - first < _LEAST_POINTS or time_s[end - 1] - time_s[first] < _LEAST_STOP_S:
                first += 1
                continue
            # The trace keeps its own two ends.
            for point in range(max(first, start[trace] + 1), min(end, start[trace + 1] - 1)):
                xy[point, 0], xy[point, 1] = east, north
            first = end
