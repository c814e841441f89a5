import json
import math
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest

from stochroute import InputError, StochrouteWarning, load_network, make_scenario
from stochroute.microsim import make as scenario
from stochroute.microsim.process import run_tool
from stochroute.microsim.scenario.synthetic import peak_routes, schedule
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.load import berlin_path
from stochroute.networks.sources.builtin import corridor_network
from stochroute.networks.supply import assume_supply
from stochroute.networks.turns import junction_turns, with_turns

pytestmark = pytest.mark.sumo

# A crossroads with a signal and no left turn from the west, and a loop at the end of its north arm.
CROSSROADS = """<osm version="0.6">
<node id="1" lat="-33.900" lon="18.400"><tag k="highway" v="traffic_signals"/></node>
<node id="2" lat="-33.900" lon="18.396"/><node id="3" lat="-33.900" lon="18.404"/>
<node id="4" lat="-33.897" lon="18.400"/><node id="5" lat="-33.903" lon="18.400"/>
<node id="6" lat="-33.896" lon="18.399"/><node id="7" lat="-33.896" lon="18.401"/>
<way id="12"><nd ref="2"/><nd ref="1"/><tag k="highway" v="primary"/><tag k="lanes" v="4"/>
  <tag k="name" v="Müller &amp; &lt;Sons&gt;"/><tag k="maxspeed" v="60"/></way>
<way id="13"><nd ref="1"/><nd ref="3"/><tag k="highway" v="primary"/></way>
<way id="14"><nd ref="1"/><nd ref="4"/><tag k="highway" v="residential"/></way>
<way id="15"><nd ref="1"/><nd ref="5"/><tag k="highway" v="residential"/></way>
<way id="16"><nd ref="4"/><nd ref="6"/><nd ref="7"/><nd ref="4"/>
  <tag k="highway" v="residential"/><tag k="oneway" v="yes"/></way>
<relation id="1"><member type="way" ref="12" role="from"/><member type="node" ref="1" role="via"/>
  <member type="way" ref="14" role="to"/>
  <tag k="type" v="restriction"/><tag k="restriction" v="no_left_turn"/></relation>
</osm>"""
ROAD = corridor_network(["a", "b", "c"], 500.0, 1, 14.0)


def simulate(config, *options):
    """SUMO's statistics of a run to the last arrival, by element and attribute."""
    arguments = ["-c", config, "--end", -1, "--duration-log.statistics", "--no-step-log", *options]
    run_tool("sumo", [*arguments, "--statistic-output", "statistics.xml"], cwd=config.parent.parent)
    root = ElementTree.parse(config.parent.parent / "statistics.xml").getroot()
    return {part.tag: {key: float(value) for key, value in part.items()} for part in root}


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def way_turns(network):
    turns = zip(network.turn_from, network.turn_to, strict=True)
    return {(network.ways(i)[-1], network.ways(j)[0]) for i, j in turns}


def test_a_map_keeps_its_ways_bans_signals_names_and_coordinates(tmp_path):
    (tmp_path / "cape town.osm").write_text(CROSSROADS, encoding="utf-8")
    config = make_scenario(tmp_path / "cape town.osm", tmp_path / "é x", duration="5min", seed=1)
    given = load_network(tmp_path / "cape town.osm")
    built = load_network(config.parent / "cape_town.net.xml")

    assert way_turns(built) == way_turns(given)
    assert (12, 14) not in way_turns(built)
    assert {(13, 14), (12, 12), (14, 16), (16, 14)} <= way_turns(built)
    west = built.link_index["12_2_1"]
    assert (built.lanes[west], built.street_names[west]) == (2, "Müller & <Sons>")
    assert built.free_speed_mps[west] == pytest.approx(60 / 3.6, abs=0.01)
    assert built.turn_signalled[built.turn_from == west].all()
    assert built.geographic
    np.testing.assert_allclose(built.node_xy[built.link_to[west]], [18.4, -33.9], atol=1e-6)

    run = simulate(config)
    assert run["vehicleTripStatistics"]["count"] == run["vehicles"]["loaded"] > 20


@pytest.mark.parametrize("left_hand", [False, True])
def test_cars_keep_to_the_chosen_side(tmp_path, left_hand):
    two_way = [Link("east", "w", "e", 400, 14), Link("west", "e", "w", 400, 14)]
    street = assemble({"w": (0, 0), "e": (400, 0)}, two_way, name="street", kind="grid")
    make_scenario(with_turns(street, *junction_turns(street)), tmp_path, left_hand=left_hand)
    net = ElementTree.parse(tmp_path / "street.net.xml")
    east_y, west_y = (
        float(net.find(f"edge[@id='{name}']/lane").get("shape").split()[0].split(",")[1])
        for name in ("east", "west")
    )
    assert (east_y > west_y) == left_hand
    with pytest.raises(InputError, match="copied as it is"):
        make_scenario(tmp_path / "street.net.xml", tmp_path / "again", left_hand=not left_hand)


def test_ids_that_sumo_would_refuse_are_respelled_and_stay_distinct(tmp_path):
    road = corridor_network(["a b", "a_b", ":c", "<d;|>"], 300.0, 1, 14.0)
    config = make_scenario(road, tmp_path / "made", duration="2min", seed=1)
    built = load_network(config.parent / "corridor.net.xml")
    assert (built.n_links, built.n_turns) == (4, 3)
    assert simulate(config)["vehicleTripStatistics"]["count"] > 0


@pytest.mark.slow
def test_berlin_is_sumos_own_file_and_congests_without_gridlock(tmp_path):
    config = make_scenario("berlin", tmp_path / "berlin", duration="12min", seed=5)
    assert (config.parent / "berlin.net.xml").read_bytes() == berlin_path().read_bytes()
    run = simulate(config)
    trips = run["vehicleTripStatistics"]
    assert trips["count"] == run["vehicles"]["loaded"] > 600
    assert run["teleports"]["total"] == 0
    assert 0.25 < trips["timeLoss"] / trips["duration"] < 0.6


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["krems.osm.gz", "monaco.osm.gz"])
def test_real_maps_run_a_full_hour_without_gridlock(real_data, tmp_path, name):
    run = simulate(make_scenario(real_data / "maps" / name, tmp_path / "made", seed=7))
    assert run["vehicleTripStatistics"]["count"] == run["vehicles"]["loaded"] > 2000
    assert run["teleports"]["total"] <= 0.003 * run["vehicles"]["loaded"]


@pytest.mark.realdata
def test_restrictions_through_ways_get_a_warning(real_data, tmp_path):
    with pytest.warns(StochrouteWarning, match="through ways"):
        make_scenario(real_data / "maps/manchester_kingsway.osm", tmp_path, seed=1)


def test_the_command_writes_cars_in_the_stated_period(cli, tmp_path):
    options = ["--start", "16:00", "--duration", "5min", "--demand", 0.5, "--seed", 2, "--json"]
    made = json.loads(cli("scenario", "grid61", "-o", "new/grid", *options).stdout)
    cars = ElementTree.parse(tmp_path / "new/grid/demand.rou.xml").getroot()
    departures = [float(car.get("depart")) for car in cars]
    assert departures == sorted(departures)
    assert 57_600 <= departures[0] < departures[-1] <= 57_900
    assert (made["vehicles"], made["links"], made["signalled_junctions"]) == (len(cars), 144, 21)
    assert simulate(tmp_path / made["config"])["vehicleTripStatistics"]["count"] == len(cars)


def test_routes_are_legal_and_fill_junctions_without_overloading_them():
    grid = load_network("grid61")
    flow_vph = np.zeros(grid.n_turns)
    for links in peak_routes(grid, np.random.default_rng(1)):
        turns = [grid.turn_between(*pair) for pair in pairwise(links)]
        assert turns
        assert None not in turns
        flow_vph[turns] += 1
    load = assume_supply(grid).saturation(grid, flow_vph / 3600)
    assert (load > 0.34).sum() > 3
    assert load.max() < 0.45


def test_departures_peak_in_the_middle_at_the_asked_rate():
    depart_s, _ = schedule(20_000, 7200, 1.5, np.random.default_rng(1))
    rate_vph = np.histogram(depart_s, 15, (0, 7200))[0] * 7.5
    np.testing.assert_allclose(rate_vph[[0, 7, 14]], [15_000, 30_000, 15_000], rtol=0.08)


def test_a_seed_repeats_and_an_unedited_scenario_is_replaced(tmp_path):
    def cars(source, seed):
        make_scenario(source, tmp_path, seed=seed)
        return (tmp_path / "demand.rou.xml").read_bytes()

    (tmp_path / "notes.txt").write_text("mine")
    other = corridor_network(["a", "b"], 500.0, 1, 14.0, name="other")
    first = cars(ROAD, 1)
    assert cars(ROAD, 2) != first == cars(ROAD, 1) != cars(other, 1)
    assert sorted(contents(tmp_path)) == [
        "demand.rou.xml", "notes.txt", "other.net.xml", "run.sumocfg", "scenario.json",
    ]  # fmt: skip


@pytest.mark.parametrize("edited", [False, True])
def test_a_users_file_is_never_replaced(tmp_path, edited):
    if edited:
        make_scenario(ROAD, tmp_path)
    (tmp_path / "run.sumocfg").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=r"run\.sumocfg exists"):
        make_scenario(ROAD, tmp_path)
    with pytest.raises(InputError, match="is a file"):
        make_scenario(ROAD, tmp_path / "run.sumocfg")
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(28, "No space left on device"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failure_leaves_things_as_they_were(tmp_path, monkeypatch, failure, raised):
    def fail(*_arguments):
        raise failure

    make_scenario(ROAD, tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(scenario, "write_manifest", fail)
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(raised):
            make_scenario(ROAD, folder)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "options",
    [{"demand": value} for value in (0, -1, math.nan, 1e9, "much")]
    + [{"duration": value} for value in ("5s", "1000h", "soon")]
    + [{"start": "25:00"}, {"seed": -1}],
)
def test_bad_options_are_refused_by_name(tmp_path, options):
    with pytest.raises(InputError, match=next(iter(options))):
        make_scenario(ROAD, tmp_path, **options)


def test_a_network_with_nowhere_to_go_is_refused(tmp_path):
    with pytest.raises(InputError, match="No trip can be driven"):
        make_scenario(corridor_network(["only"], 500.0, 1, 14.0), tmp_path / "made")
    assert not list(tmp_path.iterdir())


@pytest.mark.realdata
@pytest.mark.sumo
def test_joined_junctions_keep_their_turns(real_data, tmp_path):
    original = load_network(real_data / "maps" / "krems.osm.gz")
    make_scenario(original, tmp_path / "krems", duration="5min", seed=1)
    joined = load_network(next((tmp_path / "krems").glob("*.net.xml")))
    kept = joined.link_index
    wanted, present = set(), set()
    left_out = (original.access_only | original.ferry).nonzero()[0].tolist()  # of any scenario
    for name in kept.keys() & original.link_index.keys():
        present |= {(name, joined.link_ids[link]) for link in joined.successors(kept[name])}
        ahead, passed = [original.link_index[name]], set(left_out)
        while ahead:
            for link in set(original.successors(ahead.pop()).tolist()) - passed:
                passed.add(link)
                if original.link_ids[link] in kept:
                    wanted.add((name, original.link_ids[link]))
                else:
                    ahead.append(link)
    assert joined.n_links < original.n_links
    assert len(wanted - present) <= 1 < len(wanted)
