"""What drawn futures and a corridor cost, against stepping the whole network under Equation 2.

Both ways choose a route. The routes are then timed in other stepped futures, so their difference is
paired. What each way reports is compared on the same route.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from setting import City, Nodes, Row, Setting

from stochroute.planning.future import Outlook
from stochroute.planning.objectives import quantile
from stochroute.planning.planners.best_of_k import BestOfK
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation
from stochroute.routing.plan import describe

TRIPS = 150
JUDGES = 192


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.heidelberg
    trips = city.random_trips(setting.count(TRIPS))
    best, chosen = (_choose(city, trips, city.outlook(drawn=drawn)) for drawn in (False, True))
    stepped = city.outlook(drawn=False)
    full, times = (_judge(city, trips, stepped, routes) for routes in (best, chosen))
    cost, margin = _excess(times.mean(axis=1), full.mean(axis=1))
    same = np.mean([a == b for a, b in zip(best, chosen, strict=True)])
    yield Row(
        "Expected time of the chosen route", f"{times.mean():.1f} s",
        f"stepped: {full.mean():.1f} s; same route in {same:.0%} of {len(trips)}",
        f"{cost:+.2%} ± {margin:.2%}", "under 0.5%", cost + margin < 0.005,
    )  # fmt: skip
    reported = _judge(city, trips, city.outlook(drawn=True), chosen)
    for what, figure in (("mean", lambda t: t.mean(axis=1)), ("p10 to p90", _width)):
        yield Row(
            f"Its reported {what}", f"{figure(reported).mean():.1f} s",
            f"stepped: {figure(times).mean():.1f} s",
            f"{_excess(figure(reported), figure(times))[0]:+.1%}",
        )  # fmt: skip


def _choose(city: City, trips: Sequence[Nodes], outlook: Outlook) -> list[Route]:
    return [BestOfK().choose(Situation(city.trip(nodes, outlook))) for nodes in trips]


def _judge(city: City, trips: Sequence[Nodes], outlook: Outlook, routes: list[Route]) -> np.ndarray:
    """Times as (trips, samples), in the futures from which a plan reports."""
    plans = (
        describe(city.trip(nodes, outlook), route, "", JUDGES)
        for nodes, route in zip(trips, routes, strict=True)
    )
    return np.array([plan.travel_time.samples for plan in plans])


def _width(times: np.ndarray) -> np.ndarray:
    return quantile(times, 0.9) - quantile(times, 0.1)


def _excess(ours: np.ndarray, full: np.ndarray) -> tuple[float, float]:
    """The mean relative difference over trips, and half of its 95% interval."""
    excess = ours / full - 1
    return excess.mean(), 1.96 * excess.std(ddof=1) / np.sqrt(len(excess))
