"""The README's code and commands run as they are written."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest
from typer.testing import CliRunner

from stochroute.cli.main import app
from stochroute.server.running import Server
from support.served import EAST, WEST, osrm

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_python_lines(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    exec(code, {})
    assert "Straße" in capsys.readouterr().out
    assert (tmp_path / "route.html").stat().st_size > 100_000


@pytest.mark.sumo
def test_the_commands(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "networks", tmp_path / "networks")
    monkeypatch.chdir(tmp_path)
    answers, printed = [], ""
    monkeypatch.setattr(Server, "wait", lambda own: answers.append(osrm(own, "route", WEST, EAST)))
    for command in re.findall(r"^stochroute (.*)", README.split("## Uses")[1], re.MULTILINE):
        words = shlex.split(command) + ["--port", "0"] * command.startswith("serve")
        done = CliRunner().invoke(app, words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        printed += done.stdout
    for expected in ("Leave by", "calibrated traffic", "duarouter-turns", "sumo-device", "50%"):
        assert expected in printed
    assert [answer["calibrated"] for answer in answers] == [True]


def test_the_targets_and_extras_exist():
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text("utf-8"), re.MULTILINE)
    assert {"demo", "test"} <= set(re.findall(r"make (\w+)", README)) <= set(targets)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (extras,) = re.findall(r'pip install "\.\[(.*?)\]"', README)
    assert set(extras.split(",")) <= set(project["optional-dependencies"])


def test_the_test_beds_python_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / "testbed.md").read_text("utf-8"), re.DOTALL
    )
    exec("".join(blocks), names := {"__name__": "__main__"})
    assert "'planner': 'LeastRegret'" in capsys.readouterr().out
    assert names["arrived"]
