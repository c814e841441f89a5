"""The code and commands of the README and the guides run as they are written."""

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
GUIDES = [
    page.stem for page in sorted(ROOT.glob("docs/*.md")) if "```sh" in page.read_text("utf-8")
]


def test_the_python_lines(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    exec(code, {})
    assert "Straße" in capsys.readouterr().out
    assert (tmp_path / "route.html").stat().st_size > 100_000


def run_commands(text, folder, monkeypatch):
    """Those of the `sh` blocks, in a copy of the samples. Returns what they printed."""
    shutil.copytree(ROOT / "networks", folder / "networks")
    monkeypatch.chdir(folder)
    blocks, printed = "".join(re.findall(r"```sh\n(.*?)```", text, re.DOTALL)), ""
    for command in re.findall(r"^stochroute (.*)", blocks.replace("\\\n", ""), re.MULTILINE):
        words = shlex.split(command, comments=True) + ["--port", "0"] * command.startswith("serve")
        done = CliRunner().invoke(app, words, catch_exceptions=False)
        assert done.exit_code == 0, done.output
        printed += done.output
        assert all((folder / name).exists() for name in re.findall(r" -o (\S+)", command))
    return printed


@pytest.mark.slow
@pytest.mark.sumo
@pytest.mark.parametrize("guide", GUIDES)
def test_a_guides_commands(guide, tmp_path, monkeypatch):
    monkeypatch.setattr(Server, "wait", lambda _own: None)
    text = (ROOT / "docs" / f"{guide}.md").read_text("utf-8")
    assert run_commands(text, tmp_path, monkeypatch)


@pytest.mark.sumo
def test_the_commands(tmp_path, monkeypatch):
    answers = []
    monkeypatch.setattr(Server, "wait", lambda own: answers.append(osrm(own, "route", WEST, EAST)))
    printed = run_commands(README, tmp_path, monkeypatch)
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
