"""A share of each city's own cars under guidance, against none, the device and an equilibrium.

Finished simulations are kept, so the study can be interrupted and started again.
"""

import pandas as pd
from cities import DEMAND, INCIDENTS, SEED, City, against, parser, print_table

import stochroute as sr

OURS = "k-beam-greedy"
DEVICES = {"sumo-device": "Device", "sumo-device-tuned": "Tuned"}
GUIDES = {OURS: "Ours"} | DEVICES
PEERS = ("none", *DEVICES, "dua-iterate")
SHARES = (0.1, 0.3, 1.0)


def row(name: str, fleets: pd.DataFrame) -> list[str]:
    cells = fleets.set_index(["planner", "share"])

    def cell(planner: str, share: float) -> str:
        own = cells.loc[planner, share]
        return f"{own.all_mean_s:.0f} ({own.teleported:.0f})"

    guided = [cell(planner, share) for planner in GUIDES for share in SHARES]
    return [name, cell("none", 1), *guided, cell("dua-iterate", 1)]


def print_pooled(trips: pd.DataFrame) -> None:
    """Ours against each peer that drove the same share, over all cities."""
    rows = []
    for share, own in trips.groupby("share"):
        peers = [against(own, OURS, peer) if peer in set(own.planner) else "" for peer in PEERS]
        rows.append([f"{share:.0%} guided", *peers])
    print_table(["Ours against", *PEERS], rows)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--runs", type=int, default=5)
    arguments.add_argument("--incidents", type=int, nargs="+", default=[0, INCIDENTS])
    arguments.add_argument("--workers", type=int)
    options = arguments.parse_args()
    for incidents in options.incidents:
        rows, trips = [], []
        for name in options.cities:
            city = City(name, options.data, options.work)
            asked = [([OURS, "none", *DEVICES], SHARES), (["dua-iterate"], (1.0,))]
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
            trips += [result.trips.assign(scenario=name) for result in results]
        guided = [f"{who} {share:.0%}" for who in GUIDES.values() for share in SHARES]
        print_table([f"{incidents} incidents", "None", *guided, "Equilibrium"], rows)
        print_pooled(pd.concat(trips, ignore_index=True))


if __name__ == "__main__":
    main()
