"""A share of each city's own cars under guidance, against none, the device and an equilibrium.

Finished simulations are kept, so the study can be interrupted and started again.
"""

import pandas as pd
from cities import DEMAND, INCIDENTS, SEED, City, parser, print_table

import stochroute as sr

OURS = "k-beam-greedy"
SHARES = (0.1, 0.3, 1.0)


def row(name: str, fleets: pd.DataFrame) -> list[str]:
    cells = fleets.set_index(["planner", "share"])

    def cell(planner: str, share: float) -> str:
        own = cells.loc[planner, share]
        return f"{own.all_mean_s:.0f} ({own.teleported:.0f})"

    guided = [cell(planner, share) for planner in (OURS, "sumo-device") for share in SHARES]
    return [name, cell("none", 1), *guided, cell("dua-iterate", 1)]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=2)
    arguments.add_argument("--incidents", type=int, nargs="+", default=[0, INCIDENTS])
    arguments.add_argument("--workers", type=int)
    options = arguments.parse_args()
    for incidents in options.incidents:
        rows = []
        for name in options.cities:
            city = City(name, options.data, options.work)
            asked = [([OURS, "none", "sumo-device"], SHARES), (["dua-iterate"], (1.0,))]
            results = [
                sr.validate(
                    city.model(),
                    sumo=city.config,
                    planners=planners,
                    share=shares,
                    runs=options.runs,
                    incidents=incidents,
                    demand=DEMAND,
                    seed=SEED,
                    workers=options.workers,
                    progress=True,
                )
                for planners, shares in asked
            ]
            results[0].save(city.folder / f"fleets-{incidents}.png")
            fleets = pd.concat([result.fleets for result in results])
            fleets.to_csv(city.folder / f"fleets-{incidents}.csv")
            rows.append(row(name, fleets))
        guided = [f"{who} {share:.0%}" for who in ("Ours", "Device") for share in SHARES]
        print_table([f"{incidents} incidents", "None", *guided, "Equilibrium"], rows)


if __name__ == "__main__":
    main()
