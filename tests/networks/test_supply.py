"""The rules and capacities that a map suggests."""

import numpy as np
import pytest

import stochroute as sr
from stochroute.arrays import row_entries
from stochroute.networks.supply import assume_supply
from support.engine import plain_supply, turn_of
from support.osm import osm_text, way
from support.roads import build_network

NODES = {1: (0, 0), 2: (-5, 0), 3: (5, 0), 4: (0, 5), 5: (0, -5)}
ARMS = {"2": "W", "3": "E", "4": "N", "5": "S"}


def crossroads(folder, node_tags=None):
    """A main road with two lanes each way from west to east, and a side street across it."""
    ways = way(11, [2, 1, 3], {"highway": "primary", "lanes": 4}), way(12, [4, 1, 5])
    (folder / "x.osm").write_text(osm_text(*ways, nodes=NODES, node_tags=node_tags))
    network = sr.load_network(folder / "x.osm")
    ends = network.link_from[network.turn_from], network.link_to[network.turn_to]
    names = [
        "".join(ARMS.get(network.node_ids[n], "") for n in pair) for pair in zip(*ends, strict=True)
    ]
    return assume_supply(network).rules, names


def test_a_minor_turn_gives_way_to_what_it_crosses_or_joins(tmp_path):
    rules, names = crossroads(tmp_path)

    def foes(name):
        return {
            names[t] for t in rules.foe[row_entries(rules.foe_start, np.array([names.index(name)]))]
        }

    assert foes("WE") == set()
    assert foes("SE") == {"WE"}
    assert foes("SN") >= {"WE", "EW", "EN"}
    assert "WS" not in foes("SN")


def test_side_turns_leave_from_the_outer_lanes(tmp_path):
    rules, names = crossroads(tmp_path)
    lanes = dict(
        zip(names, map(list, np.split(rules.from_lane, rules.lane_start[1:-1])), strict=True)
    )
    assert [lanes[name] for name in ("WS", "WE", "WN")] == [[0], [0, 1], [1]]


def test_crossing_streams_get_different_greens(tmp_path):
    rules, names = crossroads(tmp_path, {1: {"highway": "traffic_signals"}})
    green = dict(zip(names, np.split(rules.green, rules.green_start[1:-1]), strict=True))
    assert (green["WE"] == green["EW"]).all()
    assert green["SN"].any()
    assert not (green["WE"] & green["SN"]).any()


def test_a_lane_is_as_full_as_all_its_turns_make_it():
    fork = build_network([(name, *name, 100, 10) for name in ("ab", "bc", "bd")])
    supply, flow_vps = plain_supply(fork, signals={"ab bc": (15, 45)}), np.zeros(2)
    flow_vps[[turn_of(fork, "ab bc"), turn_of(fork, "ab bd")]] = 0.05, 0.1
    assert supply.saturation(fork, flow_vps)[0] == pytest.approx(0.05 / 0.125 + 0.1 / 0.5)
