"""The paper's Figure 1 for our model, its Table 1 as a chart, and cost against k and M."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from stochroute.experiments.paper.model import PaperSetting, paper_model, speeds_before_and_after
from stochroute.experiments.paper.result import PaperResult
from stochroute.report.model import diagram_curve
from stochroute.report.render.charts import BLUE, KPH, ORANGE
from stochroute.traffic.model import Model

_FEWEST_IN_A_CELL = 30


def paper_figure(result: PaperResult) -> Figure:
    """All the panels on one page."""
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    axes = figure.subplot_mosaic("aaabbb;ttkkmm")
    model = paper_model(PaperSetting())
    draw_diagram(axes["a"], model)
    draw_lagged_speeds(axes["b"], model, result.seed)
    draw_costs(axes["t"], result)
    axes["m"].sharey(axes["k"])
    for varied in ("k", "m"):
        draw_sweep(axes[varied], result, varied)
    return figure


def draw_diagram(axes: Axes, model: Model) -> None:
    """Figure 1a: the median link's speed against its volume, and the extreme links' means."""
    diagrams, length_m = model.diagrams, model.network.length_m
    by_room = np.argsort(diagrams.density[diagrams.row, -1])
    for link, label in ((by_room[0], "Narrowest and widest links"), (by_room[-1], None)):
        density, mean, _ = diagram_curve(model, link)
        axes.plot(density * length_m[link], mean, ":", color="grey", label=label)
    link = by_room[len(by_room) // 2]
    density, mean, sd = diagram_curve(model, link)
    volume = density * length_m[link]
    axes.plot(volume, mean, color=BLUE, label="Median link")
    axes.fill_between(volume, mean - sd, mean + sd, color=BLUE, alpha=0.2, lw=0, label="± 1 SD")
    axes.set(xlabel="Volume (vehicles on the link)", ylabel="Speed (km/h)", xlim=0, ylim=0)
    axes.set_title("Figure 1a: fundamental diagram")
    axes.legend(frameon=False)


def draw_lagged_speeds(axes: Axes, model: Model, seed: int) -> None:
    """Figure 1b: a link's mean speed 5 minutes on, by its own and a successor's speed now."""
    now, later = (KPH * speeds for speeds in speeds_before_and_after(model, 300, seed))
    link, successor = model.network.turn_from, model.network.turn_to
    edges = np.arange(0, 71, 7)
    pairs = now[:, link].ravel(), now[:, successor].ravel()
    counts = np.histogram2d(*pairs, bins=(edges, edges))[0]
    sums = np.histogram2d(*pairs, bins=(edges, edges), weights=later[:, link].ravel())[0]
    means = sums / np.where(counts < _FEWEST_IN_A_CELL, np.nan, counts)
    mesh = axes.pcolormesh(edges, edges, means.T, cmap="viridis")
    axes.figure.colorbar(mesh, ax=axes, label="Its mean speed 5 min later (km/h)")
    axes.set(xlabel="A link's speed now (km/h)", ylabel="Speed on the next link now (km/h)")
    axes.set_title("Figure 1b: dependence in space and time")


def draw_costs(axes: Axes, result: PaperResult) -> None:
    """Each method's mean cost under both equations, and as published."""
    ours = result.methods
    for costs, marker, colour, label in (
        (ours["mean_min"], "o", BLUE, "Conserving"),
        (result.methods_as_printed["mean_min"], "s", ORANGE, "As printed"),
        (ours["published_mean_min"], "x", "black", "Published"),
    ):
        axes.plot(costs.to_numpy(), list(costs.index), marker, color=colour, label=label)
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.3)
    axes.set(xlabel="Mean cost (min)", title="Table 1")
    axes.legend(loc="lower right")


def draw_sweep(axes: Axes, result: PaperResult, varied: str) -> None:
    """Best-of-k's cost against "k" or "m", with 95% intervals."""
    points = result.sweep.query("varied == @varied")
    counts = points[varied].to_numpy()
    axes.plot(counts, points["mean_min"], "o-", color=BLUE)
    axes.fill_between(counts, points["low_min"], points["high_min"], color=BLUE, alpha=0.2, lw=0)
    axes.set_xscale("log")
    axes.set_xticks(counts, labels=map(str, counts))
    axes.minorticks_off()
    label, fixed = {
        "k": ("k, futures that propose routes", f"M = {result.m}"),
        "m": ("M, futures that score them", f"k = {result.k}"),
    }[varied]
    axes.set(xlabel=label, ylabel="Mean cost (min)", title=f"Best-of-k with {fixed}")
