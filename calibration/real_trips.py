"""Trip times of real taxis, from their two ends and their departure, beside the baselines.

Usage: python calibration/real_trips.py DATA_FOLDER [--city NAME] [--parts PART ...] [--tuning]

Models are fitted on the training files and scored on the test files. With --tuning the test files
are not opened: some training days are held out instead. It needs the `studies` extra.
"""

import argparse
import resource
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor

import stochroute as sr
from stochroute.calibration.vehicles.evidence import TripRoutes
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.recorded import read_recorded


class City(NamedTuple):
    """Where a city's files are, and how its traces are read."""

    map: str
    traces: str
    time: str  # the traces' column of Unix times
    zone: str
    reading: dict[str, str]


CITIES = {
    "san_francisco": City(
        "trips/san_francisco/map.osm.gz", "points.parquet", "time", "America/Los_Angeles", {}
    ),
    "porto": City(
        "maps/porto_portugal.osm.pbf",
        "traces.csv.gz",
        "TIMESTAMP",
        "Europe/Lisbon",
        {"interval": "15s"},
    ),
}
ENDS = ["from_lat", "from_lon", "to_lat", "to_lon"]


def load(folder: Path, city: City, part: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The trips and the traces of "train" or "test"."""
    path = folder / f"{part}_{city.traces}"
    traces = pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    return pd.read_csv(folder / f"{part}_trips.csv.gz", parse_dates=["depart"]), traces


def local_times(traces: pd.DataFrame, city: City) -> pd.Series:
    utc = pd.to_datetime(traces[city.time], unit="s", utc=True)
    return utc.dt.tz_convert(city.zone).dt.tz_localize(None)


def is_held_out(times: pd.Series) -> pd.Series:
    """Every fourth day. Porto's first day, which has a third of its trips, is not one of them."""
    return (times - pd.Timestamp("2013-07-01")).dt.days % 4 == 2


def boosting(assumed: sr.Model, train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Quantile gradient boosting, with the settings that do best on held-out training days."""

    def features(trips: pd.DataFrame) -> np.ndarray:
        routes = TripRoutes(assumed, read_recorded(trips, assumed.network, VehicleOptions()))
        free_s = pd.Series(routes.free_flow_s(routes.placed), routes.placed).reindex(
            range(len(trips))
        )
        step = trips[ENDS[2:]].to_numpy() - trips[ENDS[:2]].to_numpy()
        hour = trips.depart.dt.hour + trips.depart.dt.minute / 60
        length = np.hypot(step[:, 0], step[:, 1] * np.cos(np.radians(trips.from_lat)))
        parts = trips[ENDS], step, length, hour, trips.depart.dt.day_of_week, free_s.fillna(300)
        return np.column_stack(parts)

    def fitted(
        rows: np.ndarray, level: float, leaves: int, trees: int
    ) -> HistGradientBoostingRegressor:
        # The target is the log of the time over the free-flow time, which trees learn more easily.
        settings = {"max_leaf_nodes": leaves, "max_iter": trees, "early_stopping": False}
        model = HistGradientBoostingRegressor(
            loss="quantile", quantile=level, learning_rate=0.08, **settings
        )
        base_s = x[rows, -1] + 60
        return model.fit(x[rows], np.log(actual_s[rows] / base_s), sample_weight=base_s)

    x, actual_s = features(train), train.duration_s.to_numpy()
    held, errors_s = (train.depart.dt.day_of_year % 4 == 1).to_numpy(), {}
    for leaves in (6, 20, 60):
        for trees, logs in enumerate(fitted(~held, 0.5, leaves, 500).staged_predict(x[held]), 1):
            errors_s[leaves, trees] = np.abs(
                np.exp(logs) * (x[held, -1] + 60) - actual_s[held]
            ).mean()
    best, unseen, everything = (
        min(errors_s, key=errors_s.get),
        features(test),
        np.ones(len(x), bool),
    )
    logs = {f"p{p}_s": fitted(everything, p / 100, *best).predict(unseen) for p in (10, 50, 90)}
    columns = {name: np.exp(own) * (unseen[:, -1] + 60) for name, own in logs.items()}
    print(f"(boosting: {best[1]} trees of {best[0]} leaves)")
    return pd.DataFrame(columns | {"duration_s": test.duration_s.to_numpy()})


def describe(label: str, table: pd.DataFrame) -> None:
    table = table.dropna(subset="p50_s")
    inside = table.duration_s.between(table.p10_s, table.p90_s)
    error_s, ratio = (table.p50_s - table.duration_s).abs().mean(), table.p50_s / table.duration_s
    line = f"{label:<32}{len(table):>7,} {error_s:6.1f} s {inside.mean():6.1%}"
    line += f", median ratio {ratio.median():.2f}"
    if "depart" in table:
        groups = {"thirds": pd.qcut(table.p50_s, 3), "quarters": table.depart.dt.hour // 6}
        for name, group in groups.items():
            line += (
                f"; {name} {(100 * inside.groupby(group, observed=True).mean()).round().tolist()}"
            )
    print(line, flush=True)


def live_gain(model: sr.Model, trips: pd.DataFrame, traces: pd.DataFrame, city: City) -> None:
    """Each hour, the next ten minutes' trips with and without the last half hour's points."""
    seen, parts = local_times(traces, city), []
    for at in pd.date_range(trips.depart.min().ceil("h"), trips.depart.max(), freq="1h")[1:]:
        ahead = trips[(trips.depart > at) & (trips.depart <= at + pd.Timedelta("10min"))]
        if len(ahead) and len(now := traces[seen.between(at - pd.Timedelta("30min"), at)]):
            both = (
                sr.plan_batch(model, ahead, now=n, seed=0, workers=1).trips for n in (None, now)
            )
            parts.append([table.assign(duration_s=ahead.duration_s.to_numpy()) for table in both])
    usual, live = map(pd.concat, zip(*parts, strict=True))
    describe("  without live traces", usual)
    describe("  with live traces", live)
    gains = np.array([[(t.p50_s - t.duration_s).abs().sum() for t in pair] for pair in parts])
    resampled = gains[np.random.default_rng(0).integers(len(gains), size=(2000, len(gains)))].sum(1)
    low, high = np.quantile(1 - resampled[:, 1] / resampled[:, 0], [0.025, 0.975])
    print(f"  the gain's 95% interval, over hours: {low:.1%} to {high:.1%}")


def study(options: argparse.Namespace, name: str) -> None:
    city, folder = CITIES[name], options.data / "trips" / name
    trips, traces = load(folder, city, "train")
    if options.tuning:
        out, traces_out = is_held_out(trips.depart), is_held_out(local_times(traces, city))
        trips, test, traces, test_traces = (
            trips[~out],
            trips[out],
            traces[~traces_out],
            traces[traces_out],
        )
    else:
        test, test_traces = load(folder, city, "test")
    assumed = sr.load_model(options.data / city.map)
    print(f"{name}: {len(test):,} trips of {test.duration_s.mean():.0f} s")
    sources = {"traces": {"traces": traces}, "trips": {"trips": trips}}
    sources["both"] = sources["traces"] | sources["trips"]
    for part in options.parts:
        if part == "assumed":
            describe("Assumed traffic", sr.score(assumed, trips=test).table)
        elif part == "boosting":
            describe("Gradient boosting", boosting(assumed, trips, test))
        if part not in sources:
            continue
        started = time.perf_counter()
        model = sr.calibrate(assumed, **sources[part], **city.reading)
        peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"(fitted in {time.perf_counter() - started:.0f} s; {peak_gb:.1f} GB at most so far)")
        if options.keep:
            model.save(options.keep / f"{name}-{part}.model")
        print("  deviations:", model.fit.get("deviations", "assumed"))
        scores = sr.score(model, trips=test)
        describe(f"stochroute, from {part}", scores.table)
        print("  baselines:", scores.summary.mae_s.drop("model").round(1).to_dict())
        if part == "traces" and "known" in options.parts:
            describe("  on known routes", sr.score(model, traces=test_traces, **city.reading).table)
        if part == "traces" and "live" in options.parts and not city.reading:
            live_gain(model, test, test_traces, city)


def main() -> None:
    parts = ["traces", "known", "live", "trips", "both", "assumed", "boosting"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--city", choices=CITIES, action="append")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--tuning", action="store_true", help="score on held-out training days")
    parser.add_argument("--keep", type=Path, help="a folder for the fitted models")
    options = parser.parse_args()
    for name in options.city or CITIES:
        study(options, name)


if __name__ == "__main__":
    main()
