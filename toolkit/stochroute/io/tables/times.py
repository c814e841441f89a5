"""Dates and times in their many spellings."""

import datetime as dt
import re
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stochroute.arrays import Bools, Datetimes, Floats, Ints
from stochroute.clock import DAY_S, RoadZone, parse_date, parse_moment, weekday_of
from stochroute.errors import InputError
from stochroute.io.tables.table import Table, header_key

TIME_UNITS = {"s": 1, "min": 60, "h": 3600, "excel": DAY_S}

_EPOCH = dt.date(1970, 1, 1)
_EXCEL_EPOCH_S = (dt.date(1899, 12, 30) - _EPOCH).days * DAY_S
_SPAN_S = (-2e9, 7e9)  # the years 1906 to 2191
_SET_BACK_S = 600  # a log whose time falls by more has seen the clock set back
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_STAMP = (
    r"(?s)^(?P<date>.*?)(?:(?:^|t|[\s,_]+(?:at )?)(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>[01]?\d):?(?P<zone_minute>[0-5]\d)?)?)?$"
)
_COMPACT = r"^((?:19|20)\d{6})[t_ ]?(\d\d)(\d\d)"


class Times(NamedTuple):
    """Seconds since 1970 on the clock as written, and that clock's lead over UTC.

    The first is NaN where a cell is blank, the second where a cell names no zone. A time of day
    with no date falls on 1 January 1970.
    """

    wall_s: Floats
    offset_s: Floats
    spelling: str = ""  # what had to be decided, in words

    def in_zone(self, zone: ZoneInfo) -> "Times":
        """On the clock of `zone`. Times that name no zone are taken to be on it already."""
        zoned = np.isfinite(self.offset_s + self.wall_s)
        utc_s = (self.wall_s - self.offset_s)[zoned]
        wall_s, offset_s = self.wall_s.copy(), self.offset_s.copy()
        wall_s[zoned] = _seconds(pd.to_datetime(utc_s, unit="s", utc=True).tz_convert(zone))
        offset_s[zoned] = np.round(wall_s[zoned] - utc_s)
        return Times(wall_s, offset_s, self.spelling)

    def on_clock(self, zone: ZoneInfo, *, second: Bools | bool = False) -> "Times":
        """With the offset of `zone` for the times that name no zone of their own.

        An hour that the clock shows twice is its first, except where `second` is set.
        """
        stamps = pd.to_datetime(self.wall_s, unit="s")
        summer = ~np.broadcast_to(second, len(stamps))
        local = stamps.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")
        lead_s = np.round(self.wall_s - _seconds(local.tz_convert("UTC")))
        return self._replace(offset_s=np.where(np.isnan(self.offset_s), lead_s, self.offset_s))

    def as_logged(self, zone: ZoneInfo, owner: Ints) -> "Times":
        """`on_clock` for logs in order of time, forward or back, which tells a repeated hour."""
        first, last = self.on_clock(zone), self.on_clock(zone, second=True)
        twice = np.flatnonzero(first.offset_s > last.offset_s)
        second = np.zeros(len(owner), bool)
        for _, rows in pd.Series(twice).groupby([owner[twice], self.wall_s[twice] // DAY_S]):
            steps_s = np.diff(self.wall_s[rows])
            order = 1 if len(steps_s) < 2 or np.median(steps_s) >= 0 else -1
            rows = rows.to_numpy()[::order]
            second[rows[1:]] = np.cumsum(np.diff(self.wall_s[rows]) < -_SET_BACK_S) > 0
        return first._replace(offset_s=np.where(second, last.offset_s, first.offset_s))

    def shown_in(self, zone: ZoneInfo) -> bool:
        """Whether the clock of `zone` ever shows all these times: it skips an hour in spring."""
        quarters = np.unique(self.wall_s[np.isfinite(self.wall_s)] // 900)
        stamps, summer = pd.to_datetime(900 * quarters, unit="s"), np.ones(len(quarters), bool)
        return not stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT").hasnans


def find_zone(name: str) -> ZoneInfo:
    """The time zone with this IANA name."""
    try:
        return ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise InputError(f"There is no time zone {name!r}. Name one like Europe/Berlin.") from None


def to_datetimes(wall_s: Floats) -> Datetimes:
    """Seconds since 1970 as datetime64, to the millisecond."""
    return np.round(wall_s * 1000).astype("datetime64[ms]").astype("datetime64[ns]")


def read_times(
    table: Table,
    column: int,
    *,
    day_first: bool | None = None,
    unit: str | None = None,
    errors: Literal["raise", "coerce"] = "raise",
) -> Times:
    """Read dates, times of day or both. Plain numbers are Unix time, or count in `unit`.

    With `errors="coerce"` a cell that cannot be read is NaN, as long as some other can be.
    """
    series, coerce = table.cells.iloc[:, column], errors == "coerce"
    if series.dtype.kind == "M":
        stamps = pd.DatetimeIndex(series)
        wall_s = _seconds(stamps)
        utc_s = _seconds(stamps.tz_convert("UTC")) if stamps.tz else np.nan
        times = Times(wall_s, np.round(wall_s - utc_s))
    elif series.dtype.kind == "m":
        times = Times(series.dt.total_seconds().to_numpy(), np.full(len(series), np.nan))
    elif series.dtype.kind in "iuf" and 1e9 < series.median() < 2e9:  # spares making it text
        times = _from_numbers(table, column, unit, coerce)
    else:
        times = _from_text(table, column, day_first, unit, coerce)
    outside = (times.wall_s < _SPAN_S[0]) | (times.wall_s > _SPAN_S[1])
    _refuse(table, column, outside, "is not a believable time. Correct it.", coerce)
    return times._replace(wall_s=np.where(outside, np.nan, times.wall_s))


def _refuse(table: Table, column: int, wrong: Bools, problem: str, coerce: bool) -> None:
    if wrong.any() and (wrong.all() or not coerce):
        raise table.fault(int(wrong.argmax()), column, problem)


def _seconds(stamps: pd.DatetimeIndex) -> Floats:
    return (stamps.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _from_text(
    table: Table, column: int, day_first: bool | None, unit: str | None, coerce: bool
) -> Times:
    codes, texts = table.distinct(column)
    cells = pc.utf8_lower(pa.array(texts, pa.string()))
    numeric = pc.mean(pc.match_substring_regex(cells, r"^(\d+([.,]\d+)?)?$")).as_py() or 0
    if numeric >= (0.6 if coerce else 1) and not (
        pc.all(pc.match_substring_regex(cells, r"^((19|20)\d{6}(\d{4}|\d{6})?)?$")).as_py()
    ):
        return _from_numbers(table, column, unit, coerce)
    cells = pc.replace_substring_regex(cells, "[\u00a0\u202f]", " ")
    cells = pc.replace_substring_regex(cells, _COMPACT + r"(\d\d)", r"\1 \2:\3:\4")
    cells = pc.replace_substring_regex(cells, _COMPACT, r"\1 \2:\3")
    parts = pc.extract_regex(cells, _STAMP)
    date_codes, dates = pd.factorize(parts.field("date").to_numpy(zero_copy_only=False))
    clock_s, offset_s = _clock(parts)

    # Each distinct date read day first, and month first.
    days = np.array([[_day(date, first) for date in dates] for first in (True, False)])
    rows = date_codes[codes]
    unreadable = np.isnan(days).all(axis=0)[rows] | np.isnan(clock_s)[codes]
    problem = "is not a date or time. Write it like 2026-03-02 08:00."
    _refuse(table, column, unreadable, problem, coerce)
    blank, dated = (texts == "")[codes], (dates != "")[rows] & ~unreadable
    undated = dated.any() & ~dated & ~blank & ~unreadable
    _refuse(table, column, undated, "has no date, unlike other rows. Add it.", coerce)
    day, spelling = _settle_order(table, column, np.where(dated, days[:, rows], 0), day_first)
    wall_s = np.where(blank | unreadable | undated, np.nan, day * DAY_S + clock_s[codes])
    return Times(wall_s, offset_s[codes], spelling)


def _clock(parts: pa.StructArray) -> tuple[Floats, Floats]:
    def has(name: str, text: str) -> Bools:
        return pc.equal(parts.field(name), text).to_numpy(zero_copy_only=False)

    def number(name: str) -> Floats:
        return pc.cast(pc.if_else(has(name, ""), "0", parts.field(name)), pa.float64()).to_numpy()

    hour = number("hour")
    hour = np.where(has("half", "") | (hour > 12), hour, hour % 12 + 12 * has("half", "p"))
    clock_s = hour * 3600 + number("minute") * 60 + number("second")
    lead_s = number("zone_hour") * 3600 + number("zone_minute") * 60
    lead_s = np.where(has("sign", "-"), -lead_s, lead_s)
    return (
        np.where(clock_s <= DAY_S, clock_s, np.nan),
        np.where(has("sign", "") & has("utc", ""), np.nan, lead_s),
    )


def _day(text: str, day_first: bool) -> float:
    """Days since 1970; NaN if the text is no date when read in this order."""
    if not text:
        return 0
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    words = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    words = [word for word in words if not _WEEKDAY.match(word)]
    if len(words) != 3:
        return np.nan
    if len(words[0]) == 4 and words[0].isdigit():
        year, month, day = words
    elif not words[1].isdigit() or (words[0].isdigit() and (day_first or _dotted(text, words))):
        day, month, year = words
    else:
        month, day, year = words
    names = enumerate(_MONTHS.split(), 1)
    named = [i for i, name in names if len(month) > 2 and name.startswith(month)]
    try:
        century = 0 if len(year) != 2 else 1900 if int(year) >= 70 else 2000
        date = dt.date(century + int(year), named[0] if named else int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return (date - _EPOCH).days


def _dotted(text: str, words: list[str]) -> bool:
    # 02.03.2026 is day first wherever dates are written with dots.
    return "." in text and len(words[1]) <= 2 and int(words[1]) <= 12 and "/" not in text


def _settle_order(
    table: Table, column: int, days: Floats, day_first: bool | None
) -> tuple[Floats, str]:
    differs = days[0] != days[1]
    if not differs.any():
        return days[0], ""
    fails = np.isnan(days)
    if day_first is None:
        if not fails.any():
            problem = "may be day first or month first. Pass --day-first or --month-first."
            raise table.fault(int(differs.argmax()), column, problem)
        day_first = bool(fails[0].sum() <= fails[1].sum())
    order, spelling = (0, "day first") if day_first else (1, "month first")
    if fails[order].any():
        problem = f"is not a date when read {spelling}. Write all dates in one order, and name it "
        raise table.fault(
            int(fails[order].argmax()), column, problem + "with --day-first or --month-first."
        )
    return days[order], spelling


def _from_numbers(table: Table, column: int, unit: str | None, coerce: bool) -> Times:
    values = table.numbers(column, errors="coerce" if coerce else "raise")
    no_zone = np.full(len(values), np.nan)
    if (np.nanmedian if coerce else np.nanmin)(values) > 3e8 and unit in (None, "s"):
        # Seconds, milliseconds, microseconds or nanoseconds, which one log may mix.
        values = np.where(values > 3e8, values, np.nan)
        per_second = 1000 ** (np.log10(np.minimum(values, 1e19) / 3e8) // 3)
        return Times(values / per_second, np.zeros(len(values)), "Unix time")
    if unit is None:
        problem = f"is a plain number. Say what it counts with --time-unit {'|'.join(TIME_UNITS)}."
        raise table.fault(int(np.isfinite(values).argmax()), column, problem)
    if unit == "excel":
        return Times(np.round(values * DAY_S + _EXCEL_EPOCH_S), no_zone, "Excel days")
    return Times(values * TIME_UNITS[unit], no_zone, f"{unit} from midnight")


def moment_in(
    table: Table, row: int, column: int, zone: RoadZone, *, in_seconds: bool = False
) -> tuple[float, int | None, int | None] | None:
    """One cell's time of day, with its weekday and its date where it names them; None if blank.

    A number counts seconds after midnight, and so does text of digits alone if `in_seconds`.
    """
    text = table.text(column)[row]
    if not text or header_key(text) in ("na", "nan", "nat", "null"):
        return None
    if re.fullmatch(r"\d+(\.\d+)?", text) and (
        in_seconds or table.cells.dtypes.iloc[column].kind in "iuf"
    ):
        text += "s"
    try:
        moment = parse_moment(text.removeprefix("0 days "), table.headers[column], zone)
        return moment.time_s, moment.weekday, parse_date(text, zone)
    except InputError:
        if not re.search(r"\d[-./ ]\w+[-./ ]\d+.*:\d\d", text):
            problem = "is no time. Write it like 08:15, 'mon 08:15' or '2026-03-02 08:15'."
            raise table.fault(row, column, problem) from None
    times = read_times(table, column)  # dates in other spellings are read together
    if np.isfinite(times.offset_s[row]) and (road_zone := zone()):
        times = times.in_zone(road_zone)
    date, time_s = divmod(float(times.wall_s[row]), DAY_S)
    return time_s, weekday_of(date * DAY_S), int(date)
