"""When each reading's interval starts, and how long it lasts.

A long step is either a long reading or a gap after a short one. The likeliest choice for the whole
series is found by the Viterbi algorithm. Its states are a few regular intervals, and one in which
every reading lasts until the next. Gaps and changes of state have costs, and so have jumps in the
flow, because a count over three intervals is about three times as high as its neighbours.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Floats, Ints
from stochroute.clock import DAY_S
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table
from stochroute.io.tables.times import Times, read_times
from stochroute.observations.detectors.formats.layout import Layout
from stochroute.observations.detectors.options import Options

_USUAL_S = np.array([10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600, DAY_S])
_JITTER = 0.15  # of an interval, by which a stamp may be early or late
_MOST_REGULAR = 3
_OUTAGE_STEPS = 6  # of the median; a longer step is never one reading in an uneven series

# Costs, as negative log-likelihoods.
_GAP, _SAME_GAP_AGAIN, _JITTERED, _OFF_GRID = 1.0, 0.5, 0.8, 3.0
_UNEVEN, _UNEVEN_CHANGE = 0.15, 1.0
_SWITCH, _UNLIKE_OTHERS = 3.0, 1.2

USUAL_INTERVAL_S = 300.0


class Spacing(NamedTuple):
    """Each row's length in seconds, and whether it is part of an uneven series."""

    length_s: Floats
    uneven: Bools


def find_spacing(time_s: Floats, series: Ints, counts: Floats) -> Spacing | None:
    """Lengths of readings that start at `time_s`; None if no series has two times.

    `series` numbers the detectors, and `counts` holds vehicles per reading, or NaN.
    """
    order = np.lexsort((time_s, series))
    order = order[np.isfinite(time_s[order])]
    is_first = np.diff(series[order], prepend=-1) != 0
    is_new = is_first | (np.diff(time_s[order], prepend=np.nan) != 0)
    rows, is_first = order[is_new], is_first[is_new]
    steps_s = np.diff(time_s[rows], append=np.nan).round(3)
    steps_s[np.roll(is_first, -1)] = np.nan
    if not (usual_s := _commonest(steps_s)):
        return None
    lengths_s, uneven = np.full(len(rows), usual_s[0]), np.zeros(len(rows), bool)
    bounds = np.append(np.flatnonzero(is_first), len(rows))
    irregular = np.isfinite(steps_s) & (steps_s != usual_s[0])
    for number in np.unique(is_first.cumsum()[irregular]):
        own = slice(bounds[number - 1], bounds[number])
        lengths_s[own], uneven[own] = _decode(steps_s[own], counts[rows[own]], usual_s[0])
    spacing = Spacing(np.full(len(time_s), usual_s[0]), np.zeros(len(time_s), bool))
    place = is_new.cumsum() - 1
    spacing.length_s[order], spacing.uneven[order] = lengths_s[place], uneven[place]
    return spacing


def _commonest(steps_s: Floats) -> list[float]:
    """The likeliest regular intervals, the commonest first."""
    shares = pd.Series(steps_s[steps_s <= DAY_S * (1 + _JITTER)]).value_counts(normalize=True)
    steps = shares.index.to_numpy()
    nearest = _USUAL_S[np.abs(np.log(steps[:, None] / _USUAL_S)).argmin(axis=1)]
    jittered = (np.abs(steps / nearest - 1) <= _JITTER) & (shares.to_numpy() <= 0.5)
    shares = shares.groupby(np.where(jittered, nearest, steps)).sum()
    return shares.sort_values(ascending=False, kind="stable").index[:_MOST_REGULAR].tolist()


def _decode(steps_s: Floats, counts: Floats, usual_s: float) -> tuple[Floats, Bools]:
    """The lengths of one detector's readings. `usual_s` is the commonest in the file."""
    from stochroute.observations.detectors.formats.viterbi_kernels import cheapest_states

    regular_s = np.array(list(dict.fromkeys([usual_s, *_commonest(steps_s)])), float)
    steps, repeated = steps_s[:, None], steps_s == np.roll(steps_s, 1)
    multiple = np.maximum(np.round(steps / regular_s), 1)
    off = np.abs(steps / regular_s - multiple)
    costs = np.where(off > _JITTER, _OFF_GRID, _JITTERED * np.minimum(3 * off / _JITTER, 1))
    gap_costs = np.where(repeated, _SAME_GAP_AGAIN, _GAP)[:, None]
    costs = np.where(multiple > 1, gap_costs + np.minimum(costs, _JITTERED), costs)
    costs = np.column_stack([np.nan_to_num(costs), _UNEVEN + _UNEVEN_CHANGE * ~repeated])
    costs[0, 1:] += _UNLIKE_OTHERS
    lengths_s = np.where(steps < (1 - _JITTER) * regular_s, steps, regular_s)
    lengths_s = np.column_stack([lengths_s, _until_next(steps_s, counts)])

    # The spread of a change in log flow: counting noise, and traffic that varies with time.
    smoothed = np.maximum(counts, 0) + 0.5
    variance = 1 / np.minimum(smoothed, np.roll(smoothed, 1)) + 0.05**2
    weights = np.nan_to_num((variance + (0.3 * np.roll(steps_s, 1) / 3600) ** 2) ** -0.5)
    log_flows = np.nan_to_num(np.log(smoothed[:, None] / lengths_s))
    states = np.empty(len(steps_s), np.int64)
    cheapest_states(costs, log_flows, weights, _SWITCH, np.empty(costs.shape, np.int64), states)
    return lengths_s[np.arange(len(states)), states], states == len(regular_s)


def _until_next(steps_s: Floats, counts: Floats) -> Floats:
    """Each step. Before an outage or the end, the usual one that best continues the flow."""
    is_known = steps_s <= min(_OUTAGE_STEPS * float(np.nanmedian(steps_s)), DAY_S)
    seen_s = pd.Series(steps_s[is_known]).value_counts().index[:8].to_numpy()
    lengths_s = np.where(is_known, steps_s, seen_s[0] if len(seen_s) else DAY_S)
    rows = np.flatnonzero(~is_known & (counts > 0) & (np.roll(counts, 1) > 0))
    if len(seen_s):
        expected_s = lengths_s[rows - 1] * counts[rows] / counts[rows - 1]
        lengths_s[rows] = seen_s[np.abs(np.log(expected_s[:, None] / seen_s)).argmin(axis=1)]
    return lengths_s


def read_stamps(table: Table, layout: Layout, options: Options, role: str) -> Times:
    """The times in the column with this role, joined to the date column if they need it."""
    column = layout.roles[role]
    key = table.keys[column]
    day_first = layout.day_first if options.day_first is None else options.day_first
    endings = {"min": "min", "s": "s", "sec": "s", "begin": "s", "hour": "h"}
    in_header = next((unit for ending, unit in endings.items() if key.endswith(ending)), None)
    if key in ("5minutes", "15minutes", "30seconds", "ts"):
        in_header = None
    elif key == "end":
        in_header = "s"
    unit = options.time_unit or layout.time_unit or in_header
    times = read_times(table, column, day_first=day_first, unit=unit)
    if "date" in layout.roles and not (times.wall_s > DAY_S).any():
        dates = read_times(table, layout.roles["date"], day_first=day_first, unit=unit)
        if unit == "h" and (dates.wall_s % DAY_S > 0).any():
            return dates  # the hour only repeats part of them
        wall_s = np.floor(dates.wall_s / DAY_S) * DAY_S + times.wall_s
        if "minute" in table.keys and unit == "h":
            wall_s += 60 * table.numbers(table.require("minute"))
        times = Times(wall_s, times.offset_s, dates.spelling)
    if key.endswith("utc"):
        times = times._replace(offset_s=np.nan_to_num(times.offset_s))
    return times


def stated_interval(
    table: Table, layout: Layout, options: Options, times: Times
) -> tuple[Floats, str] | None:
    """Each row's interval in seconds if the user, a column or the format says it, and which."""
    roles = layout.roles
    if options.interval_s:
        return np.full(len(table), options.interval_s), "as given"
    if "interval" in roles:
        column = roles["interval"]
        seconds = table.numbers(column) * (60 if "min" in table.keys[column] else 1)
        return _believable(seconds, times, table, column), f"from {table.headers[column]!r}"
    if "time" in roles and "end" in roles:
        seconds = _elapsed(read_stamps(table, layout, options, "end")) - _elapsed(times)
        seconds += DAY_S * ((seconds < 0) & ("date" in roles))  # 23:55 to 00:00
        return _believable(seconds, times, table, roles["end"]), "from start and end"
    if layout.interval_s:
        return np.full(len(table), layout.interval_s), "fixed by the format"
    return None


def inferred_interval(
    rows: pd.DataFrame, counts: Floats, stamp: str, period_s: float, name: str
) -> tuple[Floats, str] | None:
    """As `stated_interval`, from the times of `rows`. `period_s` is that of the flow's unit."""
    time_s = _elapsed(Times(rows.time_s.to_numpy(), rows.offset_s.to_numpy()))
    series = rows.groupby(["station", "direction", "lane"], sort=False).ngroup().to_numpy()
    spacing = find_spacing(-time_s if stamp == "end" else time_s, series, counts)
    # veh/h, veh/min and veh/s are rates that say nothing of the interval; veh/5min does.
    if period_s not in (0, 1, 60, 3600) and (not spacing or spacing.length_s.min() >= period_s):
        return np.full(len(rows), period_s), "from the flow's unit"
    if spacing is None:
        return None
    if (uneven := spacing.uneven & np.isfinite(counts)).any():
        message = (
            f"{name} has uneven times, so {uneven.sum():,} counts are each taken to cover the time "
            "between two rows. If all readings are equally long, pass --interval."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=6)
    return spacing.length_s, "from the spacing of the times"


def _elapsed(times: Times) -> Floats:
    return times.wall_s - np.nan_to_num(times.offset_s)


def _believable(seconds: Floats, times: Times, table: Table, column: int) -> Floats:
    if (wrong := ~((seconds > 0) & (seconds <= DAY_S)) & np.isfinite(times.wall_s)).any():
        problem = "does not give an interval of up to 24 hours. Correct it, or pass --interval."
        raise table.fault(int(wrong.argmax()), column, problem)
    return seconds


def interval_starts(times: Times, interval_s: Floats, stamp: str, options: Options) -> Times:
    """Move stamps to the start of their interval, on the clock that the user asked for."""
    wall_s = times.wall_s
    if stamp == "end":
        wall_s = wall_s - interval_s
    elif stamp == "last-minute":
        # WebTRIS stamps the last minute that reported, which may come early in the interval.
        wall_s = np.floor(wall_s / interval_s) * interval_s
    starts = times._replace(wall_s=wall_s)
    starts = starts.on_clock(options.clock) if options.clock else starts
    return starts.in_zone(options.zone) if options.zone else starts


def check_one_clock(offset_s: Floats, options: Options) -> None:
    """Refuse readings from several time zones, and point out those in UTC."""
    zoned = offset_s[np.isfinite(offset_s)]
    if options.zone or not len(zoned):
        return
    remedy = "Pass the road's time zone, such as --timezone Europe/Berlin."
    if np.ptp(zoned) > 3600:
        raise InputError(f"The readings are stamped in several time zones. {remedy}")
    if not zoned.any():
        message = f"The readings are stamped in UTC, so times of day are in UTC too. {remedy}"
        warnings.warn(message, StochrouteWarning, stacklevel=5)
