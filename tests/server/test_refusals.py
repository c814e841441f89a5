"""Bad requests get a 4xx that names the cause."""

import gzip
import http.client

import pytest

import stochroute as sr
from stochroute.server.live import MOST_BODY_BYTES
from support.served import EAST, WEST, address, get, send

ROUTE, TABLE, MATCH = (address(service, WEST, EAST) for service in ("route", "table", "match"))
PLAN = "/page/plan?from=node:1&to=node:7"


@pytest.mark.parametrize(
    ("path", "code", "words"),
    [
        ("/route", "InvalidUrl", "LON,LAT"),
        ("/tile/v1/car/10,50", "InvalidService", "'tile'"),
        ("/route/v2/car/10,50", "InvalidVersion", "v1"),
        ("/route/v1/foot/10,50", "InvalidValue", "'foot'"),
        (f"{ROUTE}.flatbuffers", "InvalidOptions", "flatbuffers"),
        ("/route/v1/car/10,50", "InvalidOptions", "2 to 500"),
        ("/route/v1/car/10,50;nan,50", "InvalidQuery", "longitude of coordinate 1"),
        ("/route/v1/car/10,50;10,1e999", "InvalidValue", "from -90 to 90"),
        ("/route/v1/car/10,50;10,50,3", "InvalidQuery", "latitude of coordinate 1"),
        ("/route/v1/car/polyline(abc)", "InvalidQuery", "damaged"),
        (address("route", WEST, (11, 51)), "NoSegment", "coordinate 1"),
        (address("route", WEST, (50, 10.02)), "NoSegment", "try 10.02,50.0"),
        (address("nearest", (0, 90)), "NoSegment", "covers longitudes"),
        (address("match", (0, 0), (0, 1)), "NoSegment", "coordinate 0"),
        (address("route", (10.002, 50.0003), EAST) + "?radiuses=10;", "NoSegment", "within 10 m"),
        (address("match", WEST, WEST) + "?timestamps=5;5", "NoMatch", "no road"),
        pytest.param(address("route", *[WEST] * 501), "TooBig", "2 to 500", id="via"),
        pytest.param(address("table", *[WEST] * 20_000), "TooBig", "1,000", id="table"),
        (address("nearest", WEST) + "?number=101", "TooBig", "at most 100"),
        (f"{ROUTE}?bearings=400,10;", "InvalidOptions", "from 0 to 360"),
        (f"{ROUTE}?bearings=90;", "InvalidQuery", "bearings must be a whole number"),
        (address("trip", WEST, EAST) + "?roundtrip=false", "NotImplemented", "source=first"),
        (f"{ROUTE}?approaches=curb;curb", "InvalidOptions", "approaches is not supported"),
        (f"{ROUTE}?radiuses=5", "InvalidOptions", "1 elements for 2"),
        (f"{ROUTE}?snapping=any", "InvalidQuery", "snapping='any'"),
        (f"{ROUTE}?steps=yes", "InvalidQuery", "steps='yes'"),
        (f"{ROUTE}?steps=true&steps=false", "InvalidQuery", "twice"),
        (f"{ROUTE}?annotations=colour", "InvalidQuery", "'colour'"),
        (f"{ROUTE}?alternatives=99", "InvalidValue", "from 0 to 5"),
        (f"{ROUTE}?quantile=90", "InvalidValue", "0.01 to 0.99"),
        (f"{ROUTE}?depart=soon", "InvalidValue", "'soon'"),
        (f"{ROUTE}?exclude=hills", "InvalidValue", "'hills'"),
        (f"{ROUTE}?waypoints=1", "InvalidValue", "must rise"),
        (f"{TABLE}?sources=2", "InvalidOptions", "last coordinate is 1"),
        (f"{TABLE}?steps=true", "InvalidQuery", "'steps'"),
        (f"{MATCH}?timestamps=9;3", "InvalidValue", "must not fall"),
        (f"{ROUTE}?planner=module:Class", "InvalidQuery", "'planner'"),
        (f"{PLAN}&planner=module:Class", "InvalidQuery", "'planner'"),
        (f"{PLAN}&now=readings.csv", "InvalidQuery", "'now'"),
        ("/page/plan?from=node:1", "InvalidQuery", "to is missing"),
        ("/page/plan?from=node:1&to=Hihg Street", "InvalidValue", "Did you mean 'High Street'"),
        ("/page/road?x=inf&y=0", "InvalidQuery", "must be a number"),
    ],
)
def test_a_bad_request(server, path, code, words):
    response = send(server, "GET", path)
    assert (response.status_code, response.json()["code"]) == (400, code)
    assert words in response.json()["message"]


def test_no_request_opens_a_file(server, model, tmp_path):
    area = tmp_path / "area.geojson"
    sr.isochrones(model, "node:40", "15s", confidence=0.5).save(area)
    sr.plan(model, "node:1", "node:7", closed=area)  # the library would close it
    assert "has no link" in send(server, "GET", PLAN, params={"closed": area}).text
    response = send(server, "POST", "/observations", params={"stations": area}, data="a,b")
    assert "'stations' is not supported" in response.text
    event = [{"where": str(area), "kind": "works"}]
    assert "has no such street" in send(server, "POST", "/events", json=event).text
    for path in ("/page/answers.py", "/page/..%2Fanswers.py"):
        assert send(server, "GET", path).json()["code"] == "InvalidUrl"


def test_an_oversized_body_is_refused_before_it_is_sent(server):
    connection = http.client.HTTPConnection(server.url.removeprefix("http://"), timeout=60)
    connection.request("POST", "/observations", headers={"Content-Length": MOST_BODY_BYTES + 1})
    response = connection.getresponse()
    assert (response.status, b"16 MiB" in response.read()) == (413, True)
    connection.close()
    chunks = iter([b"x" * MOST_BODY_BYTES, b"x"])
    assert send(server, "POST", "/observations", data=chunks).status_code == 413


@pytest.mark.parametrize("body", [b"", b"<gpx/>", gzip.compress(b"id,time,lat,lon", mtime=0)])
def test_a_body_must_be_a_plain_table(server, body):
    assert send(server, "POST", "/observations", data=body).status_code == 415


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]"}, 200),
        ({"Host": "0.0.0.0:5000"}, 200),
        ({"Host": "0.0.0.0:5000", "Origin": "http://other.example"}, 403),
        ({"Host": "0.0.0.0.other.example"}, 403),
        ({"Host": "other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://localhost:3001"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
    ],
)
def test_foreign_hosts_and_origins(server, headers, status):
    for method, path in (("GET", ROUTE), ("DELETE", "/observations")):
        response = send(server, method, path, headers=headers)
        assert response.status_code == status
        assert "access-control-allow-origin" not in response.headers


def test_an_allowed_origin_may_read_and_post(server):
    origin = {"Origin": "http://localhost:3000"}
    asking = origin | {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "content-type",
    }
    for response in (
        send(server, "GET", ROUTE, headers=origin),
        send(server, "OPTIONS", "/observations", headers=asking),
    ):
        assert response.status_code == 200
        assert response.headers["access-control-allow-origin"] == origin["Origin"]
    assert send(server, "PUT", ROUTE).status_code == 405


def test_a_map_without_degrees_has_the_page_alone():
    with sr.serve("grid61", port=0) as server:
        assert "no longitudes" in send(server, "GET", ROUTE).json()["message"]
        x, y = get(server, "/page/about")["centre"]
        node = get(server, "/page/road", x=x, y=y)["node"]
        assert get(server, "/page/point", to=node)["xy"] == pytest.approx([x, y], abs=500)
