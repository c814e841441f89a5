"""Starting and stopping."""

import json
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import pytest

import stochroute as sr
from stochroute.server import serve as starting
from support.osm import TOWN
from support.served import EAST, WEST, osrm, send


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_the_command_serves_until_ctrl_c():
    command = [sys.executable, "-m", "stochroute", "serve", TOWN, "--port", "0", "--json"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell may ignore it
    ) as process:
        try:
            server = SimpleNamespace(
                **json.loads("".join(process.stdout.readline() for _ in range(5)))
            )
            assert server.url.startswith("http://127.0.0.1:")
            assert osrm(server, "route", WEST, EAST)["seed"] == server.seed
            for _ in range(2):  # a warning goes to its own client, each time
                far = osrm(server, "route", (9.997, 50.0), EAST)
                assert "from the nearest road" in far["warnings"][0]
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == ("", "")
            assert process.returncode == 0
        finally:
            process.kill()


def test_a_port_in_use_is_named_and_a_stopped_server_frees_it(model):
    with sr.serve(model, port=0) as first:
        port = int(first.url.rpartition(":")[2])
        osrm(first, "nearest", WEST)
        with pytest.raises(sr.InputError, match=f"Port {port} is in use.*--port"):
            sr.serve(model, port=port)
    with pytest.raises(sr.InputError):
        sr.serve("no-such-map.osm", port=port)
    socket.create_server(("127.0.0.1", port)).close()


def test_another_host_warns_and_takes_any_name(model):
    with pytest.warns(sr.StochrouteWarning, match="no authentication"):
        server = sr.serve(model, host="0.0.0.0", port=0)
    with server:
        assert send(server, "GET", "/", headers={"Host": "lab.example"}).status_code == 200
        assert send(server, "GET", "/", headers={"Origin": "http://a.example"}).status_code == 403


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"port": 70_000}, "port must be from 0"),
        ({"allow_origin": "*"}, "Name one site"),
        ({"tiles": "http://127.0.0.1/{zoom}.png"}, "Write osm"),
        ({"port": 0, "stations": "missing.csv"}, "missing.csv"),
    ],
)
def test_bad_options(model, options, words):
    with pytest.raises(sr.InputError, match=words):
        sr.serve(model, **options)


def test_a_missing_extra_is_named(model, monkeypatch):
    monkeypatch.setattr(starting, "find_spec", lambda name: name != "uvicorn")
    with pytest.raises(sr.InputError, match=r"needs uvicorn.*\[serve\]"):
        sr.serve(model)
