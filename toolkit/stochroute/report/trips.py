"""Trips: their forecast times against the actual ones, and their matched routes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import (
    ASSUMED,
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    Chart,
    Dots,
    Line,
    Mark,
    Report,
    Symbol,
)
from stochroute.text import counted
from stochroute.traffic.fitted import HeldOutTrips

if TYPE_CHECKING:
    from stochroute.forecasting.scores.trips import TripScores
    from stochroute.observations.vehicles.matching.match import Matches

_MOST_DOTS = 3000


def trip_scores_report(scores: "TripScores") -> Report:
    """Predicted against actual trip times, and each forecast's error."""
    table, errors = scores._scored, scores.summary["mae_s"]
    rival, places = errors.drop("model").idxmin(), range(0, -len(errors), -1)
    marks: list[Mark] = []
    for place, (name, error) in zip(places, errors.items(), strict=True):
        colour = BLUE if name == "model" else GREY
        marks += [
            Line([0, error], [place, place], colour),
            Dots([error], [place], colour, size=9, captions=[f"{error:.1f}"]),
        ]
    where = (
        "on their matched routes"
        if scores.settings.get("route") == "known"
        else "from their ends alone"
    )
    if "run" in table:
        where = f"in {counted(table.run.nunique(), 'SUMO run')}"
    return Report(
        title=f"Trip times are off by {errors['model']:.1f} s on average, against "
        f"{errors[rival]:.1f} s for the best baseline",
        summary=f"{counted(len(table), 'trip')} {where}, "
        "each forecast as it set off. The 80% range held "
        f"{scores.summary.loc['model', 'coverage_80']:.0%} of them."
        + f" {ASSUMED}"
        * (scores.settings.get("calibrated") is False),
        charts=[
            prediction_chart([("", BLUE, table.p50_s, table.actual_s)], "median"),
            Chart(
                title="The model and its baselines",
                x_label="Mean absolute error (s)",
                marks=marks,
                x_range=(0, 1.1 * errors.max() + 0.1),
                y_range=(0.5 - len(errors), 0.6),
                y_names=dict(zip(places, errors.index, strict=True)),
            ),
        ],
    )


def prediction_chart(
    groups: Sequence[tuple[str, str, pd.Series, pd.Series]], statistic: str
) -> Chart:
    """Trips as dots, from groups of (label, colour, predicted seconds, actual seconds)."""
    # A meter that was left running must not squeeze all other trips into a corner.
    longest_min = max(max(p.max(), min(a.max(), 2 * p.max())) for *_, p, a in groups) / 60
    marks: list[Mark] = [Line([0, longest_min], [0, longest_min], GREY, width=1, dashed=True)]
    for label, colour, predicted, actual in groups:
        every = -(-len(actual) * len(groups) // _MOST_DOTS)
        x, y = predicted.to_numpy()[::every] / 60, actual.to_numpy()[::every] / 60
        marks.append(Dots(x, y, colour, label, size=4, opacity=0.6))
    return Chart(
        title="Predicted against actual time",
        x_label=f"Predicted {statistic} at departure (min)",
        y_label="Actual (min)",
        marks=marks,
        y_range=(0, 1.03 * longest_min + 0.01),
        note="A trip above the diagonal took longer than predicted.",
    )


def held_out_charts(trips: HeldOutTrips) -> list[Chart]:
    """A calibration's trips against the forecasts of fits that had not seen their days."""
    actual_s, levels, quantile_s = trips["actual_s"], trips["levels"], trips["quantile_s"]
    median_s = quantile_s[len(levels) // 2]
    under = 100 * (actual_s <= quantile_s).mean(axis=1)
    inside = np.diff(np.interp([0.1, 0.9], levels, under))[0]
    return [
        prediction_chart([("", BLUE, pd.Series(median_s), pd.Series(actual_s))], "median"),
        Chart(
            title=f"The 80% range holds {inside:.0f}% of the held-out trips",
            x_label="Predicted percentile",
            y_label="Trips that took no longer (%)",
            marks=[
                Line([0, 100], [0, 100], GREY, width=1, dashed=True),
                Dots(100 * levels, under, BLUE),
            ],
            note="The means were fitted without these trips' days, and the spread on these trips.",
        ),
    ]


def matches_report(matches: "Matches") -> Report:
    """The points beside their routes, with the breaks and the points that were left out."""
    matched, atlas, counts = matches._matched, Atlas(matches._network), matches.to_dict()
    driven = np.bincount(matched.pieces.link, minlength=atlas.network.n_links) > 0
    xy, strays = matched.traces.xy, matched.traces.stray_xy
    found = np.isin(np.arange(len(xy)), matched.point)
    # The last matched point before each break, and the first after it.
    piece = matched.piece_of_point
    before = np.flatnonzero((np.diff(piece) > 0) & (np.diff(matched.trace[piece]) == 0))

    def dots(points: Floats, colour: str, label: str, size: float, symbol: Symbol) -> list[Mark]:
        x, y = atlas.place(points[:: 1 + len(points) // _MOST_DOTS]).T
        return [Dots(x, y, colour, label, size=size, opacity=0.8, symbol=symbol)] * bool(len(x))

    marks = [
        atlas.roads(driven, BLUE, "Matched route", width=1.8),
        *dots(xy[found], INK, "Matched point", 3, "circle"),
        *dots(xy[~found], RED, "Off the map", 5, "circle"),
        *dots(xy[:0] if strays is None else strays, ORANGE, "Dropped as a stray", 8, "x"),
        *dots(xy[matched.point[np.r_[before, before + 1]]], GREEN, "Break", 9, "diamond"),
    ]
    dropped = ", ".join(
        f"{why.replace('_', ' ')} {n:,}" for why, n in counts["dropped"].items() if n
    )
    return Report(
        title=f"{counted(counts['traces'], 'trace')}: {counts['matched']:.1%} of points matched",
        summary=f"Traces leave the roads {counted(counts['breaks'], 'time')}. Points dropped: "
        f"{dropped or 'none'}. At most {_MOST_DOTS:,} of each kind are drawn.",
        charts=[
            atlas.chart(
                "Matched routes",
                marks,
                around=atlas.place(xy[found][:: 1 + len(xy) // _MOST_DOTS])
                if found.any()
                else None,
                large=True,
            )
        ],
        credit=atlas.credit,
    )
