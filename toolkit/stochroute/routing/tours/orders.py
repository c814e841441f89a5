"""The times of a tour's legs, and the order of its stops: PyVRP proposes, and futures choose."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyvrp
from pyvrp.stop import MaxIterations, MultipleCriteria, NoImprovement
from scipy.special import ndtri

from stochroute.arrays import Floats, Ints
from stochroute.clock import TimeLike
from stochroute.compiled import in_threads
from stochroute.errors import NoRouteError
from stochroute.io.tables import TableLike
from stochroute.networks.network import Position
from stochroute.networks.points import PointLike, locate
from stochroute.planning.future import Outlook
from stochroute.planning.search.router import Route
from stochroute.planning.trees import Trees, targets_of
from stochroute.planning.trip import Trip
from stochroute.routing.events.calendar import read_calendar
from stochroute.routing.start import observe, start_with_events
from stochroute.routing.tours.order_kernels import Problem, expected_cost_s, improve
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike

# The correlation between one driver's scores on two legs. In San Francisco's training fares those
# of one cab correlate by 0.07, of which the futures' shared day explains a part.
SAME_DRIVER = 0.05

Positions = tuple[Position, ...]

NO_WAY_S = 1e6  # between two stops that no route joins

_PADDINGS = (0.0, 0.5, 1.0, 1.7)  # in standard deviations of each leg
_ITERATIONS, _PATIENCE = 3000, 500
_LOAD_STEPS = 10_000
_POLISHED = 2
_DAYS_S = 4 * 86_400


class DrivenLeg(NamedTuple):
    """One leg of the chosen tour."""

    trip: Trip
    route: Route
    arrival_s: Floats  # (samples,)


def driver_scores(legs: int, samples: int, seed: int) -> Floats:
    """Normal scores as (legs, samples), for legs that one driver drives."""
    random = np.random.default_rng(derive_seed(seed, "drivers"))
    levels = np.tile((np.arange(samples) + 0.5) / samples, (1 + legs, 1))
    scores = ndtri(random.permuted(levels, axis=1))
    return SAME_DRIVER**0.5 * scores[0] + (1 - SAME_DRIVER) ** 0.5 * scores[1:]


def all_legs_s(
    outlook: Outlook,
    origins: Sequence[Positions],
    destinations: Sequence[Positions],
    departures_s: Floats,
    samples: int,
) -> Floats:
    """As (from, to, departures, samples); NaN where there is no route."""
    targets, scores = targets_of(destinations), driver_scores(len(origins), samples, outlook.seed)
    leg_s = np.full((len(origins), len(origins), len(departures_s), samples), np.nan, np.float32)
    for number, depart_s in enumerate(departures_s):
        trees = Trees(outlook, depart_s, samples, 0)

        def row(origin: Positions, trees: Trees = trees) -> Floats:
            try:
                return trees.reach(origin, targets, scores=scores).times_s
            except NoRouteError:  # it lies on a closed road
                return leg_s[0, :, 0] * np.nan

        leg_s[:, :, number] = in_threads(row, origins)
    return leg_s


def drive_leg(
    outlook: Outlook, origins: Positions, destinations: Positions, depart_s: Floats, scores: Floats
) -> DrivenLeg:
    """The fastest route on average, driven in each future from that future's own departure."""
    trip = Trip(outlook, origins, destinations, float(depart_s.mean()))
    route = trip.fastest_on_average().route
    later_s = depart_s - trip.depart_s
    driving_s = trip.link_times(route, len(scores), later_s).sum(axis=0)
    return DrivenLeg(trip, route, depart_s + trip.whole_times(route, driving_s, scores=scores))


def best_order(problem: Problem, vehicles: int, seed: int) -> Ints:
    """As order_kernels.py writes one. It lacks the stops for which no vehicle has room."""
    mean_s, sd_s = problem.leg_s.mean(axis=(2, 3)), problem.leg_s.std(axis=3).mean(axis=2)
    has_windows = np.isfinite(problem.latest_s).any()
    matrices_s = [mean_s + padding * sd_s for padding in _PADDINGS[: None if has_windows else 1]]
    if has_windows and problem.leg_s.shape[2] > 1:
        matrices_s += [problem.leg_s[:, :, end].mean(axis=2) for end in (0, -1)]
    orders = in_threads(lambda own_s: propose(problem, own_s, vehicles, seed), matrices_s)
    most = max(map(np.count_nonzero, orders))
    orders = list({o.tobytes(): o for o in orders if np.count_nonzero(o) == most}.values())
    if not has_windows:
        return orders[0]

    def room() -> Floats:
        return np.empty(problem.leg_s.shape[3])

    orders = sorted(orders, key=lambda order: expected_cost_s(problem, order, room()))[:_POLISHED]
    costs_s = in_threads(lambda order: improve(problem, order, order.copy(), room()), orders)
    return orders[int(np.argmin(costs_s))]


def propose(
    problem: Problem, leg_s: Floats, vehicles: int, seed: int, iterations: int = _ITERATIONS
) -> Ints:
    """PyVRP's order for one matrix of times."""
    order = _solved(problem, leg_s, vehicles, seed, iterations, optional=False)
    loads = np.bincount(np.cumsum(order == 0), problem.load[order] * (order > 0))
    if loads.max() > problem.capacity:
        return _solved(problem, leg_s, vehicles, seed, iterations, optional=True)
    return order


def _solved(
    problem: Problem, leg_s: Floats, vehicles: int, seed: int, iterations: int, *, optional: bool
) -> Ints:
    """With `optional` stops, loads must fit and windows need not, so no stop goes for lateness."""
    service_s, earliest_s, latest_s = (
        np.clip(own, 0, _DAYS_S).round().astype(int).tolist()
        for own in (problem.service_s, problem.earliest_s, problem.latest_s)
    )
    latest_s = [_DAYS_S] * len(latest_s) if optional else latest_s
    loads = np.ceil(problem.load / problem.capacity * _LOAD_STEPS - 1e-6).astype(int)
    # Rounding up must not rule out loads that fill a vehicle exactly.
    is_whole = (
        np.isfinite(problem.capacity) and not np.r_[problem.load % 1, problem.capacity % 1].any()
    )
    factor = max(_LOAD_STEPS // int(problem.capacity), 1) if is_whole else 1
    loads = (factor * problem.load).astype(int) if is_whole else loads
    clients = [
        pyvrp.Client(
            stop,
            delivery=[loads[stop]],
            service_duration=service_s[stop],
            tw_early=earliest_s[stop],
            tw_late=latest_s[stop],
            prize=_DAYS_S * optional,
            required=not optional,
        )
        for stop in range(1, len(leg_s))
    ]
    fleet = pyvrp.VehicleType(
        vehicles,
        capacity=[factor * int(problem.capacity) if is_whole else _LOAD_STEPS],
        tw_late=latest_s[0],
        start_late=0,  # all leave at the departure, so waiting costs time
        unit_distance_cost=0 if any(earliest_s) else 1,
        unit_duration_cost=1 if any(earliest_s) else 0,
    )
    matrix = leg_s.round().astype(int) * ~np.eye(len(leg_s), dtype=bool)
    depot = pyvrp.Depot(0, service_duration=service_s[0])
    places = [pyvrp.Location(0, 0)] * len(leg_s)
    data = pyvrp.ProblemData(places, clients, [depot], [fleet], [matrix], [matrix])
    patience = _PATIENCE * iterations // _ITERATIONS
    stop = MultipleCriteria([MaxIterations(iterations), NoImprovement(patience)])
    best = pyvrp.solve(data, stop, seed % 2**32, collect_stats=False).best
    routes = [[1 + own.idx for own in route if own.is_client()] for route in best.routes()]
    routes += [[]] * (vehicles - len(routes))
    return np.array([stop for route in routes for stop in (*route, 0)], np.int32)


def quickest_order(
    model: Model,
    points: Sequence[PointLike],
    *,
    roundtrip: bool,
    from_first: bool,
    to_last: bool,
    depart: TimeLike | None,
    now: "NowLike | None",
    events: TableLike | None,
    seed: int,
) -> list[int]:
    """The order of some points with the least mean time, where an end may or may not be fixed."""
    calendar, count = read_calendar(model, events), len(points)
    state, depart_s = start_with_events(model, observe(model, now, None), depart, calendar)
    outlook = Outlook(model, state, derive_seed(seed, "choose"), drawn=True, driving_only=True)
    origins = [locate(model.network, point, "origin") for point in points]
    destinations = [locate(model.network, point, "destination") for point in points]
    leg_s = np.nan_to_num(
        all_legs_s(outlook, origins, destinations, np.array([depart_s]), 16), nan=NO_WAY_S
    )
    is_open = not roundtrip or (from_first and to_last)
    if is_open:
        # An imaginary depot lies next to every point that may come first or last.
        leg_s = np.pad(leg_s, ((1, 0), (1, 0), (0, 0), (0, 0)))
        leg_s[0, 2:], leg_s[1:-1, 0] = NO_WAY_S * from_first, NO_WAY_S * to_last
    zeros = np.zeros(len(leg_s))
    problem = Problem(leg_s, 0.0, zeros, zeros - np.inf, zeros + np.inf, zeros, math.inf, 0.0)
    order = np.roll(best_order(problem, 1, seed), 1)
    if (leg_s[order, np.roll(order, -1), 0, 0] >= NO_WAY_S).any():
        raise NoRouteError("No legal route joins all of these points. Move those that are cut off.")
    if is_open:
        return (order[1:] - 1).tolist()
    return np.roll(order, -int(np.argmax(order == count - 1)) * to_last).tolist()
