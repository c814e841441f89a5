"""`stochroute route`. Most cases run in this process, to spare the start-up."""

import json
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import stochroute as sr
from stochroute.cli.main import app
from support.models import steady_model
from support.roads import build_network

ACROSS = ("route", "grid61", "--from", "node:A3", "--to", "node:I7", "--seed", "4")
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def in_process(*arguments):
        app(list(arguments), standalone_mode=False)
        return capsys.readouterr().out

    return in_process


@pytest.mark.parametrize(
    "options",
    [
        {"depart": "sat 14:00", "samples": 7, "alternatives": 0},
        {"planner": "mean-speed", "k": 3},
        {"planner": "greedy-snapshot", "depth": 2, "k": 2},
        {"planner": "k-beam-greedy", "k": 4, "score_on": "planning"},
        {"objective": "tail90", "k": 3, "m": 12},
        {"budget": "0s"},
        {"depart": "08:00", "deadline": "08:10", "m": 20, "samples": 50},
        {"arrive_by": "03:00", "confidence": 0.8, "m": 20},
    ],
    ids=str,
)
def test_options_mean_what_they_do_in_python(run, options):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    expected = sr.plan("grid61", "node:A3", "node:I7", seed=4, **options).to_dict()
    assert json.loads(run(*ACROSS, *flags, "--json")) == expected


def test_traffic_and_shares_change_the_assumed_traffic(run):
    light, heavy, even = (
        json.loads(run(*ACROSS, *flags, "--json"))["travel_time_s"]["mean"]
        for flags in (
            ["--traffic=light"],
            ["--traffic=heavy"],
            ["--traffic=heavy", "--shares=even"],
        )
    )
    assert light < heavy != even


def test_the_summary_says_when_to_leave_and_that_traffic_is_assumed(run):
    text = run(*ACROSS, "--arrive-by=03:00", "-m", "20")
    for part in ("6.0 km by ", "(p10)", "Leave by   02:5", "of 400 futures", "Or   ", "assumed"):
        assert part in text


def test_readings_of_a_jam_set_the_departure_and_turn_the_route_away(run, tmp_path):
    def planned(*flags):
        return json.loads(run(*ACROSS, "--traffic=light", "--json", *flags))

    jammed = planned("--depart=14:00")["links"][3]
    (tmp_path / "stations.csv").write_text(f"station,link_id\nS1,{jammed}\n")
    rows = (f"S1,2026-03-02 13:{minute},{3 + minute % 2},{minute}\n" for minute in range(30, 60, 5))
    (tmp_path / "now.csv").write_text("station,time,V,flow_vph\n" + "".join(rows))
    files = ("--now=now.csv", "--stations=stations.csv")
    plan = planned(*files, "--column=speed=V", "--speed-unit=mph")
    assert plan["depart"] == "14:00:00"
    assert jammed not in plan["links"]


def test_the_real_command_takes_negative_coordinates_and_keeps_names_as_text(cli, tmp_path):
    nodes = {"a": (-54.61, -20.46), "b": (-54.60, -20.46)}
    network = build_network([("ab", "a", "b", 1000, 10)], nodes=nodes, geographic=True)
    network = replace(network, street_names=("[bold]Rua\x1b[2J",))
    steady_model(network).save(tmp_path / "south.model")
    points = ("--from", "-20.46,-54.608", "--to", "-20.46,-54.602")
    done = cli("route", "south.model", *points, "-o", "r.json")
    assert "0.6 km by [bold]Rua\ufffd[2J" in done.stdout
    written = json.loads((tmp_path / "r.json").read_text())
    assert written["travel_time_s"] == pytest.approx(
        dict.fromkeys(("mean", "p10", "p50", "p90"), 60)
    )
    assert {"planner", "calibrated", "links", "osm_way_ids", "geometry", "alternatives"} < set(
        written
    )
    backwards = cli("route", "south.model", "--from", points[3], "--to", points[1], code=2)
    assert ("No legal route" in backwards.stderr, backwards.stdout) == (True, "")


def test_another_process_gives_the_same_json_for_the_same_seed(cli, run):
    assert cli(*ACROSS, "--json").stdout == run(*ACROSS, "--json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-o", "route.kml"], "Use one of: .geojson"),
        (["-o", "missing/route.gpx"], "does not exist"),
        (["--to", "49.4,8.7"], "no latitudes"),
        (["--to", "node:Z9"], "not a junction"),
        (["--traffic", "awful"], "light, typical, heavy"),
        (["--shares", "odd"], "demand or even"),
        (["--speed-unit", "mph"], "Add --now"),
        (["--stations", "stations.csv"], "latest readings"),
        (["--now", "missing.csv", "--speed-unit", "mph"], "does not exist"),
    ],
)
def test_input_errors_name_their_cause(run, flags, message):
    with pytest.raises(sr.InputError, match=message):
        run(*ACROSS, *flags)


def test_a_users_planner_is_found_in_the_working_folder(run, monkeypatch):
    monkeypatch.chdir(EXAMPLES)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert "Planned by LeastRegret" in run(*ACROSS, "--planner", "own_planner:LeastRegret")


@pytest.mark.parametrize(
    ("script", "printed"),
    [("own_planner.py", "<Plan LeastRegret"), ("city_map.py", "Leave by 08:")],
)
@pytest.mark.slow
def test_the_examples_run(run, capsys, monkeypatch, script, printed):
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    assert printed in capsys.readouterr().out


@pytest.mark.realdata
def test_heidelberg(run, real_data):
    trip = ("route", str(real_data / "maps" / "heidelberg.osm.pbf"), "--seed=1", "--json")
    points = ("--from", "49.4037,8.6757", "--to", "49.4152,8.7620")
    plan, alone = (json.loads(run(*trip, *points, f"--alternatives={n}")) for n in (2, 0))
    times_s = plan["travel_time_s"]
    # At the pace of 95% of Porto's daytime taxi trips of this length, it takes up to 26 minutes,
    # and at that of 99% up to 39.
    assert 600 < times_s["p10"] < times_s["p50"] < 1500
    assert times_s["p50"] < times_s["p90"] < 39 * 60
    assert plan["osm_way_ids"]
    assert plan["alternatives"]
    assert plan | {"alternatives": []} == alone
    with pytest.raises(sr.InputError, match="swapped"):
        run(*trip, *points, "--to", "8.7620,49.4152")
