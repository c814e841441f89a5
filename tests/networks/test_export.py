import json
from dataclasses import replace

import geopandas
import numpy as np
import osmnx as ox
import pytest

from stochroute import InputError, load_model, load_network
from support.osm import TOWN


@pytest.mark.parametrize("ending", ["geojson", "gpkg"])
def test_one_row_for_each_link(town, tmp_path, ending):
    town.save(tmp_path / f"a.{ending}")
    for frame in (geopandas.read_file(tmp_path / f"a.{ending}"), town.to_gdf()):
        assert list(frame["link_id"]) == list(town.link_index)
        assert frame.crs.to_epsg() == 4326
        row = frame.set_index("link_id").loc["101_2_1"]
        assert (row["lanes"], row["free_speed_kph"], row["name"]) == (2, 70, "West Gate")
        assert row["length_m"] == pytest.approx(357.4, abs=0.1)
        assert list(row["geometry"].coords) == [(10.005, 50), (10, 50)]
        assert str(row["osm_way_ids"]) == "[101]"


def test_osmnx_routes_on_the_graph_and_reads_the_file(town, tmp_path):
    town.save(tmp_path / "a.graphml")
    for graph in (town.to_networkx(), ox.load_graphml(tmp_path / "a.graphml")):
        assert ox.shortest_path(graph, 1, 7, weight="length") == [1, 2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("source", [TOWN, "grid61"])
@pytest.mark.parametrize("ending", ["graphml", "model"])
def test_saved_networks_load_again(tmp_path, source, ending):
    network = load_network(source)
    network.save(tmp_path / f"a.{ending}")
    again = load_network(tmp_path / f"a.{ending}")
    order = [again.link_index[link] for link in network.link_index]
    assert again.geographic == network.geographic
    for name in ("length_m", "lanes", "free_speed_mps", "road_class"):
        np.testing.assert_allclose(
            getattr(again, name)[order], getattr(network, name)[: len(order)]
        )
    if ending == "model":
        assert again.to_dict() == network.to_dict()


@pytest.mark.parametrize("ending", ["graphml", "geojson", "gpkg"])
def test_names_stay_text(town, tmp_path, ending):
    name = '</data><b a="1">&amp; \'=Straße'
    replace(town, street_names=(name,) * town.n_links).save(path := tmp_path / f"a.{ending}")
    names = (
        load_network(path).street_names if ending == "graphml" else geopandas.read_file(path).name
    )
    assert set(names) == {name}


def test_an_unknown_format(town, tmp_path):
    with pytest.raises(InputError, match=r"\.geojson"):
        town.save(tmp_path / "a.shp")


def test_the_command_reports_and_saves_a_model(cli, tmp_path, town):
    summary = json.loads(
        cli("network", TOWN, "--json", "-o", "a.model", "--traffic", "heavy").stdout
    )
    assert summary == town.to_dict()
    assert {"nodes", "links", "turns", "banned_turns", "length_km", "report"} < set(summary)
    assert not load_model(tmp_path / "a.model").calibrated
    assert "applied through ways (1)" in cli("network", "a.model").stdout


def test_the_command_checks_its_output_before_its_input(cli):
    assert "extension" in cli("network", "missing.osm", "-o", "a.txt", code=2).stderr


def test_geojson_in_metres_comes_with_a_warning(cli):
    for command in (("network",), ("route", "--from", "node:A5", "--to", "node:I5")):
        said = cli(*command, "grid61", "-o", "a.geojson").stderr
        assert "no projection" in said
        assert (".gpkg" if command == ("network",) else ".json") in said
