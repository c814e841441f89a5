"""Road lines from a GIS."""

import json
import shutil

import geopandas
import osmnx as ox
import pytest
from shapely import LineString, MultiLineString, Point

import stochroute as sr
from support.osm import TOWN, at, lon_lat

pytestmark = pytest.mark.filterwarnings("error::stochroute.StochrouteWarning")

WEST, EAST, NORTH = [(0, 0), (3, 0)], [(3, 0), (6, 0)], [(3, 0), (3, 3)]


def roads(*lines, **columns):
    shapes = [LineString([lon_lat(*xy) for xy in line]) for line in lines or (WEST, EAST, NORTH)]
    return geopandas.GeoDataFrame(columns, geometry=shapes, crs=4326)


def metres(source, origin, destination):
    try:
        return round(sr.plan(source, at(*origin), at(*destination), samples=2).length_m, -1)
    except sr.NoRouteError:
        return None


@pytest.mark.parametrize("crs", [4326, 25832, 3857, 2263])
@pytest.mark.parametrize("form", ["frame", "shp", "zip", "gpkg", "geojson", "fgb", "parquet"])
def test_every_form_in_any_crs(tmp_path, form, crs):
    source = roads(name=["West", "Öst", "North"], oneway=["no", None, "yes"]).to_crs(crs)
    path = tmp_path / f"roads.{form}"
    if form == "zip":
        source.to_file(tmp_path / "parts")
        shutil.make_archive(tmp_path / "roads", "zip", tmp_path, "parts")
    elif form != "frame":
        source.to_parquet(path) if form == "parquet" else source.to_file(path)
    network = sr.load_network(source if form == "frame" else path)
    assert (network.n_links, set(network.street_names)) == (5, {"West", "Öst", "North"})
    assert (metres(network, (6, 0), (3, 3)), metres(network, (3, 3), (0, 0))) == (600, None)
    assert not len(network.way_ids)


@pytest.mark.parametrize(
    ("column", "values", "out", "back"),
    [
        ("ONE_WAY", ["B", "B", "F"], 300, None),
        ("oneway", ["B", "B", "T"], None, 300),
        ("Oneway", [None, None, "TF"], None, 300),
        ("oneway", [False, False, True], 300, None),
        ("oneway", [0, 0, -1], None, 300),
        ("oneway", ["N", "N", "Y"], 300, None),
        ("DIRECTION", ["both", "both", "forward"], 300, None),
        ("direction", ["W", "E", "N"], 300, 300),
        ("other_tags", [None, None, '"lit"=>"no","oneway"=>"yes"'], 300, None),
    ],
)
def test_one_way_codes(column, values, out, back):
    network = sr.load_network(roads(**{column: values}))
    assert (metres(network, (3, 0), (3, 3)), metres(network, (3, 3), (3, 0))) == (out, back)


def test_codes_that_cannot_be_trusted_are_named():
    with pytest.raises(sr.InputError, match="true and false, or to and from"):
        sr.load_network(roads(oneway=["F", "F", "T"]))
    with pytest.warns(sr.StochrouteWarning, match="'nb'.*two-way"):
        sr.load_network(roads(oneway=["", "", "NB"]))
    with pytest.warns(sr.StochrouteWarning, match="read as mph"):
        assert sr.load_network(roads(SPEED=[25] * 3)).free_speed_mps[0] == pytest.approx(11.176)


def test_classes_speeds_lanes_and_ids():
    classes = ["Principal Arterial", "Alley", "Bike Path"]
    frame = roads(
        FUNC_CLASS=classes, speed_mph=[50, 0, 5], NUM_LANES=[4, 1, 1], osm_id=["7", "8", "9"]
    )
    links = sr.load_network(frame).to_gdf().iloc[::2]
    assert links.road_class.tolist() == ["primary", "local"]
    assert links.access_only.tolist() == [False, True]
    assert links.free_speed_kph.tolist() == pytest.approx([80.47, 15], abs=0.01)
    assert (links.lanes.tolist(), links.osm_way_ids.tolist()) == ([2, 1], [[7], [8]])


@pytest.mark.parametrize(
    ("lines", "columns", "length_m"),
    [
        (([(0, 0), (6, 0)], NORTH), {}, 600),  # it ends on the side of the other
        (([(0, 0), (6, 0)], [(3, 0.005), (3, 3)]), {}, 600),  # half a metre short
        ((WEST, [(3.005, 0), (3, 3)]), {}, 600),
        (([(0, 0), (6, 0)], [(3, 0.05), (3, 3)]), {}, None),
        (([(0, 0), (3, 0), (6, 0)], [(3, -3), (3, 0), (3, 3)]), {}, 600),
        (([(0, 0), (3, 0), (6, 0)], [(3, -3), (3, 0), (3, 3)]), {"bridge": ["F", "T"]}, None),
        (([(0, 0), (6, 0)], [(3, -3), (3, 3)]), {"layer": [0, -1]}, None),
        ((WEST, NORTH), {"bridge": ["no", "yes"]}, 600),
    ],
)
def test_where_lines_meet(lines, columns, length_m):
    assert metres(roads(*lines, **columns), (0, 0), (3, 3)) == length_m


def test_lines_that_only_cross_do_not_meet_and_are_named():
    with pytest.warns(sr.StochrouteWarning, match="split the lines"):
        assert metres(roads([(0, 0), (6, 0)], [(3, -3), (3, 3)]), (0, 0), (3, 3)) is None


def test_multilines_gaps_and_barriers_in_an_overpass_export():
    first, second, third = roads().geometry
    frame = geopandas.GeoDataFrame(
        {"id": ["way/5", "way/6", "way/7", "node/1"], "highway": ["primary"] * 3 + [None]},
        geometry=[MultiLineString([first, second]), None, third, Point(lon_lat(3, 0))],
        crs=4326,
    )
    assert sr.plan(frame, at(0, 0), at(3, 3)).osm_way_ids == [5, 7]
    assert metres(frame.assign(barrier=[None, None, None, "wall"]), (0, 0), (3, 3)) is None


def test_the_layers_of_osmnx_keep_their_directions(tmp_path):
    graph = ox.graph_from_xml(TOWN)
    ox.save_graph_geopackage(graph, path := tmp_path / "town.gpkg")
    nodes, edges = (geopandas.read_file(path, layer=layer) for layer in ("nodes", "edges"))
    read_back = ox.graph_from_gdfs(nodes.set_index("osmid"), edges.set_index(["u", "v", "key"]))
    undirected = ox.convert.to_undirected(graph)

    def links(source):
        frame = sr.load_network(source).to_gdf()
        return sorted(
            zip(
                frame.from_node,
                frame.to_node,
                frame.geometry.to_wkt(rounding_precision=5),
                strict=True,
            )
        )

    for source in (
        path,
        read_back,
        ox.graph_to_gdfs(graph)[1],
        undirected,
        undirected.to_directed(),
    ):
        assert links(source) == links(graph)


def test_unusable_layers(tmp_path):
    projected = roads().to_crs(25832)
    projected.to_file(tmp_path / "a.shp")
    (tmp_path / "a.prj").unlink()
    for name in ("rivers", "rails"):
        projected.to_file(tmp_path / "a.gpkg", layer=name)
    (tmp_path / "b.shp").write_bytes((tmp_path / "a.shp").read_bytes()[:60])
    for source, cause in (
        (tmp_path / "a.shp", r"\.prj"),
        (tmp_path / "b.shp", "not a readable GIS file"),
        (tmp_path / "a.gpkg", "several layers of lines: rivers, rails"),
        (projected.set_geometry(projected.centroid), "no lines"),
        (roads(highway=["footway"] * 3), "no road"),
    ):
        with pytest.raises(sr.InputError, match=cause):
            sr.load_network(source)


def test_the_command_plans_on_a_shapefile(cli, tmp_path):
    roads().to_crs(25832).to_file(tmp_path / "roads.shp")
    done = cli("route", "roads.shp", "--from", at(0, 0), "--to", at(6, 0), "--json")
    assert json.loads(done.stdout)["length_m"] == pytest.approx(600, abs=1)
