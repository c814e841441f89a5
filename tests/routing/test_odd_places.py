"""Zones, lists of points, dead ends, days of closure and the far side of the world."""

import re
import resource
import subprocess
import sys
import threading

import geopandas
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import shapely

import stochroute as sr
from stochroute import limits
from stochroute.parallel.tasks import run_tasks
from support.osm import TOWN, at, lon_lat, osm_text, way

# A street from 1 to 3, with a dead end from 2 to 4, and a motorway 300 m to the south.
NODES = {1: (0, 0), 2: (10, 0), 3: (20, 0), 4: (10, 9), 5: (0, -3), 6: (20, -3)}
WAYS = way(1, [1, 2, 3]), way(2, [2, 4]), way(3, [1, 5, 6, 3], highway="motorway")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    (path := tmp_path_factory.mktemp("map") / "m.osm").write_text(osm_text(*WAYS, nodes=NODES))
    return sr.load_model(path)


def outline(*corners):
    return shapely.Polygon([lon_lat(*corner) for corner in corners])


def box(west, south, east, north):
    return outline((west, south), (east, south), (east, north), (west, north))


@pytest.mark.parametrize(
    "zone",
    [box(4, -7, 6, 1), box(4, -50, 6, 1), outline((4, -1), (6, -1), (4, 4), (6, 4))],
    ids=["by the motorway", "mostly water", "crossing itself"],
)
def test_a_zone_stands_on_a_street_inside_it(model, zone):
    assert sr.matrix(model, [zone], ["node:2"], seed=1).table.length_m[0] == pytest.approx(
        500, abs=2
    )


def test_a_list_of_points(model):
    table = sr.matrix(model, ["node:1", at(20, 0)], [2, str(at(10, 9))], seed=1).table
    assert table.to_id.tolist() == [0, 1, 0, 1]
    assert table.length_m.tolist() == pytest.approx([1000, 1900, 1000, 1900], abs=3)
    with pytest.raises(sr.InputError, match="which number is the latitude"):
        sr.matrix(model, [(50.0, 8.0)])


@pytest.mark.parametrize("numbered", [False, True])
def test_zones_keep_their_ids(model, tmp_path, numbered):
    columns = {"OBJECTID": [1, 2], "TractCode": [20, 10]}
    zones = geopandas.GeoDataFrame(columns, geometry=[box(1, -1, 3, 1), box(17, -1, 19, 1)])
    (path := tmp_path / "z.geojson").write_text(zones.to_json(drop_id=not numbered))
    assert sr.matrix(model, path, seed=1).table.from_id.tolist() == [20, 20, 10, 10]
    path.write_text(zones[["geometry"]].assign(bezirk=["b", "a"]).to_json(drop_id=True))
    with pytest.warns(sr.StochrouteWarning, match=r"numbered from 1. If 'bezirk'"):
        sr.matrix(model, path, seed=1)


def test_a_via_point_in_a_dead_end_is_pointed_out(model, recwarn):
    assert sr.plan(model, "node:1", "node:3", via="node:4").length_m == pytest.approx(3800, abs=5)
    assert not recwarn
    with pytest.warns(sr.StochrouteWarning, match=r"Via point 1 is in a dead end.* 70. m"):
        sr.plan(model, "node:1", "node:3", via=at(10, 2))


@pytest.mark.filterwarnings("ignore:This model holds no trips")
@pytest.mark.parametrize(
    ("span", "closed_on"),
    [
        ("mon-fri", "mon fri"),
        ("Sat,Mon", "mon sat"),
        ("fri-mon 08:00-09:00", "mon fri sat"),
        ("weekends 10:00-12:00", ""),
    ],
)
def test_a_closure_on_some_days(span, closed_on):
    plans = {
        day: sr.plan(
            TOWN,
            "node:1",
            "node:7",
            depart=f"{day} 08:30",
            closed=f"way:110@{span}",
            planner="max-speed",
            samples=2,
        )
        for day in ("mon", "fri", "sat")
    }
    assert [
        day for day, plan in plans.items() if 110 not in plan.to_dict()["osm_way_ids"]
    ] == closed_on.split()


def test_a_span_is_no_departure(model):
    with pytest.raises(sr.InputError, match="is a span"):
        sr.plan(model, "node:1", "node:3", depart="07:30-08:30")
    assert sr.plan(model, "node:1", "node:3", depart="2026-01-05T07:30-08:30").depart == "17:00:00"


def test_the_antimeridian_is_a_place_like_any_other(tmp_path):
    def answers(shift):
        def moved(lon):
            return (lon + shift + 180) % 360 - 180

        text = osm_text(*WAYS, nodes=NODES)
        text = re.sub(r'lon="([\d.]+)"', lambda m: f'lon="{moved(float(m[1])):.7f}"', text)
        (tmp_path / "m.osm").write_text(text)
        ends = (sr.Point(lat=50.0001, lon=moved(lon_lat(east, 0)[0])) for east in (4, 18))
        plan = sr.plan(tmp_path / "m.osm", *ends, seed=1)
        areas = sr.isochrones(tmp_path / "m.osm", "node:2", "3min", seed=1).to_gdf()
        assert abs(areas.total_bounds).max() <= 180
        start = moved(plan.geometry["coordinates"][0][0] - 2 * shift)
        return plan.length_m, areas.area_km2[0], areas.geometry[0].area, start

    assert answers(171.993) == pytest.approx(answers(0), rel=0.1)


def test_a_parquet_file_of_too_many_rows_is_refused_unread(model, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_ROWS", 999)
    pyarrow.parquet.write_table(pa.table({"point": ["node:1"] * 1000}), tmp_path / "p.parquet")
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "read", None)
    with pytest.raises(sr.InputError, match=r"1,000 rows in .* is over the limit"):
        sr.matrix(model, tmp_path / "p.parquet")


def test_a_full_disk_under_an_open_matrix_is_a_message(tmp_path):
    pd.DataFrame({"point": ["node:1", "node:7"]}).to_csv(tmp_path / "p.csv", index=False)
    done = subprocess.run(
        [sys.executable, "-m", "stochroute", "matrix", TOWN, "--origins", "p.csv", "-o", "m.omx"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, [file.name for file in tmp_path.iterdir()]) == (2, ["p.csv"])
    assert "Cannot write m.omx" in done.stderr


def test_a_task_leaves_stdout_to_the_other_threads(capsys):
    def task(_shared, _task):
        other = threading.Thread(target=print, args=("mine",))
        other.start()
        other.join()

    list(run_tasks(task, [1], shared=None, workers=1))
    assert capsys.readouterr().out == "mine\n"
