import pytest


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
