"""Each page in a real browser. `open_page` fails on any console error or request."""

import pytest

import stochroute as sr
from support import results
from support.results import HOSTILE


def page_of(result, tmp_path, open_page):
    result.plot(tmp_path / "page.html")
    return open_page(tmp_path / "page.html")


def drawn(figure):
    paths = figure.locator(".shapelayer path, .scatterlayer path")
    return paths.evaluate_all("paths => paths.map(path => path.getAttribute('d'))")


def view(figure):
    return figure.locator(".plot").evaluate("p => [p.layout.xaxis.range, p.layout.yaxis.range]")


def test_the_route_page_slides_pans_and_keeps_names_as_text(tmp_path, open_page):
    page = page_of(results.town_plan(), tmp_path, open_page)
    assert "Assumed traffic" in page.inner_text("body")
    assert "OpenStreetMap contributors" in page.inner_text("body")
    assert HOSTILE in page.inner_text("table")
    assert page.locator("a[href=x]").count() == 0

    chart = page.locator("figure").first
    before, label = drawn(chart), chart.locator("output").inner_text()
    chart.locator("input").fill("15")
    assert drawn(chart) != before
    assert chart.locator("output").inner_text() != label

    whole = view(chart)
    page.mouse.move(400, 500)
    page.mouse.down()
    page.mouse.move(300, 450, steps=3)
    page.mouse.up()
    moved = view(chart)
    assert moved[0][0] > whole[0][0]
    chart.locator("input").fill("3")
    assert view(chart) == [pytest.approx(limits) for limits in moved]


def test_the_validation_page_replays_a_drive(tmp_path, open_page):
    page = page_of(results.validation(planner=HOSTILE[9:]), tmp_path, open_page)
    chart = page.locator("figure").first
    assert f"{HOSTILE[9:]}, 81 s" in chart.locator(".legendtext").all_text_contents()
    assert page.locator(".plot a[*|href]").count() == 0
    at_the_end = drawn(chart)
    chart.locator("input").fill("0")
    assert drawn(chart) != at_the_end
    assert "after 0 s" in chart.locator("output").inner_text()


def test_the_calibration_page_has_a_diagram_for_each_link(tmp_path, open_page):
    page = page_of(results.corridor_model(), tmp_path, open_page)
    assert page.locator(".heatmaplayer image").count() == 1
    chart = page.locator("figure").last
    before = drawn(chart)
    assert chart.locator("option").count() == 8
    chart.locator("select").select_option("7")
    assert drawn(chart) != before


@pytest.mark.parametrize(
    ("make", "charts"),
    [
        (results.corridor_forecast, 3),
        (results.corridor_scores, 6),
        (results.trip_scores, 2),
        (lambda: results.town_plan()._model, 3),
        (lambda: results.town_plan()._model.network, 1),
    ],
)
def test_the_other_pages_open(tmp_path, open_page, make, charts):
    assert page_of(make(), tmp_path, open_page).locator(".js-plotly-plot").count() == charts


def test_the_paper_page_holds_its_figures_and_table(tmp_path, open_page):
    result = sr.reproduce_paper(rounds=2, trajectories=2, k=2, m=2, seed=1, workers=1)
    page = page_of(result, tmp_path, open_page)
    assert page.locator("img").evaluate("picture => picture.naturalWidth") > 1000
    assert f"{result.methods.mean_min['best-of-k']:.2f}" in page.inner_text("table")
