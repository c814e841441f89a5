"""Durations and times of day, as users write them."""

import datetime as dt
import math
import re
from collections.abc import Callable
from numbers import Real
from typing import NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

from stochroute.errors import InputError

DAY_S = 86_400
FIRST_WEEKDAY = 3  # 1 January 1970 was a Thursday
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

DurationLike: TypeAlias = str | float | dt.timedelta
TimeLike: TypeAlias = str | float | dt.time | dt.datetime
RoadZone: TypeAlias = Callable[[], ZoneInfo | None]

_UNIT_S = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(sec|min|s|m|h)\s*"
_HALF_DAY = re.compile(r"(?i)(?<![\d:.])(\d\d?)(?:[:.](\d\d)(:\d\d)?)?\s*([ap])\.?\s?m\b\.?")
_STAMP = re.compile(
    r"(?i)(?:(?P<day>[a-z]{3,9})[.,]? )?(?:(?P<date>\d{4}-\d\d-\d\d)[t ])?(?:at )?"
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap]m)? ?"
    r"(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
    r" ?(?:\[?(?P<zone>[a-z_]+(?:/[\w+-]+){1,2})\]?)?"
)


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


def parse_moment(value: TimeLike, name: str = "time", road_zone: RoadZone | None = None) -> Moment:
    """Read `08:00`, `9am`, `sat 08:00`, an ISO date and time, or seconds after midnight (`54000s`).

    A time with an offset or a zone is put on the clock that `road_zone` gives, which is called
    only then. Without that, it is taken as written.
    """
    if isinstance(value, Real) and 0 <= float(value) <= 7 * DAY_S:
        return Moment(float(value))
    text = str(value).strip()
    if re.fullmatch(r"\d{1,6}(\.\d+)?s", text.lower()):
        return Moment(float(text[:-1]))
    try:
        stamp, has_day = _stamp(value if isinstance(value, dt.datetime | dt.time) else text)
        if stamp.tzinfo and road_zone:
            local = stamp.astimezone(zone) if (zone := road_zone()) else None
            if _may_be_a_span(text) and (local is None or local.utcoffset() != stamp.utcoffset()):
                raise InputError(
                    f"The {name} {text!r} is a span, and must be one time. Give its start; or for "
                    "a time west of Greenwich, write its seconds too, as in 08:00:00-09:00."
                )
            stamp = local or stamp
        seconds = stamp.hour * 3600 + stamp.minute * 60 + stamp.second
        return Moment(int(seconds), stamp.weekday() if has_day else None)
    except InputError:
        raise
    except (ValueError, KeyError, OSError, OverflowError):
        raise InputError(
            f"Cannot read the {name} {value!r}. Write it like 08:00, 9am, 'sat 08:00' or "
            "'2026-03-02 08:00', and any zone like Z, +02:00 or Europe/Berlin."
        ) from None


def parse_date(value: TimeLike | None, road_zone: RoadZone | None = None) -> int | None:
    """The date in a time that `parse_moment` reads, in days since 1970; None if it has none."""
    if not isinstance(value, dt.datetime) and not re.search(r"\d{4}-?\d\d-?\d\d[Tt ]", str(value)):
        return None
    stamp = _stamp(value if isinstance(value, dt.datetime) else str(value).strip())[0]
    if stamp.tzinfo and road_zone and (zone := road_zone()):
        stamp = stamp.astimezone(zone)
    return (stamp.date() - dt.date(1970, 1, 1)).days


def parse_weekdays(text: str) -> list[int]:
    """From text such as `mon-fri`, `sat,sun` or `weekends`. Raises `ValueError` for other text."""
    text = re.sub("weekends?", "sat-sun", re.sub("weekdays?", "mon-fri", text.lower()))
    days = []
    for part in text.split(","):
        words = [word.strip() for word in re.split("[-–]", part)]
        ends = [[day.startswith(word) for day in WEEKDAYS].index(True) for word in words]
        days += [(ends[0] + n) % 7 for n in range((ends[-1] - ends[0]) % 7 + 1)]
    return list(dict.fromkeys(days))


def with_minutes(text: str) -> str:
    """`text` with times such as `9am`, `9.30 p.m.` and `noon` spelled as `9:00 am`."""
    text = re.sub(r"(?i)\b(12\s*)?noon\b", "12:00 pm", text)
    text = re.sub(r"(?i)\b(12\s*)?midnight\b", "12:00 am", text)
    return _HALF_DAY.sub(lambda m: f"{m[1]}:{m[2] or '00'}{m[3] or ''} {m[4]}m", text)


def _may_be_a_span(text: str) -> bool:
    """As `08:00-09:00` may, which also reads as a time with its offset from UTC."""
    match = re.search(r"(?<![\d:Tt])(\d\d?):(\d\d) ?-(\d\d?):(\d\d)$", text)
    start_h, start_min, end_h, end_min = map(int, match.groups()) if match else (0, 0, 0, 0)
    return 0 < (60 * (end_h - start_h) + end_min - start_min) % (24 * 60) <= 12 * 60


def _stamp(value: str | dt.datetime | dt.time) -> tuple[dt.datetime, bool]:
    """The time, and whether it names a day. One with no date falls in the coming week."""
    if isinstance(value, dt.datetime):
        return value, True
    if isinstance(value, dt.time):
        return dt.datetime.combine(dt.date.today(), value), False
    if not (match := _STAMP.fullmatch(" ".join(with_minutes(value).split()))):
        return dt.datetime.fromisoformat(
            value.upper() if re.search(r"(?i)\d[T ]\d\d:?\d\d", value) else ""
        ), True
    hour, half = int(match["hour"]), (match["half"] or "").lower()
    if half and hour > 12:
        raise ValueError(value)
    hour = hour % 12 + 12 * (half == "pm") if half else hour
    clock = dt.time(hour, int(match["minute"]), int(match["second"] or 0), tzinfo=_zone(match))
    date = dt.date.fromisoformat(match["date"]) if match["date"] else dt.date.today()
    if match["day"]:
        weekday = [day.startswith(match["day"].lower()) for day in WEEKDAYS].index(True)
        date += dt.timedelta(0 if match["date"] else (weekday - date.weekday()) % 7)
    return dt.datetime.combine(date, clock), bool(match["date"] or match["day"])


def _zone(match: re.Match[str]) -> dt.tzinfo | None:
    if match["sign"]:
        lead = dt.timedelta(hours=int(match["zone_hour"]), minutes=int(match["zone_minute"] or 0))
        return dt.timezone(lead if match["sign"] == "+" else -lead)
    return dt.UTC if match["utc"] else ZoneInfo(match["zone"]) if match["zone"] else None


def weekday_of(wall_s: float) -> int:
    """The weekday of a time in seconds since 1970; 0 is Monday."""
    return int(wall_s // DAY_S + FIRST_WEEKDAY) % 7


def format_time(time_s: float) -> str:
    """`HH:MM:SS` on a 24-hour clock, rounded down."""
    minutes, seconds = divmod(math.floor(time_s) % DAY_S, 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
