import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PRINTED = {
    "accessibility.py": "on nine days in ten",
    "corridor_study.py": "The travel time index is",
    "delivery_round.py": "Reordered: <Tour: 8 stops",
    "fleet_calibration.py": "On mon 10:00 by",
    "learned_policy.py": "The learned policy against k-beam-greedy",
    "osmnx_graph.py": "<Plan best-of-k",
    "sensor_calibration.py": "Today: <Plan",
    "sumo_validation.py": "95% interval",
}
RUN_ELSEWHERE = {
    "city_map.py": "cli/test_route.py",
    "counts_to_twin.py": "test_examples.py",
    "own_planner.py": "cli/test_route.py",
    "own_traci_loop.py": "microsim/drive/test_driving.py",
}


@pytest.mark.parametrize(
    "script",
    [pytest.param(name, marks=[pytest.mark.sumo] * name.startswith("sumo")) for name in PRINTED],
)
@pytest.mark.slow
def test_it_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
    assert PRINTED[script] in capsys.readouterr().out


@pytest.mark.sumo
@pytest.mark.realdata
@pytest.mark.slow
def test_bolognas_loops_become_a_twin(real_data, tmp_path, monkeypatch, capsys):
    script, counts = ROOT / "examples" / "counts_to_twin.py", real_data / "counts" / "bologna"
    roads = real_data / "scenarios" / "bologna_joined" / "joined_buslanes.net.xml"
    files = roads, counts / "counts.csv.gz", counts / "stations.csv"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, *map(str, files)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert all(words in printed for words in ("SUMO meets", "A crash there", "k-beam-greedy"))


def test_no_example_is_left_out():
    assert {path.name for path in ROOT.glob("examples/*.py")} == {*PRINTED, *RUN_ELSEWHERE}
    for script, test in RUN_ELSEWHERE.items():
        assert script in (ROOT / "tests" / test).read_text("utf-8")
