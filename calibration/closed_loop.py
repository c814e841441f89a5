"""One car at a time against SUMO's routers, on the same trips in runs that no fit has seen.

Finished simulations are kept and shared between the parts, so the study can be interrupted,
started again, and given more runs.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from cities import DEMAND, INCIDENTS, JUDGING_SEED, City, against, parser, print_table

import stochroute as sr
from stochroute.experiments.statistics import paired_difference, summarise
from stochroute.microsim.incidents import busy_links

OURS, ON_TIME, ON_THE_MEAN = "k-beam-greedy", "on-time", "mean-future"
PEERS = "duarouter-turns", "sumo-device-tuned"
TRIPS_PER_RUN = 80
DEADLINE = 1.2


@dataclass
class Study:
    """The cities and runs that every part drives in."""

    cities: list[City]
    runs: int
    workers: int | None
    tuning_runs: int

    def drive(self, planners: list[str], blocked_min: float = 0, **options: object) -> pd.DataFrame:
        """The trips of all cities. `blocked_min` adds an announced blockage of that length."""
        options = {"incidents": INCIDENTS, "demand": DEMAND, "deadline": DEADLINE, **options}
        return pd.concat(
            sr.validate(
                city.model(),
                sumo=city.config,
                planners=planners,
                trips=TRIPS_PER_RUN * self.runs,
                runs=self.runs,
                limit="25min",
                seed=JUDGING_SEED,
                workers=self.workers,
                **(options | blockage(city, blocked_min) if blocked_min else options),
            ).trips.assign(scenario=city.name)
            for city in self.cities
        )


def blockage(city: City, minutes: float) -> dict[str, object]:
    """On the busiest link that random incidents may fall on, a third into the busy period."""
    link = city.network.link_ids[busy_links(city.background, city.network)[0]]
    start_s = np.dot(city.background.busy_s, (2 / 3, 1 / 3))
    times = {"start": f"{start_s:.0f}s", "end": f"{start_s + 60 * minutes:.0f}s"}
    event = {"where": f"link:{link}", "kind": "incident", "lanes_closed": "all", **times}
    return {"events": pd.DataFrame([event]), "announce": True, "incidents": 0}


def late(trips: pd.DataFrame, planner: str, baseline: str) -> str:
    gap = paired_difference(trips, planner, baseline)
    return "{late_difference:+.0f} ({late_low:+.0f} to {late_high:+.0f})".format(**gap)


def headline(study: Study) -> None:
    planners = [OURS, ON_TIME, ON_THE_MEAN, "adaptive-policy", *PEERS]
    trips = study.drive(planners, tuning_runs=study.tuning_runs)
    groups = {**dict(list(trips.groupby("scenario", sort=False))), "Together": trips}
    rows = [
        [name, f"{own.time_s[own.planner == OURS].mean():.0f} s"]
        + [against(own, OURS, peer) for peer in (*PEERS, ON_THE_MEAN)]
        for name, own in groups.items()
    ]
    print_table(["City", OURS, *(f"Against {peer}" for peer in (*PEERS, ON_THE_MEAN))], rows)
    print_lateness(trips)


def deadlines(study: Study) -> None:
    """The closest rivals alone, so that more runs can be afforded."""
    print_lateness(study.drive([ON_TIME, ON_THE_MEAN, "adaptive-policy"]))


def print_lateness(trips: pd.DataFrame) -> None:
    summary = summarise(trips)
    rows = [
        [
            row.Index,
            f"{row.mean_s:.0f} s",
            f"{row.late} of {row.trips}",
            late(trips, ON_TIME, row.Index),
        ]
        for row in summary.itertuples()
    ]
    print_table(["Planner", "Mean", "Late", f"{ON_TIME} against it"], rows)
    print(summary[["teleported", "unfinished", "refused_routes", "coverage_80"]], flush=True)


SETTINGS: dict[str, dict] = {
    "Two breakdowns": {},
    "No incident": {"incidents": 0},
    "Two full closures": {"surprise": "closure"},
    "A reported blockage of 3 minutes": {"blocked_min": 3},
    "A reported blockage of 15 minutes": {"blocked_min": 15},
    "Demand 0.6": {"demand": 0.6},
    "Demand 1.1": {"demand": 1.1},
    "A tenth of the cars seen": {"probes": 0.1},
    "Deadline 1.0": {"deadline": 1.0},
    "Deadline 1.5": {"deadline": 1.5},
}


def worth(study: Study) -> None:
    """What sampling gains over the same planner on the mean future, one setting at a time."""
    print_table(["Setting", ON_THE_MEAN, "Late", f"{ON_TIME}: time", "Late trips"], [])
    for name, options in SETTINGS.items():
        trips = study.drive([ON_TIME, ON_THE_MEAN], **options)
        mean = summarise(trips).loc[ON_THE_MEAN]
        gains = against(trips, ON_TIME, ON_THE_MEAN), late(trips, ON_TIME, ON_THE_MEAN)
        print(
            f"| {name} | {mean.mean_s:.0f} s | {mean.late:.0f} | {' | '.join(gains)} |", flush=True
        )


PARTS: dict[str, Callable[[Study], None]] = {
    part.__name__: part for part in (headline, deadlines, worth)
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--runs", type=int, default=8)
    arguments.add_argument(
        "--tuning-runs", type=int, default=0, help="for the device, in each city"
    )
    arguments.add_argument("--workers", type=int)
    options = arguments.parse_args()
    cities = [City(name, options.data, options.work) for name in options.cities]
    for part in options.parts:
        PARTS[part](Study(cities, options.runs, options.workers, options.tuning_runs))


if __name__ == "__main__":
    main()
