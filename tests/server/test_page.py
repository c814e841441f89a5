"""The page, in a real browser."""

import math
import threading
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.server.page import answers
from support.osm import TOWN, lon_lat, osm_text, way
from support.served import SEED, get, send

pytestmark = pytest.mark.filterwarnings("ignore:This model holds")
TRIP = "&from=50.0,10.001&to=50.0,10.039"
MARKUP = "<img src=x onerror=alert(1)>"
VIEW = "#view=50,10.02,14"
PICTURE = "[...document.querySelectorAll('canvas')].map((tile) => tile.toDataURL()).join()"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The town, with markup in the name of High Street."""
    file, name = tmp_path_factory.mktemp("map") / "town.osm", MARKUP.replace("<", "&lt;")
    text = TOWN.read_text(encoding="utf-8")
    file.write_text(text.replace('v="High Street"', f'v="High {name}"'), encoding="utf-8")
    return sr.load_model(file)


@pytest.fixture(autouse=True)
def _fewer_plans_for_the_chart(monkeypatch):
    monkeypatch.setattr(answers, "_TIMES_OF_DAY", 3)


@pytest.fixture
def visit(browser):
    """Open an address. An error, a dialog or a request to another host fails the test."""
    context, faults = browser.new_context(), []
    context.set_default_timeout(60_000)

    def open_address(server, address="", size=(1200, 800)):
        page, own = context.new_page(), (f"{server.url}/", "data:")
        page.set_viewport_size({"width": size[0], "height": size[1]})
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(f"{server.url}/{address}")
        settle(page)
        return page

    open_address.faults = faults
    yield open_address
    context.close()
    assert faults == []


def settle(page, in_address=None):
    """Wait for every answer, and return the state in the address."""
    if in_address:
        page.wait_for_url(lambda url: in_address in url)
    page.wait_for_selector('body[aria-busy="false"]')
    return parse_qs(urlsplit(page.url).fragment)


def click(page, lon, lat):
    """At a place, in `VIEW`."""
    box, per_degree = page.locator("#map").bounding_box(), 256 * 2**14 / 360
    x, y = (lon - 10.02) * per_degree, (50 - lat) * per_degree / math.cos(math.radians(50))
    page.mouse.click(box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 + y)


def shows(page, plan):
    routes = page.locator("#routes label").all_inner_texts()
    for text, own in zip(routes, (plan, *plan.alternatives), strict=True):
        assert text.startswith(f"{own.travel_time.quantile(0.5) / 60:.1f} min")
        assert text.endswith(", ".join(own.streets))
    assert page.locator("path.route").count() == len(routes)


def test_two_clicks_the_slider_and_a_closed_road(visit, server, model):
    page = visit(server, VIEW)
    assert "Assumed traffic" in page.inner_text("#basis")
    click(page, 10.001, 50)
    click(page, 10.039, 50)
    state = settle(page, "to=")
    ends = state["from"][0], state["to"][0]
    assert [float(n) for n in ends[1].split(",")] == pytest.approx([50, 10.039], abs=2e-4)
    shows(page, sr.plan(model, *ends, seed=SEED))
    assert page.locator("#spread rect").count() == 12
    assert len(page.get_attribute("#across .median", "points").split()) == 4

    at_peak = page.evaluate(PICTURE)
    page.locator("#slider").fill(str(3 * 3600))
    settle(page, "time=03:00")
    shows(page, sr.plan(model, *ends, depart="03:00", seed=SEED))
    assert page.evaluate(PICTURE) != at_peak

    at_night = sr.plan(model, *ends, depart="03:00", seed=SEED)
    assert f"High {MARKUP}" in at_night.streets
    network, link = model.network, model.network.link_index[at_night.links[2]]
    click(page, *network.shape(link)[:2].mean(axis=0))
    settle(page, "closed=")
    back = (network.link_from == network.link_to[link]) & (
        network.link_to == network.link_from[link]
    )
    closed = [f"link:{network.link_ids[one]}" for one in sorted([link, back.argmax()])]
    detour = sr.plan(model, *ends, depart="03:00", closed=closed, seed=SEED)
    assert detour.links != at_night.links
    shows(page, detour)
    assert page.inner_text("#closed button") == f"High {MARKUP} closed ×"
    cost_min = (detour.travel_time.mean() - at_night.travel_time.mean()) / 60
    assert page.inner_text("#cost") == f"Closures and events cost this trip {cost_min:.1f} min."
    assert page.locator("img").count() == 0

    shared = visit(server, f"#{urlsplit(page.url).fragment}")
    assert shared.inner_text("main") == page.inner_text("main")
    assert shared.locator("path.closed").count() == 2

    marker = shared.locator("#map .pin.to").bounding_box()
    shared.mouse.move(marker["x"] + 14, marker["y"] + 14)
    shared.mouse.down()
    shared.mouse.move(marker["x"] - 100, marker["y"] + 14, steps=3)
    shared.mouse.up()
    shared.click("#closed button")
    shared.wait_for_url(lambda url: "closed" not in url and ends[1] not in url)
    shows(shared, sr.plan(model, ends[0], settle(shared)["to"][0], depart="03:00", seed=SEED))


def test_by_keyboard_on_a_phone(visit, server, model):
    page = visit(server, "#view=50,10.016,13", size=(360, 740))
    for keys in ("West Gate", "East Gate", "", "", "", "", ""):
        page.keyboard.press("Tab")
        page.keyboard.type(keys)
    page.keyboard.press("Tab")
    page.keyboard.press("Space")
    settle(page, "reach=on")
    assert page.locator("path.area").count() == 3
    assert page.get_attribute("#to-names option", "value") == "East Gate"
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    the_map = page.locator("#map").bounding_box()
    assert the_map["height"] > 300
    page.evaluate("document.querySelector('main').scrollTo(0, 0)")
    headline = page.locator("#headline").bounding_box()
    assert 0 < headline["y"] - the_map["y"] - the_map["height"] < 40

    page.keyboard.press("Tab")  # what a click does
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    settle(page, "route=1")  # the first alternative
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # on the map, whose middle is on the first route
    page.wait_for_url(lambda url: "route=1" not in url)
    page.keyboard.press("Enter")
    settle(page, "closed=")
    assert page.inner_text("#closed button") == f"High {MARKUP} closed ×"
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")  # on the first marker
    origin = settle(page, "from=50")["from"][0]

    page.press("#closed button", "Enter")
    page.fill("#arrive", "9am")
    page.keyboard.press("Enter")
    settle(page, "arrive=9am")
    plan = sr.plan(model, origin, "East Gate", arrive_by="09:00", seed=SEED)
    assert page.inner_text("#headline") == f"Leave by {plan.depart[:5]}"

    page.fill("#arrive", "00:02")
    page.keyboard.press("Enter")
    settle(page, "arrive=00:02")
    assert page.inner_text("#headline").startswith("Leave by 23:5")
    assert page.inner_text("#headline").endswith("the day before")

    page.fill("#to", f"Low {MARKUP}")
    page.keyboard.press("Enter")
    settle(page, "onerror")
    assert f"has no street 'Low {MARKUP}'" in page.inner_text("#problem")
    assert all("400" in fault for fault in visit.faults)  # the browser logs each refusal
    visit.faults.clear()


def test_tiles_are_asked_for_only_when_named(browser, server, model):
    template = server.url + "/tiles/{z}/{x}/{y}.png"
    with sr.serve(model, port=0, tiles=template) as tiled, browser.new_context() as context:
        page = context.new_page()
        page.route(f"{server.url}/tiles/**", lambda asked: asked.fulfill(status=204))
        with page.expect_response(lambda got: "/tiles/14/" in got.url, timeout=120_000):
            page.goto(f"{tiled.url}/{VIEW}")
        assert "Tiles from 127.0.0.1" in page.inner_text("#credit")


def test_a_click_chooses_an_alternative_and_back_brings_the_last_trip(visit, server, model):
    page = visit(server, VIEW + TRIP)
    first = sr.plan(model, "50.0,10.001", "50.0,10.039", seed=SEED)
    risk = first.breakdown_by_street.nlargest(1, "variance_share").iloc[0]
    assert page.inner_text("#risk") == f"{risk.street} holds {risk.variance_share:.0%} of the risk."
    assert page.locator("path.risk").count() == 1

    line = np.array(first.alternatives[0].geometry["coordinates"])
    click(page, *line[np.abs(line[:, 1] - 50).argmax()])
    assert "closed" not in settle(page, "route=1")
    assert page.locator("#routes input").nth(1).is_checked()

    page.fill("#to", "50.004,10.013")
    page.keyboard.press("Enter")
    settle(page, "to=50.004")
    shows(page, sr.plan(model, "50.0,10.001", "50.004,10.013", seed=SEED))
    page.go_back()
    page.wait_for_function("() => document.getElementById('to').value === '50.0,10.039'")
    settle(page)
    shows(page, first)


def test_the_view_fits_the_trip(visit, server):
    page = visit(server, "#from=50.0,10.013&to=50.0,10.02")
    the_map, route = (page.locator(own).first.bounding_box() for own in ("#map", "path.route"))
    assert the_map["width"] / 4 < route["width"] < the_map["width"]
    assert the_map["x"] < route["x"] < route["x"] + route["width"] < the_map["x"] + the_map["width"]


def test_a_divided_road_closes_on_both_sides_or_on_one(visit, tmp_path):
    nodes = {1: (0, 0), 2: (1, 0), 3: (9, 0), 4: (10, 0), 5: (5, -0.1), 6: (5, 0.1), 7: (5, 4)}
    nodes |= {8: (1.5, -0.1), 9: (1.5, 0.1)}
    avenue = {"name": "Avenue", "oneway": "yes", "highway": "primary"}
    roads = way(1, [1, 2]), way(2, [3, 4]), way(3, [2, 7, 3], name="Long Way")
    roads += way(4, [2, 8], avenue), way(5, [8, 5, 3], avenue | {"lanes": 2})
    roads += way(6, [3, 6, 9], avenue), way(7, [9, 2], avenue | {"lanes": 2})
    (tmp_path / "map.osm").write_text(osm_text(*roads, nodes=nodes))
    with sr.serve(tmp_path / "map.osm", port=0, seed=SEED) as server:
        x, y = lon_lat(5, -0.1)
        eastward = get(server, "/page/road", x=x, y=y)["id"]
        page = visit(server, f"#from=node:4&to=node:1&closed={eastward}")

        def drives():
            return page.inner_text("#routes small")

        assert (page.locator("path.closed").count(), drives()) == (2, "Long Way")
        page.click("text=One side")
        settle(page, "single=5_")
        assert (page.locator("path.closed").count(), drives()) == (1, "Avenue")
        page.click("text=Other side")
        settle(page, "single=6_")
        assert drives() == "Long Way"
        page.close()


def test_a_posted_jam_shows_in_the_route_the_colours_and_the_chart(visit, server):
    times = pd.Timestamp("2026-03-04 16:50") + pd.to_timedelta(30 * np.arange(21), "s")
    crawl = pd.DataFrame({"time": times, "lat": 50.0, "lon": np.linspace(10.006, 10.034, 21)})
    address = f"{VIEW}&from=50.0,10.014&to=50.0,10.019&day=wed&time=17:10"
    usual = visit(server, address)
    try:
        jam = pd.concat(crawl.assign(id=name) for name in "abc")
        send(server, "POST", "/observations", data=jam.to_csv(index=False))
        page, ends = visit(server, address), {"from": "50.0,10.014", "to": "50.0,10.019"}
        chart = {
            own["depart_s"]: own for own in get(server, "/page/day", day="wed", **ends)["times"]
        }
    finally:
        send(server, "DELETE", "/observations")
    assert page.inner_text("#headline") == f"{chart[17 * 3600 + 600]['p50_s'] / 60:.1f} min"
    assert page.inner_text("#headline") > usual.inner_text("#headline")
    assert len(page.get_attribute("#across .median", "points").split()) == len(chart)
    assert page.inner_text("#legend").startswith("Forecast speed")
    assert page.evaluate(PICTURE) != usual.evaluate(PICTURE)
    assert "observations of 2026-03-04 17:00 (" in page.inner_text("#basis")
    assert "days ago)" in page.inner_text("#basis")


def test_slow_work_shows_a_sign_and_a_newer_question_replaces_it(visit, server, monkeypatch):
    release, asked, isochrones = threading.Event(), [], answers.isochrones

    def first_one_hangs(*arguments, **options):
        asked.append(options["depart"])
        assert len(asked) > 1 or release.wait(100)
        return isochrones(*arguments, **options)

    monkeypatch.setattr(answers, "isochrones", first_one_hangs)
    page = visit(server, f"{VIEW}&from=50.0,10.02")
    try:
        page.check("#reach")
        page.wait_for_selector("#busy", state="visible")
        page.locator("#slider").fill(str(3 * 3600))
        settle(page, "time=03:00")
        assert page.locator("path.area").count() == 3
        assert not page.is_visible("#busy")
    finally:
        release.set()


@pytest.mark.parametrize("size", [pytest.param((1200, 800), marks=pytest.mark.slow), (360, 740)])
def test_an_incident_by_a_click_and_a_round_of_stops(visit, server, size):
    page = visit(server, "#view=50,10.02,14" + TRIP, size)
    before = page.inner_text("#routes")
    page.select_option("#tool", "incident")
    click(page, 10.017, 50)
    page.wait_for_selector("#events button")
    settle(page)
    assert page.inner_text("#events") == f"Incident on High {MARKUP} from mon 07:50 ×"
    assert page.locator("img").count() == 0
    assert page.locator("path.queue").count() > 0
    assert "cost this trip" in page.inner_text("#cost")
    page.click("#events button")
    page.wait_for_selector("#events button", state="detached")
    settle(page)
    assert (page.inner_text("#routes"), get(server, "/events")["events"]) == (before, [])

    page.select_option("#tool", "stop")
    for lon in (10.03, 10.01, 10.02):
        click(page, lon, 50)
        page.wait_for_url(
            lambda url, lon=lon: any(
                abs(float(s.split(",")[1]) - lon) < 0.001 for s in parse_qs(url).get("stop", [])
            )
        )
    settle(page)
    assert page.locator("#stops li").count() == page.locator("path.leg").count() == 4
    assert page.locator(".pin.stop").all_inner_texts() == ["1", "2", "3"]
    page.click("#stops button")
    page.wait_for_selector("#stops li:nth-child(4)", state="detached")


def test_an_incident_with_no_end_does_not_last_all_day_in_the_chart(server, monkeypatch):
    trip = {"from": "50.0,10.012", "to": "50.0,10.019", "depart": "mon 08:00"}

    def chart():
        return {
            own["depart_s"] / 3600: own
            for own in get(server, "/page/day", day="mon", **trip)["times"]
        }

    usual, link = chart(), get(server, "/page/road", x=10.017, y=50, bearing=90)["id"]
    event = {"where": f"link:{link}", "kind": "incident", "start": "mon 07:50"}
    try:
        send(server, "POST", "/events", json=[event | {"lanes_closed": "all"}])
        (headline, *_), day = get(server, "/page/plan", **trip)["routes"], chart()
        monkeypatch.setattr("stochroute.server.page.answers.SMALL_LINKS", 10)
        short = chart()
    finally:
        send(server, "DELETE", "/events")
    assert headline["p50_s"] == day[8]["p50_s"] == short[8]["p50_s"] > 1.5 * usual[8]["p50_s"]
    assert day[16] == usual[16]
    assert (min(short), len(short)) == (8, 7)
