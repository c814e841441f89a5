"""Speed forecasts on two Californian freeways: fitted on train.csv.gz, scored on test.csv.gz.

Usage: python calibration/freeways.py DATA_FOLDER [--corridor NAME [--week MONDAY]] [--scaling]
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import stochroute as sr
from stochroute.forecasting.scores.readings import summarise

MILE_KM = 1.609344
HORIZONS_S = [900, 1800, 3600]
INTERVAL = pd.Timedelta("5min")
WEEKDAY_WEIGHTS = (0, 1, 3, 7, 15, 50)
LABELS = {
    "last_value": "Last value",
    "usual": "Usual speed at that time",
    "decaying": "Own deviation, decaying",
    "ridge": "Ridge, one profile for working days",
    "weekday_ridge": "Ridge, weekday profiles",
    "boosting": "Gradient boosting, weekday profiles",
    "model": "stochroute",
}


def split(folder: Path, week: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows to fit and to score: the two files, or the training file without and with `week`."""

    def rows(name: str) -> pd.DataFrame:
        path = folder / f"{name}.csv.gz"
        return pd.read_csv(path, parse_dates=["timestamp"], dtype={"station": str})

    train = rows("train")
    if week is None:
        return train, rows("test")
    day = (train.timestamp - pd.Timestamp(week)).dt.days
    return train[~day.between(0, 6)], train[day.between(0, 4)]


def wide(rows: pd.DataFrame, stations: list[str]) -> pd.DataFrame:
    """Fully observed speeds of working days in km/h, by time and station."""
    rows = rows[(rows.pct_observed == 100) & (rows.timestamp.dt.day_of_week < 5)]
    speeds = rows.pivot(index="timestamp", columns="station", values="speed_mph") * MILE_KM
    return speeds.reindex(columns=stations).asfreq(INTERVAL)


def usual_speeds(known: pd.DataFrame, times: pd.DatetimeIndex, own_weekday: float) -> pd.DataFrame:
    """The mean of the other days, in which those of the same weekday count `own_weekday` more."""
    smooth, days = known.rolling(5, center=True, min_periods=1).mean(), []
    minute = known.index.hour * 60 + known.index.minute
    for date, own in times.groupby(times.normalize()).items():
        alike = 1 + own_weekday * (known.index.day_of_week == date.day_of_week)
        weight = smooth.notna().mul(alike * (known.index.normalize() != date), axis=0)
        mean = (smooth * weight).groupby(minute).sum() / weight.groupby(minute).sum()
        days.append(mean.reindex(own.hour * 60 + own.minute).set_axis(own))
    return pd.concat(days)


def peer_rmse(train: pd.DataFrame, test: pd.DataFrame) -> dict[str, list[float]]:
    """Regressions that share no code with the model, for each horizon and over all stations."""
    profiles = {weight: usual_speeds(train, train.index, weight) for weight in WEEKDAY_WEIGHTS}
    best = min(profiles, key=lambda weight: np.nanmean((train - profiles[weight]) ** 2))

    def pairs(speeds: pd.DataFrame, usual: pd.DataFrame, steps: int) -> tuple[np.ndarray, ...]:
        off = speeds - usual
        near = [off.shift(n, axis=1) for n in (-4, -3, -2, -1, 1, 2, 3, 4)]
        earlier = [off.shift(1), off.shift(2), off.rolling(12, min_periods=1).mean()]
        inputs = [off, *(part.fillna(off) for part in (*earlier, *near))]
        inputs += [(0 * off).add(off.mean(axis=1), axis=0), usual, usual.shift(-steps) - usual]
        x, y = np.stack(inputs, axis=-1), off.shift(-steps).to_numpy()
        known = np.isfinite(y + off.to_numpy())
        return x[known], y[known]

    ridge = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1, 1e5, 6)))
    peers = {
        "ridge": (ridge, 0),
        "weekday_ridge": (ridge, best),
        "boosting": (HistGradientBoostingRegressor(max_depth=4, random_state=0), best),
    }
    errors: dict[str, list[float]] = {name: [] for name in peers}
    for name, (peer, weight) in peers.items():
        unseen_usual = usual_speeds(train, test.index, weight)
        for steps in (horizon_s // INTERVAL.seconds for horizon_s in HORIZONS_S):
            x, y = pairs(test, unseen_usual, steps)
            missed = peer.fit(*pairs(train, profiles[weight], steps)).predict(x) - y
            errors[name].append(float(np.sqrt(np.mean(missed**2))))
    return errors


def study(folder: Path, week: str | None = None) -> dict[str, str]:
    """One column of the table."""
    start = time.process_time()
    train, test = split(folder, week)
    model = sr.calibrate(readings=train, stations=folder / "stations.csv")
    fitted = time.process_time()
    table = sr.score(model, test).table
    scored = time.process_time()
    stations = list(model.network.link_ids)
    full = wide(test, stations).stack().dropna().index
    target = table.issued + pd.to_timedelta(table.horizon_s, unit="s")
    issued_seen, target_seen = (
        pd.MultiIndex.from_arrays([times, table.station]).isin(full)
        for times in (table.issued, target)
    )
    summary = summarise(table[issued_seen & target_seen]).loc[HORIZONS_S]
    for name, rmse in peer_rmse(wide(train, stations), wide(test, stations)).items():
        summary[f"rmse_{name}_kph"] = rmse

    def cell(values: pd.Series, form: str) -> str:
        return " / ".join(format(value, form) for value in values)

    errors = {LABELS[m]: cell(summary[f"rmse_{m}_kph"] / MILE_KM, ".2f") for m in LABELS}
    replay = sr.validate(model, replay=test, planners="snapshot", trips=1000, seed=1, workers=1)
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
    parser.add_argument("--week", help="score this week of the training days instead")
    parser.add_argument("--scaling", action="store_true")
    options = parser.parse_args()
    names = [options.corridor] if options.corridor else ["i405n", "sr57s"]
    if options.scaling:
        scaling(options.data / "detectors" / names[0])
        return
    table = pd.DataFrame(
        {name: study(options.data / "detectors" / name, options.week) for name in names}
    )
    print("| Speed RMSE in mph at 15 / 30 / 60 min |", " | ".join(names), "|")
    print("|---" * (len(names) + 1) + "|")
    for label, *cells in table.itertuples():
        print(f"| {label} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
