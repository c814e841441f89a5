import json

import geopandas
import numpy as np
import openmatrix
import pandas as pd
import pytest
import shapely

import stochroute as sr
from stochroute import limits
from stochroute.planning.future import Outlook
from stochroute.planning.search.router import Leg, Query
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.trees import Trees, targets_of
from stochroute.routing.ends import locate_ends
from stochroute.seeds import derive_seed
from stochroute.traffic.state import TrafficState
from support.osm import TOWN, osm_text, way
from support.taxis import taxi_model, town


def places(count, seed=0):
    lon, lat = np.random.default_rng(seed).uniform((10.008, 49.996), (10.032, 50.005), (count, 2)).T
    return pd.DataFrame({"id": [f"p{n}" for n in range(count)], "lat": lat, "lon": lon})


def nodes(*numbers):
    return pd.DataFrame({"id": numbers, "point": [f"node:{n}" for n in numbers]})


def test_each_sample_against_a_search_and_a_drive_for_that_pair_alone():
    outlook = Outlook(sr.load_model("grid61"), TrafficState(time_s=0), seed=1)
    trees, router = Trees(outlook, 0, 20, ahead_s=1200), outlook.router
    ends = [locate_ends(outlook.model.network, "node:A3", f"node:{n}") for n in ("I7", "E4", "B3")]
    reached = trees.reach(ends[0][0], targets_of([last for _, last in ends]))
    futures, mean = trees.traffic
    seed = derive_seed(1, "report")
    junctions = outlook.junctions._replace(single=True, scatter=int(Scatter.INDEPENDENT), seed=seed)
    for (origins, destinations), times_s in zip(ends, reached.times_s, strict=True):
        route = router.fastest(mean, Query(origins, destinations, 0)).route
        leg = Leg(route, (0, dict(destinations)[route[-1]]), 0)
        assert times_s == pytest.approx(router.arrivals(futures, leg, junctions, apart=True), 1e-5)


@pytest.mark.parametrize("model", [TOWN, taxi_model], ids=["assumed", "calibrated"])
def test_cells_agree_with_plans(model):
    model, points = model() if callable(model) else sr.load_model(model), places(6)
    table = sr.matrix(model, points, depart="mon 08:00", samples=400, seed=1).table
    ends = {row.id: sr.Point(lat=row.lat, lon=row.lon) for row in points.itertuples()}
    for cell in table.itertuples():
        time = sr.plan(model, ends[cell.from_id], ends[cell.to_id], samples=400, seed=2).travel_time
        expected = [time.quantile(level) for level in (0.1, 0.5, 0.9)]
        assert [cell.p10_s, cell.p50_s, cell.p90_s] == pytest.approx(expected, rel=0.1, abs=1)


def test_a_service_road_serves_its_own_places_and_is_no_short_cut(tmp_path):
    corners = {1: (0, 0), 2: (1, 0), 3: (3, 0), 4: (4, 0), 5: (1, 6), 6: (3, 6), 7: (2, 0)}
    roads = way(1, [1, 2, 5, 6, 3, 4]), way(2, [2, 7, 3], highway="service")
    (tmp_path / "map.osm").write_text(osm_text(*roads, nodes=corners))
    metres = sr.matrix(tmp_path / "map.osm", nodes(1, 7, 4), seed=1).wide("length_m").to_numpy()
    assert metres == pytest.approx(np.array([[0, 200, 1600], [200, 0, 200], [1600, 200, 0]]), 0.01)


def test_bad_places_and_missing_routes_empty_their_own_rows_alone(tmp_path):
    (tmp_path / "map.osm").write_text(osm_text(way(1, [1, 2], oneway="yes")))
    points = pd.DataFrame({"id": ["a", "b", "far"], "point": ["node:1", "node:2", "50.5,8"]})
    result = sr.matrix(tmp_path / "map.osm", points, seed=1)
    errors = result.table.set_index(["from_id", "to_id"]).error
    assert (len(errors), errors["a", "b"]) == (9, "")
    assert errors["b", "a"].startswith("No legal route")
    assert errors["far", "a"].startswith("The origin 50.5,8.0 is about")
    assert errors["a", "far"].startswith("The destination 50.5,8.0 is about")
    assert (result.table.mean_s.isna() == (errors != "").to_numpy()).all()
    assert result.to_dict()["unreachable"] == (errors != "").sum()


def test_zones_in_any_projection_stand_at_their_centroids():
    points = places(3)
    shapes = geopandas.GeoSeries.from_xy(points.lon, points.lat, index=[7, 8, 9], crs=4326)
    zones = geopandas.GeoDataFrame(geometry=shapes.to_crs(32632).buffer(100))
    by_zone, by_point = (sr.matrix(town(), own, seed=1).wide() for own in (zones, points))
    assert by_zone.index.tolist() == [7, 8, 9]
    assert by_zone.to_numpy() == pytest.approx(by_point.to_numpy(), abs=0.2)


def test_the_same_seed_gives_the_same_table_on_any_workers():
    one, two = (sr.matrix(TOWN, places(150), places(4), seed=1, workers=n).table for n in (1, 2))
    assert one.equals(two)


def test_further_quantiles_get_their_own_columns(tmp_path):
    places, file = pd.DataFrame({"point": ["node:1", "node:7"]}), tmp_path / "times.csv"
    sr.matrix(TOWN, places, quantiles=[0.9, 0.975], output=file, seed=1)
    table = pd.read_csv(file)
    assert list(table)[-3:] == ["p90_s", "p97.5_s", "error"]
    assert table["p97.5_s"][1] > table.p90_s[1]
    with pytest.raises(sr.InputError, match="between 0 and 1"):
        sr.matrix(TOWN, places, quantiles=[95])


def test_too_many_pairs_are_refused_before_the_map_is_read(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PAIRS", 8)
    with pytest.raises(sr.InputError, match="9 pairs is over the limit of 8"):
        sr.matrix("missing.osm", places(3))


@pytest.mark.parametrize("ending", [".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx", ".json"])
def test_tables_are_written_whole_and_in_order(ending, tmp_path):
    result = sr.matrix(town(), places(70), places(2), output=tmp_path / f"m{ending}", seed=1)
    read = {".parquet": pd.read_parquet, ".xlsx": pd.read_excel, ".json": pd.read_json}
    read |= {".tsv": pd.read_table}
    written = read.get(ending, pd.read_csv)(tmp_path / f"m{ending}")
    assert list(written)[:7] == [
        "from_id",
        "to_id",
        "length_m",
        "mean_s",
        "p10_s",
        "p50_s",
        "p90_s",
    ]
    assert written.from_id.tolist() == result.table.from_id.tolist()
    assert written.p90_s.tolist() == pytest.approx(result.table.p90_s.tolist())


def test_omx_opens_in_its_own_library(tmp_path):
    result = sr.matrix(town(), nodes(1, 4, 7), nodes(7, 1), seed=1)
    result.save(tmp_path / "m.omx")
    with openmatrix.open_file(tmp_path / "m.omx") as file:
        assert set(file.list_matrices()) == {"length_m", "mean_s", "p10_s", "p50_s", "p90_s"}
        assert file.mapping("from_id") == {1: 0, 4: 1, 7: 2}
        assert np.array_equal(file["p50_s"][:], result.wide())


def test_the_commands(cli, tmp_path):
    places(3).to_csv(tmp_path / "p.csv", index=False)
    counts = json.loads(cli("matrix", TOWN, "--origins", "p.csv", "-o", "m.csv", "--json").stdout)
    assert (counts["origins"], counts["destinations"], counts["unreachable"]) == (3, 3, 0)
    cli("isochrones", TOWN, "--from", "node:4", "--within", "2min,3min", "-o", "i.geojson")
    areas = geopandas.read_file(tmp_path / "i.geojson")
    assert areas.within_s.tolist() == [120, 120, 180, 180]
    assert areas.confidence.tolist() == [0.5, 0.9] * 2


@pytest.fixture(scope="module")
def areas():
    result = sr.isochrones(town(), "node:4", ["2min", "4min"], seed=1)
    return result.to_gdf().set_index(["within_s", "confidence"]).geometry


def test_isochrones_are_valid_and_nested(areas):
    assert areas.is_valid.all()
    for inner, outer in [
        ((120, 0.9), (120, 0.5)),
        ((120, 0.9), (240, 0.9)),
        ((120, 0.5), (240, 0.5)),
    ]:
        assert 0 < areas[inner].area < areas[outer].area
        assert areas[inner].difference(areas[outer]).area < 1e-6 * areas[inner].area


def test_points_inside_are_reached_in_time_and_streets_outside_are_not(areas):
    model, area = sr.load_model(town()), areas[120, 0.9]

    def late(points):
        plans = (sr.plan(model, "node:4", p, samples=200, alternatives=0, seed=2) for p in points)
        return np.mean([plan.travel_time.quantile(0.9) > 120 for plan in plans])

    with pytest.warns(sr.StochrouteWarning, match="from the nearest road"):
        assert late(geopandas.GeoSeries([area]).sample_points(60, rng=0).explode()) <= 0.1
    middles = shapely.line_interpolate_point(town().to_gdf().geometry.array, 0.4, normalized=True)
    assert late(middles[~shapely.contains(area, middles)]) >= 0.9


@pytest.mark.parametrize("name", ["i.png", "i.html", "i.gpkg"])
def test_isochrones_are_drawn_and_saved_even_when_one_is_empty(name, tmp_path):
    sr.isochrones(town(), "node:4", "1s,3min", seed=1).save(tmp_path / name)
    assert (tmp_path / name).stat().st_size > 10_000


@pytest.mark.parametrize("options", [{"within": []}, {"within": "9h"}, {"confidence": 90}])
def test_bad_limits_are_refused(options):
    with pytest.raises(sr.InputError, match="Give 1 to"):
        sr.isochrones(town(), "node:4", **{"within": "5min"} | options)
