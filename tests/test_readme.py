"""The README's code and commands run as they are written."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_python_lines(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (code,) = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
    exec(code, {})
    assert "Straße" in capsys.readouterr().out
    assert (tmp_path / "route.html").stat().st_size > 100_000


@pytest.mark.sumo
def test_the_commands(cli, tmp_path):
    shutil.copytree(ROOT / "networks", tmp_path / "networks")
    commands = re.findall(r"^stochroute (\w+ .*-.*)$", README, re.MULTILINE)
    printed = "".join(cli(*shlex.split(command)).stdout for command in commands)
    for expected in ("Leave by", "calibrated traffic", "against sumo-device"):
        assert expected in printed
