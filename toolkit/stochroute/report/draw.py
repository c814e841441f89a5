"""From any result to its figure, and to a file."""

from functools import partial
from importlib import import_module
from io import BytesIO
from typing import TYPE_CHECKING, cast

import matplotlib
from matplotlib.figure import Figure

from stochroute.io.files import PathLike, atomic_path, output_format, write_text
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.report.render.charts import Report
from stochroute.report.render.figures import report_figure
from stochroute.report.render.pages import report_page

if TYPE_CHECKING:
    from stochroute.experiments.paper.result import PaperResult

# By name, so that drawing a route does not import SUMO's side or pandas.
_REPORTS = {
    "FleetValidation": ("fleets", "fleets_report"),
    "Forecast": ("forecasts", "forecast_report"),
    "Isochrones": ("isochrones", "isochrones_report"),
    "Matches": ("trips", "matches_report"),
    "Model": ("model", "model_report"),
    "Network": ("maps", "network_report"),
    "Plan": ("route", "route_report"),
    "ReadingScores": ("forecasts", "reading_scores_report"),
    "TripScores": ("trips", "trip_scores_report"),
    "Validation": ("validation", "validation_report"),
}
_PRINT_DPI, _SCREEN_DPI = 200, 110


def draw(result: Plottable, path: PathLike | None = None) -> Figure:
    """See `Plottable.plot`."""
    ending = None if path is None else output_format(path, PICTURE_FORMATS)
    if type(result).__name__ == "PaperResult":
        from stochroute.report.paper import paper_figure

        paper = cast("PaperResult", result)
        report, figure = None, paper_figure(paper)
    else:
        module, function = _REPORTS[type(result).__name__]
        report = getattr(import_module(f"stochroute.report.{module}"), function)(result)
        figure = report_figure(report)
    # A notebook shows a figure that pyplot does not know only if it can render itself.
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    if path is None:
        return figure
    if ending == ".html":
        write_text(path, report_page([report or _paper_report(paper, figure)]))
    else:
        # Journals refuse Matplotlib's default Type 3 fonts.
        with atomic_path(path) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(scratch, format=str(ending)[1:], dpi=_PRINT_DPI)
    return figure


def _paper_report(result: "PaperResult", figure: Figure) -> Report:
    columns = ["mean_min", "sd_min", "published_mean_min", "published_sd_min"]
    rows = result.methods[columns].iterrows()
    return Report(
        title="The experiment of Šingliar and Hauskrecht, repeated",
        summary=f"k = {result.k}, M = {result.m}, seed {result.seed}. The traffic is assumed.",
        png=_png(figure, _PRINT_DPI),
        table=[
            ["Method", "Mean (min)", "SD (min)", "Published mean", "Published SD"],
            *([name, *(f"{value:.2f}" for value in row)] for name, row in rows),
        ],
    )


def _png(figure: Figure, dpi: int = _SCREEN_DPI) -> bytes:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
