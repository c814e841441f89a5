"""Directions, rows of units, flags of imputed values, and tables without times."""

import numpy as np
import pandas as pd
import pytest

from stochroute import InputError, StochrouteWarning, read_detectors

TIMES = ["2026-03-17 08:00", "2026-03-17 08:15"]
MILE = 1.609344


def flows(*sources, **options):
    return read_detectors(*sources, **options).groupby("station").flow_vph.mean().to_dict()


def both_ways(header, sides):
    rows = [
        ("A", time, lane, side, count)
        for time in TIMES
        for lane, side, count in zip((1, 2), sides, (300, 100), strict=True)
    ]
    return pd.DataFrame(rows, columns=["station", "time", "lane", header, "count"])


@pytest.mark.parametrize("dropped", [[], ["lane"]])
@pytest.mark.parametrize(
    ("header", "one", "other"),
    [
        ("flow_direction", "Northbound", "Southbound"),
        ("TravelDir", "1", "2"),
        ("Fahrtrichtung", "Bonn", "Köln"),
        ("heading", "90", "270"),
        ("side", "EB", "WB"),
        ("x", "inbound", "outbound"),
    ],
)
def test_opposite_directions_are_two_stations(header, one, other, dropped):
    rows = both_ways(header, (one, other)).drop(columns=dropped)
    assert flows(rows) == {f"A_{one}": 1200, f"A_{other}": 400}


def test_directions_in_files_in_columns_and_without_a_station():
    rows, expected = both_ways("dir", "NS"), {"A_N": 1200, "A_S": 400}
    assert flows(rows[rows.dir == "N"], rows[rows.dir == "S"]) == expected
    assert flows(rows.drop(columns="station"), station="A") == expected
    assert flows(rows.rename(columns={"dir": "x"}), columns={"direction": "x"}) == expected
    beside = pd.DataFrame({"station": "A", "time": TIMES, "count_N": 300, "count_S": 100})
    assert flows(beside) == expected


@pytest.mark.parametrize(("header", "sides"), [("wind_dir", "NS"), ("dir", ("N", "north"))])
def test_one_direction_stays_one_station(header, sides):
    assert flows(both_ways(header, sides)) == {"A": 1600}


def with_units(write, headers, units):
    return write(f"time,{headers}\n,{units}\n{TIMES[0]},300,60\n{TIMES[1]},300,60\n")


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize(
    ("headers", "units", "flow_vph", "speed_kph"),
    [
        ("count,speed_kph", "cars/h,km/h", 300, 60),
        ("flow,speed", "vehicles per hour,miles per hour", 300, 60 * MILE),
        ("flow,speed", "vehicles,kmh", 1200, 60),
        ("volume,speed", "#,metres per second", 1200, 216),
        ("flow,speed", "[1/h],(kilometres per hour)", 300, 60),
        ("flow_veh_15min,speed_mph", "vehicles,-", 1200, 60 * MILE),
        ("A_count,A_speed", "veh/h,mph", 300, 60 * MILE),
    ],
)
def test_a_row_of_units(write, headers, units, flow_vph, speed_kph, as_frame):
    path = with_units(write, headers, units)
    readings = read_detectors(pd.read_csv(path) if as_frame else path)
    np.testing.assert_allclose(readings[["flow_vph", "speed_kph"]], [[flow_vph, speed_kph]] * 2)


def test_units_say_what_a_wide_table_holds(write):
    readings = read_detectors(write(f"time,A,B\n,mph,kph\n{TIMES[0]},50,70\n{TIMES[1]},50,70\n"))
    assert readings.groupby("station").speed_kph.first().to_dict() == {"A": 80.4672, "B": 70}


@pytest.mark.parametrize(("unit", "cause"), [("mph", "contradicts km/h"), ("ft/s", "not known")])
def test_a_unit_that_cannot_be_followed_needs_an_option(write, unit, cause):
    path = with_units(write, "count,speed_kph", f"vehicles,{unit}")
    with pytest.raises(InputError, match=f"{cause}.*--speed-unit"):
        read_detectors(path)
    assert read_detectors(path, speed_unit="m/s").speed_kph[0] == 216


@pytest.mark.parametrize(
    ("header", "values", "kept"),
    [
        ("observed", [1, 0], [True, False]),
        ("is_observed", [True, False], [True, False]),
        ("Measured", ["Y", "N"], [True, False]),
        ("observed", [0.8, 0.5], [True, False]),
        ("observed", [100, 50], [True, False]),
        ("pct_observed", [1, 0], [True, False]),
        ("imputed", [1, 0], [False, True]),
        ("status", ["observed", "imputed"], [True, False]),
        ("status", [1, 0], [True, True]),
        ("observed", [48, 61], [True, True]),
    ],
)
def test_flags_of_imputed_values(header, values, kept):
    rows = pd.DataFrame({"time": TIMES, "speed_kph": [90, 91], header: values})
    assert read_detectors(rows).speed_kph.notna().tolist() == kept


def test_a_row_of_totals_does_not_hide_a_flag(write):
    path = write(f"time,speed_kph,observed\n{TIMES[0]},90,1\n{TIMES[1]},91,0\nTotal,181,7\n")
    assert read_detectors(path).attrs["masked"] == {"imputed": 1}


def test_a_flag_that_is_named_or_belongs_to_one_station():
    rows = pd.DataFrame({"time": TIMES, "A_speed_kph": 90, "B_speed_kph": 80, "A_observed": [1, 0]})
    assert read_detectors(rows).speed_kph.notna().tolist() == [True, False, True, True]
    named = read_detectors(rows.rename(columns={"A_observed": "ok"}), columns={"observed": "ok"})
    assert named.speed_kph.notna().tolist() == [True, False, True, False]


MATRIX = {"start": TIMES[0], "interval": "15min", "quantity": "speed", "speed_unit": "km/h"}


@pytest.mark.parametrize(
    ("text", "stations"),
    [
        ("773869,767541\n60,70\n61,71\n", ["773869", "767541"]),
        ("west,east\n60,70\n61,71\n", ["west", "east"]),
        ("1,2\n60,70\n61,71\n", ["1", "2"]),
        (",701,702\n0,60,70\n1,61,71\n", ["701", "702"]),
        ("701.0,702.0,\n60,70,\n61,71,\n", ["701", "702"]),
        ("60,70\n61,71\n", ["0", "1"]),
        (",60,70\n55,61,71\n", ["1", "2"]),
    ],
)
def test_a_matrix_without_times(write, text, stations):
    readings = read_detectors(write(text), **MATRIX)
    table = readings.pivot(index="time", columns="station", values="speed_kph")
    assert table[stations].to_numpy().tolist() == [[60, 70], [61, 71]]
    assert table.index.tolist() == pd.to_datetime(TIMES).tolist()


def test_an_empty_row_of_a_matrix_is_a_gap(write):
    with pytest.warns(StochrouteWarning, match="empty rows"):
        readings = read_detectors(write("a,b\n60,70\n61,71\n,\n62,72\n"), **MATRIX)
    assert readings.time.dt.minute.unique().tolist() == [0, 15, 45]


def test_start_is_asked_for_and_checked(write):
    path = write("701,702\n60,70\n61,71\n")
    for options, remedy in (
        ({"start": None}, "--start and --interval"),
        ({"interval": None}, "--interval 5min"),
        ({"start": "soon"}, "Cannot read --start"),
    ):
        with pytest.raises(InputError, match=remedy):
            read_detectors(path, **MATRIX | options)
    with pytest.raises(InputError, match="times of its own"):
        read_detectors(pd.DataFrame({"time": TIMES, "A": 60}), **MATRIX)
