"""What a limited region and coarse storage cost, against the full computation.

Both ways choose from the same random numbers. Their routes are then timed in other futures, of the
whole network and stored every frame, so every difference is paired.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from setting import City, Nodes, Row, Setting

from stochroute.planning.objectives import quantile
from stochroute.planning.outlook import EXACT, Outlook
from stochroute.planning.planners.best_of_k import BestOfK
from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation
from stochroute.routing.batch.sharing import for_report, shared_outlook
from stochroute.routing.plan import describe

TRIPS = 150
JUDGES = 48


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.porto
    trips, state = city.random_trips(setting.count(TRIPS)), city.outlook().state
    ways = {"one trip": city.outlook, "batch": lambda: shared_outlook(city.model, state, city.seed)}
    best = _choose(city, trips, city.outlook(EXACT))
    chosen = {name: _choose(city, trips, way()) for name, way in ways.items()}
    exact = city.outlook(EXACT)
    full, *true = [_judge(city, trips, exact, routes) for routes in (best, *chosen.values())]
    for (name, way), times in zip(ways.items(), true, strict=True):
        cost, margin = _excess(times.mean(axis=1), full.mean(axis=1))
        same = np.mean([a == b for a, b in zip(best, chosen[name], strict=True)])
        yield Row(
            f"Shortcuts ({name}): expected trip time", f"{times.mean():.1f} s",
            f"full: {full.mean():.1f} s; same route in {same:.0%} of {len(trips)}",
            f"{cost:+.2%} ± {margin:.2%}", "under 0.5%", cost + margin < 0.005,
        )  # fmt: skip
        reported = _judge(city, trips, way(), chosen[name])
        for what, figure in (("mean", lambda t: t.mean(axis=1)), ("p10 to p90", _width)):
            bias, margin = _excess(figure(reported), figure(times))
            yield Row(
                f"Shortcuts ({name}): reported {what}", f"{figure(reported).mean():.1f} s",
                f"full: {figure(times).mean():.1f} s", f"{bias:+.2%} ± {margin:.2%}",
            )  # fmt: skip


def _choose(city: City, trips: Sequence[Nodes], outlook: Outlook) -> list[Route]:
    return [BestOfK().choose(Situation(city.trip(nodes, outlook))) for nodes in trips]


def _judge(city: City, trips: Sequence[Nodes], outlook: Outlook, routes: list[Route]) -> np.ndarray:
    """Times as (trips, samples), in the futures from which a plan reports."""
    plans = (
        describe(for_report(city.trip(nodes, outlook), route), route, "", JUDGES)
        for nodes, route in zip(trips, routes, strict=True)
    )
    return np.array([plan.travel_time.samples for plan in plans])


def _width(times: np.ndarray) -> np.ndarray:
    return quantile(times, 0.9) - quantile(times, 0.1)


def _excess(ours: np.ndarray, full: np.ndarray) -> tuple[float, float]:
    """The mean relative difference over trips, and half of its 95% interval."""
    excess = ours / full - 1
    return excess.mean(), 1.96 * excess.std(ddof=1) / np.sqrt(len(excess))
