"""Reports as Matplotlib figures, made without pyplot and so without global state."""

import textwrap

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.dates import AutoDateLocator, DateFormatter
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.patheffects import withStroke

from stochroute.report.render.charts import (
    GREY,
    GRID,
    INK,
    ROAD,
    SPEED_SCALE,
    Band,
    Chart,
    Dots,
    Frame,
    Line,
    Mark,
    Report,
    RoadLayer,
    Shapes,
    SpeedField,
)
from stochroute.text import printable

_WIDTH_IN, _ROW_IN, _FOOT_IN, _MARGIN_IN = 12.0, 3.3, 0.25, 0.15
_LETTERS_PER_IN = 13
_SPEED_COLOURS = LinearSegmentedColormap.from_list("speed", SPEED_SCALE).with_extremes(bad=ROAD)
_MARKERS = {"circle": "o", "square": "s", "diamond": "D", "x": "X"}


def report_figure(report: Report) -> Figure:
    """The finding, and under it a panel for each chart and shown frame."""
    panels = [
        (chart, chart.frames[index] if chart.frames else Frame("", ()))
        for chart in report.charts
        for index in chart.shown
    ]
    beside = min(len(panels), 3) if panels[0][0].large else 0
    others = np.arange(beside, len(panels))
    rows = np.array_split(others, -(-len(others) // 3)) if len(others) else []
    heights = [2] * bool(beside) + [1] * len(rows)
    figure = _headed(report, _ROW_IN * sum(heights) + 0.5 * (sum(heights) == 1))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    cells: list[tuple[SubplotSpec, float]] = []
    if beside == 1:
        cells.append((grid[0], 1))
    elif beside:
        top = grid[0].subgridspec(beside - 1, 2, width_ratios=(3, 2))
        cells += [(top[:, 0], 0.6), *((top[row, 1], 0.4) for row in range(beside - 1))]
    for number, row in enumerate(rows, bool(beside)):
        cells += [(cell, 1 / len(row)) for cell in grid[number].subgridspec(1, len(row))]  # type: ignore[attr-defined]
    for (chart, frame), (cell, share) in zip(panels, cells, strict=True):
        _panel(figure.add_subplot(cell), chart, frame, share * _WIDTH_IN)
    return figure


def _plain(text: str, letters: float = 1000) -> str:
    """Wrapped, and with no dollar sign left to start a formula."""
    lines = (textwrap.fill(line, int(letters)) for line in printable(text).splitlines())
    return "\n".join(lines).replace("$", r"\$")


def _headed(report: Report, body_in: float) -> Figure:
    title, summary = _plain(report.title, 92), _plain(report.summary, 160)
    title_in = 0.12 + 0.28 * (title.count("\n") + 1)
    head_in = title_in + 0.12 + 0.18 * (summary.count("\n") + 1)
    height = head_in + body_in + _FOOT_IN
    figure = Figure(figsize=(_WIDTH_IN, height), facecolor="white")
    figure.set_layout_engine(
        "constrained", rect=(0, _FOOT_IN / height, 1, body_in / height), w_pad=0.12, h_pad=0.08
    )
    left = _MARGIN_IN / _WIDTH_IN
    figure.text(left, 1 - 0.12 / height, title, size=14, weight="bold", color=INK, va="top")
    figure.text(left, 1 - title_in / height, summary, size=9.5, color=GREY, va="top")
    figure.text(1 - left, 0.1 / height, _plain(report.credit), size=8, color=GREY, ha="right")
    return figure


def _panel(axes: Axes, chart: Chart, frame: Frame, width_in: float) -> None:
    marks = [*chart.marks, *frame.marks]
    drawn = [(_draw(axes, mark, chart.shapes), getattr(mark, "label", "")) for mark in marks]
    title = f"{chart.title}: {frame.label}" if frame.label else chart.title
    letters = _LETTERS_PER_IN * (width_in - 1 - 0.8 * bool(chart.y_names))
    axes.set_title(_plain(title, letters), loc="left", size=10.5, color=INK)
    axes.set_xlabel(chart.x_label, size=9, color=GREY)
    axes.set_ylabel(chart.y_label, size=9, color=GREY)
    axes.set_facecolor("white")
    axes.tick_params(labelsize=8.5, color=ROAD, labelcolor=GREY)
    axes.spines[:].set_color(ROAD)
    if any(np.asarray(getattr(mark, "x", 0)).dtype.kind == "M" for mark in marks):
        axes.xaxis.set_major_formatter(DateFormatter("%H:%M", tz="UTC"))  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(AutoDateLocator("UTC", minticks=2, maxticks=6))  # type: ignore[no-untyped-call]
    if chart.y_names:
        axes.set_yticks(list(chart.y_names), labels=map(_plain, chart.y_names.values()), color=INK)
    if chart.shapes is None:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color=GRID)
        axes.set_axisbelow(True)
        axes.set(xlim=chart.x_range, ylim=chart.y_range)
    else:
        # Through the data limits, which may then widen to fill the panel at equal scales.
        axes.ignore_existing_data_limits = True
        axes.update_datalim(np.column_stack([np.array(chart.x_range), np.array(chart.y_range)]))
        axes.margins(0)
        axes.set_aspect("equal", adjustable="datalim")
    if named := [(artist, _plain(label)) for artist, label in drawn if label]:
        legend = axes.legend(*zip(*named, strict=True), fontsize=8, labelcolor=INK, loc="best")
        legend.get_frame().set(facecolor="white", edgecolor="none", alpha=0.88)
        legend.set_in_layout(False)


def _draw(axes: Axes, mark: Mark, shapes: Shapes | None) -> Artist:
    """Draw one mark, and return what stands for it in the legend."""
    match mark:
        case Line():
            style = "--" if mark.dashed else "-"
            (line,) = axes.plot(mark.x, mark.y, style, color=mark.colour, lw=mark.width)
            line.set(solid_capstyle="round", zorder=2)
            return line
        case Dots():
            halo = [withStroke(linewidth=2, foreground="white")] if shapes else []
            above, solid = (0, mark.size / 2 + 2), mark.opacity == 1
            for x, y, caption in zip(mark.x, mark.y, mark.captions, strict=False):
                text = axes.annotate(_plain(caption), (x, y), above, textcoords="offset points")
                text.set(ha="center", va="bottom", size=8.5, color=INK, zorder=5)
                text.set(path_effects=halo, in_layout=False)
            (dots,) = axes.plot(mark.x, mark.y, _MARKERS[mark.symbol], color=mark.colour)
            dots.set(ms=mark.size, alpha=mark.opacity, mec="white", mew=0.8 * solid)
            dots.set_zorder(4 if solid else 1.5)
            return dots
        case Band():
            return axes.fill_between(
                mark.x, mark.low, mark.high, color=mark.colour, alpha=mark.opacity, lw=0
            )
        case SpeedField():
            mesh = axes.pcolormesh(mark.x, mark.y, mark.speed_kph, vmin=0, vmax=mark.top_kph)
            mesh.set(cmap=_SPEED_COLOURS, rasterized=True)
            bar = axes.figure.colorbar(mesh, ax=axes)
            bar.set_label("Speed (km/h)", size=9, color=GREY)
            bar.ax.tick_params(labelsize=8.5, color=ROAD, labelcolor=GREY)
            return mesh
        case RoadLayer():
            assert shapes is not None
            counts = np.diff(shapes.start)
            points = shapes.xy[np.repeat(mark.chosen, counts)]
            x, y = np.insert(points, np.cumsum(counts[mark.chosen]), np.nan, axis=0).T
            roads = _draw(axes, Line(x, y, mark.colour, width=mark.width), None)
            roads.set_zorder(1)
            return roads
