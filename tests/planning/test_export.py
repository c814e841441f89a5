"""A plan's files, read back by other people's readers and driven by SUMO."""

import json
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import geopandas
import pytest

import stochroute as sr
from stochroute.microsim.process import run_tool
from support.models import steady_model
from support.roads import build_network

HOSTILE = '</name><script>"&amp;\x1b[31m\x00 -- Straße'
GPX = "{http://www.topografix.com/GPX/1/1}"


@pytest.fixture(scope="module")
def southern_plan():
    nodes = {"a": (-54.61, -20.46), "b": (-54.60, -20.46), "c": (-54.60, -20.45)}
    links = [("ab", "a", "b", 1000, 10), ("bc", "b", "c", 1000, 10)]
    network = build_network(links, nodes=nodes, geographic=True)
    model = steady_model(replace(network, street_names=(HOSTILE, "Rua 14")))
    return sr.plan(model, "-20.46,-54.605", sr.Point(lat=-20.4575, lon=-54.60))


def test_geojson_holds_the_driven_part_of_the_end_links(southern_plan, tmp_path):
    southern_plan.save(tmp_path / "r.geojson")
    (row,) = geopandas.read_file(tmp_path / "r.geojson").itertuples()
    assert list(row.geometry.coords) == [(-54.605, -20.46), (-54.60, -20.46), (-54.60, -20.4575)]
    assert (row.length_m, row.p50_s) == pytest.approx((750, 75))
    assert not row.calibrated
    (feature,) = json.loads((tmp_path / "r.geojson").read_text())["features"]
    assert feature["properties"]["streets"] == f"{HOSTILE}, Rua 14"


def test_gpx_is_a_track_whose_name_stays_text(southern_plan, tmp_path):
    southern_plan.save(tmp_path / "r.gpx")
    (track,) = ElementTree.parse(tmp_path / "r.gpx").getroot()
    assert [child.tag.removeprefix(GPX) for child in track] == ["name", "desc", "trkseg"]
    assert track[0].text == '</name><script>"&amp;\ufffd[31m\ufffd -- Straße, Rua 14'
    assert "assumed traffic" in track[1].text
    (line,) = geopandas.read_file(tmp_path / "r.gpx", layer="tracks").geometry[0].geoms
    assert list(map(list, line.coords)) == southern_plan.geometry["coordinates"]


def test_gpx_needs_a_map_with_coordinates(tmp_path):
    with pytest.raises(sr.InputError, match=r"Write \.json instead"):
        sr.plan("grid61", "node:A5", "node:C5").save(tmp_path / "r.gpx")
    assert not list(tmp_path.iterdir())


def driven_in_sumo(plan, net_file, folder):
    """The edges that the plan's car drives to its arrival, and the metres."""
    plan.save(folder / "plan.rou.xml")
    files = [f"--net-file={net_file}", "--route-files=plan.rou.xml", "--vehroute-output=out.xml"]
    run_tool(
        "sumo", [*files, f"--begin={plan.depart_s}", "--vehroute-output.route-length"], cwd=folder
    )
    (car,) = ElementTree.parse(folder / "out.xml").getroot()
    return list(car.iter("route"))[-1].get("edges").split(), float(car.get("routeLength"))


def scenario_network(source, folder):
    sr.make_scenario(source, folder / "scenario", duration="1min", seed=1)
    return next((folder / "scenario").glob("*.net.xml"))


@pytest.mark.sumo
def test_sumo_drives_a_plan_on_the_grid_and_on_its_own_network(tmp_path):
    net_file = scenario_network("grid61", tmp_path)
    for source in ("grid61", net_file):
        plan = sr.plan(source, "node:A3", "node:I7", seed=1)
        edges, metres = driven_in_sumo(plan, net_file, tmp_path)
        assert (edges, metres) == (plan.links, pytest.approx(plan.length_m, rel=0.03))


@pytest.mark.sumo
def test_a_sumo_route_on_a_map_is_refused_and_the_remedy_works(tmp_path):
    town = Path(__file__).parents[2] / "networks" / "town.osm"
    network = sr.load_network(town)
    middles = (network.shape(link)[:2].mean(axis=0) for link in (0, network.n_links // 2))
    points = [sr.Point(lat=lat, lon=lon) for lon, lat in middles]
    with pytest.raises(sr.InputError, match="stochroute scenario MAP"):
        sr.plan(network, *points).save(tmp_path / "plan.rou.xml")
    net_file = scenario_network(town, tmp_path)
    plan = sr.plan(net_file, *points, seed=1)
    edges, metres = driven_in_sumo(plan, net_file, tmp_path)
    assert edges == plan.links
    assert metres == pytest.approx(plan.length_m, abs=20 * len(edges))  # junctions' insides
