import numpy as np
import pytest
from pandas.testing import assert_frame_equal

from stochroute import InputError, StochrouteWarning, load_network, read_detectors
from stochroute.microsim.process import run_tool
from stochroute.observations.detectors.stations.placement import place_stations

DEFINITIONS = """
    <additional>
        <inductionLoop id="right" lane="a_b_0" pos="200" period="60" file="e1.xml"/>
        <inductionLoop id="left" lane="a_b_1" pos="200" period="60" file="e1.xml"/>
    </additional>
"""


def e1(*intervals):
    rows = (
        f'<interval begin="{begin}" end="{end}" id="{loop}" nVehContrib="{count}" '
        f'occupancy="{occupancy}" speed="33" harmonicMeanSpeed="{speed}"/>'
        for loop, begin, end, count, speed, occupancy in intervals
    )
    return f"<detector>{''.join(rows)}</detector>"


def test_the_loops_of_an_edge_form_one_station(write):
    output = e1(
        *(("right", 0, 60, 10, 10, 8), ("left", 0, 60, 30, 30, 4)),
        *(("right", 60, 120, 0, -1, 100), ("left", 60, 120, 0, -1, 100)),
        *(("right", 120, 150, 0, -1, 0), ("left", 120, 150, 5, 20, 2)),
    )
    files = write(output, "e1.xml"), write(DEFINITIONS, "loops.add.xml")
    readings = read_detectors(*files)
    assert set(readings.station) == {"a_b"}
    # Density is 600/36 + 1800/108 veh/km, so 2400 veh/h move at 72 km/h. A standing queue has no
    # speed but keeps its occupancy, and the last interval is short.
    expected = [[60, 2400, 72, 0.06], [60, 0, np.nan, 1], [30, 600, 72, 0.01]]
    np.testing.assert_allclose(readings.iloc[:, 2:], expected)
    assert_frame_equal(read_detectors(files[0], stations=files[1]), readings)
    assert_frame_equal(read_detectors(readings, stations=files[1]), readings)
    with pytest.warns(StochrouteWarning, match="--stations"):
        assert set(read_detectors(files[0]).station) == {"left", "right"}


def test_loops_at_two_places_on_an_edge_are_not_added_up(write):
    definitions = write(DEFINITIONS.replace('a_b_1" pos="200', 'a_b_0" pos="50'), "loops.add.xml")
    output = write(e1(("right", 0, 60, 10, 10, 8), ("left", 0, 60, 9, 30, 4)), "e1.xml")
    assert read_detectors(output, definitions).station.tolist() == ["a_b@200", "a_b@50"]


def test_dfrouter_files_use_semicolons_minutes_and_kph(write):
    path = write("""
        Detector;Time;qPKW;qLKW;vPKW;vLKW
        right;480;30;10;100;80
        right;485;20;0;90;0
        left;480;40;0;125;0
        left;485;0;0;0;0
    """)
    readings = read_detectors(path)
    assert readings.time.dt.strftime("%H:%M").tolist() == ["08:00", "08:05"] * 2
    expected = [[480, 125], [0, np.nan], [480, 95], [240, 90]]
    np.testing.assert_allclose(readings[["flow_vph", "speed_kph"]], expected)
    definitions = write(DEFINITIONS.replace("inductionLoop", "detectorDefinition"), "det.xml")
    joined = read_detectors(path, stations=definitions)
    np.testing.assert_allclose(joined[["flow_vph", "speed_kph"]], [[960, 110], [240, 90]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (e1(("a", 0, 60, 1, 1, 1))[:-5], "only when it closes"),
        (e1(("a", 0, "soon", 1, 1, 1)), "line 1"),
        ("<net/>", "neither E1"),
        ('<!DOCTYPE d [<!ENTITY a "b">]><detector>&a;</detector>', "entity"),
    ],
)
def test_broken_xml_is_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_detectors(write(text, "e1.xml"))


@pytest.mark.sumo
@pytest.mark.parametrize("clock", ["false", "true"])
def test_every_car_that_sumo_drives_is_counted_on_its_edge(tmp_path, write, clock):
    write('<nodes><node id="a" x="0" y="0"/><node id="b" x="400" y="0"/></nodes>', "n.xml")
    write('<edges><edge id="a_b" from="a" to="b" numLanes="2" speed="20"/></edges>', "e.xml")
    flow = '<flow id="f" from="a_b" to="a_b" begin="0" end="200" number="50" departLane="random"/>'
    write(f'<routes><vType id="DEFAULT_VEHTYPE" sigma="0" speedDev="0"/>{flow}</routes>', "r.xml")
    definitions = write(DEFINITIONS, "loops.add.xml")
    run_tool("netconvert", ["-n", "n.xml", "-e", "e.xml", "-o", "a.net.xml"], cwd=tmp_path)
    inputs = ["-n", "a.net.xml", "-r", "r.xml", "-a", definitions.name]
    run_tool("sumo", [*inputs, "--end", 330, "--human-readable-time", clock], cwd=tmp_path)

    readings = read_detectors(tmp_path / "e1.xml", stations=definitions)
    assert readings.interval_s.tolist() == [60] * 5 + [30]
    assert (readings.flow_vph * readings.interval_s / 3600).sum() == pytest.approx(50)
    assert readings.speed_kph.tolist() == pytest.approx([72] * 4 + [np.nan] * 2, 0.02, nan_ok=True)
    placed = place_stations(definitions, load_network(tmp_path / "a.net.xml")).table
    assert placed[["station", "link_id", "lanes"]].to_numpy().tolist() == [["a_b", "a_b", 2]]
