import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.report import maps
from stochroute.report.maps import Atlas
from stochroute.report.route import route_report
from stochroute.report.validation import headline_pair, validation_report
from support import results


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")]
)
def test_each_format_is_written_with_no_trace_in_matplotlib(tmp_path, ending, start):
    settings, had_pyplot = matplotlib.rcParams.copy(), "matplotlib.pyplot" in sys.modules
    results.town_plan().plot(tmp_path / f"route.{ending}")  # its names are broken mathtext
    assert [file.read_bytes()[: len(start)] for file in tmp_path.iterdir()] == [start]
    assert dict.items(matplotlib.rcParams) == dict.items(settings)
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


@pytest.mark.parametrize(
    "make",
    [
        results.corridor_model,
        results.corridor_forecast,
        results.corridor_scores,
        results.trip_scores,
        results.validation,
        lambda: results.validation(times_s=[80], baseline=None),
        lambda: sr.forecast(results.corridor_model(), results.CORRIDOR / "now.csv", horizon="5min"),
        lambda: sr.plan("grid61", "node:A3", "node:A3", samples=1, seed=1),
    ],
)
def test_a_notebook_can_show_every_result(make):
    assert 'src="data:image/png;base64,iVBOR' in make()._repr_html_()


def test_a_notebook_can_show_a_figure():
    figure = sr.load_network("grid61").plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None  # or pyplot would show it a second time


def test_results_without_a_picture_show_as_tables_with_names_escaped():
    trips = pd.DataFrame({"id": ["<b>"], "from": "node:A3", "to": "node:I7"})
    places = pd.DataFrame({"id": ["<b>"], "point": "node:A3"})
    for result, cell in [
        (sr.plan_batch("grid61", trips, seed=1), "&lt;b&gt;"),
        (sr.matrix("grid61", places, seed=1), "&lt;b&gt;"),
        (sr.speeds("grid61", "08:00", seed=1), "speed_kph"),
    ]:
        shown = result._repr_html_()
        assert all(part in shown for part in ("<table", cell, "assumed traffic"))
        assert "<b>" not in shown


def test_an_unknown_format_is_refused(tmp_path):
    with pytest.raises(sr.InputError, match=r"\.html"):
        results.trip_scores().plot(tmp_path / "scores.gif")


def test_the_map_keeps_distances():
    plan = results.town_plan()
    line = Atlas(plan._model.network).place(plan.geometry["coordinates"])
    assert 1000 * np.hypot(*np.diff(line, axis=0).T).sum() == pytest.approx(plan.length_m, rel=0.01)


@pytest.mark.parametrize(
    ("speeds", "classes", "mildest"),
    [([9, 4, 3, 1, np.nan], [[1], [2], [3]], "50%"), ([10, 10, 10, 8.5, 6], [[3], [4], []], "90%")],
)
def test_links_are_classed_by_their_share_of_the_free_speed(speeds, classes, mildest):
    atlas = Atlas(results.validation()._network)
    (marks,) = atlas.congestion(np.array([speeds]))
    assert [np.flatnonzero(roads.chosen).tolist() for roads in marks] == classes
    assert mildest in marks[0].label
    assert atlas.credit == ""


def test_a_large_map_keeps_the_streets_near_its_focus(monkeypatch):
    monkeypatch.setattr(maps, "_DRAWN_WHOLE_LINKS", 10)
    monkeypatch.setattr(maps, "_MOST_STREETS", 12)
    network = results.town_plan()._model.network
    atlas = Atlas(network, focus=np.array([10.0, 50.0]))
    assert len(atlas.shapes.start) - 1 <= 12
    assert "left out" in atlas.credit
    at_the_gate = network.link_from == network.node_ids.index("1")
    (line,) = np.flatnonzero(atlas.roads(at_the_gate, "red", width=1).chosen)
    xy, start = atlas.shapes
    assert np.hypot(*(xy[start[line] : start[line + 1]] - atlas.place([10.0, 50.0])).T).min() < 1e-6


def test_only_assumed_traffic_is_called_so():
    plan = results.town_plan()
    fitted = replace(plan, _model=replace(plan._model, calibrated=True))
    assert "Assumed" in route_report(plan).summary
    assert "Assumed" not in route_report(fitted).summary


def test_the_trip_scores_name_the_best_baseline():
    assert "4.0 s on average, against 7.0 s" in results.trip_scores().plot().texts[0].get_text()


@pytest.mark.parametrize(
    ("times_s", "title", "includes_zero"),
    [
        ((80, 82, 81), "mine took 19.0% less time than sumo-device", False),
        ((120, 122, 121), "mine took 21.0% more time than sumo-device", False),
        ((60, 110, 80), "These runs show no clear difference", True),
        ((60,), "One run cannot tell", False),
    ],
)
def test_a_headline_claims_no_more_than_its_interval(times_s, title, includes_zero):
    report = validation_report(results.validation(times_s))
    assert report.title.startswith(title)
    assert ("includes zero" in report.summary) == includes_zero


def test_the_headline_is_against_the_quicker_of_sumos_routers():
    made = results.validation()
    tuned = made.trips.query("planner == 'sumo-device'").assign(planner="sumo-device-tuned")
    for time_s, quicker in ((90, "sumo-device-tuned"), (110, "sumo-device")):
        trips = pd.concat([made.trips, tuned.assign(time_s=time_s)])
        assert headline_pair(replace(made, trips=trips)) == ("mine", quicker)


def test_the_replay_marks_a_reroute_once_it_has_happened():
    frames = validation_report(results.validation()).charts[0].frames
    first, last = (
        next(mark for mark in frames[i].marks if mark.label == "Reroute") for i in (0, -1)
    )
    assert [np.isfinite(dots.x).sum() for dots in (first, last)] == [0, 1]


@pytest.mark.realdata
def test_a_page_of_porto_stays_small(real_data, tmp_path):
    porto = real_data / "maps" / "porto_portugal.osm.pbf"
    sr.plan(porto, "41.1500,-8.6700", "41.1620,-8.5840", seed=1).plot(tmp_path / "porto.html")
    assert (tmp_path / "porto.html").stat().st_size < 7e6
