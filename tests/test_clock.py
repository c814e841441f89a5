import datetime as dt

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute.clock import DAY_S, format_time, parse_duration, parse_moment
from stochroute.errors import InputError


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("90s", 90), ("15min", 900), (" 1H 30Min ", 5400), ("0.5h", 1800), ("2m10sec", 130),
        ("0s", 0), (12, 12), (dt.timedelta(minutes=2), 120),
    ],
)  # fmt: skip
def test_durations(value, seconds):
    assert parse_duration(value) == seconds


@pytest.mark.parametrize(
    "value", ["", "15", "-1s", "1d", "5ms", "1e3s", "1,5h", -1, float("nan"), float("inf"), None]
)
def test_a_duration_is_never_guessed(value):
    with pytest.raises(InputError, match=r"Cannot read the budget .* 90s"):
        parse_duration(value, "budget")


@pytest.mark.parametrize(
    ("value", "time_s", "weekday"),
    [
        ("08:00", 28_800, None), ("8:05:09", 29_109, None), ("Sat 00:30", 1800, 5),
        ("thursday 5:15pm", 62_100, 3), ("12:10 am", 600, None), ("12:10 PM", 43_800, None),
        ("2026-03-02 08:00", 28_800, 0), ("2026-03-08T23:59:59", 86_399, 6),
        ("54000s", 54_000, None), (54_000, 54_000, None), (dt.time(1, 2, 3), 3723, None),
        (dt.datetime(2026, 3, 4, 6, 0), 21_600, 2),
    ],
)  # fmt: skip
def test_moments(value, time_s, weekday):
    assert parse_moment(value) == (time_s, weekday)


@pytest.mark.parametrize(
    "value",
    ["", "8", "0800", "24:00", "08:60", "13:00pm", "soon 08:00", "2026-03-02", -1, float("nan")],
)
def test_a_time_is_never_guessed(value):
    with pytest.raises(InputError, match=r"Cannot read the departure .* 08:00"):
        parse_moment(value, "departure")


@given(st.floats(-DAY_S, 3 * DAY_S))
def test_a_printed_time_reads_back_rounded_down(time_s):
    assert parse_moment(format_time(time_s)).time_s == time_s // 1 % DAY_S
