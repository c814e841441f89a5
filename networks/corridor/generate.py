"""Write the sample corridor: 8 km of motorway with a morning jam at an on-ramp.

The readings are synthetic. They come from a cell transmission model, which shares no code with
the model that stochroute fits to them.

Usage: python networks/corridor/generate.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

DAYS = pd.bdate_range("2026-03-02", periods=13)  # ten to fit on, two to score on, and today
START_H, END_H = 5, 11
INTERVAL_S, STEP_S = 300, 6
CELL_M, CELLS, LANES = 250, 32, 3
STATION_CELLS = np.arange(1, CELLS, 4)
RAMP_CELL = 27
FREE_MPS, WAVE_MPS = 31.0, 5.5
CAPACITY_VPS = 2050 / 3600  # per lane, as is the density
JAM_DENSITY = 0.13
VEHICLE_M = 6.5  # with the loop's own length


def simulate(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Flow and density per lane at each station, as (days, intervals, stations)."""
    days, intervals = len(DAYS), (END_H - START_H) * 3600 // INTERVAL_S
    level, peak_h = random.normal(1, 0.035, days), random.normal(7.5, 0.15, days)
    level[-1], peak_h[-1] = 1.05, 7.35  # today's rush is early and heavy
    density, waiting, gust = np.full((days, CELLS), 0.005), np.zeros(days), np.zeros(days)
    sums = np.zeros((2, days, intervals, len(STATION_CELLS)))
    for step in range(intervals * INTERVAL_S // STEP_S):
        hour = START_H + step * STEP_S / 3600
        gust += -gust * STEP_S / 600 + 0.005 * random.standard_normal(days)
        rush = 0.42 + 0.58 * np.exp(-(((hour - peak_h) / 1.15) ** 2))
        demand = CAPACITY_VPS * level * rush * (1 + gust)
        waiting += 0.85 * demand * STEP_S
        sending = np.minimum(density * FREE_MPS * (1 - 6 * density.clip(max=0.022)), CAPACITY_VPS)
        receiving = np.minimum(WAVE_MPS * (JAM_DENSITY - density), CAPACITY_VPS)
        # Once a queue stands at the merge, it discharges below capacity.
        ramp = 0.19 * demand
        receiving[:, RAMP_CELL] *= np.where(density[:, RAMP_CELL - 1] > 0.03, 0.9, 1)
        receiving[:, RAMP_CELL] -= ramp
        entering = np.minimum(np.column_stack([waiting / STEP_S, sending[:, :-1]]), receiving)
        leaving = np.column_stack([entering[:, 1:], sending[:, -1]])
        waiting -= entering[:, 0] * STEP_S
        entering[:, RAMP_CELL] += ramp
        sums[:, :, step * STEP_S // INTERVAL_S] += np.stack([leaving, density])[..., STATION_CELLS]
        density += (entering - leaving) * STEP_S / CELL_M
    flow, mean_density = sums * STEP_S / INTERVAL_S
    return flow, mean_density


def main(folder: Path) -> None:
    random = np.random.default_rng(2026)
    flow, density = simulate(random)
    names = [f"S{number + 1}" for number in range(len(STATION_CELLS))]
    clock = pd.to_timedelta(START_H * 3600 + INTERVAL_S * np.arange(flow.shape[1]), unit="s")
    rows = pd.MultiIndex.from_product([DAYS, clock, names]).to_frame(index=False)

    def measured(values: np.ndarray) -> np.ndarray:
        return values.ravel() * random.normal(1, 0.02, values.size)

    readings = pd.DataFrame(
        {
            "time": rows[0] + rows[1],
            "station": rows[2],
            "flow_vph": 12 * measured(flow * LANES * INTERVAL_S).round().astype(int),
            "speed_kph": measured(3.6 * flow / density).round(1),
            "occupancy_pct": measured(100 * density * VEHICLE_M).round(1),
        }
    )
    readings = readings[random.random(len(readings)) > 0.01]  # some never arrive
    today_h = (readings.time - DAYS[-1]) / pd.Timedelta("1h")
    files = {
        "train": readings[readings.time < DAYS[10]],
        "test": readings[(readings.time >= DAYS[10]) & (today_h < 0)],
        "now": readings[(today_h >= 6.5) & (today_h < 7.5)],
        "stations": pd.DataFrame(
            {"station": names, "position_km": (STATION_CELLS + 0.5) * CELL_M / 1000, "lanes": LANES}
        ),
    }
    for name, table in files.items():
        path = folder / f"{name}.csv"
        table.to_csv(path, index=False, date_format="%Y-%m-%d %H:%M", lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
