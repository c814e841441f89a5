"""The trips of a replay: drawn by a rule that sees no speed, or read from a table."""

import math

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S, Moment
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.experiments.validation.replay.days import interval_of
from stochroute.experiments.validation.replay.world import ReplayTrip
from stochroute.io.tables import TableLike
from stochroute.networks.network import Position
from stochroute.networks.points import locate
from stochroute.networks.zones import clock_of
from stochroute.observations.detectors.on_links import weekday_of
from stochroute.observations.vehicles.trips import read_requests
from stochroute.planning.search.router import Query, router_for
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import frozen

_DAYTIME_S = (7 * 3600, 19 * 3600)
_AHEAD_S = 1800.0  # of readings after a departure
_LONG_ENOUGH_S = 300.0  # on empty roads
_PAIRS_TRIED = 200

Ends = tuple[tuple[Position, ...], tuple[Position, ...]]


def draw_trips(
    estimator: DetectorEstimator, total: int, seed: int
) -> dict[float, list[ReplayTrip]]:
    """`total` trips, by the midnight of their day.

    Departures cover evenly the recorded intervals of working days from 07:00 to 19:00, or any if
    there are none. A trip runs from the start of a measured link to the end of another, and takes
    at least 5 minutes on empty roads, or as long as the median pair if that is less.
    """
    model, links = estimator.model, estimator.stations.links
    random = np.random.default_rng(derive_seed(seed, "trips"))

    def draw_ends() -> tuple[Ends, float]:
        ends = _junction_ends(model, random.choice(links, 2))
        return ends, _empty_road_s(model, ends)

    tried_s = np.array([draw_ends()[1] for _ in range(_PAIRS_TRIED)])
    if not np.isfinite(tried_s).any():
        raise InputError("Too few measured links lead to each other. Give the trips in a file.")
    least_s = min(_LONG_ENOUGH_S, np.median(tried_s[np.isfinite(tried_s)]))
    starts_s = _departure_intervals(estimator)
    place, within = np.divmod((np.arange(total) + random.random(total)) / total * len(starts_s), 1)
    days: dict[float, list[ReplayTrip]] = {}
    for number, at_s in enumerate(starts_s[place.astype(int)] + within * interval_of(estimator)):
        ends, time_s = draw_ends()
        while not least_s <= time_s < math.inf:
            ends, time_s = draw_ends()
        trip = ReplayTrip(str(number + 1), float(math.floor(at_s % DAY_S)), *ends)
        days.setdefault(float(at_s // DAY_S * DAY_S), []).append(trip)
    return days


def read_trips(
    estimator: DetectorEstimator, source: TableLike, encoding: str | None
) -> dict[float, list[ReplayTrip]]:
    """Each row of a table, on each day of its weekday, or of any, that has readings at its time."""
    model, recorded_s = estimator.model, _recorded_intervals(estimator)
    midnights_s, step_s = np.unique(recorded_s // DAY_S * DAY_S), interval_of(estimator)
    default, zone = Moment(model.default_depart_s), clock_of(model.network)
    days: dict[float, list[ReplayTrip]] = {}
    names = set()
    for row, request in enumerate(read_requests(source, default, encoding=encoding, zone=zone)):
        name, (depart_s, weekday) = request.id or str(row + 1), request.depart
        try:
            if request.error or name in names:
                twice = f"The id {name!r} occurs twice. Give each trip its own."
                raise InputError(request.error or twice)
            origins = locate(model.network, request.origin, "origin")
            ends = origins, locate(model.network, request.destination, "destination")
            router_for(model).fastest(
                frozen(model.network.free_speed_mps), Query(*ends, 0)
            ).required()
            on = [
                midnight_s
                for midnight_s in midnights_s.tolist()
                if weekday in (None, weekday_of(midnight_s))
                and np.abs(recorded_s - midnight_s - depart_s).min() <= step_s
            ]
            if not on:
                raise InputError("No day has readings at its departure. Choose a recorded time.")
        except InputError as error:
            raise type(error)(f"The trips file, row {request.line}: {error}") from None
        names.add(name)
        for midnight_s in on:
            days.setdefault(midnight_s, []).append(ReplayTrip(name, float(depart_s), *ends))
    return dict(sorted(days.items()))


def _junction_ends(model: Model, links: Ints) -> Ends:
    network = model.network
    start, end = network.link_from[links[0]], network.link_to[links[1]]
    return (
        locate(network, f"node:{network.node_ids[start]}", "origin"),
        locate(network, f"node:{network.node_ids[end]}", "destination") * int(start != end),
    )


def _empty_road_s(model: Model, ends: Ends) -> float:
    if not ends[1]:
        return math.inf
    return (
        router_for(model).fastest(frozen(model.network.free_speed_mps), Query(*ends, 0)).arrival_s
    )


def _recorded_intervals(estimator: DetectorEstimator) -> Floats:
    """The starts of the intervals in which some speed was measured."""
    readings, step_s = estimator.readings, interval_of(estimator)
    return np.unique((readings.end_s[np.isfinite(readings.values[0])] - step_s) // step_s) * step_s


def _departure_intervals(estimator: DetectorEstimator) -> Floats:
    starts_s, step_s = _recorded_intervals(estimator), interval_of(estimator)
    ahead_s = math.ceil(_AHEAD_S / step_s) * step_s
    wanted = np.ones(len(starts_s), bool)
    for wish in (
        np.isin(starts_s - step_s, starts_s) & np.isin(starts_s + ahead_s, starts_s),
        weekday_of(starts_s) < 5,
        np.digitize(starts_s % DAY_S, _DAYTIME_S) == 1,
    ):
        wanted = wanted & wish if (wanted & wish).any() else wanted
    return starts_s[wanted]
