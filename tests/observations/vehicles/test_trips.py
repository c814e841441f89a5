"""Trips files as people have them."""

import contextlib
import random

import pandas as pd
import pytest

from stochroute import InputError, Point
from stochroute.clock import Moment
from stochroute.observations.vehicles.trips import Request, read_requests

HEADER = "id,from_lat,from_lon,to_lat,to_lon,depart\n"
CLEAN = HEADER + "007,49.403,-8.675,49.5,8.7,2026-03-14 17:30\nMüller,1,2,3,4,\n"
EXPECTED = [
    Request("007", Point(lat=49.403, lon=-8.675), Point(lat=49.5, lon=8.7), Moment(63000, 5)),
    Request("Müller", Point(lat=1, lon=2), Point(lat=3, lon=4), Moment(100)),
]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", day_first=None, default=Moment(100)):  # noqa: B008
        (path := tmp_path / "trips.csv").write_bytes(text.encode(encoding))
        return read_requests(path, default, day_first=day_first)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("2026-03-14", "14.03.2026"), "cp1252"),
        ("Trips in March\n\n" + CLEAN.replace("from_lat", " Origin Latitude"), "utf-8-sig"),
        (CLEAN.replace("2026-03-14 17:30", "3/14/2026 5:30 PM").replace("-8", "−8"), "utf-8"),
    ],
)
def test_messy_files_equal_the_clean_one(read, text, encoding):
    assert read(text, encoding) == EXPECTED


def test_a_named_encoding(tmp_path):
    (path := tmp_path / "trips.csv").write_bytes(CLEAN.replace("Müller", "Дом").encode("cp1251"))
    assert read_requests(path, Moment(0), day_first=None, encoding="cp1251")[1].id == "Дом"


def test_a_frame_with_datetimes():
    frame = pd.DataFrame(
        {"to_lon": [8.7, 4], "to_lat": [49.5, 3], "from_lon": [-8.675, 2], "from_lat": [49.403, 1]},
        index=pd.Index(["007", "Müller"], name="id"),
    ).assign(depart=pd.to_datetime(["2026-03-14 17:30", None]))
    assert read_requests(frame, Moment(100), day_first=None) == EXPECTED


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,north,2,3,4,", "latitude 'north'"),
        ("x,1,2,3", "destination's latitude '3' and longitude ''"),
        ("x,100,2,3,4,", "swapped"),
        ("x,1,inf,3,4,", "lon must be"),
        ("x,1,2,3,4,800", "departure '800'"),
        ("x,1,2,3,4,31/31/2026 08:00", "departure '31/31/2026 08:00'"),
        ("x,1,5,2,3,4,08:00", "more cells"),
    ],
)
def test_a_bad_row_does_not_touch_the_others(read, row, cause):
    *good, bad = read(CLEAN.replace("2026-03-14", "14/03/2026") + row + "\n")
    assert good == EXPECTED
    assert bad.id == "x"
    assert cause in bad.error


def test_an_ambiguous_date_is_never_guessed(read):
    text = HEADER + "a,1,2,3,4,02/03/2026 08:00\n"
    with pytest.raises(InputError, match=r"row 2.*--day-first"):
        read(text)
    assert read(text, day_first=True)[0].depart == Moment(28800, 0)
    assert read(text, day_first=False)[0].depart == Moment(28800, 1)
    assert read(text + "b,1,2,3,4,14/03/2026 08:00\n")[0].depart == Moment(28800, 0)


def test_seconds_and_the_default_weekday(read):
    (request,) = read("from,to,depart_s\nnode:1,link:b,54000.5\n", default=Moment(0, 6))
    assert request == Request("1", "node:1", "link:b", Moment(54000.5, 6))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER, "no trips"),
        ("id,from_lat,from_lon\na,1,2\n", "'to_lat'"),
        ("from_lat,to\n1,x\n", "'from_lon'"),
    ],
)
def test_an_unusable_file_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_mutated_file_gives_rows_or_our_own_error(read):
    readable = 0
    for seed in range(120):
        chance, letters = random.Random(seed), list(CLEAN)
        for _ in range(chance.randint(1, 6)):
            letters[chance.randrange(len(letters))] = chance.choice(["", *',;"\n\0:/.-e9 ²٣'])
        with contextlib.suppress(InputError):
            readable += bool(read("".join(letters)))
    assert 20 < readable < 120
