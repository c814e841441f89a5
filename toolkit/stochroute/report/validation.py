"""A validation: paired differences, predictions against outcomes, and one drive."""

import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd

from stochroute.experiments.validation.days.validate import RECORDED_PEERS
from stochroute.experiments.validation.result import Validation
from stochroute.microsim.drive.peers import catalogue as sumo_peers
from stochroute.report.maps import Atlas
from stochroute.report.render.charts import ASSUMED, Chart, Dots, Line, Mark, Report, brief
from stochroute.report.render.colours import BLUE, GREY, SERIES
from stochroute.report.replay import replay_charts
from stochroute.report.trips import prediction_chart
from stochroute.text import Json, counted, format_figure, incidents_in_words

_PEERS = {
    *sumo_peers.PEERS,
    *sumo_peers.FLEET_PEERS,
    *RECORDED_PEERS,
    "adaptive-policy",
    "mean-future",
}
_COLUMNS = {
    "mean_s": ("Mean (s)", ".1f"),
    "p90_s": ("p90 (s)", ".0f"),
    "arrived": ("Arrived", ".0f"),
    "teleported": ("Teleported", ".0f"),
    "unfinished": ("Unfinished", ".0f"),
    "reroutes_per_trip": ("Reroutes per trip", ".2f"),
    "prediction_mae_s": ("Forecast error (s)", ".0f"),
    "coverage_80": ("Inside 80% range", ".0%"),
}
_LATE = {"late": ("Late", ".0f")}


def validation_report(validation: Validation) -> Report:
    """Headed by a planner that is fixed in advance, and not by whichever happened to win."""
    made, atlas = validation.settings, Atlas(validation._network)
    planner, baseline = headline_pair(validation)
    title, finding = f"{brief(planner)} took {validation.planners.mean_s[planner]:.0f} s a trip", ""
    charts = replay_charts(atlas, validation, planner, baseline)
    if baseline is not None:
        title, finding = verdict(validation.compare(planner, baseline))
        groups = sorted(
            validation.comparisons.groupby("baseline", sort=False), key=lambda g: g[0] != baseline
        )
        charts += [_differences(name, rows) for name, rows in groups]
    if predictions := _predictions(validation.trips):
        charts.insert(2, prediction_chart(predictions, "mean"))
    source = brief(made["scenario"])
    if "days" in made:
        unit, world = "day", f"on {counted(made['runs'], 'recorded day')} of '{source}', with"
    else:
        incidents = incidents_in_words(made)
        runs = counted(made["runs"], "SUMO run" if made["world"] == "sumo" else "sampled run")
        unit, world = (
            "run",
            f"in {runs} of '{source}', with {incidents} per run and",
        )
    study = f"{counted(made['trips'], 'trip')} per planner {world} seed {made['seed']}."
    return Report(
        title=title,
        summary=" ".join(filter(None, (finding, study, caveat(made)))),
        charts=charts or [_times(validation.trips)],
        credit=atlas.credit,
        table=planner_table(
            validation.planners, _COLUMNS | (_LATE if made.get("deadline") else {})
        ),
        notes=[
            f"Every planner drove the same trips in the same traffic. Intervals take the {unit} as "
            f"the unit of chance. An unfinished trip counts as {made['limit_s']:,.0f} s."
        ],
    )


def planner_table(rows: pd.DataFrame, columns: Mapping[str, tuple[str, str]]) -> list[list[str]]:
    """From rows by planner, and the header and the format of each column to show."""
    cells = [
        [brief(name), *(format_figure(row[key], form, "–") for key, (_, form) in columns.items())]
        for name, row in rows.iterrows()
    ]
    return [["Planner", *(header for header, _ in columns.values())], *cells]


def caveat(settings: Json) -> str:
    """What to say if the planners' model was not calibrated."""
    return "" if settings["calibrated"] else f"The planners' model has {ASSUMED.lower()}"


def headline_pair(validation: Validation) -> tuple[str, str | None]:
    """The paper's best planner, or the first, against the peer that did best here."""
    names = list(validation.planners.index)
    ours = sorted(names, key=lambda n: (n != "k-beam-greedy", n in _PEERS, n == "max-speed"))
    if len(names) == 1:
        return ours[0], None
    baselines = validation.comparisons.baseline.unique()
    mean_s = validation.planners.filter(regex="^(all_)?mean_s$").iloc[:, 0]
    baseline = min(baselines, key=lambda n: (n not in _PEERS, mean_s[n]))
    return next(name for name in ours if name != baseline), baseline


def verdict(pair: Json) -> tuple[str, str]:
    """A headline and a sentence that claim no more than a paired difference's interval allows."""
    planner, baseline = brief(pair["planner"]), brief(pair["baseline"])
    percent, low, high = (pair[f"{part}_percent"] for part in ("difference", "low", "high"))
    size = f"The difference is {pair['difference_s']:+.1f} s a trip, or {percent:+.1f}%"
    if math.isnan(low):
        title = f"One run cannot tell {planner} from {baseline}"
        return title, f"{size}; an interval needs two runs or more."
    interval = f"{size} (95% interval {low:+.1f}% to {high:+.1f}%)."
    if low <= 0 <= high:
        title = f"These runs show no clear difference between {planner} and {baseline}"
        return title, f"{interval} The interval includes zero."
    way = "less" if percent < 0 else "more"
    return f"{planner} took {abs(percent):.1f}% {way} time than {baseline}", interval


def _differences(baseline: str, rows: pd.DataFrame) -> Chart:
    y_range = (0.4 - len(rows), 0.8)
    ends = np.append(rows.filter(like="_percent").to_numpy(), 0)
    least, most = np.nanmin(ends), np.nanmax(ends)
    margin = 0.08 * (most - least) + 0.1
    marks: list[Mark] = [Line([0, 0], y_range, GREY, width=1, dashed=True)]
    for place, row in enumerate(rows.to_dict("records")):
        low, high, percent = row["low_percent"], row["high_percent"], row["difference_percent"]
        colour = BLUE if low > 0 or high < 0 else GREY
        tip = f"{verdict(row)[1]}\nFaster on {row['faster']} trips, slower on {row['slower']}."
        marks += [
            Line([low, high], [-place, -place], colour, width=2),
            Dots([percent], [-place], colour, captions=[f"{percent:+.1f}%"], tips=[tip]),
        ]
    return Chart(
        title=f"Against {brief(baseline)}, with 95% intervals",
        x_label="Difference in trip time (%); negative is faster",
        marks=marks,
        x_range=(least - margin, most + margin),
        y_range=y_range,
        y_names={-place: brief(name, 24) for place, name in enumerate(rows.planner)},
        note="Grey: the interval includes zero, or there is none.",
    )


def _predictions(trips: pd.DataFrame) -> list[tuple[str, str, pd.Series, pd.Series]]:
    # A forecast is of the drive itself, and says nothing of a teleport.
    fair = trips[trips.arrived & (trips.teleports == 0) & trips.predicted_s.notna()]
    return [
        (brief(name, 24), colour, own.predicted_s, own.time_s - own.wait_s)
        for (name, own), colour in zip(fair.groupby("planner", sort=False), cycle(SERIES))
    ]


def _times(trips: pd.DataFrame) -> Chart:
    minutes = np.sort(trips.time_s) / 60
    share = 100 * np.arange(1, len(minutes) + 1) / len(minutes)
    return Chart(
        title="Trip times",
        x_label="Trip time (min)",
        y_label="Trips that took no longer (%)",
        marks=[Dots(minutes, share, BLUE)],
    )
