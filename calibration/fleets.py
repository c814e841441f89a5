"""A share of each city's own cars under guidance, against none, the device and an equilibrium.

Finished simulations are kept, so the study can be interrupted and started again.
"""

import pandas as pd
from cities import DEMAND, INCIDENTS, JUDGING_SEED, City, against, parser, print_table

import stochroute as sr

OURS = "k-beam-greedy"
PEERS = ("sumo-device-tuned", "dua-iterate")


def row(name: str, trips: pd.DataFrame) -> list[str]:
    """Each method's mean and teleports, and ours against each peer."""
    cells = [name]
    for planner in (OURS, *PEERS):
        own = trips[trips.planner == planner]
        gap = "" if planner == OURS else f": {against(trips, OURS, planner)}"
        cells.append(f"{own.time_s.mean():.0f} s [{(own.teleports > 0).sum()}]{gap}")
    return cells


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=5)
    arguments.add_argument("--incidents", type=int, nargs="+", default=[INCIDENTS, 0])
    arguments.add_argument("--shares", type=float, nargs="+", default=[1.0])
    arguments.add_argument("--workers", type=int)
    options = arguments.parse_args()
    for incidents in options.incidents:
        for share in options.shares:
            trips = {}
            for name in options.cities:
                city = City(name, options.data, options.work)
                result = sr.validate(
                    city.model(),
                    sumo=city.config,
                    planners=[OURS, *PEERS],
                    share=share,
                    runs=options.runs,
                    incidents=incidents,
                    demand=DEMAND,
                    seed=JUDGING_SEED,
                    workers=options.workers,
                )
                print(name, result.settings["equilibria"], flush=True)
                trips[name] = result.trips.assign(scenario=name)
            trips["Together"] = pd.concat(trips.values(), ignore_index=True)
            header = [f"{incidents} incidents, {share:.0%} guided", OURS, *PEERS]
            print_table(header, [row(*city) for city in trips.items()])


if __name__ == "__main__":
    main()
