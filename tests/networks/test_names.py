import json

import pytest

from stochroute import InputError, load_network
from stochroute.networks.geometry import point_at
from stochroute.networks.points import locate
from support.osm import lon_lat, osm_text, way

NODES = {1: (0, 0), 2: (4, 0), 3: (8, 0), 4: (4, 4), 5: (4, -4), 6: (8, 4), 7: (0, 4), 8: (0, -4)}
NODES |= {11: (30, 0), 12: (30, 2), 20: (8.2, 4.2), 21: (8, 4.4), 22: (8, 8)}
STREETS = (
    way(1, [1, 2, 3], name="Hauptstraße"),
    way(2, [5, 2, 4], name="Bahnhofstraße"),
    way(3, [3, 6], name="Mühlweg"),
    way(4, [1, 7, 4], name="Bow & Arrow Road"),
    way(5, [1, 8], name="Kirchgasse"),
    way(6, [11, 12], name="Kirchgasse"),
    way(7, [5, 3, 11], name="Rua São João"),
    way(8, [8, 5, 8], name="Am Ring"),
    way(9, [6, 20, 21, 6], junction="roundabout"),
    way(10, [21, 22], name="North Avenue"),
    way(11, [7, 22, 6, 4], name="Bogen"),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("names") / "town.osm"
    path.write_text(osm_text(*STREETS, nodes=NODES), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("Hauptstraße & Bahnhofstraße", (4, 0)),
        ("BAHNHOFSTRASSE/hauptstr.", (4, 0)),
        ("rua sao joao and Mühlweg", (8, 0)),
        ("Bow & Arrow Rd & Hauptstraße", (0, 0)),
        ("Kirchgasse & Hauptstraße", (0, 0)),
        ("N Ave & Mühlweg", (8, 4.4)),
        *((name, (8, 2)) for name in (" mühlweg", "Mu\u0308hlweg", "Muehlweg", "muhlweg")),
    ],
)
def test_streets_and_crossings(path, text, place):
    network = load_network(path)
    for role in ("origin", "destination"):
        for position in locate(network, text, role):
            assert point_at(network, *position) == pytest.approx(lon_lat(*place), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kirchgasse", r"fits 2 streets.*49\.99820,8\.00000 \(near Am Ring\); 50\.00090,8\.04200"),
        ("Bow & Arrow Road & Bogen", "fits 2 crossings.*node:4.*node:7"),
        ("Mühlweg & Bahnhofstraße", "do not meet"),
        ("Mühlweg & mühlweg", "one street twice"),
        ("Haupstraße", "Did you mean 'Hauptstraße'"),
        ("Mühlweg & Bahnhof", "no street 'Bahnhof'. Did you mean 'Bahnhofstraße'"),
        ("", "LAT,LON"),
        ("&", "LAT,LON"),
    ],
)
def test_names_that_fit_nothing_or_several(path, text, cause):
    with pytest.raises(InputError, match=cause):
        locate(load_network(path), text, "origin")


def test_the_command_takes_names(cli, path):
    done = cli("route", path, "--from", "Hauptstraße & Bahnhofstraße", "--to", "mühlweg", "--json")
    plan = json.loads(done.stdout)
    assert (plan["osm_way_ids"], round(plan["length_m"], -1)) == ([1, 3], 600)
