"""Link speeds: by hand, and in the tools that read them."""

import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import geopandas
import numpy as np
import osmnx
import pytest

import stochroute as sr
from stochroute.microsim.process import run_tool
from stochroute.traffic.usual import UsualDay
from support.models import by_link, steady_model
from support.osm import TOWN, osm_text, way
from support.roads import build_network
from support.sumo import MAIN, SIDE, fork_network, write_fork

CORRIDOR = Path(__file__).parents[2] / "networks" / "corridor"


@pytest.fixture(scope="module")
def bent(tmp_path_factory):
    """1 - 2 - 3 - 7, one way and 300 m long, as a single link at 36 km/h."""
    path = tmp_path_factory.mktemp("bent") / "bent.osm"
    path.write_text(osm_text(way(1, [1, 2, 3, 7], oneway="yes", maxspeed=36)))
    return path


def test_a_links_time_holds_the_mean_delay_of_its_turns():
    roads = [("in", "a", "b", 300, 10), ("left", "b", "c", 100, 10), ("right", "b", "d", 100, 5)]
    model = steady_model(build_network(roads, delays={("in", "left"): 20, ("in", "right"): 4}))
    model = replace(model, flow=replace(model.flow, share=np.array([0.2, 0.6])))
    table = sr.speeds(model).table.set_index("link_id")
    assert table.loc["in"].tolist() == pytest.approx([36, 36, 36, 8, 38, 0])
    assert table.loc["right"].tolist() == pytest.approx([18, 18, 18, 0, 20, 0])


def test_the_rush_hour_is_slower_and_less_sure():
    model = sr.load_model(TOWN)
    night, peak = (sr.speeds(model, at).table for at in ("03:00", "08:00"))
    assert (peak.speed_kph <= night.speed_kph).all()
    assert (peak.p90_kph - peak.p10_kph).mean() > (night.p90_kph - night.p10_kph).mean() > 0
    assert peak.equals(sr.speeds(model, "08:00").table)


def test_a_forecast_starts_from_the_readings():
    model = sr.calibrate(readings=CORRIDOR / "train.csv", stations=CORRIDOR / "stations.csv")
    ahead = sr.forecast(model, CORRIDOR / "now.csv", horizon="5min").table.set_index("link_id")
    ours = sr.speeds(model, now=CORRIDOR / "now.csv").table.set_index("link_id").loc[ahead.index]
    assert (ahead.speed_kph - ahead.usual_kph).abs().max() > 10
    # A forecast gives the mean speed, which is above the length over the mean time.
    assert ours.speed_kph.between(ahead.p10_kph, 1.02 * ahead.speed_kph).all()


def test_the_command_writes_a_geopackage(cli, tmp_path):
    facts = json.loads(cli("speeds", TOWN, "--at", "sat 9am", "-o", "s.gpkg", "--json").stdout)
    frame = geopandas.read_file(tmp_path / "s.gpkg")
    assert frame.link_id.tolist() == sr.load_network(TOWN).to_gdf().link_id.tolist()
    assert (facts["links"], facts["at"], frame.crs.to_epsg()) == (len(frame), "09:00:00", 4326)
    assert "osrm, sumo" in cli("speeds", TOWN, "--for", "here", "-o", "s.csv", code=2).stderr


@pytest.mark.parametrize(("tool", "name"), [("osrm", "s.csv"), ("sumo", "s.xml")])
def test_a_tool_needs_its_own_ids(tool, name, tmp_path):
    with pytest.raises(sr.InputError, match="ids"):
        sr.speeds("grid61").save(tmp_path / name, tool=tool)
    assert not list(tmp_path.iterdir())


def test_osrm_gets_each_pair_of_nodes(bent, tmp_path):
    sr.speeds(steady_model(sr.load_network(bent))).save(tmp_path / "s.csv", tool="osrm")
    assert (tmp_path / "s.csv").read_text() == "1,2,36\n2,3,36\n3,7,36\n"


@pytest.mark.skipif(not shutil.which("osrm-extract"), reason="OSRM is not on the PATH")
def test_osrm_uses_every_row(bent, tmp_path):
    sr.speeds(bent).save(tmp_path / "s.csv", tool="osrm")
    shutil.copy(bent, tmp_path)
    profile = next(Path(shutil.which("osrm-extract")).parents[1].glob("share/**/car.lua"))
    for command in (
        ["osrm-extract", "-p", profile, "bent.osm"],
        ["osrm-contract", "bent.osrm", "--segment-speed-file", "s.csv"],
    ):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Used 3 speeds from s.csv" in done.stdout


@pytest.mark.sumo
@pytest.mark.parametrize(("main_mps", "edges"), [(15, MAIN), (2, SIDE)])
def test_duarouter_routes_by_the_weights(main_mps, edges, tmp_path):
    network = fork_network()
    model = steady_model(network)
    speed = np.where(by_link(network, {"main1": 1}), main_mps, 12.0)
    model = replace(model, usual=UsualDay.constant(0 * speed, speed))
    result = sr.speeds(model)
    result.save(tmp_path / "w.xml", tool="sumo")
    write_fork(tmp_path, '<trip id="t" depart="30000" from="in" to="out"/>')
    files = ["-n", "fork.net.xml", "-r", "fork.rou.xml", "--weight-files", "w.xml", "-o", "o.xml"]
    alone = ["--no-internal-links", "--weights.minor-penalty=0", "--write-costs"]
    run_tool("duarouter", [*files, *alone], cwd=tmp_path)
    route = ElementTree.parse(tmp_path / "o.xml").find("vehicle/route")
    assert route.get("edges") == edges
    ours_s = result.table.set_index("link_id").travel_time_s[edges.split()].sum()
    assert float(route.get("cost")) == pytest.approx(ours_s, abs=0.1)


@pytest.mark.parametrize("simplify", [True, False])
@pytest.mark.parametrize("projected", [True, False])
def test_osmnx_finds_our_times_on_a_copy_of_its_graph(bent, simplify, projected):
    graph = osmnx.graph_from_xml(bent, simplify=simplify)
    graph = osmnx.project_graph(graph) if projected else graph
    timed = sr.speeds(steady_model(sr.load_network(bent))).to_networkx(graph)
    route = osmnx.shortest_path(timed, 1, 7, weight="travel_time")
    assert osmnx.routing.route_to_gdf(timed, route).travel_time.sum() == pytest.approx(30, abs=0.1)
    assert not any("travel_time" in data for *_, data in graph.edges(data=True))


def test_edges_off_the_model_are_named_and_a_foreign_graph_is_refused(bent):
    graph, result = osmnx.graph_from_xml(TOWN, retain_all=True), sr.speeds(TOWN)
    with pytest.warns(sr.StochrouteWarning, match="no roads for cars"):  # such as the footway
        timed = result.to_networkx(graph)
    assert all(time_s > 0 for *_, time_s in timed.edges(data="travel_time"))
    with pytest.raises(sr.InputError, match="No edge of the graph"):
        result.to_networkx(osmnx.graph_from_xml(bent))
