"""Whether matrices and isochrones say what `plan` says, and whether cells hold real trips.

Usage: python calibration/reach.py DATA_FOLDER [--model SAN_FRANCISCO.model]

Plans get other seeds than the matrix and the isochrone, so they share no sampling error.
`real_trips.py --keep` writes the model.
"""

import argparse
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from geopandas import GeoSeries

import stochroute as sr

PAIRS, POINTS, MOMENTS = 200, 200, 60


def agreement(model: sr.Model) -> None:
    network = model.network
    lon, lat = network.node_xy[np.random.default_rng(1).choice(len(network.node_ids), 2 * PAIRS)].T
    places = pd.DataFrame({"lat": lat, "lon": lon})
    cells_s = np.diag(sr.matrix(model, places[:PAIRS], places[PAIRS:], seed=1).wide())
    points, apart = [sr.Point(lat=y, lon=x) for x, y in zip(lon, lat, strict=True)], []
    for pair, cell_s in enumerate(cells_s):
        try:
            plan = sr.plan(model, points[pair], points[PAIRS + pair], alternatives=0, seed=2 + pair)
            apart.append(np.nan_to_num(abs(cell_s / plan.travel_time.quantile(0.5) - 1), nan=1))
        except sr.NoRouteError:
            apart.append(float(np.isfinite(cell_s)))
    print(f"{np.mean(np.array(apart) <= 0.05):.1%} of {PAIRS} cells have a plan's median to 5%")


def isochrone(model: sr.Model, origin: str, limit_s: float) -> None:
    area = sr.isochrones(model, origin, limit_s, confidence=0.9, seed=1).to_gdf().geometry
    in_time = np.zeros(POINTS, bool)
    for number, point in enumerate(GeoSeries(area).sample_points(POINTS, rng=1).explode()):
        with suppress(sr.NoRouteError):
            plan = sr.plan(model, origin, point, alternatives=0, seed=2 + number)
            in_time[number] = plan.travel_time.quantile(0.9) <= limit_s
    print(f"{in_time.mean():.1%} of {POINTS} points within {limit_s / 60:g} min have such a p90")


def coverage(model: sr.Model, trips: pd.DataFrame) -> None:
    """The trips of some ten-minute spells, as the diagonals of their matrices."""
    spells = trips.groupby(trips.depart.dt.round("10min"))
    inside = []
    for seed, at in enumerate(spells.size().sample(MOMENTS, random_state=1).index):
        own = spells.get_group(at)
        ends = (
            own[[f"{end}_lat", f"{end}_lon"]].set_axis(["lat", "lon"], axis=1)
            for end in ("from", "to")
        )
        cells = sr.matrix(model, *ends, depart=at, seed=seed)
        plans = sr.plan_batch(model, own, seed=seed, workers=1).trips
        ranges = [np.diag(cells.wide(m)) for m in ("p10_s", "p90_s")], [plans.p10_s, plans.p90_s]
        inside.append(np.array([own.duration_s.between(*limits) for limits in ranges]))
    by_cells, by_plans = (shares := np.hstack(inside)).mean(axis=1)
    print(f"Of {shares.shape[1]:,} trips, cells hold {by_cells:.1%} and plans {by_plans:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", type=Path, help="one fitted to San Francisco's training files")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sr.StochrouteWarning)
    porto = sr.load_model(options.data / "maps" / "porto_portugal.osm.pbf")
    agreement(porto)
    isochrone(porto, "41.1496,-8.6110", 1200)
    if options.model:
        file = options.data / "trips" / "san_francisco" / "test_trips.csv.gz"
        coverage(sr.load_model(options.model), pd.read_csv(file, parse_dates=["depart"]))


if __name__ == "__main__":
    main()
