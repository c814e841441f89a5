"""The page, in a real browser."""

import math
from urllib.parse import parse_qs, urlsplit

import pytest

import stochroute as sr
from stochroute.server.page import answers
from support.osm import TOWN
from support.served import SEED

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
    context.set_default_timeout(120_000)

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
    assert page.inner_text("#closed") == f"High {MARKUP} closed ×"
    assert page.locator("img").count() == 0

    shared = visit(server, f"#{urlsplit(page.url).fragment}")
    assert shared.inner_text("main") == page.inner_text("main")
    assert shared.locator("path.closed").count() == 1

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

    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    settle(page, "route=1")  # the first alternative
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")  # on the map, whose middle is on High Street
    settle(page, "closed=")
    assert page.inner_text("#closed") == f"High {MARKUP} closed ×"
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")  # on the first marker
    origin = settle(page, "from=50")["from"][0]

    page.press("#closed button", "Enter")
    page.fill("#arrive", "9am")
    page.keyboard.press("Enter")
    settle(page, "arrive=9am")
    plan = sr.plan(model, origin, "East Gate", arrive_by="09:00", seed=SEED)
    assert page.inner_text("#headline") == f"Leave by {plan.depart[:5]}"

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
