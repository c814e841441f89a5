"""A plan: its routes over the forecast congestion, and their arrival times."""

import math

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import format_time
from stochroute.planning.plan import Plan
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    ASSUMED,
    INK,
    ROAD,
    SERIES,
    Band,
    Chart,
    Dots,
    Frame,
    Line,
    Mark,
    Report,
    brief,
)
from stochroute.seeds import derive_seed
from stochroute.text import counted
from stochroute.traffic.sampling.sampler import Region, Sampler

_FUTURES = 32
_STEPS = 15
_LEAST_SPAN_S = 900.0
_SAMPLED_WHOLE_LINKS = 5000
_AROUND_KM = 1.0
_MOST_ROUTES = len(SERIES)
_LEAST_STREETS, _MOST_STREETS = 3, 8
_LEVELS = (0.1, 0.5, 0.9)


def route_report(plan: Plan) -> Report:
    """The map, the distribution of each route's time, and the chance of arriving by each time."""
    line, plans = np.array(plan.geometry["coordinates"]), [plan, *plan.alternatives]
    atlas = Atlas(plan._model.network, focus=(line.min(axis=0) + line.max(axis=0)) / 2)
    names = ["Chosen route", *(f"Alternative {n}" for n in range(1, len(plans)))]
    drawn = dict(zip(names[:_MOST_ROUTES], plans, strict=False))
    p10, p50, p90 = _minutes(plan)
    via = f" by {', '.join(map(brief, plan.streets))}" if plan.streets else ""
    chance = plan.on_time_chance
    summary = [
        f"{plan.length_m / 1000:.1f} km in {brief(atlas.network.name)}{via}.",
        f"Timed in {counted(len(plan.travel_time.samples), 'future')} (seed {plan.seed})."
        if plan.planner == "given"
        else f"Planned by {brief(plan.planner)} (seed {plan.seed}), and timed in "
        f"{counted(len(plan.travel_time.samples), 'other future')}.",
        *([] if chance is None else [f"On time in {chance:.0%} of them."]),
        "Calibrated traffic." if plan.calibrated else ASSUMED,
    ]
    return Report(
        title=f"Leaving at {plan.depart[:5]}, the trip takes about {p50:.1f} min, and {p10:.1f} to "
        f"{p90:.1f} min four times in five",
        summary=" ".join(summary),
        charts=[_map(atlas, drawn), _distributions(drawn), _chances(drawn), _risk(plan)],
        notes=[_indices(plan)],
        credit=atlas.credit,
        table=[
            ["Route", "km", "Mean (min)", "p10", "p50", "p90", "Main streets"],
            *map(_row, names, plans),
        ],
    )


def _minutes(plan: Plan) -> list[float]:
    return [plan.travel_time.quantile(level) / 60 for level in _LEVELS]


def _row(name: str, plan: Plan) -> list[str]:
    figures = [plan.length_m / 1000, plan.travel_time.mean() / 60, *_minutes(plan)]
    return [name, *(f"{figure:.1f}" for figure in figures), ", ".join(map(brief, plan.streets))]


def _map(atlas: Atlas, plans: dict[str, Plan]) -> Chart:
    lines = [atlas.place(plan.geometry["coordinates"]) for plan in plans.values()]
    # Each is wider than the one on top of it, so that all show where they share a road.
    marks: list[Mark] = [
        Line(line[:, 0], line[:, 1], SERIES[rank], name, width=3.5 + 1.2 * min(rank, 2))
        for rank, (name, line) in enumerate(zip(plans, lines, strict=True))
    ]
    marks += atlas.closed(_closed(next(iter(plans.values()))))
    marks.reverse()
    x, y = lines[0][[0, -1]].T
    marks.append(Dots(x, y, INK, size=11, captions=["Start", "End"]))
    chosen, points = next(iter(plans.values())), np.concatenate(lines)
    return atlas.chart(
        "Forecast congestion" if chosen.calibrated else "Congestion in assumed traffic",
        marks,
        around=points,
        large=True,
        frames=_congestion(atlas, chosen, points),
        note=f"Each link's mean speed in {_FUTURES} sampled futures, around the routes. Where two "
        "directions overlap, the slower shows. Drag to pan, scroll to zoom, and click a "
        "route in the legend to see under it.",
    )


def _closed(plan: Plan) -> Ints:
    return plan._state.closed_links(plan.depart_s, plan.depart_s + plan.travel_time.quantile(0.9))


def _congestion(atlas: Atlas, plan: Plan, points: Floats) -> list[Frame]:
    model, state = plan._model, plan._state
    links = None
    if model.flow.anchored and model.network.n_links > _SAMPLED_WHOLE_LINKS:
        low, high = points.min(axis=0), points.max(axis=0)
        reach_km = 0.7 * (high - low).max() + _AROUND_KM
        near = np.abs(atlas.starts - (low + high) / 2).max(axis=1) <= reach_km
        near[list(plan._route)] = True
        links = np.flatnonzero(near)
    region, frame_s = Region(model, links), model.flow.frame_s
    sampler = Sampler(region, state, samples=_FUTURES, seed=derive_seed(plan.seed, "picture"))
    if waiting := int((plan.depart_s - state.time_s) // frame_s):
        sampler.advance(1, frames_per_slot=waiting)
    span_s = max(plan.travel_time.quantile(0.9), _LEAST_SPAN_S)
    per_step = max(1, round(60 * math.ceil(span_s / _STEPS / 60) / frame_s))
    speed_mps = np.full((_STEPS + 1, model.network.n_links), np.nan)
    for step, row in enumerate(speed_mps):
        row[region.links] = sampler.advance(1, frames_per_slot=per_step).mean(axis=(0, 1, 3))
        row[:] = model.with_event_delays(row, state, plan.depart_s + step * per_step * frame_s)
    speed_mps[:, _closed(plan)] = np.nan
    frames = []
    for step, marks in enumerate(atlas.congestion(speed_mps)):
        ahead_s = step * per_step * frame_s
        when = f"{ahead_s / 60:.0f} min after departure" if step else "at departure"
        label = f"{format_time(plan.depart_s + ahead_s)[:5]}, {when}"
        frames.append(Frame(label, marks))
    return frames


def _span_min(plans: dict[str, Plan]) -> tuple[float, float]:
    """Nearly all the times: one rare incident must not squeeze the rest into a corner."""
    low = min(plan.travel_time.samples.min() for plan in plans.values()) / 60
    high = max(plan.travel_time.quantile(0.95) for plan in plans.values()) / 60
    margin = max(0.1 * (high - low), 0.1)
    return max(low - margin, 0), high + 1.5 * margin


def _distributions(plans: dict[str, Plan]) -> Chart:
    span = _span_min(plans)
    grid = np.linspace(*span, 200)
    densities = [_density(plan.travel_time.samples / 60, grid) for plan in plans.values()]
    scale = 0.8 / max(density.max() for density in densities)
    marks: list[Mark] = []
    for rank, (plan, density) in enumerate(zip(plans.values(), densities, strict=True)):
        (p10, p50, p90), colour = _minutes(plan), SERIES[rank]
        marks += [
            Band(grid, -rank, scale * density - rank, colour, opacity=0.3),
            Line([p10, p90], [-rank, -rank], colour, width=3),
            Dots([p50], [-rank], colour, size=8, captions=[f"{p50:.1f}"]),
        ]
    return Chart(
        title="Median and 80% range",
        x_label="Travel time (min)",
        marks=marks,
        x_range=span,
        y_range=(0.8 - len(plans), 0.9),
        y_names={-rank: name for rank, name in enumerate(plans)},
        note="The sampled times, smoothed. The slowest few may lie beyond the right edge.",
    )


def _density(samples: Floats, grid: Floats) -> Floats:
    """Gaussian kernels, as wide as Silverman's rule has them from the quartiles."""
    spread = np.ptp(np.quantile(samples, (0.25, 0.75))) / 1.34
    width = max(0.9 * spread * len(samples) ** -0.2, 2 * (grid[1] - grid[0]))
    return np.exp(-0.5 * ((grid[:, None] - samples) / width) ** 2).mean(axis=1) / width


def _chances(plans: dict[str, Plan]) -> Chart:
    chosen = next(iter(plans.values()))
    grid_s = 60 * np.linspace(*_span_min(plans), 300)
    marks = []
    for rank, (name, plan) in enumerate(plans.items()):
        arrived = (plan.travel_time.samples <= grid_s[:, None]).mean(axis=1)
        marks.append(Line(grid_s / 60, 100 * arrived, SERIES[rank], name))
    late = format_time(chosen.depart_s + chosen.travel_time.quantile(0.9))
    return Chart(
        title=f"Nine times in ten, the car is there by {late}",
        x_label=f"Time since {chosen.depart} (min)",
        y_label="Chance of having arrived (%)",
        marks=marks,
        x_range=_span_min(plans),
        y_range=(-2, 102),
    )


def _risk(plan: Plan) -> Chart:
    """The streets with the largest shares of the variance, in driving order; or links, if few."""
    own = plan._stretches(by_street=True)
    by_street = len(own["mean_s"]) >= _LEAST_STREETS
    own = own if by_street else plan._stretches(by_street=False)
    shown = np.sort(np.argsort(-own["variance_share"], kind="stable")[:_MOST_STREETS])
    y, time_share = -np.arange(len(shown), dtype=float), own["mean_s"] / (own["mean_s"].sum() or 1)

    def bars(shares: Floats, shift: float, colour: str, label: str) -> Line:
        x = np.column_stack([0 * y, 100 * shares[shown], np.nan * y]).ravel()
        return Line(x, np.repeat(y + shift, 3), colour, label, width=5)

    names = ((by_street and own["street"][n]) or f"link:{own['link_id'][n]}" for n in shown)
    return Chart(
        title="Where the risk lies",
        x_label="Share of the trip's (%)",
        marks=[
            bars(own["variance_share"], 0.16, SERIES[1], "Variance"),
            bars(time_share, -0.16, ROAD, "Mean time"),
        ],
        y_names=dict(zip(y, (brief(name, 22) for name in names), strict=True)),
        y_range=(y[-1] - 0.7, 0.7),
        note="Each stretch includes the waits at its junctions.",
    )


def _indices(plan: Plan) -> str:
    own = plan.reliability
    return (
        f"For 19 days in 20, allow {own['planning_time_s'] / 60:.1f} min, which is "
        f"{own['buffer_time_s'] / 60:.1f} min beyond the mean. Against the speed limits, the "
        f"travel time index is {own['travel_time_index']:.2f} and the planning time index "
        f"{own['planning_time_index']:.2f}."
    )
