import json
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote_plus

import osmnx
import pandas as pd
import pytest

from stochroute import InputError, load_network, plan_batch
from stochroute.networks.osm import download
from support.osm import TOWN, as_overpass_json

BOX = "bbox:9.99,49.99,10.05,50.02"
ROADS = (200, as_overpass_json(TOWN))
BUSY = (429, b"")
MATCHES = [
    {"osm_type": "node", "osm_id": 1, "geojson": {"type": "Point"}},
    {
        "osm_type": "relation",
        "osm_id": 77,
        "display_name": "Zürich, CH",
        "geojson": {"type": "MultiPolygon"},
    },
]
PLACE = (200, json.dumps(MATCHES).encode())
SQUARE = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]]]}
COUNTRY = (200, json.dumps([{**MATCHES[1], "geojson": SQUARE}]).encode())


def page(status, words):
    return status, b'<html><p><strong style="color:#FF0000">Error</strong>: %s </p></html>' % words


class StandIn(BaseHTTPRequestHandler):
    """Gives the server's replies in turn, and the last one ever after."""

    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        asked, replies = self.server.asked, self.server.replies
        asked.append(unquote_plus(f"{self.path} {body.decode()}"))
        status, content = replies[min(len(asked), len(replies)) - 1]
        if status == "silent":
            self.server.finished.wait()
            return
        self.send_response(200 if status == "trickle" else status)
        self.send_header("Retry-After", self.server.retry_after)
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(content)
            while status == "trickle" and not self.server.finished.wait(0.02):
                self.wfile.write(b" ")

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_arguments):
        pass


@pytest.fixture
def server(monkeypatch, tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as stand_in:
        stand_in.asked, stand_in.finished, stand_in.retry_after = [], threading.Event(), "0"
        stand_in.url = f"http://127.0.0.1:{stand_in.server_port}"
        monkeypatch.setenv("STOCHROUTE_OVERPASS_URL", f"{stand_in.url}/api")
        monkeypatch.setenv("STOCHROUTE_NOMINATIM_URL", stand_in.url)
        monkeypatch.setenv("STOCHROUTE_CACHE", str(tmp_path / "own"))
        stand_in.pauses = []
        monkeypatch.setattr(osmnx._nominatim, "time", SimpleNamespace(sleep=stand_in.pauses.append))
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=stand_in.serve_forever, args=(0.01,), daemon=True).start()
        yield stand_in
        stand_in.finished.set()
        stand_in.shutdown()


def test_a_place_comes_with_restrictions_and_is_downloaded_once(
    server, town, tmp_path, monkeypatch
):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    server.replies, resolver = [PLACE, ROADS], socket.getaddrinfo
    network = load_network("place:Zürich, Schweiz")
    assert (network.link_ids, network.banned_turns) == (town.link_ids, 2)
    assert server.asked[0].startswith("/search?q=Zürich, Schweiz&")
    assert server.asked[1].startswith("/api/interpreter")
    assert "rel(77)" in server.asked[1]
    assert "restriction" in server.asked[1]
    assert network.report["place"] == "Zürich, CH"
    assert load_network("place:Zürich, Schweiz").name == "Zürich, Schweiz"
    assert len(server.asked) == 2
    assert socket.getaddrinfo is resolver
    assert not list(work.iterdir())


def test_a_box_a_retry_an_option_and_a_refresh(server):
    server.replies = [BUSY, (504, b""), ROADS]
    for refresh in (False, True):
        assert load_network(BOX, overpass_url=f"{server.url}/other", refresh=refresh).n_links
    assert len(server.asked) == 4
    assert server.asked[-1].startswith("/other/interpreter")
    assert "(49.9900000,9.9900000,50.0200000,10.0500000)" in server.asked[-1]


@pytest.mark.parametrize(
    ("replies", "cause", "requests"),
    [
        ([BUSY], "HTTP 429", 4),
        ([PLACE, BUSY], "HTTP 429", 5),
        ([PLACE, (504, b"")], "HTTP 504", 5),
        ([(403, b"")], "refused", 1),
        ([(200, b"[]")], "knows no area", 1),
        ([(200, b"")], "empty", 1),
        ([(200, b'{"error": 1}')], "foreign", 1),
        ([PLACE, (200, b"")], "empty", 2),
        ([PLACE, (200, ROADS[1][:2000])], "cut-off", 2),
        ([PLACE, (200, b"<osm></osm>")], "no road inside 'Zürich, CH', or no area", 2),
        ([COUNTRY], r"49,4\d\d square km in 'Zürich, CH' is over the limit", 1),
        ([PLACE, page(200, b"The server is probably too busy")], "is busy.*too busy", 5),
        ([PLACE, page(400, b"line 1: &quot;x&quot; is unknown")], 'refused.*"x" is unknown', 2),
        ([PLACE, (200, b'{"elements": [], "remark": "ran out"\n}')], "gave up.*ran out", 2),
        ([PLACE, (200, b"<osm><remark>out of memory</remark></osm>")], "out of memory", 2),
    ],
)
def test_failures_end_with_their_cause_and_are_not_cached(server, replies, cause, requests):
    server.replies = replies
    with pytest.raises(InputError, match=cause):
        load_network("place:Town")
    assert len(server.asked) == requests
    server.asked, server.replies = [], [PLACE, ROADS]
    assert load_network("place:Town").n_links


@pytest.mark.parametrize("manner", ["silent", "trickle"])
def test_a_server_that_never_finishes(server, manner):
    server.replies = [(manner, b"<osm>")]
    with pytest.raises(InputError, match="timed out"):
        load_network(BOX, timeout_s=0.3)


def test_a_pause_past_the_deadline_is_not_waited_for(server):
    server.replies, server.retry_after = [BUSY], "3600"
    with pytest.raises(InputError, match="HTTP 429"):
        load_network(BOX)
    assert len(server.asked) == 1


def test_an_oversized_reply(server, monkeypatch):
    monkeypatch.setattr(download, "MAX_REPLY_BYTES", 1000)
    server.replies = [ROADS]
    with pytest.raises(InputError, match="over the limit"):
        load_network(BOX)


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("bbox:1,2,3", {}, "WEST,SOUTH"),
        ("bbox:9,50,8,51", {}, "WEST,SOUTH"),
        ("bbox:0,0,nan,1", {}, "WEST,SOUTH"),
        ("bbox:0,0,20,20", {}, "over the limit"),
        ("place: ", {}, "Name the place"),
        (BOX, {"overpass_url": "no scheme"}, "Check the address"),
        (BOX, {"timeout_s": float("nan")}, "timeout"),
    ],
)
def test_bad_requests_are_never_sent(server, source, options, cause):
    with pytest.raises(InputError, match=cause):
        load_network(source, **options)
    assert not server.asked


def test_the_servers_of_osmnx_serve_unless_others_are_named(server, town, monkeypatch):
    settings = osmnx.settings
    monkeypatch.setattr(settings, "overpass_url", f"{server.url}/mirror/")
    monkeypatch.setattr(settings, "nominatim_url", f"{server.url}/finder/")
    monkeypatch.setattr(settings, "nominatim_key", "sesame")
    server.replies = [PLACE, (200, TOWN.read_bytes()), PLACE, ROADS]
    load_network("place:Town")
    assert "sesame" not in server.asked[0]
    for service in ("OVERPASS", "NOMINATIM"):
        monkeypatch.delenv(f"STOCHROUTE_{service}_URL")
    assert load_network("place:Town").link_ids == town.link_ids
    paths = [request.split()[0].partition("?")[0] for request in server.asked]
    assert paths == ["/search", "/api/interpreter", "/finder/search", "/mirror/interpreter"]
    assert "key=sesame" in server.asked[2]


def test_nominatim_is_asked_at_most_once_a_second(server):
    server.replies = [PLACE, ROADS]
    load_network("place:Town")
    assert server.pauses == [1]


def test_the_settings_and_the_cache_of_osmnx_apply_and_stay_as_they_were(
    server, tmp_path, monkeypatch
):
    (tmp_path / "own").touch()  # so that only OSMnx can have cached it
    monkeypatch.setattr(osmnx.settings, "cache_folder", tmp_path / "theirs")
    dated = '[out:json][timeout:{timeout}]{maxsize}[date:"2019-10-28T19:20:00Z"]'
    monkeypatch.setattr(osmnx.settings, "overpass_settings", dated)
    monkeypatch.setattr(osmnx.settings, "requests_kwargs", {"params": {"token": "mine"}})
    server.replies, before = (
        [(200, b'{"elements": [], "remark": "x"}'), ROADS],
        {**vars(osmnx.settings)},
    )
    with pytest.raises(InputError, match="gave up"):
        load_network(BOX)
    assert load_network(BOX).link_ids == load_network(BOX).link_ids
    assert len(server.asked) == 2
    assert len([*(tmp_path / "theirs").iterdir()]) == 1
    assert all(word in server.asked[1] for word in ("token=mine", "2019-10-28"))
    load_network(BOX, refresh=True)
    assert len(server.asked) == 3
    assert vars(osmnx.settings) == before


def test_workers_do_not_download_again(server, tmp_path):
    (tmp_path / "own").touch()  # so that no cache can hide it
    server.replies = [ROADS]
    trips = pd.DataFrame({"from": "50,10", "to": "50,10.04", "depart": ["08:00", "12:00"]})
    batch = plan_batch(BOX, trips, planner="max-speed", samples=2, workers=2, seed=1)
    assert batch.trips.error.tolist() == ["", ""]
    assert len(server.asked) == 1


def test_a_rate_limit_gets_the_pause_that_overpass_asks_for(server, monkeypatch):
    pauses = []
    monkeypatch.setattr(
        download, "time", SimpleNamespace(monotonic=time.monotonic, sleep=pauses.append)
    )
    server.replies, server.retry_after = [BUSY, (504, b""), ROADS], ""
    load_network(BOX)
    assert pauses == [30, 8]
    assert all(word in server.asked[0] for word in ("service", "ferry"))
