"""The points of a GPS log as they were written, and whose they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.geometry import displacement_m

TOP_SPEED_MPS = 60.0
JUMP_SLACK_M = 100.0

_LEAST_STEP_M = 30.0  # a shorter one has no reliable direction
_ZIGZAG_SHARE, _LEAST_ZIGZAGS = 0.25, 4


class Points(NamedTuple):
    """One entry for each point, in the file's order. What could not be read is NaN."""

    names: Sequence[str]  # of the vehicles, or of the trips
    owner: Ints  # an index into `names`
    wall_s: Floats  # seconds since 1970 on the road's clock
    offset_s: Floats  # that clock's lead over UTC, or 0 if it is not known
    xy: Floats  # (points, 2); longitude and latitude, unless the file has swapped them
    occupied: Floats  # 0 or 1; NaN in a log with no such flag
    whole_trips: bool = False  # each name is one trip, which is not to be split
    timed: bool = True  # otherwise the times are made up, and only keep the points in order

    def take(self, rows: Ints) -> "Points":
        """Some of the points."""
        return self._replace(**{name: getattr(self, name)[rows] for name in self._fields[1:6]})

    def zigzags(self) -> Ints:
        """For each name, the steps in time order that one car would hardly make.

        Those are too fast or turn straight back, as where a name covers several vehicles. It is 0
        for a name that has no more of them than stray positions explain.
        """
        utc_s = self.wall_s - self.offset_s
        order = np.lexsort((utc_s, self.owner))
        owner, xy = self.owner[order], self.xy[order]
        step = displacement_m(xy[:-1], xy[1:], geographic=True)
        step_m, step_s = np.hypot(*step.T), np.diff(utc_s[order])
        joined: Bools = (np.diff(owner) == 0) & (step_m > _LEAST_STEP_M)
        odd = joined & (step_m > TOP_SPEED_MPS * step_s + JUMP_SLACK_M * (step_s > 0))
        back = (step[1:] * step[:-1]).sum(axis=1) < -0.8 * step_m[1:] * step_m[:-1]
        odd[1:] |= joined[1:] & joined[:-1] & back
        count, steps = (np.bincount(owner[1:], x, len(self.names)) for x in (odd, joined))
        return np.where(count >= np.maximum(_ZIGZAG_SHARE * steps, _LEAST_ZIGZAGS), count, 0)

    def divided(self, part: Ints, labels: Sequence[str], which: Bools) -> "Points":
        """With a name for each `part` of those names `which` are to be divided."""
        key = self.owner * (len(labels) + 1) + np.where(which[self.owner], part + 1, 0)
        owner, keys = pd.factorize(key)
        names = np.array(self.names, object)[keys // (len(labels) + 1)]
        suffixes = np.array(["", *labels], object)[keys % (len(labels) + 1)]
        return self._replace(names=suffixed(names, suffixes).tolist(), owner=owner)


def suffixed(names: np.ndarray, suffixes: np.ndarray) -> np.ndarray:
    """Each name with its suffix, if it has one, joined so that no two come out the same."""
    mark = "-"
    while True:
        whole = np.where(suffixes == "", names, names + mark + suffixes)
        if len(set(whole)) >= len(set(zip(names, suffixes, strict=True))):
            return whole
        mark = "_" if mark == "-" else mark + "_"


def join_points(parts: Sequence[Points], files: Sequence[str] | None = None) -> Points:
    """Several logs as one. A name is one vehicle, unless its `files` show it in two places."""
    if len(parts) == 1:
        return parts[0]
    index: dict[str, int] = {}
    owners = [
        np.array([index.setdefault(name, len(index)) for name in part.names], int)[part.owner]
        for part in parts
    ]
    arrays = (np.concatenate(column) for column in zip(*(part[2:6] for part in parts), strict=True))
    whole_trips, timed = all(part.whole_trips for part in parts), all(p.timed for p in parts)
    points = Points(list(index), np.concatenate(owners), *arrays, whole_trips, timed)  # type: ignore[call-arg, arg-type]
    if files is None or len(index) == sum(len(part.names) for part in parts):
        return points
    file = np.repeat(np.arange(len(parts)), [len(part.owner) for part in parts])
    in_several = pd.Series(file).groupby(points.owner).nunique().reindex(range(len(index))) > 1
    mixed = whole_trips | (points.zigzags() > 0)
    labels = files if len(set(files)) == len(files) else [str(n + 1) for n in range(len(files))]
    return points.divided(file, labels, in_several.to_numpy() & mixed)
