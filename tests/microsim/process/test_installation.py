import os
import sys

import pytest

from stochroute.errors import SumoError
from stochroute.microsim import process as installation
from stochroute.microsim.process import find_binary, run_tool

pytestmark = pytest.mark.sumo
posix = pytest.mark.skipif(sys.platform == "win32", reason="stands in for SUMO with a shell script")


def own_sumo(monkeypatch, home, script):
    (home / "bin").mkdir()
    (home / "bin" / "sumo").write_text(f"#!/bin/sh\n{script}\n")
    (home / "bin" / "sumo").chmod(0o755)
    monkeypatch.setenv("SUMO_HOME", str(home))


def test_the_wheel_serves_when_sumo_home_holds_no_program(monkeypatch, tmp_path):
    monkeypatch.setenv("SUMO_HOME", str(tmp_path))
    before = dict(os.environ)
    assert "Eclipse SUMO" in run_tool("sumo", ["--version"], cwd=tmp_path)
    assert dict(os.environ) == before


@posix
def test_sumo_home_comes_first(monkeypatch, tmp_path):
    own_sumo(monkeypatch, tmp_path, "echo mine")
    assert run_tool("sumo", [], cwd=tmp_path) == "mine\n"


def test_a_missing_program_is_named_with_its_remedy(monkeypatch):
    monkeypatch.delenv("SUMO_HOME", raising=False)
    monkeypatch.setattr(installation, "wheel_home", lambda: None)
    with pytest.raises(SumoError, match=r"netconvert was not found.*pip install eclipse-sumo"):
        find_binary("netconvert")


@posix
def test_a_missing_system_library_is_named_with_its_remedy(monkeypatch, tmp_path):
    complaint = "error while loading shared libraries: libGL.so.1: cannot open shared object file"
    own_sumo(monkeypatch, tmp_path, f"echo '{complaint}' >&2; exit 127")
    with pytest.raises(SumoError, match=r"libGL\.so\.1.*apt-get install.*libgl1"):
        run_tool("sumo", [], cwd=tmp_path)


@posix
def test_a_crash_is_called_one(monkeypatch, tmp_path):
    own_sumo(monkeypatch, tmp_path, "echo last words; kill -9 $$")
    with pytest.raises(SumoError, match=r"crashed \(signal 9\):\n  last words"):
        run_tool("sumo", [], cwd=tmp_path)


def test_sumos_own_words_reach_the_user_and_arguments_stay_text(tmp_path):
    with pytest.raises(SumoError, match=r"'a b; touch \$HOME' is not accessible"):
        run_tool("sumo", ["-n", "a b; touch $HOME"], cwd=tmp_path)
