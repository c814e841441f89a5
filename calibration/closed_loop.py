"""Every planner against SUMO's own routers, on the same trips in runs that no fit has seen.

The tuned device gets, city by city, the best settings of a grid on separate runs. Finished
simulations are kept, so the study can be interrupted and started again.
"""

import pandas as pd
from cities import INCIDENTS, SEED, City, parser, print_table

import stochroute as sr
from stochroute.experiments.validation.statistics import paired_difference, summarise
from stochroute.experiments.validation.tuning import device_settings
from stochroute.microsim.drive.peers.device import Device

OURS = "k-beam-greedy"
BASELINES = ("sumo-device", "sumo-device-tuned", "duarouter", "max-speed")
TUNING_SEED = 101
GRID = {
    "defaults": Device(),
    "signal penalty 0.5": Device(tls_penalty=0.5),
    "signal penalty 1": Device(tls_penalty=1.0),
    "signal penalty 0.5, separate turns 1": Device(tls_penalty=0.5, separate_turns=1.0),
}


def tuned(city: City, workers: int | None) -> Device:
    """The device of the grid with the least mean trip time."""
    means_s = sr.validate(
        city.model(),
        sumo=city.config,
        planners=GRID,
        runs=3,
        incidents=INCIDENTS,
        limit="25min",
        trips=240 if city.name == "bologna_joined" else 180,
        seed=TUNING_SEED,
        workers=workers,
    ).planners["mean_s"]
    print_table([f"Tuning in {city.name}", "Mean"], [[k, f"{s:.0f} s"] for k, s in means_s.items()])
    return GRID[means_s.idxmin()]


def against(trips: pd.DataFrame, planner: str, baseline: str) -> str:
    if planner == baseline:
        return ""
    gap = paired_difference(trips, planner, baseline)
    return "{difference_percent:+.1f}% ({low_percent:+.1f} to {high_percent:+.1f})".format(**gap)


def print_city(name: str, trips: pd.DataFrame) -> None:
    header = [
        name,
        "Mean",
        "p90",
        "Against `sumo-device`",
        "Against `sumo-device-tuned`",
        "Teleported",
        "Unfinished",
        "Refused",
        "Error of forecast",
        "Decision",
    ]
    rows = [
        [
            f"`{row.Index}`",
            f"{row.mean_s:.0f} s",
            f"{row.p90_s:.0f} s",
            *(against(trips, row.Index, baseline) for baseline in BASELINES[:2]),
            *(f"{count:.0f}" for count in (row.teleported, row.unfinished, row.refused_routes)),
            f"{row.prediction_mae_s:.0f} s" if row.decision_ms > 0 else "",
            f"{row.decision_ms:.1f} ms" if row.decision_ms > 0 else "",
        ]
        for row in summarise(trips).itertuples()
    ]
    print_table(header, rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--planners", help="separated by commas; by default all")
    arguments.add_argument("--trips", type=int, default=300)
    arguments.add_argument("--runs", type=int, default=4)
    arguments.add_argument("--workers", type=int)
    options = arguments.parse_args()
    by_city = {}
    for name in options.cities:
        city = City(name, options.data, options.work)
        result = sr.validate(
            city.model(),
            sumo=city.config,
            planners=options.planners,
            trips=options.trips,
            runs=options.runs,
            incidents=INCIDENTS,
            seed=SEED,
            progress=True,
            device=device_settings(tuned(city, options.workers)),
            workers=options.workers,
        )
        result.save(city.folder / "trips.csv")
        by_city[name] = result.trips.assign(scenario=name)
        print_city(name, by_city[name])
    by_city["All together"] = pd.concat(by_city.values())
    rows = [
        [f"`{baseline}`", *(against(trips, OURS, baseline) for trips in by_city.values())]
        for baseline in BASELINES
    ]
    print_table([f"`{OURS}` against", *by_city], rows)


if __name__ == "__main__":
    main()
