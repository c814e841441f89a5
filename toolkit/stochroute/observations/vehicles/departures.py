"""When the trips of a table leave, from a column of times and perhaps others of dates or zones."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stochroute.arrays import Floats, Ints
from stochroute.clock import (
    DAY_S,
    FIRST_WEEKDAY,
    Moment,
    RoadZone,
    format_time,
    parse_date,
    parse_moment,
    with_minutes,
)
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table
from stochroute.io.tables.table import parse_numbers
from stochroute.io.tables.times import Times, find_zone, read_times

_EVENTS = ("depart", "departure", "dep", "start", "pickup", "leave", "trip")
_STAMPS = (
    *(f"{event}_{what}" for event in (*_EVENTS, "") for what in ("timestamp", "datetime")),
    *("departs_at", "depart_at", "started_at", "when"),
)
_TIMES = ("depart", "departure", *(f"{event}_time" for event in _EVENTS[:-1]), "time")
_TIMES += ("time_of_day", *_STAMPS)
_DATES = (*(f"{event}_date" for event in _EVENTS), "date", *_STAMPS)
_WEEKDAYS = ("weekday", "day_of_week", "day")
_SECONDS, _HOURS = "depart_s", ("hour", "depart_hour", "departure_hour", "start_hour")
_ZONES = ("timezone", "tz")
COLUMNS = (*_TIMES, *_DATES, *_WEEKDAYS, _SECONDS, *_HOURS, *_ZONES)

_CLOCK = re.compile(r"(?i)(?:^|t|[\s,_]+)\d\d?:\d\d.*")
_DATE = re.compile(r"(?i)\d{4}|\d+[-./]\d+[-./]\d+|^(mon|tue|wed|thu|fri|sat|sun)")
_NAMED_ZONE = re.compile(r"\s([A-Za-z_]+(?:/[\w+-]+){1,2})$")
_UNIX = re.compile(r"\d{10}(\d{3}){0,3}(\.\d+)?")


def read_departures(
    table: Table, default: Moment, zone: RoadZone | None, *, day_first: bool | None, in_sumo: bool
) -> tuple[list[Moment | InputError], list[int | None]]:
    """Each row's departure on the road's clock, or why it cannot be read; and any date in it."""
    column = table.find(*_TIMES, _SECONDS, *_HOURS)
    column = table.find(*_DATES) if column is None and not in_sumo else column
    texts = _clock_texts(table, column)
    if not in_sumo:
        texts = _with_days_and_zones(table, column, texts, default)
    codes, distinct = pd.factorize(texts)
    moments = [_moment(text, zone) if text else default for text in distinct]
    if in_sumo:  # simulation time may be any number; the scenario says which are within it
        seconds = _numbers(distinct)
        moments = [m if np.isnan(s) else Moment(s) for m, s in zip(moments, seconds, strict=True)]
    read = zip(distinct, moments, strict=True)
    dates = [parse_date(text, zone) if isinstance(m, Moment) else None for text, m in read]
    # Dates in other spellings are read together: one row may settle whether days come first.
    rest = np.flatnonzero([isinstance(moment, InputError) for moment in moments])
    lines = table.cells.index[np.unique(codes, return_index=True)[1]]
    cells = pd.DataFrame({0: distinct[rest]}, index=lines[rest], dtype=object)
    dated = replace(table, headers=("" if column is None else table.headers[column],), cells=cells)
    for row, found in _other_spellings(dated, zone, day_first).items():
        moments[rest[row]], dates[rest[row]] = found
    return [
        moment._replace(weekday=default.weekday)
        if isinstance(moment := moments[code], Moment) and moment.weekday is None
        else moment
        for code in codes
    ], [dates[code] for code in codes]


def _clock_texts(table: Table, column: int | None) -> NDArray[np.object_]:
    """The column's cells, with plain numbers spelled out by what the column counts."""
    if column is None:
        _warn_of_unread_times(table)
        return np.full(len(table), "", object)
    codes, texts = table.distinct(column)
    unit_s = 3600 if column == table.find(*_HOURS) else column == table.find(_SECONDS)
    spelled = [
        f"{number * unit_s:f}s"
        if unit_s and np.isfinite(number)
        else with_minutes(text[:100].removeprefix("0 days "))
        for text, number in zip(texts, _numbers(texts), strict=True)
    ]
    return np.array(spelled, object)[codes]


def _numbers(texts: NDArray[np.object_]) -> Floats:
    return parse_numbers(np.array([text.replace(",", ".") for text in texts], object), ".")[0]


def _with_days_and_zones(
    table: Table, column: int | None, texts: NDArray[np.object_], default: Moment
) -> NDArray[np.object_]:
    """The times, each completed from its row's date or weekday and its zone."""
    blank = np.full(len(table), "", object)
    date, weekday, zone = (table.find(*names) for names in (_DATES, _WEEKDAYS, _ZONES))
    if date is None and weekday is not None and any(map(_DATE.search, table.text(weekday))):
        date = weekday
    if date is None and zone is None:
        return texts
    days, zones = (blank if other is None else table.text(other) for other in (date, zone))
    only_dates = date == column and column not in (table.find(*_STAMPS), None)

    def completed(time: str, day: str, zone: str) -> str:
        if only_dates and (":" not in time or all_midnight):
            time = ""
        if day and re.fullmatch(r"\d{1,5}(\.\d+)?s", time):
            time = format_time(float(time[:-1]))
        if day and not _DATE.search(_CLOCK.sub("", time)):
            time = f"{_CLOCK.sub('', day)} {time or format_time(default.time_s)}"
        return f"{time} {zone}" if zone and ":" in time and not _has_zone(time) else time

    # A column of dates that was stored as datetimes shows midnight in every row.
    all_midnight = all(":" not in text or text.endswith(" 00:00:00") for text in set(texts))
    return np.array(list(map(completed, texts, days, zones)), object)


def _has_zone(text: str) -> bool:
    return bool(re.search(r"(?i):\d\d.*(z$|utc|gmt|[-+]\d|/)", text))


def _moment(text: str, zone: RoadZone | None) -> Moment | InputError:
    try:
        return parse_moment(text, "departure", zone)
    except InputError as error:
        return error.with_traceback(None)


def _other_spellings(
    dated: Table, zone: RoadZone | None, day_first: bool | None
) -> dict[int, tuple[Moment, int | None]]:
    """The rows that hold a Unix time, or a date that is not ISO's, by their position."""
    texts, found = dated.text(0), {}
    zones = np.array([named[1] if (named := _NAMED_ZONE.search(text)) else "" for text in texts])
    dated = replace(dated, cells=dated.cells.map(lambda text: _NAMED_ZONE.sub("", text)))
    unix = np.flatnonzero([bool(_UNIX.fullmatch(text)) for text in texts])
    spelled = np.flatnonzero([":" in text for text in texts])
    for kind in (unix, spelled):
        rows = _readable(dated, kind)
        if not len(rows):
            continue
        times = read_times(replace(dated, cells=dated.cells.iloc[rows]), 0, day_first=day_first)
        for name in set(zones[rows]) - {""}:
            lead_s = times.on_clock(find_zone(name)).offset_s
            times = Times(times.wall_s, np.where(zones[rows] == name, lead_s, times.offset_s))
        if zone and np.isfinite(times.offset_s).any() and (road := zone()):
            times = times.in_zone(road)
        for row, (days, time_s) in zip(
            rows, np.transpose(np.divmod(times.wall_s, DAY_S)), strict=True
        ):
            weekday = int(days + FIRST_WEEKDAY) % 7 if days else None
            found[int(row)] = Moment(float(time_s), weekday), int(days) or None
    return found


def _readable(dated: Table, rows: Ints) -> Ints:
    """Those of `rows` that hold a time in either order of day and month, found by halving."""
    for day_first in (True, False) if len(rows) else ():
        try:
            some = replace(dated, cells=dated.cells.iloc[rows])
            return rows[np.isfinite(read_times(some, 0, day_first=day_first).wall_s)]
        except InputError:
            continue
    if len(rows) < 2:
        return rows[:0]
    return np.concatenate([_readable(dated, half) for half in np.array_split(rows, 2)])


def _warn_of_unread_times(table: Table) -> None:
    for column, header in enumerate(table.headers):
        if any(
            re.search(r"(?<!\d)\d\d?:\d\d(?!\d)", str(cell))
            for cell in table.cells.iloc[:20, column]
            if not str(cell).startswith(("node:", "link:"))
        ):
            message = (
                f"{table.name} has times in its column {header!r}, but no column of departures, so "
                "all trips leave at the same time. If those are departures, name it 'depart'."
            )
            warnings.warn(message, StochrouteWarning, stacklevel=5)
            return
