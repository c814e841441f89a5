"""Finding where a vehicle stood."""

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel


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
