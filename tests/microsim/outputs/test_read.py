"""Against files that SUMO writes here, from one run whose story is known."""

import gzip
import random
import re
import shutil
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest

from stochroute import InputError, StochrouteWarning, load_network
from stochroute.microsim.outputs.read import read_recordings
from stochroute.microsim.process import run_tool

pytestmark = pytest.mark.sumo

INPUTS = {
    "plain.nod.xml": """<nodes><node id="w" x="0" y="0"/><node id="c" x="400" y="0"/>
        <node id="e" x="800" y="0"/><node id="n" x="400" y="400"/><node id="s" x="400" y="-400"/>
        </nodes>""",
    "plain.edg.xml": """<edges><edge id="in" from="w" to="c" numLanes="2" speed="10"/>
        <edge id="on" from="c" to="e" speed="10"/><edge id="up" from="c" to="n" speed="10"/>
        <edge id="idle" from="c" to="s" speed="10"/></edges>""",
    # One car parks on the loop of `up` from about 175 s to 305 s.
    "cars.rou.xml": """<routes><vType id="steady" sigma="0" speedDev="0.2"/>
        <vType id="bus" vClass="bus"/>
        <flow id="on" type="steady" begin="0" end="100" number="20"
          departLane="free" departSpeed="max">
          <route edges="in on"/></flow>
        <flow id="up" type="steady" begin="0" end="50" number="5"
          departLane="best" departSpeed="max">
          <route edges="in up"/></flow>
        <vehicle id="bus" type="bus" depart="101"><route edges="in on"/></vehicle>
        <vehicle id="parks" type="steady" depart="102"><route edges="in up"/>
          <stop lane="up_0" endPos="202" until="305"/></vehicle>
        <vehicle id="late" type="steady" depart="340"><route edges="in on"/></vehicle></routes>""",
    "outputs.add.xml": """<additional><edgeData id="e" period="60" file="edges.xml"/>
        <edgeData id="coarse" period="180" file="coarse.xml"/>
        <edgeData id="x" period="60" excludeEmpty="true" file="../sparse.xml"/>
        <edgeData id="both" period="180" file="../both.xml"/>
        <edgeData id="fine" period="60" file="../both.xml"/>
        <edgeData id="co2" period="60" type="emissions" file="emissions.xml"/>
        <laneData id="l" period="60" file="lanes.xml"/>
        <inductionLoop id="a" lane="in_0" pos="200" period="60" file="loops_in.xml"/>
        <inductionLoop id="b" lane="in_1" pos="200" period="60" file="loops_in.xml"/>
        <inductionLoop id="early" lane="in_0" pos="20" period="60" file="loops_in.xml"/>
        <inductionLoop id="c" lane="up_0" pos="200" period="60" file="loops_up.xml"/>
        </additional>""",
}
COUNTS = """<data><interval id="a" begin="0" end="60"><edgeRelation from="in" to="on" count="7"/>
    <edgeRelation from="in" to="up" count="2"/><edgeRelation from="rail" to="on" count="9"/>
    </interval><interval id="a" begin="60" end="120"><edgeRelation from="in" to="on" count="3"/>
    </interval></data>"""


def simulate(folder, *options):
    folder.mkdir()
    for name, text in INPUTS.items():
        (folder / name).write_text(text)
    plain = ["-n", "plain.nod.xml", "-e", "plain.edg.xml", "-o", "cross.net.xml"]
    run_tool("netconvert", plain, cwd=folder)
    inputs = ["-n", "cross.net.xml", "-r", "cars.rou.xml", "-a", "outputs.add.xml"]
    run_tool("sumo", [*inputs, "--vehroute-output", "routes.xml", *options], cwd=folder)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    options = ["--end", 400, "--vehroute-output.exit-times", "--vehroute-output.write-unfinished"]
    return simulate(tmp_path_factory.mktemp("outputs") / "résumé 1", *options)


@pytest.fixture(scope="module")
def network(run):
    return load_network(run / "cross.net.xml")


@pytest.fixture
def read(run, network):
    def one_run(*names):
        (recording,) = read_recordings([run / name for name in names], network)
        return recording

    return one_run


def column(network, table, link):
    return table[:, network.link_index[link]]


def counts_by_exit(network, recording):
    exits = [network.link_ids[link] for link in network.turn_to]
    return dict(zip(exits, recording.turn_counts, strict=True))


def assert_same_traffic(first, second, **tolerance):
    for name in ("volume", "speed_mps", "flow_vps"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), **tolerance)


def test_an_empty_edge_has_no_vehicles_and_no_speed(run, network, read):
    assert "speed" not in ElementTree.parse(run / "edges.xml").find(".//edge[@id='idle']").attrib
    seen = read("edges.xml").observations
    assert (seen.start_s, seen.interval_s) == (0, 60)
    assert not column(network, seen.volume, "idle").any()
    assert np.isnan(column(network, seen.speed_mps, "idle")).all()


def test_density_is_over_all_lanes(network, read):
    # From 60 s to 120 s, the time that the cars' own exit times put on the two-lane link.
    trips = read("routes.xml").journeys
    exits_s = trips.exit_s[trips.start[:-1]]
    spent_s = np.clip(np.minimum(exits_s, 120) - np.maximum(trips.depart_s, 60), 0, None).sum()
    volume = column(network, read("edges.xml").observations.volume, "in")[1]
    assert volume == pytest.approx(spent_s / 60, rel=0.05)


def test_flow_counts_the_trips_that_end_on_a_link(run, network, read):
    assert {
        e.get("left") for e in ElementTree.parse(run / "edges.xml").iterfind(".//edge[@id='on']")
    } == {"0"}
    flow_vps = read("edges.xml").observations.flow_vps
    assert column(network, flow_vps, "on")[:6].sum() * 60 == pytest.approx(21)


def test_a_short_last_interval_counts_at_its_own_length_or_not_at_all(network, read):
    seen = read("edges.xml").observations
    assert len(seen.volume) == 7
    assert column(network, seen.flow_vps, "in")[-1] == pytest.approx(1 / 40)
    assert len(read("coarse.xml").observations.volume) == 2  # 40 s of 180 s is too little


def test_other_forms_of_edge_data_read_the_same(network, read):
    edges = read("edges.xml").observations
    assert_same_traffic(read("lanes.xml").observations, edges, atol=0.03)
    assert_same_traffic(read("../both.xml").observations, edges)
    sparse = read("../sparse.xml").observations
    assert np.isnan(column(network, sparse.volume, "idle")).all()
    np.testing.assert_allclose(*(column(network, o.volume, "on") for o in (sparse, edges)))


def test_exit_times_hold_the_junction_time_that_edge_data_leaves_out(network, read):
    edges, trips = read("edges.xml").observations, read("routes.xml").observations
    with_junction, without = (column(network, o.volume, "on")[:4].sum() for o in (trips, edges))
    assert 1.01 * without < with_junction < 1.1 * without
    np.testing.assert_allclose(
        *(column(network, o.speed_mps, "in")[:2] for o in (trips, edges)), rtol=0.05
    )
    assert column(network, trips.flow_vps, "in").sum() * 60 == pytest.approx(28)


def test_journeys_are_the_cars_and_know_which_are_no_fair_trip(run, network, read):
    recording = read("routes.xml", "cars.rou.xml")
    trips = recording.journeys
    assert len(trips.depart_s) == 27  # the bus is known by its type
    assert sorted(trips.depart_s[trips.disturbed]) == [102, 340]  # parked, unfinished
    assert counts_by_exit(network, recording) == {"on": 22, "up": 6, "idle": 0}
    first = ElementTree.parse(run / "routes.xml").find("vehicle")
    assert trips.exit_s[trips.start[1] - 1] == float(first.get("arrival"))


def test_loops_are_joined_over_lanes_and_use_the_harmonic_speed(run, network, read):
    seen = read("loops_in.xml", "loops_up.xml", "outputs.add.xml").observations
    lanes = [
        ElementTree.parse(run / "loops_in.xml").findall(f"interval[@id='{name}']")[1].attrib
        for name in "ab"
    ]
    flows = np.array([float(lane["flow"]) / 3600 for lane in lanes])
    density = (flows / [float(lane["harmonicMeanSpeed"]) for lane in lanes]).sum()
    assert any(lane["speed"] != lane["harmonicMeanSpeed"] for lane in lanes)
    assert column(network, seen.flow_vps, "in")[1] == pytest.approx(flows.sum())
    assert column(network, seen.speed_mps, "in")[1] == pytest.approx(flows.sum() / density)
    length_m = network.length_m[network.link_index["in"]]
    assert column(network, seen.volume, "in")[1] == pytest.approx(density * length_m)
    assert np.isnan(column(network, seen.volume, "on")).all()


def test_a_loop_tells_a_standing_queue_from_an_empty_road(run, network, read):
    for name in ("loops_in.xml", "loops_up.xml"):
        assert (
            ElementTree.parse(run / name).find("interval[@begin='240.00']").get("speed") == "-1.00"
        )
    seen = read("loops_in.xml", "loops_up.xml", "outputs.add.xml").observations
    assert column(network, seen.speed_mps, "up")[4] == 0
    assert column(network, seen.volume, "up")[4] > 10
    assert np.isnan(column(network, seen.speed_mps, "in")[4])
    assert column(network, seen.volume, "in")[4] == 0


def test_a_lane_without_a_loop_is_estimated_with_a_warning(run, network, read, tmp_path):
    (tmp_path / "one.xml").write_text(
        '<additional><e1Detector id="a" lane="in_0" pos="-200"/></additional>'
    )
    with pytest.warns(StochrouteWarning, match="some lanes have no loop"):
        seen = read("loops_in.xml", tmp_path / "one.xml").observations
    flow_vph = float(ElementTree.parse(run / "loops_in.xml").find("interval[@id='a']").get("flow"))
    assert column(network, seen.flow_vps, "in")[0] == pytest.approx(2 * flow_vph / 3600)


def test_turn_counts_are_summed_over_intervals(network, read, tmp_path):
    (tmp_path / "counts.xml").write_text(COUNTS)
    recording = read(tmp_path / "counts.xml")
    assert counts_by_exit(network, recording) == {"on": 10, "up": 2, "idle": 0}
    assert recording.observations is None


def test_sumos_other_ways_of_writing_give_the_same_run(network, read, tmp_path):
    options = ["--end", 400, "--vehroute-output.exit-times", "--vehroute-output.write-unfinished"]
    other = simulate(tmp_path / "run", *options, "--vehroute-output.internal", "-H")
    routes = other / "routes.xml"
    replaced = (
        '<routeDistribution><route replacedOnEdge="in" edges="in idle"/>\\1</routeDistribution>'
    )
    routes.write_text(re.sub("(<route .*?/>)", replaced, routes.read_text()))
    for file in list(other.iterdir()):
        file.write_bytes(gzip.compress(file.read_bytes()))
    first, second = read("."), read(other)
    assert_same_traffic(first.observations, second.observations)
    np.testing.assert_array_equal(first.turn_counts, second.turn_counts)
    for name, values in vars(first.journeys).items():
        np.testing.assert_array_equal(values, getattr(second.journeys, name))


def test_routes_without_exit_times_give_turn_counts_and_runs_share_one_span(run, network, tmp_path):
    short = simulate(tmp_path / "short", "--begin", 60, "--end", 240)
    whole, part = read_recordings([run, short], network)
    assert part.journeys is None
    assert counts_by_exit(network, part) == {"on": 9, "up": 0, "idle": 0}
    assert part.observations.volume.shape == whole.observations.volume.shape
    watched = np.isfinite(column(network, part.observations.volume, "in"))
    assert watched.tolist() == [False, True, True, True, False, False, False]


def test_files_are_sorted_into_runs(run, network, read, tmp_path):
    assert_same_traffic(read(".").observations, read("edges.xml").observations)
    for name in ("1", "2"):
        shutil.copytree(run, tmp_path / name)
        (tmp_path / name / "report.html").write_text("<!doctype html><p>Not XML")
    assert len(read_recordings(tmp_path, network)) == 2
    pairs = [tmp_path / name / file for file in ("edges.xml", "routes.xml") for name in "12"]
    runs = read_recordings(pairs, network)
    assert [one.journeys is not None and one.observations is not None for one in runs] == [True] * 2
    loops = [*tmp_path.glob("1/loops_*"), *tmp_path.glob("2/loops_*"), run / "outputs.add.xml"]
    assert len(read_recordings(loops, network)) == 2
    with pytest.raises(InputError, match="2 of edgeData and 1 of vehroute"):
        read_recordings(pairs[:3], network)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["loops_in.xml"], "Also give the additional file"),
        (["emissions.xml"], "no SUMO output that can be used"),
        (["cross.net.xml"], "no SUMO output that can be used"),
        (["cars.rou.xml"], "no SUMO output among the files"),
        (["edges.xml", "coarse.xml"], "60 s and others of 180 s"),
        (["missing.xml"], "does not exist"),
        ([], "no SUMO output"),
    ],
)
def test_unusable_files_are_named(run, network, names, message):
    with pytest.raises(InputError, match=message):
        read_recordings([run / name for name in names], network)


@pytest.mark.parametrize("name", ["edges.xml", "routes.xml", "loops_in.xml"])
def test_unfinished_foreign_and_entity_files_are_refused(run, network, tmp_path, name):
    text, file, definitions = (run / name).read_text(), tmp_path / name, run / "outputs.add.xml"
    file.write_text(text[:-40])  # as while SUMO is still running
    with pytest.raises(InputError, match=r"truncated|not complete"):
        read_recordings([file, definitions], network)
    file.write_text(text.replace("?>", '?><!DOCTYPE x [<!ENTITY a "b">]>', 1))
    with pytest.raises(InputError, match="entit"):
        read_recordings([file, definitions], network)
    with pytest.raises(InputError, match="no road of the network 'grid61'"):
        read_recordings([run / name, definitions], load_network("grid61"))


@pytest.mark.parametrize("name", ["edges.xml", "routes.xml", "loops_in.xml", "outputs.add.xml", ""])
def test_fuzzed_files_end_in_a_result_or_our_error(run, network, tmp_path, name):
    text = (run / name).read_text().rpartition("-->")[2] if name else COUNTS
    partner = run / ("loops_in.xml" if name == "outputs.add.xml" else "outputs.add.xml")
    junk = ["", "-1", "nan", "inf", "1e300", "3e9", "0", "1e-300", "x", "in", "1:2:3", '"', "<"]
    tokens = list(re.finditer(r"[\w.-]+", text))
    rng, results = random.Random(1), 0
    for _ in range(40):
        mangled = text
        for token in sorted(rng.sample(tokens, rng.randint(1, 3)), key=lambda t: -t.start()):
            mangled = mangled[: token.start()] + rng.choice(junk) + mangled[token.end() :]
        (tmp_path / "fuzzed.xml").write_text(mangled)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                warnings.simplefilter("ignore", StochrouteWarning)
                (recording,) = read_recordings([tmp_path / "fuzzed.xml", partner], network)
        except InputError:
            continue
        results += 1
        if seen := recording.observations:
            for table in (seen.volume, seen.speed_mps, seen.flow_vps):
                assert not (np.isinf(table) | (table < 0)).any()
    assert 0 < results < 40
