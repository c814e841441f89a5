"""What every command does with a careless user, a full disk, a signal or a crash."""

import errno
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress

import psutil
import pytest
import typer

from stochroute import load_network
from stochroute.cli import main
from stochroute.cli.options.common import with_option_groups
from stochroute.cli.options.data import Reading, stations_in
from stochroute.microsim import record
from stochroute.observations.detectors.stations.placement import place_stations
from support.osm import TOWN, osm_text, way
from support.sumo import MAIN, write_fork

posix = pytest.mark.skipif(os.name != "posix", reason="signals, pipes and shell scripts")
READINGS = "station,time,speed_kph\nA,2026-03-14 08:00,90\nA,2026-03-14 08:05,80\n"
VALIDATE = ("validate", "fork.net.xml", "--sumo", "fork.sumocfg", "--planners", "sumo-device")


@pytest.fixture
def run(monkeypatch, tmp_path, capsys):
    """The command in this process: its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["stochroute", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main.main()
        return ended.value.code, *capsys.readouterr()

    return call


def start(*arguments, **options):
    command = [sys.executable, "-m", "stochroute", *map(str, arguments)]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options)


def test_every_command_takes_a_seed_and_json():
    for name, command in typer.main.get_command(main.app).commands.items():
        assert {"--seed", "--json"} <= {flag for p in command.params for flag in p.opts}, name


def test_odd_file_names(run, tmp_path):
    (tmp_path / "~$Zählung 1.csv").write_text(READINGS)
    longest = "x" * 246 + ".csv"
    code, out, _ = run("detectors", "~$Zählung 1.csv", "-o", longest, "--seed", 1, "--json")
    assert (code, json.loads(out)["rows"]) == (0, 2)
    assert (tmp_path / longest).read_text().count("\n") == 3
    code, _, err = run("detectors", longest, "-o", "x" * 300 + ".csv")
    assert code == 2
    assert "Cannot write" in err


@pytest.mark.parametrize(
    "arguments",
    [
        ("detectors", "mine.csv", "-o", "./mine.csv"),
        ("forecast", "a.model", "--now", "mine.csv", "-o", "mine.csv"),
        ("score", "a.model", "--detectors", "mine.csv", "-o", "mine.csv"),
        (*VALIDATE, "--trips", "mine.csv", "-o", "other.csv", "-o", "mine.csv"),
        ("network", "mine.model", "-o", "mine.model"),
    ],
)
def test_an_input_is_never_written_over(run, tmp_path, arguments):
    (mine := tmp_path / arguments[-1]).write_text(READINGS)
    code, _, err = run(*arguments)
    assert (code, mine.read_text()) == (2, READINGS)
    assert "would replace" in err


@pytest.mark.parametrize("locked", ["", "a.geojson"])
def test_a_read_only_folder_or_file_is_refused_first(run, tmp_path, monkeypatch, locked):
    (tmp_path / "a.geojson").touch()
    target = tmp_path / locked
    # The superuser may write anywhere, so modes would not do.
    monkeypatch.setattr(
        os, "access", lambda path, mode: mode != os.W_OK or not target.samefile(path)
    )
    code, _, err = run("network", "missing.osm", "-o", "a.geojson")
    assert code == 2
    assert "is read-only" in err


@posix
def test_a_pipe_as_input_is_refused_without_waiting(run, tmp_path):
    os.mkfifo(tmp_path / "pipe.csv")
    for command in ("network", "detectors"):
        code, _, err = run(command, "pipe.csv")
        assert code == 2
        assert "is a pipe" in err


def test_a_name_that_the_terminal_cannot_show(run, tmp_path, monkeypatch):
    (tmp_path / "本町.osm").write_text(osm_text(way(1, [1, 2]), nodes={1: (0, 0), 2: (99, 0)}))
    monkeypatch.setattr(sys, "stdout", shown := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run("network", "本町.osm")[0] == 0
    assert shown.buffer.getvalue().startswith(b"??: 2 nodes")


def test_the_encoding_holds_for_stations_too(tmp_path):
    @with_option_groups
    def command(*, reading: Reading):
        assert reading["encoding"] == "cp1250"
        placed.append(place_stations(stations_in(reading)).network)

    placed, file = [], tmp_path / "stations.csv"
    file.write_bytes("station,position_km\nWrocław,0\nŁódź,2\n".encode("cp1250"))
    unset = dict.fromkeys(command.__annotations__)
    command(**unset | {"stations": file, "encoding": "cp1250"})
    assert placed[0].link_ids == ("Wrocław", "Łódź")


@posix
def test_a_closed_pipe_ends_quietly():
    with start("network", "grid61", stdout=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == ""
    assert process.returncode == 1


@pytest.mark.skipif(sys.platform != "linux", reason="a device that is always full")
def test_printing_to_a_full_disk():
    with open("/dev/full", "w") as full, start("network", "grid61", stdout=full) as process:  # noqa: PTH123
        (line,) = process.stderr.read().splitlines()
    assert process.returncode == 2
    assert line.startswith("Error: No space left")


def test_no_room_for_a_temporary_folder(run, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_fork(tmp_path)
    monkeypatch.setattr(tempfile, "mkdtemp", refuse)
    code, _, err = run(*VALIDATE)
    assert code == 2
    assert "TMPDIR" in err


@pytest.mark.sumo
def test_a_temporary_folder_that_fills_up_under_sumo(run, tmp_path, monkeypatch):
    def read_cut_off(path, *arguments, **options):
        os.truncate(path, 100)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0))
        return read_routes(path, *arguments, **options)

    read_routes, usage = record.RouteOutput, shutil.disk_usage(tmp_path)
    monkeypatch.setattr(record, "RouteOutput", read_cut_off)
    (tmp_path / "a.model").write_text("earlier")
    config = write_fork(tmp_path, options={"end": 60})
    code, _, err = run("calibrate", "--sumo", config, "--workers", 1, "-o", "a.model")
    assert (code, (tmp_path / "a.model").read_text()) == (2, "earlier")
    assert "is full" in err


@posix
@pytest.mark.parametrize(
    ("script", "code", "words"),
    [
        ("kill -SEGV $$", 1, "crashed"),
        ("exit 3", 1, "It printed nothing"),
        ("echo 'Error: no such edge'; exit 1", 2, "no such edge"),
        ("echo 'libGL.so.1: cannot open shared object file'; exit 127", 2, "apt-get install"),
    ],
)
def test_sumo_exits_2_only_for_what_the_user_can_mend(
    run, tmp_path, monkeypatch, script, code, words
):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "netconvert").write_text(f"#!/bin/sh\nulimit -c 0\n{script}\n")
    (tmp_path / "bin" / "netconvert").chmod(0o755)
    monkeypatch.setenv("SUMO_HOME", str(tmp_path))
    ended, _, err = run("scenario", TOWN, "-o", "town")
    assert ended == code
    assert words in err
    assert [path.name for path in tmp_path.iterdir()] == ["bin"]


@posix
@pytest.mark.sumo
@pytest.mark.parametrize(("name", "workers"), [("SIGINT", 2), ("SIGHUP", 1)])
def test_a_signal_leaves_no_process_no_scratch_and_the_earlier_output(tmp_path, name, workers):
    def simulating():
        with suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
            return any("--remote-port" in child.cmdline() for child in family) and family

    def listen():  # a background job, as a test run may be, ignores these
        signal.signal(getattr(signal, name), signal.SIG_DFL)

    write_fork(tmp_path, f'<flow id="f" end="80000" period="8"><route edges="{MAIN}"/></flow>')
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "out.csv").write_text("earlier")
    variables = os.environ | {"TMPDIR": str(scratch), "STOCHROUTE_SUMO_BACKEND": "traci"}
    arguments = (*VALIDATE, "--workers", workers, "-o", "out.csv")
    with start(*arguments, cwd=tmp_path, env=variables, preexec_fn=listen) as process:
        while not (family := simulating()):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    _, alive = psutil.wait_procs(family, timeout=2)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    assert not list(scratch.iterdir())
    assert (tmp_path / "out.csv").read_text() == "earlier"


def test_a_home_that_cannot_be_written(run, tmp_path, monkeypatch):
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for name in ("STOCHROUTE_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    code, out, _ = run("network", TOWN, "--json")
    assert (code, json.loads(out)["links"]) == (0, load_network(TOWN).to_dict()["links"])
