"""The trips of recorded and sampled days: drawn by a rule that sees no speed, or read."""

import math
from collections.abc import Callable

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S, Moment
from stochroute.errors import InputError, NoRouteError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.experiments.validation.days.events import DEPARTURES_S
from stochroute.experiments.validation.days.recorded import interval_of
from stochroute.io.tables import TableLike
from stochroute.networks.network import Position
from stochroute.networks.points import locate
from stochroute.networks.zones import clock_of
from stochroute.observations.detectors.on_links import weekday_of
from stochroute.observations.vehicles.trips import read_requests
from stochroute.planning.day_world import CarTrip
from stochroute.planning.search.router import NO_ROUTE, Query, router_for
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import frozen

_DAYTIME_S = (7 * 3600, 19 * 3600)
_AHEAD_S = 1800.0  # of readings after a departure
_LONG_ENOUGH_S = 300.0  # on empty roads
_PAIRS_TRIED = 200

JunctionEnds = tuple[tuple[Position, ...], tuple[Position, ...]]


class EndsDrawer:
    """Draws trips from the start of one of some links to the end of another.

    A trip takes at least 5 minutes on empty roads, or as long as the median pair if that is less.
    """

    def __init__(self, model: Model, links: Ints | None, random: np.random.Generator) -> None:
        self._model, self._links = (
            model,
            np.arange(model.network.n_links) if links is None else links,
        )
        tried_s = np.array([self._any(random)[1] for _ in range(_PAIRS_TRIED)])
        if not np.isfinite(tried_s).any():
            which = "links" if links is None else "measured links"
            raise InputError(f"Too few {which} lead to each other. Give the trips in a file.")
        self._least_s = min(_LONG_ENOUGH_S, np.median(tried_s[np.isfinite(tried_s)]))

    def draw(self, random: np.random.Generator) -> JunctionEnds:
        """One trip's origins and destinations."""
        while True:
            ends, time_s = self._any(random)
            if self._least_s <= time_s < math.inf:
                return ends

    def _any(self, random: np.random.Generator) -> tuple[JunctionEnds, float]:
        ends = _junction_ends(self._model, random.choice(self._links, 2))
        return ends, _empty_road_s(self._model, ends)


def draw_on_sampled_days(
    model: Model, start_s: float, total: int, runs: int, seed: int
) -> list[list[CarTrip]]:
    """`total` trips, dealt evenly over the runs."""
    if total < runs:
        raise InputError(
            f"{total} trips cannot fill {runs} runs. Ask for more trips or fewer runs."
        )
    random = np.random.default_rng(derive_seed(seed, "trips"))
    drawer = EndsDrawer(model, None, random)
    departs_s = np.floor(start_s + DEPARTURES_S * random.random(total)).tolist()
    trips = [CarTrip(str(n + 1), at_s, *drawer.draw(random)) for n, at_s in enumerate(departs_s)]
    return [trips[run::runs] for run in range(runs)]


def draw_on_recorded_days(
    estimator: DetectorEstimator, total: int, seed: int
) -> dict[float, list[CarTrip]]:
    """`total` trips between measured links, by the midnight of their day.

    Departures cover evenly the recorded intervals of working days from 07:00 to 19:00, or any if
    there are none.
    """
    random = np.random.default_rng(derive_seed(seed, "trips"))
    drawer = EndsDrawer(estimator.model, estimator.stations.links, random)
    starts_s = _departure_intervals(estimator)
    place, within = np.divmod((np.arange(total) + random.random(total)) / total * len(starts_s), 1)
    days: dict[float, list[CarTrip]] = {}
    for number, at_s in enumerate(starts_s[place.astype(int)] + within * interval_of(estimator)):
        trip = CarTrip(str(number + 1), float(math.floor(at_s % DAY_S)), *drawer.draw(random))
        days.setdefault(float(at_s // DAY_S * DAY_S), []).append(trip)
    return days


def read_trips(
    model: Model,
    source: TableLike,
    encoding: str | None,
    default_s: float,
    accept: Callable[[CarTrip, int | None], None] = lambda _trip, _weekday: None,
) -> list[CarTrip]:
    """The rows of a table. `accept` sees each with its weekday, and may refuse it."""
    zone, trips = clock_of(model.network), dict[str, CarTrip]()
    requests = read_requests(source, Moment(default_s), encoding=encoding, zone=zone)
    for row, request in enumerate(requests):
        name, (depart_s, weekday) = request.id or str(row + 1), request.depart
        try:
            if request.error or name in trips:
                twice = f"The id {name!r} occurs twice. Give each trip its own."
                raise InputError(request.error or twice)
            origins = locate(model.network, request.origin, "origin")
            ends = origins, locate(model.network, request.destination, "destination")
            if _empty_road_s(model, ends) == math.inf:
                raise NoRouteError(NO_ROUTE)
            trips[name] = CarTrip(name, float(depart_s), *ends)
            accept(trips[name], weekday)
        except InputError as error:
            raise type(error)(f"The trips file, row {request.line}: {error}") from None
    return list(trips.values())


def read_on_recorded_days(
    estimator: DetectorEstimator, source: TableLike, encoding: str | None
) -> dict[float, list[CarTrip]]:
    """Each row of a table, on each day of its weekday, or of any, that has readings at its time."""
    recorded_s, step_s = _recorded_intervals(estimator), interval_of(estimator)
    days: dict[float, list[CarTrip]] = {}

    def accept(trip: CarTrip, weekday: int | None) -> None:
        on = [
            midnight_s
            for midnight_s in np.unique(recorded_s // DAY_S * DAY_S).tolist()
            if weekday in (None, weekday_of(midnight_s))
            and np.abs(recorded_s - midnight_s - trip.depart_s).min() <= step_s
        ]
        if not on:
            raise InputError("No day has readings at its departure. Choose a recorded time.")
        for midnight_s in on:
            days.setdefault(midnight_s, []).append(trip)

    read_trips(estimator.model, source, encoding, estimator.model.default_depart_s, accept)
    return dict(sorted(days.items()))


def _junction_ends(model: Model, links: Ints) -> JunctionEnds:
    network = model.network
    start, end = network.link_from[links[0]], network.link_to[links[1]]
    return (
        locate(network, f"node:{network.node_ids[start]}", "origin"),
        locate(network, f"node:{network.node_ids[end]}", "destination") * int(start != end),
    )


def _empty_road_s(model: Model, ends: JunctionEnds) -> float:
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
