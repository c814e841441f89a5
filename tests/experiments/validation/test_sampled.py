"""Validation in the model's own futures, and its tables for a paper."""

import json

import pandas as pd
import pytest

import stochroute as sr
from support.models import steady_model
from support.roads import build_network

pytestmark = pytest.mark.filterwarnings("ignore:This model holds")


@pytest.fixture(scope="module")
def grid():
    return sr.load_model("grid61", traffic="heavy")


@pytest.fixture(scope="module")
def study(grid):
    planners = {"max-speed": "max-speed", "k_beam|50%": "k-beam-greedy", "omniscient": "omniscient"}
    options = {"trips": 12, "runs": 3, "deadline": 1.0, "seed": 1, "workers": 1}
    return sr.validate(grid, sampled=True, planners=planners, **options)


def test_omniscient_bounds_every_trip_and_no_planner_foresees_its_own(study):
    times_s = study.trips.pivot_table("time_s", "trip", "planner")
    assert (times_s.omniscient <= times_s.min(axis=1) + 1e-3).all()
    planned = study.trips[study.trips.planner == "max-speed"]
    assert ((planned.predicted_s - planned.time_s).abs() > 0.01).all()


def test_late_trips_are_compared_with_an_interval(study):
    pair, late = study.compare("omniscient", "max-speed"), study.planners.late
    assert pair["late_difference"] == late["omniscient"] - late["max-speed"]
    assert pair["late_low"] <= pair["late_difference"] <= min(pair["late_high"], 0)


def test_tables_for_a_paper_hold_the_intervals_and_what_repeats_the_run(study, tmp_path):
    for name in ("t.md", "t.tex", "t.html"):
        study.save(tmp_path / name)
    markdown, latex = ((tmp_path / name).read_text() for name in ("t.md", "t.tex"))
    pair = study.compare("omniscient", "max-speed")
    assert "{difference_s:+.1f} ({low_s:+.1f} to {high_s:+.1f})".format(**pair) in markdown
    assert "| seed | 1 |" in markdown
    assert f"stochroute {sr.__version__}" in latex
    assert r"k_beam\|50%" in markdown
    assert r"k\_beam\textbar{}50\%" in latex
    assert latex.count(r"\begin{tabular}") == latex.count(r"\end{tabular}") == 3


@pytest.mark.parametrize("announce", [False, True])
def test_planners_hear_of_an_incident_only_when_it_is_announced_and_never_of_its_end(announce):
    roads = [("stem", "a", "b", 100, 10), ("near", "b", "c", 1500, 15), ("far", "b", "c", 2000, 15)]
    model = sr.load_model(build_network([*roads, ("out", "c", "d", 100, 10)]), traffic="light")
    crash = {"where": "link:near", "kind": "incident", "start": "08:00", "end": "08:20"}
    heard = []

    class Listener(sr.Planner):
        def choose(self, situation):
            heard.append([(event.kind, event.end_s) for event in situation.events])
            return situation.free_flow_route()

    result = sr.validate(
        model,
        sampled=True,
        planners=[Listener(), "k-beam-greedy"],
        trips=pd.DataFrame({"from": ["node:a"], "to": "node:d", "depart": "08:05"}),
        events=pd.DataFrame([crash | {"lanes_closed": 1}]),
        announce=announce,
        runs=1,
        seed=1,
        workers=1,
    )
    assert heard == [[("incident", None)] * announce]
    assert result.planners.mean_s["Listener"] > 14 * 60
    assert result.planners.mean_s["k-beam-greedy"] < 5 * 60
    assert result.incidents.duration_s.tolist() == [1200]


def test_a_user_chooses_one_world():
    model = steady_model(build_network([(0, "a", "b", 100, 10)]))
    with pytest.raises(sr.InputError, match="one world"):
        sr.validate(model, sampled=True, sumo="run.sumocfg")
    with pytest.raises(sr.InputError, match="--share applies to SUMO"):
        sr.validate(model, sampled=True, share=0.5)


def test_the_command(cli, tmp_path):
    arguments = ["validate", "grid61", "--sampled", "--trips", 4, "--runs", 2, "--seed", 1]
    arguments += ["--planners", "on-time,adaptive-policy", "--deadline", 1.1, "--workers", 1]
    assert "late trips (95% interval)" in cli(*arguments, "-o", "table.tex").stdout
    assert "adaptive-policy" in (tmp_path / "table.tex").read_text()
    assert json.loads(cli(*arguments, "--json").stdout)["world"] == "sampled"
