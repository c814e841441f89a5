import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from stochroute.errors import InputError, SumoError
from stochroute.microsim.process import BACKEND_VARIABLE
from support.sumo import STEADY, running, write_fork

pytestmark = pytest.mark.sumo


def sumo_children(parent=None):
    return [child for child in (parent or psutil.Process()).children() if child.name() == "sumo"]


def test_the_chosen_backend_runs_and_prints_nothing(backend, tmp_path, capfd):
    before = dict(os.environ)
    with running(write_fork(tmp_path)) as on:
        on.sumo.simulationStep(30)
        assert on.sumo.vehicle.getIDCount() == 4
        assert len(sumo_children()) == (backend == "traci")
    assert not sumo_children()
    assert capfd.readouterr() == ("", "")
    assert dict(os.environ) == before


def test_importing_libsumo_leaves_stdout_and_the_environment_alone(tmp_path):
    script = (
        "import os, pathlib, sys; from support.sumo import *; before = dict(os.environ)\n"
        "with running(write_fork(pathlib.Path(sys.argv[1]))): assert 'libsumo' in sys.modules\n"
        "assert dict(os.environ) == before"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path],
        cwd=Path(__file__).parents[2],
        env=os.environ | {BACKEND_VARIABLE: "libsumo"},
        capture_output=True,
        check=True,
    )
    assert done.stdout == b""


def test_a_second_simulation_in_one_process_goes_through_traci(tmp_path, monkeypatch):
    monkeypatch.setenv(BACKEND_VARIABLE, "libsumo")
    config = write_fork(tmp_path)
    with running(config) as first, running(config) as second:
        first.sumo.simulationStep(10)
        second.sumo.simulationStep(20)
        assert (first.sumo.simulation.getTime(), second.sumo.simulation.getTime()) == (10, 20)


def test_an_unknown_backend_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv(BACKEND_VARIABLE, "fast")
    with pytest.raises(InputError, match="libsumo or traci"), running(write_fork(tmp_path)):
        pass


def test_a_fault_at_loading_comes_in_sumos_words(backend, tmp_path, capfd):
    config = write_fork(tmp_path, additional='<busStop id="b" lane="nowhere_0"/>')
    with pytest.raises(SumoError, match="nowhere_0"), running(config):
        pass
    assert capfd.readouterr().err == ""
    assert not sumo_children()


def test_a_fault_during_the_run_comes_in_sumos_words(backend, tmp_path):
    late = '<vehicle id="{}" depart="{}"><route edges="{}"/></vehicle>'
    routes = STEADY + late.format("ok", 300, "in") + late.format("lost", 500, "in atlantis")
    with pytest.raises(SumoError, match="atlantis"), running(write_fork(tmp_path, routes)) as on:
        on.sumo.simulationStep(600)
    assert not sumo_children()


def test_a_killed_sumo_is_reported_as_a_crash(tmp_path, monkeypatch):
    monkeypatch.setenv(BACKEND_VARIABLE, "traci")

    def crash():
        with running(write_fork(tmp_path)) as on:
            sumo_children()[0].kill()
            on.sumo.simulationStep(600)

    with pytest.raises(SumoError, match="crashed"):
        crash()


def test_ctrl_c_ends_sumo_and_frees_the_backend(backend, tmp_path):
    config = write_fork(tmp_path)
    with pytest.raises(KeyboardInterrupt), running(config):
        raise KeyboardInterrupt
    assert not sumo_children()
    with running(config) as on:
        assert on.sumo.simulation.getTime() == 0
        assert len(sumo_children()) == (backend == "traci")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ties a child to its parent")
def test_sumo_does_not_outlive_a_parent_that_is_killed_outright(tmp_path):
    script = (
        "import pathlib, sys; from support.sumo import *\n"
        "from stochroute.microsim.process import started_tool\n"
        "config = write_fork(pathlib.Path(sys.argv[1]), options={'end': 10**9})\n"
        "with started_tool('sumo', ['-c', config], cwd=config.parent, log=sys.stderr) as sumo:\n"
        "    print(sumo.pid, flush=True); sumo.wait()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, tmp_path],
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as parent:
        sumo = psutil.Process(int(parent.stdout.readline()))
        parent.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 10
    with suppress(psutil.NoSuchProcess):
        while sumo.status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                sumo.kill()
                pytest.fail("SUMO ran on")
            time.sleep(0.02)
