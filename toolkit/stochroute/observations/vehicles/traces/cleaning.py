"""From a log's points to trips: drop what cannot be right, and split what is left."""

import warnings
from dataclasses import dataclass

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_starts
from stochroute.errors import InputError, StochrouteWarning
from stochroute.networks.geometry import local_metres
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import require_geographic
from stochroute.observations.vehicles.traces.points import (
    JUMP_SLACK_M,
    TOP_SPEED_MPS,
    Points,
    suffixed,
)
from stochroute.observations.vehicles.traces.stop_kernels import time_stays

GAP_S = 300.0  # or five of the log's usual steps, if that is longer
PARKED_S = 300.0
_STAY_M = 50.0
_ACCELERATION_MPS2 = 3.5
_MIXED_SHARE, _MIXED_JUMPS = 0.3, 5  # of the steps under a name that covers several vehicles
_LONGEST_JUMP = 5  # points
_MARGIN_DEG = 0.01


class NoTripError(InputError):
    """A log shows no vehicle on the move."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Traces:
    """Trips of two points or more; trip `i` owns the points from `start[i]` to `start[i + 1]`."""

    ids: np.ndarray  # per trip, as are the next three
    vehicles: np.ndarray  # the ids as written
    in_service: Bools  # occupied, or from a log with no such flag
    whole: Bools  # its ends are where the journey began and ended, not where the log broke off
    start: Ints
    time_s: Floats  # per point; since 1970, on the road's clock as it was at the trip's start
    xy: Floats  # longitude and latitude
    stay_s: Floats  # the length of the stop that the step to the next point is part of
    points_read: int
    dropped: dict[str, int]  # points, by reason
    splits: dict[str, int]
    without_trip: list[str]  # the ids of which nothing is left
    timed: bool = True  # as in `Points`
    stray_xy: Floats | None = None  # the points that were dropped for where they lie

    def __len__(self) -> int:
        return len(self.ids)

    def where(self, chosen: Bools) -> "Traces":
        """Some of the trips. The counts stay those of the whole log."""
        points = row_entries(self.start, np.flatnonzero(chosen))
        parts = {n: getattr(self, n)[chosen] for n in ("ids", "vehicles", "in_service", "whole")}
        parts |= {n: getattr(self, n)[points] for n in ("time_s", "xy", "stay_s")}
        return Traces(**{**vars(self), **parts, "start": row_starts(np.diff(self.start)[chosen])})


def split_trips(points: Points, network: Network) -> Traces:
    """Sort each vehicle's points in time, and cut them at gaps, long stops and changes of fare."""
    if len(points.xy) < 2:
        raise NoTripError(_no_trip(len(points.xy), {}))
    xy = oriented(points.xy, network, "traces")
    # The clock may change during a log, so order and durations come from UTC.
    utc_s, dropped = points.wall_s - points.offset_s, {}
    readable = np.isfinite(utc_s) & (np.abs(xy) <= (180, 90)).all(axis=1) & xy.any(axis=1)
    kept = np.flatnonzero(readable)
    kept = kept[np.lexsort((utc_s[kept], points.owner[kept]))]
    dropped["unreadable"] = len(xy) - len(kept)
    repeated = np.append(False, (np.diff(utc_s[kept]) == 0) & (np.diff(points.owner[kept]) == 0))
    kept, dropped["duplicates"] = kept[~repeated[: len(kept)]], int(repeated.sum())
    metres, located = local_metres(network, xy[kept]), kept
    for reason, find in (("frozen", _frozen), ("mixed", _mixed), ("jumps", _jumps)):
        wrong = find(points.owner[kept], utc_s[kept], metres)
        if reason == "mixed" and wrong.any():
            _report_mixed(points.names[points.owner[kept[wrong][0]]], everything=bool(wrong.all()))
        if wrong.any() or reason == "jumps":  # the others are rare, and listed only if they occur
            kept, metres, dropped[reason] = kept[~wrong], metres[~wrong], int(wrong.sum())

    owner, time_s, flag = points.owner[kept], utc_s[kept], points.occupied[kept]
    stay_s = np.zeros(len(kept))
    time_stays(owner.astype(np.int64), time_s, metres, _STAY_M, stay_s)
    joined, step_s = np.diff(owner) == 0, np.diff(time_s)
    splittable = joined & (not points.whole_trips)
    gap = splittable & (step_s > max(GAP_S, 5 * np.median(step_s[joined]) if joined.any() else 0))
    changed = splittable & ~gap & (np.abs(np.diff(flag)) > 0)
    # A taxi that waits with its meter running is still on its trip.
    parked = splittable & ~gap & ~changed & (stay_s[:-1] >= PARKED_S) & (flag[:-1] != 1)
    start = np.flatnonzero(np.concatenate(([True], ~joined | gap | changed | parked, [True])))
    moving = np.diff(start) > 1
    first, last = start[:-1][moving], start[1:][moving] - 1
    if not len(first):
        raise NoTripError(_no_trip(len(xy), dropped))
    inside_stop = np.append(parked, False) | np.append(False, parked)
    dropped["parked"] = int(inside_stop[start[:-1][~moving]].sum())
    dropped["single_points"] = int((~moving).sum()) - dropped["parked"]

    rows, counts = row_entries(start, np.flatnonzero(moving)), last - first + 1
    names = np.array(points.names, object)
    by_flag = np.append(False, changed)[first] & np.append(changed, False)[last]
    return Traces(
        ids=_trip_ids(names, owner[first]),
        vehicles=names[owner[first]],
        in_service=flag[first] != 0,
        whole=by_flag | (not changed.any()),
        start=row_starts(counts),
        time_s=time_s[rows] + np.repeat(points.offset_s[kept[first]], counts),
        xy=xy[kept[rows]],
        stay_s=stay_s[rows],
        points_read=len(xy),
        dropped=dropped,
        splits={
            "gaps": int(gap.sum()),
            "stops": int((parked & ~np.append(False, parked[:-1])).sum()),
            "occupancy": int(changed.sum()),
        },
        without_trip=np.delete(names, owner[first]).tolist(),
        timed=points.timed,
        stray_xy=xy[np.setdiff1d(located, kept, assume_unique=True)]
        if len(kept) < len(located)
        else None,
    )


def oriented(xy: Floats, network: Network, what: str) -> Floats:
    """Points as longitude and latitude, in the order that puts them on the map."""
    require_geographic(network, what)
    low, high = network.node_xy.min(axis=0), network.node_xy.max(axis=0)
    some = xy[:: 1 + len(xy) // 200_000]
    as_written, swapped = (
        ((pairs >= low - _MARGIN_DEG) & (pairs <= high + _MARGIN_DEG)).all(axis=1).sum()
        for pairs in (some, some[:, ::-1])
    )
    if swapped > as_written:
        message = (
            f"Latitude and longitude are swapped in these {what}, and were read the other way."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=2)
        return xy[:, ::-1]
    if as_written or not len(known := xy[np.isfinite(xy).all(axis=1)]):
        return xy
    if ((known >= low - _MARGIN_DEG) & (known <= high + _MARGIN_DEG)).all(axis=1).any():
        return xy
    lon, lat = np.median(known, axis=0)
    if max(abs(lon), abs(lat)) > 360:
        raise InputError(
            f"The {what} have coordinates such as {lat:.0f}, {lon:.0f}, which are not degrees. "
            "Convert them to latitude and longitude (EPSG:4326)."
        )
    raise InputError(
        f"The {what} lie around {lat:.3f},{lon:.3f}, outside the map {network.name}, which covers "
        f"latitudes {low[1]:.3f} to {high[1]:.3f} and longitudes {low[0]:.3f} to {high[0]:.3f}. "
        "Load the map of their own city."
    )


def _frozen(owner: Ints, time_s: Floats, xy: Floats) -> Bools:
    """Repeats of a fix while the car drove on, as in a tunnel: it ends up too far away."""
    if len(owner) < 3:
        return np.zeros(len(owner), bool)
    step_m, step_s = np.hypot(*np.diff(xy, axis=0).T), np.diff(time_s)
    joined = np.diff(owner) == 0
    repeat = np.append(False, joined & (step_m == 0))
    run = np.cumsum(~repeat) - 1
    since_s = time_s[1:] - time_s[~repeat][run[:-1]]
    from_rest_m = np.minimum(_ACCELERATION_MPS2 / 2 * step_s, TOP_SPEED_MPS) * step_s + _STAY_M
    thawed = joined & repeat[:-1] & (step_m > from_rest_m) & (step_m <= TOP_SPEED_MPS * since_s)
    return repeat & np.isin(run, run[:-1][thawed])


def _mixed(owner: Ints, time_s: Floats, xy: Floats) -> Bools:
    """All points of a name that jumps to and fro, as it does if it covers several vehicles."""
    if len(owner) < 3:
        return np.zeros(len(owner), bool)
    step_m, joined = np.hypot(*np.diff(xy, axis=0).T), np.diff(owner) == 0
    impossible = joined & (step_m > TOP_SPEED_MPS * np.diff(time_s) + JUMP_SLACK_M)
    jumps, steps = (np.bincount(owner[1:], x, owner[-1] + 1) for x in (impossible, joined))
    return (jumps >= np.maximum(_MIXED_SHARE * steps, _MIXED_JUMPS))[owner]


def _report_mixed(name: str, *, everything: bool) -> None:
    message = (
        f"The vehicle {name!r} is in several places at once, so that id covers several vehicles. "
        "Name the column that tells them apart with --column id=NAME."
    )
    if everything:
        raise NoTripError(message)
    warnings.warn(f"{message} Such points are left out.", StochrouteWarning, stacklevel=3)


def _jumps(owner: Ints, time_s: Floats, xy: Floats) -> Bools:
    """Short runs of points that no car could have reached, or left, in time."""
    if len(owner) < 3:
        return np.zeros(len(owner), bool)
    joined, step_m = np.diff(owner) == 0, np.hypot(*np.diff(xy, axis=0).T)
    impossible = joined & (step_m > TOP_SPEED_MPS * np.diff(time_s) + JUMP_SLACK_M)
    start = np.flatnonzero(np.concatenate(([True], ~joined | impossible, [True])))
    size, cut = np.diff(start), np.concatenate(([False], impossible, [False]))[start]
    before, after = np.maximum(start[:-1] - 1, 0), np.minimum(start[1:], len(owner) - 1)
    across_m = np.hypot(*(xy[after] - xy[before]).T)
    rejoins = across_m <= TOP_SPEED_MPS * (time_s[after] - time_s[before]) + JUMP_SLACK_M
    # At a log's end there is no way back to test, so the shorter side of the step is the wrong one.
    opens = ~cut[:-1] & cut[1:] & (size < np.roll(size, -1))
    closes = cut[:-1] & ~cut[1:] & (size < np.roll(size, 1))
    wrong = (size <= _LONGEST_JUMP) & ((cut[:-1] & cut[1:] & rejoins) | opens | closes)
    return np.repeat(wrong, size)


def _trip_ids(names: np.ndarray, owner: Ints) -> np.ndarray:
    """The vehicle's name, with the trip's number if it made several."""
    number = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    several = np.bincount(owner)[owner] > 1
    return suffixed(names[owner], np.where(several, number.astype(str), "").astype(object))


def _no_trip(n_points: int, dropped: dict[str, int]) -> str:
    if dropped.get("unreadable") == n_points:
        return "No point has both a time and a position. Check those columns, or see --column."
    if dropped.get("duplicates", 0) > n_points / 2:
        return "Most points repeat their vehicle's time. Give each its own, to the second."
    return (
        f"No trace has two points of a moving vehicle ({n_points:,} read in all), and one point "
        "shows no route. Check the column of ids (--column id=NAME) and the unit of the times."
    )
