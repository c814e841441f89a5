"""What a validation found: its trips, drives and routes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from stochroute.experiments.statistics import compare_all, paired_difference, summarise
from stochroute.experiments.validation.tables import FORMATS, paper_tables
from stochroute.io.files import PathLike, output_format, write_text
from stochroute.networks.network import Network, Position
from stochroute.planning.driving import Drive
from stochroute.plottable import RESULT_FORMATS, TabularResult
from stochroute.text import Json


class Driven(NamedTuple):
    """One car's trip. `labels` are its first columns, with `run`, `trip` and `planner`."""

    labels: Mapping[str, object]
    depart_s: float
    origin: Position
    destination: Position
    car: Drive
    deadline_s: float = math.inf


def tabulate_drives(
    network: Network,
    driven: Sequence[Driven],
    limit_s: float,
    incidents: Sequence[Mapping[str, object]] = (),
) -> dict[str, pd.DataFrame]:
    """The `trips`, `drives`, `routes` and `incidents` of a `Validation`."""
    drives, routes = [], []
    for trip in driven:
        labels, car = trip.labels, trip.car
        who = (labels["run"], labels["trip"], labels["planner"])
        drives += [(*who, *step) for step in zip(car.links, car.entered_s, strict=True)]
        routes += [(*who, time_s, tuple(links)) for time_s, links in car.routes]
    return {
        "trips": pd.DataFrame([_trip_row(network, trip, limit_s) for trip in driven]),
        "drives": pd.DataFrame(drives, columns=["run", "trip", "planner", "link", "entered_s"]),
        "routes": pd.DataFrame(routes, columns=["run", "trip", "planner", "time_s", "links"]),
        "incidents": pd.DataFrame(
            incidents, columns=["run", "link", "lane", "start_s", "duration_s"]
        ),
    }


def _trip_row(network: Network, trip: Driven, limit_s: float) -> dict[str, object]:
    car = trip.car
    time_s, wait_s = (
        limit_s if event_s is None else event_s - trip.depart_s
        for event_s in (car.arrived_s, car.departed_s)
    )
    decision_s = car.decision_s
    due = {"allowed_s": trip.deadline_s - trip.depart_s} if trip.deadline_s < math.inf else {}
    return {
        **trip.labels,
        "from": network.link_ids[trip.origin.link],
        "to": network.link_ids[trip.destination.link],
        "depart_s": trip.depart_s,
        "time_s": time_s,
        "wait_s": wait_s,
        "length_m": _length_m(network, trip, car),
        "arrived": car.arrived_s is not None,
        "teleports": car.teleports,
        "refused_routes": car.refused_routes,
        "reroutes": max(0, len(car.routes) - 1),
        "predicted_s": car.predicted_s[0],
        "predicted_p10_s": car.predicted_s[1],
        "predicted_p90_s": car.predicted_s[2],
        "decisions": len(decision_s),
        "decision_ms": 1000 * sum(decision_s) / len(decision_s) if decision_s else math.nan,
        "removed": car.removed,
        "diverted": car.diverted,
        **due,
    }


def _length_m(network: Network, trip: Driven, car: Drive) -> float:
    """Along the links driven, without the junctions between them."""
    if car.arrived_s is None:
        return math.nan
    links = [network.link_index[edge] for edge in car.links[:-1] if edge in network.link_index]
    between_m = network.length_m[links].sum()
    return round(float(between_m - trip.origin.offset_m + trip.destination.offset_m), 1)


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
        tables = paper_tables(
            self._summary, self.comparisons, self.settings, latex=ending == ".tex"
        )
        write_text(path, tables)

    @property
    def _summary(self) -> pd.DataFrame:
        return self.planners if self.fleets.empty else self.fleets.set_index("planner")

    def _saved_rows(self) -> pd.DataFrame:
        return self.trips
