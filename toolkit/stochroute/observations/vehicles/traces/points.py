"""The points of a GPS log, as they were written."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints


class Points(NamedTuple):
    """One entry for each point, in the file's order. What could not be read is NaN."""

    names: Sequence[str]  # of the vehicles, or of the trips
    owner: Ints  # an index into `names`
    wall_s: Floats  # seconds since 1970 on the road's clock
    offset_s: Floats  # that clock's lead over UTC, or 0 if the file does not tell
    xy: Floats  # (points, 2); longitude and latitude, unless the file has swapped them
    occupied: Floats  # 0 or 1; NaN in a log with no such flag
    whole_trips: bool = False  # each name is one trip, which is not to be split

    def take(self, rows: Ints) -> "Points":
        """Some of the points."""
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[1:-1]})


def join_points(parts: Sequence[Points]) -> Points:
    """Several files as one. A vehicle of the same name is the same vehicle."""
    if len(parts) == 1:
        return parts[0]
    index: dict[str, int] = {}
    owners = [
        np.array([index.setdefault(name, len(index)) for name in part.names], int)[part.owner]
        for part in parts
    ]
    arrays = (np.concatenate(column) for column in zip(*(part[2:6] for part in parts), strict=True))
    whole_trips = all(part.whole_trips for part in parts)
    return Points(list(index), np.concatenate(owners), *arrays, whole_trips)  # type: ignore[call-arg, arg-type]
