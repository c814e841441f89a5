"""What a page must say to someone who never saw the terminal."""

import html

import numpy as np
import pandas as pd

import stochroute as sr
from stochroute.report.forecasts import _field_charts
from stochroute.report.trips import matches_report
from support.osm import TOWN
from support.results import NETWORKS


def test_every_printed_warning_is_on_the_page_as_text(cli, tmp_path):
    ends = "--from", "50.003,10.001", "--to", "node:7"
    done = cli("route", TOWN, *ends, "--closed", "High Street@03:00-04:00", "-o", "trip.html")
    warned = [line for line in done.stderr.splitlines() if line.startswith("Warning: ")]
    page = (tmp_path / "trip.html").read_text("utf-8")
    assert len(warned) == 2
    assert all(f'<p class="warning">{html.escape(line)}</p>' in page for line in warned)


def test_a_heat_map_leaves_times_without_readings_empty():
    model = sr.load_model(NETWORKS.parent / "tests" / "model_files" / "v1-detectors.model")
    times = pd.to_datetime(["2026-03-04 08:00", "2026-03-04 08:05", "2026-03-04 09:00"])
    station, link = (model.tables["stations"][key][0] for key in ("names", "link"))
    rows = pd.DataFrame({"station": station, "time": times, "speed_kph": [90, 80, 70]})
    (chart,) = _field_charts("Speeds", model, rows, "speed_kph")
    (field,) = chart.marks
    np.testing.assert_array_equal(field.speed_kph[link], [90, 80, np.nan, 70])
    assert (np.diff(field.x) / np.timedelta64(1, "m")).tolist() == [5, 5, 50, 5]
    assert chart.note == "Grey: no reading."


def test_the_page_of_a_match_marks_breaks_and_dropped_points():
    lon, lat = np.linspace(10.002, 10.038, 37), np.full(37, 50.0)
    lat[5] = 50.05  # a jump
    lat[12:22] += 0.002  # a drive through a field
    times = pd.date_range("2026-03-04 08:00", periods=37, freq="15s")
    matches = sr.match(TOWN, pd.DataFrame({"id": "car", "time": times, "lat": lat, "lon": lon}))
    counts, (chart,) = matches.to_dict(), matches_report(matches).charts
    drawn = {mark.label: len(mark.x) for mark in chart.marks if hasattr(mark, "x")}
    assert drawn["Dropped as a stray"] == counts["dropped"]["jumps"] == 1
    assert drawn["Break"] == 2 * counts["breaks"] > 0
    assert drawn["Off the map"] == counts["dropped"]["off_the_map"] > 0
    assert drawn["Matched point"] == 36 - drawn["Off the map"]
