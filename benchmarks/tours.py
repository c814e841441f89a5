"""Tours on Porto, against PyVRP on the mean matrix and on a padded one: docs/results/tours.md.

Every order is judged by `tour --keep-order`, in futures that no method has seen.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyvrp
from pyvrp.stop import MaxIterations
from setting import City, Row, Setting, timed, times

import stochroute as sr
from stochroute.clock import format_time

PROBLEMS, STOPS, MANY_STOPS = 20, 25, 100
DEPART_S, SERVICE_S, WINDOW_S = 9 * 3600, 180, 1800
CENTRE, RADIUS_DEG = (-8.61, 41.16), 0.05
ITERATIONS, JUDGES, JUDGING_SEED = 3000, 1024, 987
PADDED = {"mean": "mean_s", "p70": "p70_s", "p90": "p90_s"}


def places(city: City, count: int, seed: int) -> pd.DataFrame:
    points = city.points(20_000)
    near = points[np.hypot(*(points - CENTRE).to_numpy().T) < RADIUS_DEG].drop_duplicates()
    return near.sample(count + 1, random_state=seed).reset_index(drop=True)


def matrices_s(city: City, stops: pd.DataFrame, seed: int) -> dict[str, np.ndarray]:
    """For the middle of the tour."""
    asked = {"depart": DEPART_S + 7200, "quantiles": [0.7], "driving_only": True, "samples": 64}
    table = sr.matrix(city.model, stops[["lon", "lat"]], seed=seed, **asked)
    return {
        name: table.wide(column).to_numpy().round().astype(int) for name, column in PADDED.items()
    }


def solved(
    leg_s: np.ndarray, windows_s: np.ndarray | None, iterations: int = ITERATIONS
) -> list[int]:
    """PyVRP's order, with the depot first."""
    model = pyvrp.Model()
    sites = [model.add_location(0, 0) for _ in leg_s]
    model.add_depot(sites[0])
    model.add_vehicle_type(start_late=0, unit_distance_cost=0, unit_duration_cost=1)
    for stop, site in enumerate(sites[1:], 1):
        window = (
            {}
            if windows_s is None
            else dict(zip(("tw_early", "tw_late"), windows_s[stop].tolist(), strict=True))
        )
        model.add_client(site, service_duration=SERVICE_S, **window)
    data = model.data().replace(distance_matrices=[leg_s], duration_matrices=[leg_s])
    (route,) = pyvrp.solve(data, MaxIterations(iterations), collect_stats=False).best.routes()
    return [0, *(1 + own.idx for own in route if own.is_client())]


def tight_windows_s(leg_s: np.ndarray, seed: int) -> np.ndarray:
    """Half an hour each, somewhere around the arrivals of a fair order, so that all can be met."""
    random = np.random.default_rng(seed)
    noisy_s = (leg_s * random.lognormal(0, 0.3, leg_s.shape)).astype(int)
    order, arrival_s = solved(noisy_s, None, 200), np.zeros(len(leg_s))
    arrival_s[order[1:]] = np.cumsum(leg_s[order[:-1], order[1:]] + SERVICE_S) - SERVICE_S
    closes_s = arrival_s + random.uniform(0, WINDOW_S, len(leg_s))
    return np.ceil(np.c_[np.maximum(closes_s - WINDOW_S, 0), closes_s] / 60).astype(int) * 60


def ours(city: City, stops: pd.DataFrame, seed: int) -> list[int]:
    return [0, *sr.tour(city.model, stops, depart=DEPART_S, seed=seed).stops.id[:-1]]


def judged(city: City, stops: pd.DataFrame, order: list[int], seed: int) -> tuple[float, float]:
    asked = {"depart": DEPART_S, "keep_order": True, "samples": JUDGES, "seed": JUDGING_SEED + seed}
    facts = sr.tour(city.model, stops.loc[order].reset_index(names="id"), **asked).to_dict()
    return facts["late_stops"], facts["duration_s"]["mean"]


def measure(setting: Setting) -> Iterator[Row]:
    warnings.simplefilter("ignore")
    city, results, free = setting.porto, [], []
    for seed in range(1000 * city.seed, 1000 * city.seed + setting.count(PROBLEMS)):
        stops = places(city, STOPS, seed).assign(service_s=[0] + [SERVICE_S] * STOPS)
        legs_s = matrices_s(city, stops, seed)
        orders = ours(city, stops, seed), solved(legs_s["mean"], None)
        free.append([legs_s["mean"][own, np.roll(own, -1)].sum() for own in orders])
        windows_s = tight_windows_s(legs_s["mean"], seed)
        for name, times_s in zip(("earliest", "latest"), windows_s.T, strict=True):
            stops[name] = ["", *(format_time(DEPART_S + time_s) for time_s in times_s[1:])]
        orders = ours(city, stops, seed), *(solved(own_s, windows_s) for own_s in legs_s.values())
        results.append([judged(city, stops, order, seed) for order in orders])
    (late, tour_s), *peers = np.mean(results, axis=0)
    for number, (name, (peer_late, peer_s)) in enumerate(zip(PADDED, peers, strict=True), 1):
        fewer = np.array(results)[:, number, 0] - np.array(results)[:, 0, 0]
        margin = 1.96 * fewer.std(ddof=1) / len(fewer) ** 0.5
        yield Row(
            f"{len(results)} tours of {STOPS} stops with windows",
            f"{late:.2f} late, {tour_s / 60:.1f} min",
            f"PyVRP on the {name}: {peer_late:.2f} late, {peer_s / 60:.1f} min",
            f"{fewer.mean():.2f} ± {margin:.2f} fewer late, {tour_s / peer_s - 1:+.1%} time",
            "fewer late, in at most 3% more time", late < peer_late and tour_s <= 1.03 * peer_s,
        )  # fmt: skip
    excess = np.divide(*np.transpose(free)) - 1
    longer = f"{excess.mean():+.1%} driving; at worst {excess.max():+.1%}"
    yield Row(
        "The same without windows", "", "PyVRP on the mean", longer, "3%", excess.max() <= 0.03
    )

    stops = places(city, MANY_STOPS, city.seed)
    leg_s, order = matrices_s(city, stops, 0)["mean"], ours(city, stops, 0)
    ours_s, wanted_s = timed(ours, city, stops, 0), leg_s[order, np.roll(order, -1)].sum()
    for iterations in 25 * 2 ** np.arange(10):
        own = solved(leg_s, None, iterations)
        if leg_s[own, np.roll(own, -1)].sum() <= wanted_s:
            break
    solving_s = timed(solved, leg_s, None, iterations)
    what = f"A tour of {MANY_STOPS} stops"
    yield times(what, ours_s, "PyVRP to the same quality, given the matrix", solving_s, 3)
    yield times(
        what,
        ours_s,
        "the same with `matrix`",
        solving_s + timed(partial(matrices_s, city, stops, 0)),
    )
