"""A city from its sensors: a replay of Aarhus's recorded days, and forecasts on METR-LA.

Usage: python calibration/city_sensors.py DATA_FOLDER [--only aarhus|metr-la] [--trips N]
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import stochroute as sr

MILE_KM = 1.609344
STEPS = (3, 6, 12)
PER_DAY = 288
PLANNERS = "max-speed,usual,snapshot,blend,best-of-k,k-beam-greedy,omniscient"


def aarhus(
    folder: Path, trips: int, since: str = "2014-08-01", planners: str = PLANNERS
) -> pd.DataFrame:
    """Calibrate on the training days from `since` on, and replay the test week."""
    how, start = {"segments": folder / "segments.csv", "clock": "UTC"}, time.process_time()
    train = sr.read_detectors(folder / "train.parquet", **how)
    model = sr.calibrate(readings=train[train.time >= since], segments=how["segments"])
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Read and calibrated in {time.process_time() - start:.0f} s of CPU, {peak_gb:.1f} GB")
    test = sr.read_detectors(folder / "test.parquet", **how)
    result = sr.validate(model, replay=test, trips=trips, planners=planners, seed=1, workers=1)
    table = result.planners[["mean_s", "p90_s", "prediction_mae_s", "coverage_80"]]
    against = result.comparisons.query("baseline == 'blend'").set_index("planner")
    print(result)
    return table.join(against[["difference_s", "low_s", "high_s"]])


def peer_inputs(speeds: np.ndarray, train: int, step: int, near: np.ndarray) -> np.ndarray:
    """What the model knows too, as (times, sensors, inputs).

    That is the last hour, the usual speed now and at the target, 16 neighbours, the whole network
    and the hour. A training day's usual speeds come from the other days of its kind.
    """
    day, slot = np.divmod(np.arange(len(speeds)), PER_DAY)
    weekend = np.isin(day, (2, 3))  # the first day is a Thursday
    known = pd.DataFrame(speeds[:train]).rolling(7, center=True, min_periods=1).mean()
    usual = np.empty_like(speeds)
    for own in np.unique(day):
        others = ((weekend == weekend[day == own][0]) & (day != own))[:train]
        profile = known[others].groupby(slot[:train][others]).mean()
        usual[day == own] = profile.loc[slot[day == own]]
    off = speeds - usual

    def ago(values: np.ndarray, rows: int) -> np.ndarray:
        return values[np.clip(np.arange(len(values)) - rows, 0, len(values) - 1)]

    angle = 2 * np.pi * slot[:, None] / PER_DAY
    inputs = [*(ago(speeds, n) for n in range(12)), usual, ago(usual, -step)]
    inputs += [part[:, ranked] for part in (off, speeds - ago(speeds, 2)) for ranked in near.T]
    inputs += [off.mean(axis=1, keepdims=True), np.sin(angle), np.cos(angle), weekend[:, None]]
    return np.stack(np.broadcast_arrays(*inputs), axis=-1, dtype=np.float32)


def metr_la(folder: Path, sensors: int | None = None) -> pd.DataFrame:
    """The first 80% of the week against the rest, on the first `sensors` or all."""
    wide = pd.read_csv(folder / "speeds.csv.gz").iloc[:, :sensors]
    how = {"start": "2012-03-01", "interval": "5min", "quantity": "speed", "speed_unit": "mph"}
    readings, train = sr.read_detectors(folder / "speeds.csv.gz", **how), int(0.8 * len(wide))
    readings = readings[readings.station.isin(wide.columns)]
    split = readings.time.min() + train * pd.Timedelta("5min")
    model = sr.calibrate(readings=readings[readings.time < split], stations=folder / "sensors.csv")
    # The model, like the regressions, starts with the hours before the split in view.
    table = sr.score(model, readings[readings.time >= split - pd.Timedelta("3h")]).table
    table = table[table.issued >= split].dropna(subset=["observed_kph", "last_value_kph"])
    learnt = model.tables["learnt_estimator"]
    column = wide.columns.get_indexer([model.network.link_ids[link] for link in learnt["links"]])
    wide = wide.iloc[:, column]
    speeds, near, results = wide.to_numpy(), np.hstack(learnt["neighbours"]), {}
    for step in STEPS:
        rows = table[table.horizon_s == 300 * step]
        at = train + (rows.issued - split) // pd.Timedelta("5min")
        inputs = peer_inputs(speeds, train, step, near)
        x = inputs[: train - step].reshape(-1, inputs.shape[2])
        change = (speeds[step:train] - speeds[: train - step]).ravel()
        unseen = inputs[at, wide.columns.get_indexer(rows.station)]
        peers = {
            "Ridge": make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1, 1e5, 6))),
            "Gradient boosting": HistGradientBoostingRegressor(max_iter=200, random_state=0),
        }
        forecasts = {
            "Last value": rows.last_value_kph / MILE_KM,
            **{n: unseen[:, 0] + peer.fit(x, change).predict(unseen) for n, peer in peers.items()},
            "stochroute": rows.speed_kph / MILE_KM,
        }
        errors = {name: mph - rows.observed_kph / MILE_KM for name, mph in forecasts.items()}
        inside = 100 * rows.observed_kph.between(rows.p10_kph, rows.p90_kph)
        results[f"{5 * step} min"] = {
            **{f"{name}, RMSE": np.sqrt(np.mean(error**2)) for name, error in errors.items()},
            **{f"{name}, MAE": np.mean(np.abs(error)) for name, error in errors.items()},
            "Inside the 80% range, %": inside.mean(),
            "The same, issued under 45 mph, %": inside[rows.last_value_kph < 45 * MILE_KM].mean(),
        }
    return pd.DataFrame(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=["aarhus", "metr-la"])
    parser.add_argument("--trips", type=int, default=3000)
    options = parser.parse_args()
    if options.only != "metr-la":
        print(aarhus(options.data / "segments" / "aarhus", options.trips).round(3).to_string())
    if options.only != "aarhus":
        print(metr_la(options.data / "detectors" / "metr_la").round(2).to_string())


if __name__ == "__main__":
    main()
