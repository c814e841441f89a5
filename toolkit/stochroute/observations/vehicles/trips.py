"""Reading a table of trips. A row that cannot be read keeps its place, with the reason."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.clock import DAY_S, Moment, parse_moment
from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.io.tables.numbers import parse_numbers
from stochroute.io.tables.times import read_times
from stochroute.networks.points import Point, PointLike

_ID = ("id", "trip_id", "trip")
_DEPART = ("depart", "departure", "depart_time", "departure_time", "start_time", "time")
_DEPART_S = "depart_s"
_ORIGIN = ("from", "origin", "start")
_DESTINATION = ("to", "destination", "dest", "end")
_LAT, _LON = ("lat", "latitude"), ("lon", "longitude", "lng", "long")
_MIDNIGHT = Moment(0.0)
_THURSDAY = 3  # 1 January 1970


@dataclass(frozen=True)
class Request:
    """One row: a trip, or why it is none."""

    id: str
    origin: PointLike = ""
    destination: PointLike = ""
    depart: Moment = _MIDNIGHT
    error: str = ""
    line: int = field(default=0, compare=False)  # in the file, for messages


def read_requests(
    source: TableLike,
    depart: Moment,
    *,
    day_first: bool | None = None,
    encoding: str | None = None,
    in_sumo: bool = False,
) -> list[Request]:
    """Every row in order. Those with no departure of their own leave at `depart`.

    `in_sumo` follows SUMO's habits: `from` and `to` outrank coordinates, and a plain number is a
    departure in seconds.
    """
    ends = (*_ORIGIN, *_DESTINATION)
    known = (*_ID, *_DEPART, _DEPART_S, *ends, *_columns(ends, (*_LAT, *_LON)))
    table = read_table(source, "trips file", known=known, encoding=encoding, keep_overlong=True)
    limits.check_limit(len(table), limits.MAX_TRIPS, "trips", "Split the file.")
    columns = _points(table, _ORIGIN, in_sumo), _points(table, _DESTINATION, in_sumo)
    if not len(table):
        raise InputError(f"{table.name} has a header but no trips. Add a row for each trip.")
    named = table.find(*_ID)
    ids = map(str, range(1, len(table) + 1)) if named is None else table.text(named)
    overlong = np.zeros(len(table), bool) if table.overlong is None else table.overlong
    requests = []
    departures = _departures(table, depart, day_first, in_sumo)
    rows = zip(ids, table.cells.index, overlong, *columns, departures, strict=True)
    for name, line, too_long, *cells in rows:
        error = next((str(cell) for cell in cells if isinstance(cell, InputError)), "")
        if too_long:
            error = "The row has more cells than the header. Quote those that hold the separator."
        request = Request(name, error=error) if error else Request(name, *cells)
        requests.append(replace(request, line=line))
    return requests


def _columns(ends: tuple[str, ...], axes: tuple[str, ...]) -> list[str]:
    return [name for end in ends for axis in axes for name in (f"{end}_{axis}", f"{axis}_{end}")]


def _points(table: Table, end: tuple[str, ...], named_first: bool) -> list[PointLike | InputError]:
    lat, lon = _columns(end, _LAT), _columns(end, _LON)
    if table.find(*lat, *lon) is None or (named_first and table.find(end[0]) is not None):
        if (column := table.find(*end)) is None:
            remedy = f"Add it with points such as node:ID, or add {lat[0]!r} and '{end[0]}_lon'."
            raise table.lacks(f"column {end[0]!r}", remedy)
        empty = InputError(f"The {end[1]} is empty. Fill it in.")
        return [text or empty for text in table.text(column)]
    texts = table.text(table.require(*lat)), table.text(table.require(*lon))
    # Degrees have no thousands, so a comma can only be a decimal mark.
    degrees = [
        parse_numbers(np.array([t.replace(",", ".").rstrip("°") for t in axis], object), ".")[0]
        for axis in texts
    ]
    return [_point(end[1], *cells) for cells in zip(*degrees, *texts, strict=True)]


def _point(role: str, lat: float, lon: float, *texts: str) -> Point | InputError:
    if np.isnan(lat) or np.isnan(lon):
        return InputError(
            f"Cannot read the {role}'s latitude {texts[0][:40]!r} and longitude "
            f"{texts[1][:40]!r}. Write both in decimal degrees."
        )
    try:
        return Point(lat=float(lat), lon=float(lon))
    except InputError as error:
        return InputError(f"The {role}'s {error}")


def _departures(
    table: Table, default: Moment, day_first: bool | None, plain_seconds: bool
) -> list[Moment | InputError]:
    column = table.find(*_DEPART, _DEPART_S)
    if column is None:
        return [default] * len(table)
    codes, texts = table.distinct(column)
    unit = "s" if column == table.find(_DEPART_S) else ""
    moments = [
        _moment(text.replace(",", ".") + unit if unit else text) if text else default
        for text in texts
    ]
    if plain_seconds:
        seconds = parse_numbers(np.array([t.replace(",", ".") for t in texts], object), ".")[0]
        moments = [m if np.isnan(s) else Moment(s) for m, s in zip(moments, seconds, strict=True)]
    # Dates in other spellings are read together: one row may settle whether days come first.
    dated = [
        n for n, text in enumerate(texts) if ":" in text and isinstance(moments[n], InputError)
    ]
    lines = table.cells.index[np.unique(codes, return_index=True)[1]]
    cells = pd.DataFrame({0: texts[dated]}, index=lines[dated], dtype=object)
    dates = replace(table, headers=(table.headers[column],), cells=cells)
    readable = _readable(dates)
    if readable.any():
        wall_s = read_times(replace(dates, cells=cells[readable]), 0, day_first=day_first).wall_s
        for n, (days, time_s) in zip(np.array(dated)[readable], map(_split, wall_s), strict=True):
            moments[n] = Moment(time_s, (days + _THURSDAY) % 7 if days else None)
    return [
        moment._replace(weekday=default.weekday)
        if isinstance(moment := moments[code], Moment) and moment.weekday is None
        else moment
        for code in codes
    ]


def _moment(text: str) -> Moment | InputError:
    try:
        return parse_moment(text[:100], "departure")
    except InputError as error:
        return error.with_traceback(None)


def _split(wall_s: float) -> tuple[int, float]:
    return int(wall_s // DAY_S), float(wall_s % DAY_S)


def _readable(dates: Table) -> np.ndarray:
    """Which rows hold a time in either order of day and month, found by halving."""
    for day_first in (True, False):
        try:
            return np.isfinite(read_times(dates, 0, day_first=day_first).wall_s)
        except InputError:
            continue
    if len(dates) < 2:
        return np.zeros(len(dates), bool)
    halves = dates.cells.iloc[: len(dates) // 2], dates.cells.iloc[len(dates) // 2 :]
    return np.concatenate([_readable(replace(dates, cells=half)) for half in halves])
