"""Loops on a fifth of the links: what their live readings are worth, and θ from counts alone."""

import numpy as np
from cities import City, parser, print_table
from trip_times import errors, without_readings

from stochroute.calibration.regressions.turning_shares import (
    link_sums,
    prior_choice,
    shares_from_link_counts,
)
from stochroute.calibration.sumo.run_tables import RunTables
from stochroute.traffic.model import even_shares

LOOPS = 0.2
FEWEST_CARS = 100


def share_errors(city: City) -> list[list[str]]:
    """Against SUMO's own turning shares, on the links with a choice and enough cars to tell."""
    network, everywhere = city.network, city.runs("score", 4)
    counts = np.sum([run.turn_counts for run in everywhere], axis=0)
    total = link_sums(network, counts)[network.turn_from]
    judged = (total >= FEWEST_CARS) & (even_shares(network) < 1)

    def from_counts(runs: list) -> np.ndarray:
        tables = RunTables(network, runs)
        return shares_from_link_counts(network, tables.flow_vps * tables.bin_s).share

    rows = []
    for name, share in {
        "Even split": even_shares(network),
        "Angle and road class, no counts": prior_choice(network),
        "Counts on a fifth of the links": from_counts(city.runs("score", 4, LOOPS)),
        "Counts on all links": from_counts(everywhere),
    }.items():
        choice = share / np.maximum(link_sums(network, share)[network.turn_from], 1e-9)
        error = np.abs(choice - counts / np.maximum(total, 1))[judged]
        rows.append(
            [name, f"{error.mean():.3f}", f"{np.average(error, weights=total[judged]):.3f}"]
        )
    return rows


def main() -> None:
    arguments = parser(__doc__)
    arguments.set_defaults(cities=["wildau"])
    options = arguments.parse_args()
    for name in options.cities:
        city = City(name, options.data, options.work)
        model, runs = city.model(LOOPS), city.runs("score", 4, LOOPS)
        rows = [
            ["With live readings", errors(runs, model, model, lambda state: state)],
            ["Without", errors(runs, model, model, without_readings)],
        ]
        print_table([name, "Error, bias, coverage"], rows)
        print_table(["θ from", "Mean error", "Weighted by cars"], share_errors(city))


if __name__ == "__main__":
    main()
