import datetime as dt

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute import InputError
from stochroute.io.tables import read_table
from stochroute.io.tables.times import find_zone, read_times, to_datetimes


def times(*cells, **options):
    return read_times(read_table(pd.DataFrame({"time": cells})), 0, **options)


def shown(read):
    return [str(stamp) for stamp in pd.DatetimeIndex(to_datetimes(read.wall_s))]


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-14 15:05",
        "2026-03-14T15:05:00.000",
        "2026/3/14 15:05:00",
        "14.03.2026 15:05",
        "14/03/26 15:05",
        "3/14/2026 3:05 PM",
        "14-Mar-2026 15:05",
        "Sat, 14 March 2026 15:05:00 +0100",
        "March 14th, 2026 3:05\u202fp.m.",
        "202603141505",
        "20260314T150500Z",
        "1773500700",
        "1773500700000",
        dt.datetime(2026, 3, 14, 15, 5),
    ],
)
def test_spellings_of_one_time(text):
    assert shown(times(text)) == ["2026-03-14 15:05:00"]


@given(
    st.lists(st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2060, 1, 1)), min_size=1),
    st.sampled_from(["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y %H:%M", "%Y%m%d %H%M"]),
)
def test_formatted_times_read_back(stamps, style):
    read = times(*(stamp.strftime(style) for stamp in stamps), day_first=style.startswith("%d"))
    assert shown(read) == [stamp.strftime("%Y-%m-%d %H:%M:00") for stamp in stamps]


def test_day_and_month_are_never_guessed():
    with pytest.raises(InputError, match="--day-first or --month-first"):
        times("02/03/2026", "03/03/2026")
    assert shown(times("02/03/2026", day_first=False)) == ["2026-02-03 00:00:00"]
    assert shown(times("02/03/2026", "13/03/2026"))[0] == "2026-03-02 00:00:00"
    assert shown(times("02/03/2026", "02/13/2026"))[0] == "2026-02-03 00:00:00"
    assert shown(times("02.03.2026")) == ["2026-03-02 00:00:00"]
    with pytest.raises(InputError, match="one order"):
        times("13/03/2026", "03/14/2026")


def test_midnight_may_end_a_day():
    assert shown(times("2026-03-14 24:00", "3/15/2026 12:00 AM")) == ["2026-03-15 00:00:00"] * 2


def test_plain_numbers_need_a_unit():
    with pytest.raises(InputError, match="--time-unit"):
        times("0", "5")
    assert times("0", "5", unit="min").wall_s.tolist() == [0, 300]
    assert shown(times("46095.5", unit="excel")) == ["2026-03-14 12:00:00"]


def test_a_zone_moves_only_times_that_name_one():
    read = times("2026-03-29T00:55Z", "2026-03-29T01:00Z", "2026-03-29 08:00")
    clocks = [text[11:16] for text in shown(read.in_zone(find_zone("Europe/Berlin")))]
    assert clocks == ["01:55", "03:00", "08:00"]


@pytest.mark.parametrize("text", ["2026-02-30 08:00", "2026-03-14 25:00", "soon", "0001-01-01"])
def test_a_time_that_is_none_is_named(text):
    with pytest.raises(InputError, match=f"row 2.*{text}"):
        times("2026-03-14 08:00", text)
