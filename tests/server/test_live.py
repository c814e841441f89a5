"""Posted measurements, and many requests at once."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.compiled import in_threads
from stochroute.server.osrm import route as route_service
from stochroute.server.osrm import table as table_service
from support.served import EAST, NORTH, SEED, WEST, address, get, osrm, point, send

START = pd.Timestamp("2026-03-04 16:50")


@pytest.fixture(autouse=True)
def _usual_day(server):
    yield
    assert send(server, "DELETE", "/observations").json()["observed_at"] is None


def crawling(start=START):
    """Three cars that take ten minutes along High Street."""
    times = start + pd.to_timedelta(30 * np.arange(21), "s")
    one = pd.DataFrame(
        {"time": times, "lat": 50.0, "lon": np.linspace(10.006, 10.034, 21).round(6)}
    )
    return pd.concat([one.assign(id=name) for name in "abc"], ignore_index=True)


def post(server, frame, status=200, **params):
    response = send(server, "POST", "/observations", data=frame.to_csv(index=False), params=params)
    assert response.status_code == status, response.text
    return response.json()


def duration(server, **params):
    return osrm(server, "route", WEST, EAST, **params)["routes"][0]["duration"]


def planned(model, **options):
    plan = sr.plan(model, point(WEST), point(EAST), seed=SEED, **options)
    return round(plan.travel_time.mean(), 1)


def test_points_that_come_in_parts_count_as_one_table(server, model):
    points = crawling()
    post(server, points[points.time <= START + pd.Timedelta("5min")])
    later = points[points.time >= START + pd.Timedelta("5min")].astype({"time": str})
    answer = send(server, "POST", "/observations", json=later.to_dict("records")).json()
    assert answer == get(server, "/observations")
    assert (answer["rows"], answer["observed_at"]) == (63, "2026-03-04T17:00:00")
    assert duration(server) == planned(model, now=points) != planned(model, depart="wed 17:00")
    assert duration(server, depart="17:20") == planned(model, now=points, depart="17:20")
    places = pd.DataFrame([WEST, EAST], columns=["lon", "lat"])
    matrix = sr.matrix(model, places, now=points, seed=SEED)
    assert np.allclose(osrm(server, "table", WEST, EAST)["durations"], matrix.wide("mean_s"))

    assert osrm(server, "route", WEST, EAST, depart="thu 08:00")["observed_at"] is None
    assert duration(server, depart="thu 08:00") == planned(model, depart="thu 08:00")
    now, soon, usual = (
        send(server, "GET", f"/page/speeds?depart={t}").content
        for t in ("17:00", "17:30", "thu 17:00")
    )
    assert (now[0], soon[0], usual[0]) == (1, 2, 0)
    assert sum(now[1:]) < sum(soon[1:]) < sum(usual[1:])


def test_old_points_are_dropped_and_a_wrong_date_does_not_stick(server):
    post(server, crawling(START - pd.Timedelta("2h")))
    assert post(server, crawling())["rows"] == 63
    post(server, crawling(START + pd.Timedelta("365D")))
    assert post(server, crawling())["observed_at"] == "2026-03-04T17:00:00"


def test_an_option_settles_the_order_of_a_date(server):
    points = crawling().assign(time=lambda own: own.time.dt.strftime("%d/%m/%Y %H:%M:%S"))
    assert "day-first" in post(server, points, 400)["message"]
    assert post(server, points, day_first="true")["observed_at"] == "2026-03-04T17:00:00"


def test_a_refused_post_changes_nothing(server):
    before = post(server, crawling())
    assert "outside the map" in post(server, crawling().assign(lat=40.0), 400)["message"]
    assert post(server, crawling().drop(columns="time"), 400)["message"].startswith("The body")
    assert "detector readings" in post(server, crawling(), 400, speed_unit="mph")["message"]
    assert get(server, "/observations") == before


def test_readings_arrive_one_interval_at_a_time(model):
    stations = pd.DataFrame({"station": ["S1"], "lat": [50.0], "lon": [10.016], "direction": ["E"]})
    times = pd.date_range(START, periods=3, freq="5min")
    readings = pd.DataFrame({"station": "S1", "time": times, "speed_kph": [20.0, 9.0, 6.0]})
    with sr.serve(model, port=0, seed=SEED, stations=stations) as server:
        for row in (0, 1, 1, 2):
            answer = post(server, readings[row : row + 1], interval="5min")
        assert (answer["kind"], answer["rows"]) == ("readings", 3)
        live = planned(model, now=readings, stations=stations)
        assert duration(server) == live != planned(model, depart="wed 17:05")
        assert post(server, crawling())["kind"] == "traces"


def test_a_request_keeps_the_state_that_it_began_with(server, monkeypatch):
    tour = partial(
        osrm, server, "route", WEST, EAST, WEST, continue_straight="false", depart="17:00"
    )
    before, posted = tour(), []

    def plan_and_post(*arguments, **options):
        posted.append(post(server, crawling()))
        return sr.plan(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(route_service, "plan", plan_and_post)
        assert tour() == before
    assert len(posted) == 2
    assert tour()["routes"] != before["routes"]


def test_eight_clients_get_the_answers_of_one(server, model):
    closed = model.network.link_ids[4:6]
    questions = [
        partial(osrm, server, "route", WEST, EAST, steps="true", alternatives="true"),
        partial(osrm, server, "route", EAST, NORTH, WEST, depart="03:00"),
        partial(osrm, server, "table", WEST, EAST, NORTH),
        partial(osrm, server, "match", WEST, (10.01, 50), (10.02, 50)),
        *(partial(get, server, "/page/plan?from=node:1&to=node:7", closed=one) for one in closed),
    ]
    alone = [ask() for ask in questions]
    with ThreadPoolExecutor(8) as clients:
        assert list(clients.map(lambda ask: ask(), questions * 8)) == alone * 8


def test_a_long_table_holds_up_nothing_else(server, monkeypatch):
    started, release, matrix = threading.Event(), threading.Event(), table_service.matrix

    def slow_matrix(*places, **options):
        if not started.is_set():
            started.set()
            assert all(in_threads(lambda _: release.wait(100), range(256)))  # takes every core
        return matrix(*places, **options)

    monkeypatch.setattr(table_service, "matrix", slow_matrix)
    with ThreadPoolExecutor(1) as client:
        table = client.submit(osrm, server, "table", WEST, EAST)
        assert started.wait(100)
        try:
            assert get(server, "/page/plan?from=node:1&to=node:7")["routes"]
            assert get(server, "/page/isochrones?from=node:1")["areas"]
            assert duration(server)
            assert send(server, "GET", address("table", (0, 0), (0, 1))).status_code == 400
            assert not table.done()
        finally:
            release.set()
        assert table.result()["code"] == "Ok"


@pytest.mark.filterwarnings("ignore:This model holds")
def test_events_are_posted_listed_and_withdrawn(server, model):
    usual_s, works = duration(server), [{"where": "High Street", "kind": "works", "speed_kph": 10}]
    (number,) = send(server, "POST", "/events", json=works).json()["posted"]
    assert duration(server) == planned(model, events=works) > usual_s + 10
    cell_s = osrm(server, "table", WEST, EAST)["durations"][0][1]
    assert cell_s == pytest.approx(duration(server), rel=0.1)

    refused = send(server, "POST", "/events", data="where,kind\nHigh Street,works\nNowhere,works")
    assert (refused.status_code, "row 3" in refused.text) == (400, True)
    (listed,) = get(server, "/events")["events"]
    assert (listed["id"], listed["kind"], listed["street"]) == (number, "works", "High Street")
    assert send(server, "DELETE", f"/events?id={number + 1}").status_code == 404
    assert send(server, "DELETE", f"/events?id={number}").json()["events"] == []
    assert duration(server) == usual_s
