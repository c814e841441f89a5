"""The stops of a tour: places, with their service times, windows and loads."""

import difflib
import math
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats
from stochroute.clock import DAY_S, WEEKDAYS, RoadZone, parse_duration
from stochroute.errors import InputError
from stochroute.io.tables import Table, header_key
from stochroute.io.tables.times import moment_in
from stochroute.limits import MAX_STOPS, check_limit
from stochroute.observations.places import Places, PlacesLike, read_places
from stochroute.traffic.state import TrafficState

# The names of `service`, with the seconds in a unit where the name gives one.
_SERVICE = {
    **dict.fromkeys(("service", "service_time", "service_duration", "duration"), 0),
    **dict.fromkeys(("service_s", "service_time_s", "service_sec", "duration_s"), 1),
    **dict.fromkeys(("service_min", "service_time_min", "service_minutes", "duration_min"), 60),
}
_EARLIEST = ("earliest", "window_start", "tw_start", "tw_early", "ready_time", "opens")
_LATEST = ("latest", "window_end", "tw_end", "tw_late", "due", "due_time", "deadline", "closes")
_LOAD = ("load", "demand")
_KNOWN = {header_key(name) for name in (*_SERVICE, *_EARLIEST, *_LATEST, *_LOAD)}
_SURELY_SECONDS = 60


class Stops(NamedTuple):
    """The first is the depot. Times are on the clock of the departure."""

    places: Places
    service_s: Floats
    earliest_s: Floats  # -inf and inf with no window
    latest_s: Floats  # to arrive; at the depot, to be back
    load: Floats


def read_stops(source: PlacesLike) -> Places:
    """As places, since their times need the map's clock."""
    places = read_places(source, "stop", also=tuple(_KNOWN))
    if len(places.ids) < 2:
        raise InputError("A tour needs a depot and at least one stop. Add a row for each.")
    check_limit(len(places.ids), MAX_STOPS, "stops", "Split them into districts.")
    return places


def with_times(places: Places, state: TrafficState, depart_s: float, zone: RoadZone) -> Stops:
    """A time with no day is the one that lies from 8 hours before the departure to 16 after it."""
    table, zeros = places.table, np.zeros(len(places.ids))
    if table is None:
        return Stops(places, zeros, zeros - np.inf, zeros + np.inf, zeros)
    for header, key in zip(table.headers, table.keys, strict=True):
        near = difflib.get_close_matches(key, ["service", "earliest", "latest"], 1, 0.8)
        if near and key not in _KNOWN:
            raise InputError(f"{table.name} has a column {header!r}. Rename it to {near[0]!r}.")

    def times_s(names: tuple[str, ...], blank: float) -> Floats:
        if (column := table.find(*names)) is None:
            return zeros + blank
        own = (_time_s(table, row, column, state, depart_s, zone) for row in range(len(table)))
        return np.array([blank if time_s is None else time_s for time_s in own])

    earliest_s, latest_s = times_s(_EARLIEST, -np.inf), times_s(_LATEST, np.inf)
    # Only a window that opened long ago looks as if it opened tomorrow.
    earliest_s -= DAY_S * ((earliest_s > latest_s + DAY_S / 2) & (earliest_s > depart_s))
    if (backwards := earliest_s > latest_s).any():
        problem = "is before that stop's `earliest`. Correct one."
        raise table.fault(int(backwards.argmax()), table.require(*_LATEST), problem)
    return Stops(
        places, _services_s(table), earliest_s, latest_s, _amounts(table, table.find(*_LOAD))
    )


def _time_s(
    table: Table, row: int, column: int, state: TrafficState, depart_s: float, zone: RoadZone
) -> float | None:
    if (moment := moment_in(table, row, column, zone)) is None:
        return None
    time_s, weekday, date = moment
    if table.cells.dtypes.iloc[column].kind in "iuf" and 0 < time_s <= 24:
        raise table.fault(row, column, "may be hours or seconds. Write it like 09:30.")
    if date is not None and state.date is not None:
        time_s += DAY_S * (date - state.date)
    elif weekday is not None:
        time_s += DAY_S * ((weekday - state.weekday + 3) % 7 - 3)
    else:
        return depart_s + (time_s - depart_s + DAY_S / 3) % DAY_S - DAY_S / 3
    if abs(time_s - depart_s) > DAY_S:
        day = WEEKDAYS[state.weekday].title()
        raise table.fault(
            row, column, f"is over a day from the {day} departure. Give --depart a date."
        )
    return time_s


def _services_s(table: Table) -> Floats:
    if (column := table.find(*_SERVICE)) is None:
        return np.zeros(len(table))
    unit_s = {header_key(name): unit for name, unit in _SERVICE.items()}[table.keys[column]]
    if unit_s:
        seconds = unit_s * _amounts(table, column)
    else:
        texts, seconds = table.text(column), table.numbers(column, errors="coerce")
        if 0 < np.nan_to_num(seconds).max() < _SURELY_SECONDS:
            problem = "has no unit. Write it like 5min, or name the column service_min."
            raise table.fault(int(np.nanargmax(seconds)), column, problem)
        for row in np.flatnonzero(np.isnan(seconds)).tolist():
            try:
                seconds[row] = _duration_s(texts[row])
            except InputError:
                raise table.fault(row, column, "is no duration. Write it like 5min.") from None
    if (wrong := (seconds < 0) | (seconds > DAY_S)).any():
        raise table.fault(int(wrong.argmax()), column, "is not from 0 to 24 hours. Correct it.")
    return seconds


def _duration_s(text: str) -> float:
    parts = text.removeprefix("0 days ").split(":")
    if len(parts) == 3:  # as pandas and spreadsheets write a duration
        text = "{}h{}min{}s".format(*parts)
    return 0.0 if header_key(text) in ("", "na", "nan", "nat", "null") else parse_duration(text)


def _amounts(table: Table, column: int | None) -> Floats:
    if column is None:
        return np.zeros(len(table))
    values = np.nan_to_num(table.numbers(column), posinf=math.inf)
    if (wrong := (values < 0) | (values > 1e12)).any():
        raise table.fault(int(wrong.argmax()), column, "is negative or too large. Correct it.")
    return values
