"""How well the fitted diagram predicts speeds that it has not seen, on two freeway data sets.

Usage: python calibration/diagrams.py DATA_FOLDER [--plot diagrams.png]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stochroute.calibration.regressions.diagrams import capacities, fit_diagrams
from stochroute.networks.sources.builtin import corridor_network

MILE_KM = 1.609344


def read_points(folder: Path) -> Iterator[tuple[str, str, float, np.ndarray, np.ndarray]]:
    """Yield each set's name, speed unit, that unit in km/h, and its veh/km/lane and km/h."""
    _, density, speed = np.loadtxt(folder / "ga400.txt.gz", unpack=True)
    yield "ga400", "km/h", 1.0, density, speed
    _, speed, density = np.loadtxt(folder / "s3.csv", delimiter=",", skiprows=1, unpack=True)
    yield "s3", "mph", MILE_KM, density / MILE_KM, speed * MILE_KM


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    road = corridor_network(["road"], 1000.0, 1, 110 / 3.6)
    print(
        "| Data | Points | Speed RMSE, held out | Straight line | Free speed, km/h "
        "| Capacity, veh/h/lane | Critical density, veh/km/lane | Jam density, veh/km/lane |"
    )
    print("|---|---|---|---|---|---|---|---|")
    drawn = []
    for name, unit, unit_kph, density, speed in read_points(options.data / "detectors/diagrams"):
        k, v = density[:, None] / 1000, speed[:, None] / 3.6
        fold = np.random.default_rng(0).integers(5, size=len(k))
        errors = np.empty((2, len(k)))
        for held in (fold == number for number in range(5)):
            diagrams = fit_diagrams(road, k[~held], v[~held]).diagrams
            errors[0, held] = diagrams.mean_speed(k[held])[:, 0] * 3.6 - speed[held]
            line = np.polyfit(density[~held], speed[~held], 1)
            errors[1, held] = np.maximum(np.polyval(line, density[held]), 0) - speed[held]
        ours, straight = np.sqrt((errors**2).mean(axis=1)) / unit_kph
        diagrams = fit_diagrams(road, k, v).diagrams
        (capacity,), (critical,) = capacities(diagrams)
        grid = np.linspace(0, diagrams.density[diagrams.row[0], -1], 300)
        curve = diagrams.mean_speed(grid[:, None])[:, 0] * 3.6
        drawn.append((name, density, speed, grid * 1000, curve))
        print(
            f"| {name} | {len(k):,} | {ours:.2f} {unit} | {straight:.2f} {unit} | {curve[0]:.0f} "
            f"| {capacity * 3600:,.0f} | {critical * 1000:.0f} | {grid[-1] * 1000:.0f} |"
        )
    if options.plot:
        draw(drawn, options.plot)


def draw(drawn: list[tuple], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8), layout="constrained")
    for (name, density, speed, grid, curve), (upper, lower) in zip(
        drawn, figure.subplots(2, 2, sharex=True).T, strict=True
    ):
        upper.plot(density, speed, ",", grid, curve)
        lower.plot(density, density * speed, ",", grid, grid * curve)
        upper.set(title=name, ylabel="Speed, km/h")
        lower.set(xlabel="Density, veh/km/lane", ylabel="Flow, veh/h/lane")
    figure.savefig(path)


if __name__ == "__main__":
    main()
