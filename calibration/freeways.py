"""Speed forecasts on two Californian freeways: fitted on train.csv.gz, scored on test.csv.gz.

Usage: python calibration/freeways.py DATA_FOLDER [--corridor NAME] [--scaling]
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import stochroute as sr
from stochroute.forecasting.scores.readings import summarise

MILE_KM = 1.609344
HORIZONS_S = [900, 1800, 3600]
INTERVAL = pd.Timedelta("5min")
LABELS = {
    "last_value": "Last value",
    "usual": "Usual speed at that time",
    "decaying": "Own deviation, decaying",
    "ridge": "Ridge on own and neighbours' deviations",
    "model": "stochroute",
}


def wide(path: Path, stations: list[str]) -> pd.DataFrame:
    """Fully observed speeds in km/h, by time and station."""
    rows = pd.read_csv(path, parse_dates=["timestamp"], dtype={"station": str})
    rows = rows[rows.pct_observed == 100]
    speeds = rows.pivot(index="timestamp", columns="station", values="speed_mph") * MILE_KM
    return speeds.reindex(columns=stations).asfreq(INTERVAL)


def ridge_rmse(train: pd.DataFrame, test: pd.DataFrame) -> list[float]:
    """A peer that shares no code with the model: three lags, and two neighbours on each side."""
    train = train[train.index.day_of_week < 5]
    usual = train.groupby(train.index.time).mean().rolling(5, center=True, min_periods=1).mean()

    def pairs(speeds: pd.DataFrame, horizon_s: int) -> tuple[np.ndarray, np.ndarray]:
        off = (speeds - usual.reindex(speeds.index.time).to_numpy()).asfreq(INTERVAL)
        near = [off.shift(n, axis=1) for n in (-2, -1, 1, 2)]
        inputs = [off, *(part.fillna(off) for part in (off.shift(1), off.shift(2), *near))]
        target = off.shift(-horizon_s // INTERVAL.seconds).to_numpy()
        known = np.isfinite(target + off.to_numpy())
        return np.column_stack([part.to_numpy()[known] for part in inputs]), target[known]

    errors = []
    for horizon_s in HORIZONS_S:
        (x, y), (unseen_x, unseen_y) = pairs(train, horizon_s), pairs(test, horizon_s)
        slopes = np.linalg.solve(x.T @ x + 100 * np.eye(x.shape[1]), x.T @ y)
        errors.append(float(np.sqrt(np.mean((unseen_x @ slopes - unseen_y) ** 2))))
    return errors


def study(folder: Path) -> dict[str, str]:
    """One column of the table."""
    start = time.process_time()
    model = sr.calibrate(readings=folder / "train.csv.gz", stations=folder / "stations.csv")
    fitted = time.process_time()
    table = sr.score(model, folder / "test.csv.gz").table
    scored = time.process_time()
    stations = list(model.network.link_ids)
    train, test = (wide(folder / f"{name}.csv.gz", stations) for name in ("train", "test"))
    full = test.stack().dropna().index
    target = table.issued + pd.to_timedelta(table.horizon_s, unit="s")
    issued_seen, target_seen = (
        pd.MultiIndex.from_arrays([times, table.station]).isin(full)
        for times in (table.issued, target)
    )
    summary = summarise(table[issued_seen & target_seen]).loc[HORIZONS_S]
    summary["rmse_ridge_kph"] = ridge_rmse(train, test)

    def cell(values: pd.Series, form: str) -> str:
        return " / ".join(format(value, form) for value in values)

    errors = {LABELS[m]: cell(summary[f"rmse_{m}_kph"] / MILE_KM, ".2f") for m in LABELS}
    replay = sr.validate(
        model, replay=folder / "test.csv.gz", planners="snapshot", trips=1000, seed=1, workers=1
    )
    return errors | {
        "Inside the 80% range, %": cell(100 * summary.coverage_80, ".1f"),
        "The same, issued under 45 mph, %": cell(100 * summary.coverage_80_congested, ".1f"),
        "Replayed trips inside their 80% range, %": cell(100 * replay.planners.coverage_80, ".1f"),
        "Forecasts scored": cell(summary.pairs, ","),
        "CPU time to calibrate / to score, s": f"{fitted - start:.0f} / {scored - fitted:.0f}",
    }


def scaling(folder: Path) -> None:
    """Time and peak memory of a calibration on five days, and on ten copies of them."""
    rows = pd.read_csv(folder / "train.csv.gz", parse_dates=["timestamp"])
    week = rows[rows.timestamp < rows.timestamp.min() + pd.Timedelta(days=5)]
    for copies in (1, 1, 10):  # the first run pays for imports
        weeks = [
            week.assign(timestamp=week.timestamp + pd.Timedelta(weeks=n)) for n in range(copies)
        ]
        readings = pd.concat(weeks)
        tracemalloc.start()
        start = time.process_time()
        sr.calibrate(readings=readings, stations=folder / "stations.csv")
        spent, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{len(readings):,} rows: {spent:.1f} s of CPU, {peak / 1e6:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--corridor", choices=["i405n", "sr57s"])
    parser.add_argument("--scaling", action="store_true")
    options = parser.parse_args()
    names = [options.corridor] if options.corridor else ["i405n", "sr57s"]
    if options.scaling:
        scaling(options.data / "detectors" / names[0])
        return
    table = pd.DataFrame({name: study(options.data / "detectors" / name) for name in names})
    print("| Speed RMSE in mph at 15 / 30 / 60 min |", " | ".join(names), "|")
    print("|---" * (len(names) + 1) + "|")
    for label, *cells in table.itertuples():
        print(f"| {label} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
