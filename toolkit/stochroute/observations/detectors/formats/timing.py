"""When each reading's interval starts, and how long it lasts."""

import warnings

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.clock import DAY_S
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table
from stochroute.io.tables.times import Times, read_times
from stochroute.observations.detectors.formats.layout import Layout
from stochroute.observations.detectors.formats.spacing import find_spacing
from stochroute.observations.detectors.options import Options

USUAL_INTERVAL_S = 300.0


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
