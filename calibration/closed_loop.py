"""One car at a time against SUMO's routers, on the same trips in runs that no fit has seen.

Finished simulations are kept and shared between the parts, so the study can be interrupted,
started again, and given more runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from cities import DEMAND, INCIDENTS, SEED, City, against, parser, print_table
from matplotlib.figure import Figure

import stochroute as sr
from stochroute.calibration.sumo.whole_trips import with_diagram_weight
from stochroute.experiments.statistics import paired_difference, summarise
from stochroute.report.render.colours import BLUE, GREY

OURS, PEER = "k-beam-greedy", "duarouter-turns"
DEVICES = "sumo-device", "sumo-device-tuned"
TUNING_RUNS = 2
ON_THE_MEAN = "greedy-mean-speed"  # replans on the mean forecast, and weighs no chances
TRIPS_PER_RUN = 80
DEADLINE = 1.2
PROBES = (0.1, 0.3)


@dataclass
class Study:
    """The cities and runs that every part drives in."""

    cities: list[City]
    runs: int
    workers: int | None
    work: Path

    def drive(
        self, planners: dict[str, str] | list[str], weight: float | None = None, **options: object
    ) -> pd.DataFrame:
        """The trips of all cities. `weight` replaces the fitted weight of Equation 2."""
        options = {"incidents": INCIDENTS, "demand": DEMAND, "deadline": DEADLINE, **options}
        return pd.concat(
            sr.validate(
                city.model() if weight is None else with_diagram_weight(city.model(), weight),
                sumo=city.config,
                planners=planners,
                trips=TRIPS_PER_RUN * self.runs,
                runs=self.runs,
                limit="25min",
                seed=SEED,
                workers=self.workers,
                progress=True,
                **options,
            ).trips.assign(scenario=city.name)
            for city in self.cities
        )


def compare(title: str, trips: pd.DataFrame, peer: str = PEER) -> None:
    """Each planner's mean, and its difference from the peer's, by city and together."""
    groups = {**dict(list(trips.groupby("scenario", sort=False))), "Together": trips}
    rows = [
        [name, *(against(own, name, peer) for own in groups.values())]
        for name in trips.planner.unique()
        if name != peer
    ]
    means = [f"{own.time_s[own.planner == peer].mean():.0f} s" for own in groups.values()]
    print_table([title, *groups], [[peer, *means], *rows])


def headline(study: Study) -> None:
    trips = study.drive([OURS, PEER, *DEVICES], tuning_runs=TUNING_RUNS)
    for peer in (PEER, *DEVICES):
        compare("With incidents", trips[trips.planner.isin([OURS, peer])], peer)
    print(summarise(trips)[["teleported", "unfinished", "refused_routes", "coverage_80"]])


def calm(study: Study) -> None:
    compare("Without incidents", study.drive([OURS, PEER], incidents=0))


def ablation(study: Study) -> None:
    steps = [
        study.drive({"The usual day": ON_THE_MEAN}, probes=0),
        study.drive({"and the live state": ON_THE_MEAN}, 0.0),
        study.drive({"and Equation 2": ON_THE_MEAN}, 0.3),
        study.drive({"and sampling": OURS, "hindsight": "hindsight", PEER: PEER}),
    ]
    compare("Planning on", pd.concat(steps))


def deadlines(study: Study) -> None:
    trips = pd.concat(
        [study.drive(["on-time", "p90", OURS, PEER]), study.drive([ON_THE_MEAN], 0.0)]
    )
    rows = [
        [
            row.Index,
            f"{row.late} of {row.trips}",
            f"{DEADLINE * row.allow_90:.2f}",
            f"{row.mean_s:.0f} s",
        ]
        for row in summarise(trips).itertuples()
    ]
    print_table(["Planner", "Late", "Allow, in usual times", "Mean"], rows)


def probes(study: Study) -> None:
    seen = [study.drive({"0%": ON_THE_MEAN}, probes=0)]
    seen += [study.drive({f"{share:.0%}": OURS}, probes=share) for share in PROBES]
    trips = pd.concat([*seen, study.drive({"All": OURS, PEER: PEER})])
    compare("Vehicles seen", trips)
    names = [name for name in trips.planner.unique() if name != PEER]
    gaps = pd.DataFrame(paired_difference(trips, name, PEER) for name in names)
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color=GREY, linewidth=1, linestyle="--")
    margin = gaps.high_percent - gaps.difference_percent
    axes.errorbar(names, -gaps.difference_percent, margin, color=BLUE, marker="o", capsize=3)
    axes.set(xlabel="Vehicles that the planner sees", ylabel=f"Gain over {PEER} (%)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(study.work / "probes.png", dpi=130)


def surprises(study: Study) -> None:
    for kind in ("closure", "slow-zone", "surge"):
        compare(kind, study.drive([OURS, PEER], surprise=kind, incidents=1))


PARTS: dict[str, Callable[[Study], None]] = {
    part.__name__: part for part in (headline, calm, ablation, deadlines, probes, surprises)
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument("--runs", type=int, default=4)
    arguments.add_argument("--workers", type=int)
    options = arguments.parse_args()
    cities = [City(name, options.data, options.work) for name in options.cities]
    for part in options.parts:
        PARTS[part](Study(cities, options.runs, options.workers, options.work))


if __name__ == "__main__":
    main()
