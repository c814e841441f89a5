"""From any result to its figure, to a file, and to a notebook."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from io import BytesIO
from typing import TYPE_CHECKING, cast

import matplotlib
from matplotlib.figure import Figure

from stochroute.io.files import PathLike, atomic_path, output_format, write_text
from stochroute.plottable import PICTURE_FORMATS, Displayable, Plottable
from stochroute.report.render.charts import Report
from stochroute.report.render.figures import report_figure
from stochroute.report.render.pages import notebook_fragment, report_page

if TYPE_CHECKING:
    from pandas import DataFrame

    from stochroute.experiments.paper.result import PaperResult

# By name, so that drawing a route does not import SUMO's side or pandas.
_REPORTS = {
    "FleetValidation": ("validation", "fleets_report"),
    "Fit": ("twin", "twin_report"),
    "Forecast": ("forecasts", "forecast_report"),
    "Impact": ("impact", "impact_report"),
    "Isochrones": ("isochrones", "isochrones_report"),
    "Matches": ("trips", "matches_report"),
    "Model": ("model", "model_report"),
    "Network": ("maps", "network_report"),
    "Plan": ("route", "route_report"),
    "ReadingScores": ("forecasts", "reading_scores_report"),
    "Tour": ("tour", "tour_report"),
    "TripScores": ("trips", "trip_scores_report"),
    "Validation": ("validation", "validation_report"),
}
_PRINT_DPI, _SCREEN_DPI, _NOTEBOOK_DPI = 200, 110, 85


def draw(result: Plottable, path: PathLike | None = None) -> Figure:
    """See `Plottable.plot`."""
    ending = None if path is None else output_format(path, PICTURE_FORMATS)
    report, figure = _report_and_figure(result)
    # A notebook shows a figure that pyplot does not know only if it can render itself.
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    if path is None:
        return figure
    if ending == ".html":
        png = b"" if report.charts else _png(figure, _PRINT_DPI)
        write_text(path, report_page([replace(report, png=png)]))
    else:
        # Journals refuse Matplotlib's default Type 3 fonts.
        with atomic_path(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, format=str(ending)[1:], dpi=_PRINT_DPI)
    return figure


def notebook_view(result: Displayable) -> str:
    """The result as HTML without scripts, which also shows in a notebook that is not trusted."""
    if isinstance(result, Plottable):
        report, figure = _report_and_figure(result)
        report = replace(report, png=_png(figure, _NOTEBOOK_DPI))
    else:
        report = Report(title=repr(result).strip("<>"), summary="")
    rows = result._shown_rows()
    return notebook_fragment(report, "" if rows is None else _html_table(rows))


def _html_table(rows: "DataFrame") -> str:
    return rows.to_html(max_rows=10, max_cols=10, float_format="{:.2f}".format, notebook=True)


def _report_and_figure(result: Plottable) -> tuple[Report, Figure]:
    if type(result).__name__ == "PaperResult":
        from stochroute.report.paper import paper_figure

        paper = cast("PaperResult", result)
        return _paper_report(paper), paper_figure(paper)
    module, function = _REPORTS[type(result).__name__]
    report = getattr(import_module(f"stochroute.report.{module}"), function)(result)
    return report, report_figure(report)


def _paper_report(result: "PaperResult") -> Report:
    columns = ["mean_min", "sd_min", "published_mean_min", "published_sd_min"]
    rows = result.methods[columns].iterrows()
    return Report(
        title="The experiment of Šingliar and Hauskrecht, repeated",
        summary=f"k = {result.k}, M = {result.m}, seed {result.seed}. The traffic is assumed.",
        table=[
            ["Method", "Mean (min)", "SD (min)", "Published mean", "Published SD"],
            *([name, *(f"{value:.2f}" for value in row)] for name, row in rows),
        ],
    )


def _png(figure: Figure, dpi: int = _SCREEN_DPI) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
