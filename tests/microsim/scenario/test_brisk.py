"""A twin's signals, where the network's own programs cannot pass the counts."""

import json

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.microsim.process import run_tool
from stochroute.microsim.scenario.brisk import FixedSignals

pytestmark = [pytest.mark.sumo, pytest.mark.filterwarnings("ignore:The readings hold no speeds")]
# in -> gap -> out, with a stop line at each end of `gap`. `side` joins at the second.
PHASES = ((20, "Grr"), (3, "yrr"), (20, "rGr"), (3, "ryr"), (40, "rrG"), (3, "rry"))
TURNS = ("in", "gap"), ("gap", "out"), ("side", "out")


def two_stop_lines(folder, gap_m):
    xy = {"a": (-400, 0), "b": (0, 0), "c": (gap_m, 0), "d": (500, 0), "s": (gap_m, -400)}
    signal = dict.fromkeys("bc", 'type="traffic_light" tl="J"')
    edges = {"in": "ab", "gap": "bc", "out": "cd", "side": "sc"}
    phases = "".join(f'<phase duration="{s}" state="{state}"/>' for s, state in PHASES)
    nodes = [f'<node id="{n}" x="{x}" y="{y}" {signal.get(n, "")}/>' for n, (x, y) in xy.items()]
    turns = [f'<connection from="{a}" to="{b}" fromLane="0" toLane="0"' for a, b in TURNS]
    parts = {
        "n": nodes,
        "e": [f'<edge id="{e}" from="{a}" to="{b}" speed="14"/>' for e, (a, b) in edges.items()],
        "x": [f"{turn}/>" for turn in turns],
        "i": [f'<tlLogic id="J" type="static" programID="0">{phases}</tlLogic>']
        + [f'{turn} tl="J" linkIndex="{n}"/>' for n, turn in enumerate(turns)],
    }
    for flag, lines in parts.items():
        (folder / f"{flag}.xml").write_text(f"<all>{''.join(lines)}</all>")
    inputs = [word for flag in parts for word in (f"-{flag}", f"{flag}.xml")]
    run_tool("netconvert", [*inputs, "-o", "two.net.xml"], cwd=folder)
    return folder / "two.net.xml"


def signals_and_flows(net_file, flows_vph):
    network = sr.load_network(net_file)
    flow_vph = np.zeros(network.n_turns)
    for turn, vph in zip(TURNS, flows_vph, strict=True):
        flow_vph[network.turn_between(*(network.link_index[link] for link in turn))] = vph
    return FixedSignals(net_file, network), flow_vph


def retimed(net_file):
    signals, flow_vph = signals_and_flows(net_file, (599, 599, 199))
    _drivers, program = signals.brisk(flow_vph)
    return [(phase.get("state"), phase.get("maxDur")) for phase in program.iter("phase")]


@pytest.mark.parametrize(("vph", "is_too_much"), [(400, False), (410, True)])
def test_a_lane_passes_its_share_of_green(tmp_path, vph, is_too_much):
    # 1,800 veh/h for 20 of 89 s are 404.
    signals, flow_vph = signals_and_flows(two_stop_lines(tmp_path, 100), (vph, 0, 0))
    assert signals.are_overloaded(flow_vph) == is_too_much


def test_green_is_shared_by_flow(tmp_path):
    # 600, 600 and 200 of 1,400, of 100 s.
    phases = retimed(two_stop_lines(tmp_path, 100))
    assert phases[::2] == [("Grr", "43"), ("rGr", "43"), ("rrG", "14")]
    assert phases[1::2] == [("yrr", None), ("ryr", None), ("rry", None)]


def test_a_stop_line_with_no_room_before_it_follows_the_first(tmp_path):
    states = [state for state, _ in retimed(two_stop_lines(tmp_path, 12))]
    assert states == ["Ggr", "yyr", "rGr", "ryr", "rrG", "rry"]


@pytest.mark.parametrize(("vph", "is_retimed"), [(60, False), (700, True)])
def test_a_twin_is_retimed_only_where_its_counts_need_it(tmp_path, vph, is_retimed):
    net_file = two_stop_lines(tmp_path, 12)
    times = pd.date_range("2026-03-02 08:00", periods=4, freq="15min")
    flows = {"in": vph, "side": 100, "out": vph + 100}
    rows = [(link, time, flow / 4) for link, flow in flows.items() for time in times]
    model = sr.calibrate(
        net_file,
        pd.DataFrame(rows, columns=["station", "time", "count"]),
        stations=pd.DataFrame({"station": [*flows], "link_id": [*flows]}),
    )
    for check in (False, True):
        config = sr.make_scenario(model, tmp_path / "twin", check=check, seed=1)
        made = json.loads((tmp_path / "twin" / "scenario.json").read_text())
        assert made["brisk"] == ("brisk.add.xml" in config.read_text()) == is_retimed
    assert (made["geh_under_5"], made["teleported"], made["runs"]) == (1, 0, 1)
