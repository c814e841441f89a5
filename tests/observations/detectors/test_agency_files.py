import csv
import datetime as dt

import numpy as np
import pandas as pd
import pytest

from stochroute import InputError, read_detectors
from stochroute.observations.detectors.stations.placement import place_stations

MILE = 1.609344


def test_a_pems_station_file_has_no_header_and_puts_the_month_first(write):
    lanes = ",10,3,.01,70,1" * 4
    path = write(f"""
        03/04/2026 00:00:00,400003,4,101,N,OR,,10,100,5,,{"," * 20}
        03/04/2026 00:00:00,400001,4,101,N,ML,.4,40,100,35,.0067,60{lanes}
        03/04/2026 00:00:00,400002,4,101,N,ML,.4,40,0,30,.0067,68{lanes}
        03/04/2026 00:05:00,400001,4,101,N,ML,.4,40,100,0,0,68{lanes}
    """)
    readings = read_detectors(path)
    assert readings.station.tolist() == ["400001", "400001", "400002", "400003"]
    assert str(readings.time[0]) == "2026-03-04 00:00:00"
    expected = [[420, 60 * MILE, 0.0067], [0, np.nan, 0], [np.nan] * 3, [60, np.nan, np.nan]]
    np.testing.assert_allclose(readings.iloc[:, 3:], expected)


COMMON = "400001,4,80,E,ML,.45"
DELAYS = ",1.5" * 6


@pytest.mark.parametrize(
    ("name", "row", "kind"),
    [
        ("a.txt", f"{COMMON},5760,100,24000{DELAYS}", "station_day"),
        ("d04_text_station_day_2026_03.txt", f"{COMMON},5760,100,24000{DELAYS},,", "station_day"),
        ("a.txt", "400001,9,.05,61,7,.04,65", "station_raw"),
        ("d04_text_station_aadt_2026.txt", f"{COMMON},1,2,3,4,5,6,7", "station_aadt"),
    ],
)
def test_other_pems_files_are_refused_by_name(write, name, row, kind):
    path = write(f"03/16/2026 00:00:00,{row}\n03/17/2026 00:00:00,{row}\n", name)
    with pytest.raises(InputError, match=f"PeMS {kind} file.*Station 5-Minute"):
        read_detectors(path)


@pytest.mark.parametrize(
    ("row", "hours", "flow_vph"),
    [
        (f"480,100,600,.05,60{DELAYS}{',150,.05,60' * 8}", [0], 600),
        (f"480,100,600,.05,60{DELAYS}{',150,.05,60' * 8}", [8, 9], 600),
        (f"40,100,50,.05,60{',10,9,.05,60,1' * 8}", [8, 9], 600),
    ],
)
def test_pems_columns_tell_hours_from_five_minutes(write, row, hours, flow_vph):
    path = write("".join(f"03/16/2026 0{hour}:00:00,{COMMON},{row}\n" for hour in hours))
    assert set(read_detectors(path).flow_vph) == {flow_vph}


def test_pems_web_exports_of_one_station_join(write):
    def export(name, header, value):
        return write(
            f"5 Minutes,{header},# Lane Points,% Observed\n03/14/2026 8:00,{value},2,100\n", name
        )

    readings = read_detectors(
        export("pems_400001_flow.csv", "Flow (Veh/5 Minutes)", 100),
        export("pems_400001_speed.csv", "Speed (mph)", 50),
        export("pems_400001_occ.csv", "Occupancy (%)", 0.5),
    )
    assert readings.station.tolist() == ["400001"]
    np.testing.assert_allclose(readings.iloc[0, 2:].tolist(), [300, 1200, 50 * MILE, 0.005])


def test_webtris_stamps_the_last_minute_that_reported(write):
    path = write("""
        MIDAS ID, Legacy MIDAS ID, Site Name
        ABC,30000001,Site 1; Northbound

        Local Date, Local Time, Total Carriageway Flow, Speed Value, Quality Index
        2026-03-14,00:14:00,10,110.5,15
        2026-03-14,00:28:00,20,100.0,14
        2026-03-14,00:44:59,,,0
    """)
    readings = read_detectors(path)
    assert set(readings.station) == {"30000001"}
    assert readings.time.dt.strftime("%M:%S").tolist() == ["00:00", "15:00", "30:00"]
    np.testing.assert_array_equal(readings.iloc[:2, 2:5], [[900, 40, 110.5], [900, 80, 100]])


def test_the_webtris_site_report_is_in_mph_and_day_first(write):
    path = write("""
        Site Name,Report Date,Time Period Ending,Time Interval,0 - 10 mph,Avg mph,Total Volume
        M25/1A,02/03/2026 00:00:00,08:14:00,32,,50,300
    """)
    (reading,) = read_detectors(path).itertuples()
    assert (reading.station, str(reading.time)) == ("M25/1A", "2026-03-02 08:00:00")
    assert (reading.flow_vph, reading.speed_kph) == pytest.approx((1200, 50 * MILE))


@pytest.mark.realdata
class TestNativeFiles:
    """Each file beside a reading of it that shares no code with the product."""

    @pytest.fixture
    def native(self, real_data):
        return real_data / "detectors" / "native"

    @pytest.mark.parametrize(
        ("name", "time", "style", "interval_s", "flow", "speed"),
        [
            ("pems_web_flow_only.csv", 0, "%d/%m/%Y %H:%M", 300, 1, None),
            ("pems_web_hourly_400203.tsv", 0, "%m/%d/%Y %H:%M", 3600, None, 1),
            ("pems_web_per_lane_10105110.csv", 1, "%Y-%m-%d %H:%M:%S", 300, 8, 9),
        ],
    )
    def test_pems_text(self, native, name, time, style, interval_s, flow, speed):
        lines = (native / name).read_text(encoding="utf-8-sig").splitlines()[1:]
        rows = [line.replace("\t", ",").split(",") for line in lines if line]
        readings = read_detectors(native / name, min_observed=0)
        assert readings.time.tolist() == [dt.datetime.strptime(r[time], style) for r in rows]
        assert set(readings.interval_s) == {interval_s}
        for values, column, factor in (
            (readings.flow_vph, flow, 12),
            (readings.speed_kph, speed, MILE),
        ):
            expected = [float(row[column]) * factor if column else np.nan for row in rows]
            np.testing.assert_allclose(values, expected)

    def test_lanes_add_up_to_pems_own_totals(self, native):
        path = native / "pems_web_per_lane_10105110.csv"
        lanes_only = pd.read_csv(path).drop(columns=["Flow (Veh/5 Minutes)", "Speed (mph)"])
        ours, theirs = read_detectors(lanes_only), read_detectors(path)
        np.testing.assert_allclose(ours.flow_vph, theirs.flow_vph)
        np.testing.assert_allclose(ours.speed_kph, theirs.speed_kph, atol=0.2)

    def test_pems_workbooks(self, native):
        files = [native / f"pems_1202278_{name}.xlsx" for name in ("flow", "speed", "occ")]
        readings = read_detectors(*files)
        assert set(readings.station) == {"1202278"}
        for column, (file, factor) in enumerate(zip(files, (12, MILE, 0.01), strict=True), 3):
            sheet = pd.read_excel(file)
            assert readings.time.tolist() == sheet.iloc[:, 0].dt.round("s").tolist()
            expected = sheet.iloc[:, 1].where(sheet["% Observed"] >= 75) * factor
            np.testing.assert_allclose(readings.iloc[:, column], expected)

    def test_webtris(self, native):
        lines = (native / "webtris_daily_report.csv").read_text().splitlines()[4:]
        rows = [line.split(",") for line in lines if line]
        readings = read_detectors(native / "webtris_daily_report.csv")
        last_minutes = [dt.datetime.fromisoformat(f"{row[0]} {row[1]}") for row in rows]
        assert (readings.time + pd.Timedelta("14min")).tolist() == last_minutes
        assert readings.flow_vph.tolist() == [4 * float(row[3]) for row in rows]
        assert readings.speed_kph.tolist() == [float(row[8] or "nan") for row in rows]

    @pytest.mark.filterwarnings("ignore:Left out")
    def test_pems_metadata(self, native):
        path = native / "d04_text_meta_2021_03_19.txt"
        rows = list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))
        mainline = {row["ID"]: row for row in rows if row["Type"] == "ML"}
        placed = place_stations(path)
        assert dict(zip(placed.table.station, placed.table.lanes, strict=True)) == {
            name: int(row["Lanes"]) for name, row in mainline.items()
        }
        network = placed.network
        for link, following in zip(network.turn_from, network.turn_to, strict=True):
            a, b = mainline[network.link_ids[link]], mainline[network.link_ids[following]]
            assert (a["Fwy"], a["Dir"]) == (b["Fwy"], b["Dir"])
            assert (float(b["Abs_PM"]) - float(a["Abs_PM"])) * (1 if a["Dir"] in "NE" else -1) >= 0

    @pytest.mark.filterwarnings("ignore:Left out")
    def test_pems_station_list(self, native):
        sheet = pd.read_excel(native / "pems_station_list.xlsx", dtype={"ID": str})
        road = sheet[(sheet.Fwy == "SR57-S") & (sheet.Type == "Mainline")]
        placed = place_stations(native / "pems_station_list.xlsx", only=road.ID)
        assert len(road) > 5
        assert list(placed.network.link_ids) == road.sort_values("Abs PM").ID.tolist()[::-1]
