"""The map page on Porto, in a browser: its first roads, and the answer to a dragged marker."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, sync_playwright
from setting import BEFORE, Row, Setting, duration, served, times

ROUNDS = 5
MEASURES = "The page's first roads", "Its answer to a dragged marker"
# Timed inside the page, since reading its pixels from outside would slow it.
NOTE_FIRST_ROADS = """{
    const pen = CanvasRenderingContext2D.prototype, stroke = pen.stroke;
    pen.stroke = function (...path) {
        pen.stroke = stroke;
        requestAnimationFrame(() => setTimeout(() => (window.roadsMs = performance.now())));
        return stroke.apply(this, path);
    };
}"""
ROUTE = "[...document.querySelectorAll('path.route')].at(-1)?.getAttribute('d')"


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.porto
    trips = city.model.network.node_xy[np.array(city.random_trips(ROUNDS))]
    ours_s, before_s = page_s(city.source, trips), BEFORE and page_s(city.source, trips, BEFORE)
    for n, what in enumerate(MEASURES):
        if before_s:
            yield times(what, ours_s[n], "an earlier release", before_s[n], 0.5)
        else:
            yield Row(what, duration(ours_s[n]))


def page_s(source: Path, trips: np.ndarray, toolkit: str | None = None) -> list[float]:
    with served(source, 1, toolkit) as (url, _), sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        rounds = [one_round(browser.new_page(bypass_csp=True), url, trip) for trip in trips]
    return np.median(rounds, axis=0).tolist()


def one_round(page: Page, url: str, trip: np.ndarray) -> tuple[float, float]:
    page.add_init_script(NOTE_FIRST_ROADS)
    page.wait_for_timeout(1500)  # until the new tab has started
    page.goto(url, wait_until="commit")
    page.wait_for_timeout(1500)
    roads_s = page.wait_for_function("window.roadsMs").json_value() / 1000
    page.wait_for_selector('body[aria-busy="false"]')
    page.wait_for_timeout(500)  # until the page has written its view into the address
    page.evaluate("location.hash = 'from={1},{0}&to={3},{2}'".format(*trip.ravel()))
    page.wait_for_selector("path.route", state="attached")
    page.wait_for_selector('body[aria-busy="false"]')
    page.wait_for_timeout(500)
    route, start, end = (
        page.evaluate(ROUTE),
        *(page.locator(f"#map .pin.{own}").bounding_box() for own in ("from", "to")),
    )
    page.mouse.move(end["x"] + 14, end["y"] + 14)
    page.mouse.down()
    page.mouse.move(*(14 + 0.8 * end[axis] + 0.2 * start[axis] for axis in "xy"), steps=3)
    started = time.perf_counter()
    page.mouse.up()
    page.wait_for_function(f"(old) => {ROUTE} !== old", arg=route)
    drag_s = time.perf_counter() - started
    page.wait_for_selector('body[aria-busy="false"]')
    page.close()
    return roads_s, drag_s
