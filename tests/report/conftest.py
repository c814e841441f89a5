import os
import shutil

import pytest

_FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, from $STOCHROUTE_CHROMIUM or the PATH."""
    found = [os.environ.get("STOCHROUTE_CHROMIUM"), *map(shutil.which, ("chromium", "chrome"))]
    if not any(found):
        pytest.skip("no chromium on the PATH, and STOCHROUTE_CHROMIUM is not set")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=next(filter(None, found)), args=_FLAGS
        )
        yield chromium
        chromium.close()


@pytest.fixture
def open_page(browser):
    """Open a file and wait for its charts. Any error, dialog or request fails the test."""
    context, faults = browser.new_context(viewport={"width": 1360, "height": 1000}), []
    context.set_default_timeout(120_000)

    def open_file(path):
        page, own = context.new_page(), (path.as_uri(), "data:", "blob:")
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: faults.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]")
        assert page.locator("figure .js-plotly-plot").count() == page.locator("figure").count()
        return page

    yield open_file
    context.close()
    assert faults == []
