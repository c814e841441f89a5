"""A validation of fleets: everyone's mean time against the share of cars that is guided."""

from itertools import cycle

import pandas as pd

from stochroute.experiments.validation.fleets.result import FleetValidation
from stochroute.report.render.charts import Chart, Dots, Line, Mark, Report, brief
from stochroute.report.render.colours import GREY, SERIES
from stochroute.report.validation import caveat, headline_pair, planner_table, verdict
from stochroute.text import counted, incidents_in_words

_COLUMNS = {
    "share": ("Guided", ".0%"),
    "all_mean_s": ("All (s)", ".1f"),
    "guided_mean_s": ("Guided (s)", ".1f"),
    "unguided_mean_s": ("Unguided (s)", ".1f"),
    "teleported": ("Teleported", ".0f"),
    "unfinished": ("Unfinished", ".0f"),
}


def fleets_report(validation: FleetValidation) -> Report:
    """Headed by the largest share, against the peer that did best there."""
    made, fleets = validation.settings, validation.fleets
    planner, baseline = headline_pair(validation)
    mean_s, finding = validation.planners.all_mean_s[planner], ""
    title = f"Trips took {mean_s:.0f} s with {brief(planner)}"
    if baseline is not None:
        title, finding = verdict(validation.compare(planner, baseline))
    study = (
        f"All vehicles of '{brief(made['scenario'])}' in {counted(made['runs'], 'SUMO run')}, with "
        f"{incidents_in_words(made)} per run and seed {made['seed']}."
    )
    return Report(
        title=f"{title}, at {max(made['shares']):.0%} guided",
        summary=" ".join(filter(None, (finding, study, caveat(made)))),
        charts=[
            _by_share(fleets, "all_mean_s", "All vehicles"),
            _by_share(fleets, "guided_mean_s", "The guided cars"),
        ],
        table=planner_table(fleets.set_index("planner"), _COLUMNS),
        notes=[
            "Times include the wait to depart. An unfinished trip counts as "
            f"{made['limit_s']:,.0f} s."
        ],
    )


def _by_share(fleets: pd.DataFrame, column: str, title: str) -> Chart:
    marks: list[Mark] = []
    colours = cycle(SERIES)
    for name, own in fleets.groupby("planner", sort=False):
        percent, mean_s = 100 * own.share.to_numpy(), own[column].to_numpy()
        colour = GREY if name == "none" else next(colours)
        marks += [
            Line(percent, mean_s, colour, dashed=name == "none"),
            Dots(percent, mean_s, colour, brief(name, 24)),
        ]
    return Chart(
        title=title,
        x_label="Cars guided (%)",
        y_label="Mean trip (s)",
        marks=marks,
        x_range=(0, 105),
    )
