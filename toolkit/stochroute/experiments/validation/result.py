"""What a validation found."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from stochroute.experiments.statistics import compare_all, paired_difference, summarise
from stochroute.experiments.validation.paper_table import paper_tables
from stochroute.io.files import PathLike, output_format, write_text
from stochroute.networks.network import Network
from stochroute.plottable import RESULT_FORMATS, TabularResult
from stochroute.text import Json

FORMATS = (*RESULT_FORMATS, ".md", ".tex")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(TabularResult):
    """Planners' times on the same trips in the same traffic. Get one from `validate`.

    Attributes
    ----------
    trips
        One row per planner and trip. `time_s` runs from the scheduled departure to the arrival,
        or to the limit; `wait_s` of it passed before SUMO found room for the car.
    drives
        One row per link that a car drove: `run`, `trip`, `planner`, `link` and `entered_s`.
    routes
        One row per route that a car had, from departure on: `run`, `trip`, `planner`, `time_s`,
        and the `links` ahead of it.
    incidents
        One row per incident as scheduled: `run`, `link`, `lane`, `start_s` and `duration_s`.
    settings
        What it takes to repeat the study, the seed included.
    """

    trips: pd.DataFrame
    drives: pd.DataFrame
    routes: pd.DataFrame
    incidents: pd.DataFrame
    settings: Json
    _network: Network

    def __repr__(self) -> str:
        return (
            f"<Validation on {self.settings['scenario']!r}: {len(self.planners)} planners, "
            f"{self.settings['trips']:,} trips in {self.settings['runs']:,} runs>"
        )

    @cached_property
    def planners(self) -> pd.DataFrame:
        """One row per planner. `arrived` includes the teleported; the rest are `unfinished`."""
        return summarise(self.trips)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """Paired differences from the peers and max-speed. Negative is faster."""
        return compare_all(self.trips)

    @cached_property
    def fleets(self) -> pd.DataFrame:
        """One row per planner and `share`; empty unless shares were asked for."""
        return pd.DataFrame()

    def compare(self, planner: str, baseline: str) -> Json:
        """The row of `comparisons` for any two of the planners."""
        return paired_difference(self.trips, planner, baseline)

    def to_dict(self) -> Json:
        """The settings and both summaries, as `stochroute validate --json` prints them."""
        return {
            **self.settings,
            "planners": self.planners.to_dict("index"),
            "comparisons": self.comparisons.to_dict("records"),
        }

    def save(self, path: PathLike) -> None:
        """Write the trips (`.csv`, ...), the report (`.html`, ...) or tables for a paper.

        Those are `.md` or `.tex`, with intervals and with the settings that repeat the study.
        """
        if (ending := output_format(path, FORMATS)) in RESULT_FORMATS:
            super().save(path)
            return
        summary = self.planners.reset_index() if self.fleets.empty else self.fleets
        tables = paper_tables(summary, self.comparisons, self.settings, latex=ending == ".tex")
        write_text(path, tables)

    def _saved_rows(self) -> pd.DataFrame:
        return self.trips
