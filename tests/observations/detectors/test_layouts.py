import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from stochroute import InputError, StochrouteWarning, read_detectors
from stochroute.io.tables import TABLE_FORMATS, write_table

TIMES = ["2026-03-14 08:00", "2026-03-14 08:05"]
TIDY = pd.DataFrame(
    {
        "station": ["007", "007", "B", "B"],
        "time": pd.to_datetime(TIMES * 2).as_unit("ns"),
        "interval_s": 300.0,
        "flow_vph": [1200.0, 1440, 600, 720],
        "speed_kph": [90.0, 72, 108, 36],
        "occupancy": [0.1, 0.15, 0.04, 0.2],
    }
)


def one(header, *values, **options):
    return read_detectors(pd.DataFrame({"time": TIMES, "lanes": 3, header: values}), **options)


def test_a_long_table_unsorted_repeated_and_with_a_footer(write):
    path = write("""
        Detector ID;Date;Time;Count;Avg Speed (m/s);Occupancy (%);Speed limit
        B;14.03.2026;08:05;60;10;20,0;50
        007;14.03.2026;08:00;100;25;10,0;50
        007;14.03.2026;08:05;120;20;15,0;50
        B;14.03.2026;08:00;50;30;4,0;50
        B;14.03.2026;08:00;50;30;4,0;50
        Total;;;380;;;
        Source: the city
    """)
    readings = read_detectors(path)
    assert_frame_equal(readings, TIDY)
    assert readings.attrs["masked"] == {"repeated": 1}
    assert readings.attrs["files"][0]["unused"] == ["Speed limit"]


def test_wide_tables_with_one_quantity_in_each(write):
    def wide(name, first, second):
        return write(f",007,B\n{TIMES[0]},{first}\n{TIMES[1]},{second}\n", name)

    files = [
        wide("flow_vph.csv", "1200,600", "1440,720"),
        wide("speed_kph.csv", "90,108", "72,36"),
        wide("occupancy.csv", "0.1,0.04", "0.15,0.2"),
    ]
    assert_frame_equal(read_detectors(*files), TIDY)
    with pytest.raises(InputError, match="--quantity"):
        read_detectors(wide("march.csv", "90,108", "72,36"))


def test_wide_frames():
    wide = TIDY.drop(columns="interval_s").pivot(index="time", columns="station")
    assert_frame_equal(read_detectors(wide), TIDY)
    assert_frame_equal(read_detectors(wide.swaplevel(axis=1)), TIDY)
    speeds = read_detectors(wide.speed_kph, quantity="speed", speed_unit="km/h")
    assert_frame_equal(speeds, TIDY.assign(flow_vph=np.nan, occupancy=np.nan))


def test_a_column_for_each_time(write):
    path = write("site,date,08:00,08:05\n007,2026-03-14,100,120\nB,2026-03-14,50,60\n")
    with pytest.raises(InputError, match="--quantity"):
        read_detectors(path)
    readings = read_detectors(path, quantity="flow", flow_unit="veh/interval")
    assert_frame_equal(readings, TIDY.assign(speed_kph=np.nan, occupancy=np.nan))


def test_percentages_that_pass_for_fractions_are_pointed_out():
    night = pd.DataFrame({"time": TIMES, "speed_kph": 110, "occupancy": [0.6, 0.9]})
    with pytest.warns(StochrouteWarning, match="--occupancy-unit"):
        read_detectors(night)


def test_lanes_in_rows_and_in_columns(write):
    rows = write("""
        station,lane,time,flow_vph,speed_kph,occupancy_pct
        A,1,2026-03-14 08:00,900,100,6
        A,2,2026-03-14 08:00,300,60,2
        A,1,2026-03-14 08:05,600,90,4
        A,2,2026-03-14 08:05,0,0,0
        A,1,2026-03-14 08:10,600,80,4
    """)
    readings = read_detectors(rows)
    expected = [[1200, 90, 0.04], [600, 90, 0.02], [np.nan, 80, 0.04]]
    np.testing.assert_allclose(readings.iloc[:, 3:], expected)
    assert readings.attrs["masked"] == {"lane_missing": 1}
    wide = pd.read_csv(rows).pivot(index=["station", "time"], columns="lane")
    wide.columns = [f"{name}_lane{lane}" for name, lane in wide.columns]
    assert_frame_equal(read_detectors(wide), readings)


def test_a_total_among_the_lanes_is_not_counted_twice():
    rows = pd.DataFrame({"time": TIMES[0], "lane": ["1", "2", "All"], "flow_vph": [5, 7, 12]})
    assert read_detectors(rows).flow_vph.tolist() == [12]


def test_an_id_that_serves_both_directions():
    rows = pd.DataFrame({"site": "A", "dir": ["N", "S"], "time": TIMES[0], "flow_vph": [5, 7]})
    assert read_detectors(rows).station.tolist() == ["A_N", "A_S"]


@pytest.mark.parametrize(
    ("header", "name", "expected"),
    [
        ("Flow (veh/h)", "flow_vph", 50),
        ("count", "flow_vph", 600),
        ("Flow (Veh/5 Minutes)", "flow_vph", 600),
        ("volume veh/min", "flow_vph", 3000),
        ("flow_vphpl", "flow_vph", 150),
        ("Flow [veh/5min/lane]", "flow_vph", 1800),
        ("Speed (km/h)", "speed_kph", 50),
        ("speed_mph", "speed_kph", 80.4672),
        ("meanSpeed m/s", "speed_kph", 180),
        ("Occ %", "occupancy", 0.5),
        ("occupancy", "occupancy", 0.5),
    ],
)
def test_units_come_from_headers(header, name, expected):
    assert one(header, 50, 50)[name].tolist() == pytest.approx([expected] * 2)


@pytest.mark.parametrize(("quantity", "unit"), [("flow", "veh/h"), ("speed", "km/h")])
def test_a_unit_is_never_guessed(quantity, unit):
    with pytest.raises(InputError, match=f"--{quantity}-unit"):
        one(quantity, 50, 60)
    assert one(quantity, 50, 60, **{f"{quantity}_unit": unit}).iloc[0, 3:].max() == 50


def test_occupancy_that_fits_neither_unit_is_refused():
    rows = pd.DataFrame({"station": list("abcd"), "time": TIMES[0], "occ": [0.6, 0.8, 0.9, 1.4]})
    with pytest.raises(InputError, match="--occupancy-unit"):
        read_detectors(rows)


def test_flow_per_lane_takes_lanes_from_the_stations():
    rows = pd.DataFrame({"station": "A", "time": TIMES, "flow_vphpl": 500})
    with pytest.raises(InputError, match="lanes of station 'A'"):
        read_detectors(rows)
    stations = pd.DataFrame({"station": ["A"], "lanes": [4]})
    assert read_detectors(rows, stations=stations).flow_vph.tolist() == [2000, 2000]
    assert read_detectors(rows, stations.assign(abs_pm=1)).flow_vph.tolist() == [2000, 2000]


def test_columns_can_be_named(write):
    path = write("Zählstelle;Zeit;V (km/h)\n7;2026-03-14 08:00;88\n")
    with pytest.raises(InputError, match="--column time=NAME"):
        read_detectors(path)
    columns = {"station": "zahlstelle", "time": "Zeit", "speed": "V (km/h)"}
    assert read_detectors(path, columns=columns).iloc[0, [0, 4]].tolist() == ["7", 88]


def test_stamps_move_to_the_start_of_their_interval():
    assert str(one("count", 1, 2, stamp="end").time[0]) == "2026-03-14 07:55:00"
    ending = pd.DataFrame({"interval_end": TIMES, "count": 1})
    assert str(read_detectors(ending).time[0]) == "2026-03-14 07:55:00"


def test_each_station_keeps_its_own_interval():
    def station(name, step):
        times = pd.date_range(TIMES[0], periods=8, freq=step).delete(3)
        return pd.DataFrame({"station": name, "time": times, "count": range(10, 17)})

    readings = read_detectors(pd.concat([station("A", "1min"), station("B", "15min")]))
    assert readings.groupby("station").flow_vph.first().tolist() == [600, 40]


def test_the_latest_readings_alone():
    latest = pd.DataFrame({"station": ["A", "B"], "time": TIMES[0], "count": [10, 20]})
    with pytest.raises(InputError, match="--interval"):
        read_detectors(latest)
    assert read_detectors(latest, interval="1min").flow_vph.tolist() == [600, 1200]
    stated = read_detectors(latest.rename(columns={"count": "flow_veh_15min"}))
    assert stated[["interval_s", "flow_vph"]].to_numpy().tolist() == [[900, 40], [900, 80]]


def test_a_row_that_is_still_being_written_is_left_out(write):
    path = write(f"time,speed_kph,flow_vph\n{TIMES[0]},95,600\n{TIMES[1]},9")
    with pytest.warns(StochrouteWarning, match="middle of a row"):
        assert read_detectors(path).speed_kph.tolist() == [95]


def test_when_clocks_go_back_the_first_pass_is_kept():
    times = pd.date_range("2026-10-24 23:00Z", periods=8, freq="30min")
    rows = pd.DataFrame({"time": times, "count": range(1, 9)})
    local = rows.assign(time=times.tz_convert("Europe/Berlin"))
    readings = read_detectors(local)
    assert readings.flow_vph.tolist() == [2, 4, 6, 8, 14, 16]
    assert str(readings.time[0]) == "2026-10-25 01:00:00"
    assert readings.attrs["masked"] == {"clock_change": 2}
    assert_frame_equal(read_detectors(local.astype(str)[::-1]), readings)
    assert_frame_equal(read_detectors(rows, timezone="Europe/Berlin"), readings)
    with pytest.warns(StochrouteWarning, match="--timezone"):
        read_detectors(rows)
    with pytest.warns(StochrouteWarning, match="clocks go back"):
        unzoned = read_detectors(local.assign(time=local.time.dt.tz_localize(None)))
    assert unzoned.flow_vph.isna().tolist() == [False, False, True, True, False, False]


def test_rows_that_an_unknown_column_tells_apart_are_refused():
    rows = pd.DataFrame({"Ort": list("AABB"), "time": TIMES * 2, "count": [1, 2, 3, 4]})
    with pytest.raises(InputError, match="--column station=NAME"):
        read_detectors(rows)


@pytest.mark.parametrize("ending", TABLE_FORMATS)
def test_the_output_reads_back(tmp_path, ending):
    write_table(TIDY, tmp_path / f"tidy{ending}")
    assert_frame_equal(read_detectors(tmp_path / f"tidy{ending}"), TIDY, check_exact=True)


def test_a_frame_is_not_converted_twice():
    options = {"speed_unit": "mph", "stamp": "end", "columns": {"speed": "V"}}
    once = one("V", 50, 60, **options)
    twice = read_detectors(once, **options)
    assert_frame_equal(twice, once)
    assert twice.attrs == once.attrs


@pytest.mark.parametrize(
    "options",
    [
        {"speed_unit": "knots"},
        {"interval": 0},
        {"stamp": "middle"},
        {"timezone": "Mars/Olympus"},
        {"min_observed": float("nan")},
        {"columns": {"colour": "x"}},
        {"stuck_after": -1},
    ],
)
def test_options_are_checked(options):
    with pytest.raises(InputError):
        read_detectors(TIDY, **options)


@pytest.mark.parametrize(("values", "unit"), [([5, 9], "percent"), ([0.05, 0.09], "a fraction")])
def test_an_inferred_occupancy_unit_is_never_silent(tmp_path, values, unit):
    rows = pd.DataFrame({"station": "A", "time": TIMES, "occupancy": values})
    with pytest.warns(StochrouteWarning, match=f"read as {unit}.*--occupancy-unit"):
        read_detectors(rows).to_csv(tmp_path / "tidy.csv", index=False)
    with warnings.catch_warnings(action="error"):
        read_detectors(rows, occupancy_unit=unit.split()[-1])
        assert read_detectors(tmp_path / "tidy.csv").occupancy.tolist() == [0.05, 0.09]


def test_when_clocks_go_forward_the_missing_hour_is_no_interval():
    ends = pd.date_range("2026-03-29 00:00Z", periods=5, freq="30min").tz_convert("Europe/Berlin")
    rows = pd.DataFrame({"time": ends, "count": 10})
    readings = read_detectors(rows, stamp="end", timezone="Europe/Berlin")
    starts = readings.time.dt.strftime("%H:%M").tolist()
    assert starts == ["00:30", "01:00", "01:30", "03:00", "03:30"]
    unzoned = read_detectors(rows.assign(time=ends.tz_localize(None)))
    assert set(readings.flow_vph) == set(unzoned.flow_vph) == {20}
