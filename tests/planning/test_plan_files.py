"""A plan's files, read back by other people's readers and driven by SUMO."""

import json
from dataclasses import replace
from xml.etree import ElementTree

import geopandas
import pytest

import stochroute as sr
from stochroute.microsim.installation import run_tool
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
    with pytest.raises(sr.InputError, match=r"Write \.geojson instead"):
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
def test_sumo_drives_a_plan_on_a_map_whose_junctions_it_has_merged(tmp_path):
    # A main road crosses the two carriageways of another, which are 7 m apart.
    places = {
        1: (0, -300), 2: (0, 0), 3: (0, 7), 4: (0, 300), 5: (-300, 0), 6: (300, 0),
        7: (300, 7), 8: (-300, 7),
    }  # fmt: skip
    nodes = (
        f'<node id="{n}" lon="{x / 111e3}" lat="{y / 111e3}"/>' for n, (x, y) in places.items()
    )
    member = '<nd ref="{}"/>'.format
    ways = (
        f'<way id="{n + 1}">{"".join(map(member, refs))}'
        f'<tag k="highway" v="primary"/><tag k="oneway" v="{"yes" if n else "no"}"/></way>'
        for n, refs in enumerate([(1, 2, 3, 4), (5, 2, 6), (7, 3, 8)])
    )
    (tmp_path / "map.osm").write_text(f'<osm version="0.6">{"".join([*nodes, *ways])}</osm>')
    plan = sr.plan(tmp_path / "map.osm", "-0.002,0", "0.002,0", seed=1)
    edges, metres = driven_in_sumo(plan, scenario_network(tmp_path / "map.osm", tmp_path), tmp_path)
    assert (len(plan.links), edges) == (3, plan.links[::2])
    assert metres == pytest.approx(plan.length_m, rel=0.05)
    with pytest.raises(sr.InputError, match="stochroute scenario"):
        sr.plan(tmp_path / "map.osm", "node:2", "node:3").save(tmp_path / "short.rou.xml")


@pytest.mark.sumo
@pytest.mark.realdata
def test_sumo_drives_plans_on_the_scenario_of_a_real_map(real_data, tmp_path):
    model = sr.load_model(real_data / "maps" / "krems.osm.gz")
    net_file, network = scenario_network(model.network, tmp_path), model.network
    known = {edge.get("id") for edge in ElementTree.parse(net_file).iter("edge")}
    driven = 0
    for first in range(0, len(network.node_ids) // 2, 12):
        try:
            plan = sr.plan(
                model, *(f"node:{network.node_ids[n]}" for n in (first, -1 - first)), seed=1
            )
        except sr.NoRouteError:
            continue
        edges, metres = driven_in_sumo(plan, net_file, tmp_path)
        assert " ".join(edges) in " ".join(link for link in plan.links if link in known)
        assert metres == pytest.approx(plan.length_m, abs=200)
        driven += 1
    assert driven >= 8
