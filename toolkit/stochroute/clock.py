"""Durations and times of day, as users write them."""

import datetime as dt
import math
import re
from numbers import Real
from typing import NamedTuple, TypeAlias

from stochroute.errors import InputError

DAY_S = 86_400
FIRST_WEEKDAY = 3  # 1 January 1970 was a Thursday
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

DurationLike: TypeAlias = str | float | dt.timedelta
TimeLike: TypeAlias = str | float | dt.time | dt.datetime

_UNIT_S = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(sec|min|s|m|h)\s*"
_TIME_OF_DAY = re.compile(r"(?:([a-z]{3,9})\s+)?(\d{1,2}):([0-5]\d)(?::([0-5]\d))?\s*(am|pm)?")


class Moment(NamedTuple):
    """Seconds after local midnight, and the weekday (0 is Monday) if one was named."""

    time_s: float
    weekday: int | None = None


def parse_duration(value: DurationLike, name: str = "duration") -> float:
    """Seconds, from a number of seconds, a timedelta, or text such as `90s` or `1h30min`."""
    seconds = math.nan
    if isinstance(value, dt.timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, Real):
        seconds = float(value)
    elif re.fullmatch(f"(?:{_DURATION_PART})+", text := str(value).strip().lower()):
        seconds = sum(float(n) * _UNIT_S[unit] for n, unit in re.findall(_DURATION_PART, text))
    if not 0 <= seconds < math.inf:
        raise InputError(f"Cannot read the {name} {value!r}. Write it like 90s, 15min or 1h30min.")
    return seconds


def parse_moment(value: TimeLike, name: str = "time") -> Moment:
    """Read `08:00`, `sat 08:00`, an ISO date and time, or seconds after midnight (`54000s`)."""
    if isinstance(value, dt.datetime | dt.time):
        seconds = value.hour * 3600 + value.minute * 60 + value.second
        return Moment(seconds, value.weekday() if isinstance(value, dt.datetime) else None)
    if isinstance(value, Real) and 0 <= float(value) <= 7 * DAY_S:
        return Moment(float(value))
    text = str(value).strip().lower()
    if re.fullmatch(r"\d{1,6}(\.\d+)?s", text):
        return Moment(float(text[:-1]))
    if (match := _TIME_OF_DAY.fullmatch(text)) and (moment := _time_of_day(*match.groups())):
        return moment
    try:
        if ":" in text:
            return parse_moment(dt.datetime.fromisoformat(text.upper()))
    except ValueError:
        pass
    raise InputError(
        f"Cannot read the {name} {value!r}. Write it like 08:00, 'sat 08:00' or '2026-03-02 08:00'."
    )


def _time_of_day(
    day: str | None, hour: str, minute: str, second: str | None, half: str | None
) -> Moment | None:
    weekdays = [i for i, weekday in enumerate(WEEKDAYS) if day and weekday.startswith(day)]
    if (day and not weekdays) or int(hour) > (12 if half else 23):
        return None
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    seconds = hours * 3600 + int(minute) * 60 + int(second or 0)
    return Moment(seconds, weekdays[0] if weekdays else None)


def weekday_of(wall_s: float) -> int:
    """The weekday of a time in seconds since 1970; 0 is Monday."""
    return int(wall_s // DAY_S + FIRST_WEEKDAY) % 7


def format_time(time_s: float) -> str:
    """`HH:MM:SS` on a 24-hour clock, rounded down."""
    minutes, seconds = divmod(math.floor(time_s) % DAY_S, 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
