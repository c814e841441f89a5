import json
import shlex

import pandas as pd
import pytest
from typer.testing import CliRunner

import stochroute as sr
from stochroute import demo
from stochroute.cli.main import app
from support.results import NETWORKS

TINY = demo._Setting(
    source=str(NETWORKS / "town.osm"), origin="50.0,10.003", destination="50.0,10.038",
    duration="5min", incidents=0, calibration_runs=1, validation_runs=2, trips=4,
    planners="k-beam-greedy,sumo-device", futures=20,
)  # fmt: skip


def run(*words):
    done = CliRunner().invoke(app, list(words), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The folder of one tiny demo, and what it printed."""
    folder = tmp_path_factory.mktemp("demo") / "with space"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(demo, "_SETTING", TINY)
        yield folder, run("demo", "-o", str(folder), "--seed", "3", "--json")


@pytest.mark.sumo
def test_the_printed_commands_repeat_it(first):
    folder, done = first
    made, trips = json.loads(done.stdout), pd.read_csv(folder / "trips.csv")
    assert set(made) >= {"report", "seed", "commands", "route", "validation"}
    assert all(command in done.stderr for command in made["commands"])
    for name in ("city.model", "trips.csv"):
        (folder / name).unlink()
    scenario, calibrate, route, validate, impact = (
        shlex.split(line)[1:] for line in made["commands"]
    )
    run(*scenario)
    run(*calibrate)
    assert json.loads(run(*route, "--json").stdout) == made["route"]
    assert json.loads(run(*impact, "--json").stdout) == made["impact"]
    run(*validate, "--no-resume")
    assert pd.read_csv(folder / "trips.csv").time_s.tolist() == trips.time_s.tolist()


@pytest.mark.sumo
def test_the_page_holds_that_runs_numbers(first, open_page):
    folder, done = first
    (pair,) = json.loads(done.stdout)["validation"]["comparisons"]
    text = open_page(folder / "report.html").inner_text("body")
    assert f"{pair['low_percent']:+.1f}% to {pair['high_percent']:+.1f}%" in text
    assert "stochroute calibrate --sumo" in text
    assert text.splitlines()[0].endswith("sumo-device, the strongest peer that ran")
    assert "vehicle-hours" in text


@pytest.mark.sumo
def test_it_runs_again_into_the_same_folder(first):
    folder, _ = first
    (folder / "report.html").write_text("stale")
    assert "95% interval" in run("demo", "-o", str(folder), "--seed", "3").stdout
    assert "<figure" in (folder / "report.html").read_text("utf-8")


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(sr.InputError, match="Cannot write"):
        sr.run_demo(tmp_path / "taken")


def test_the_rehearsal_runs(monkeypatch):
    """In the demo its output is thrown away, so nothing else would show that it fails."""
    monkeypatch.setattr("sys.argv", ["-c", TINY.source, TINY.origin, TINY.destination])
    with pytest.warns(match="assumed demand"):
        exec(demo._REHEARSAL, {})
