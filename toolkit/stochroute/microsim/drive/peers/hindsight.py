"""The best route through the times that a run's own cars took, which no planner can know."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from heapq import heappop, heappush

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stochroute.arrays import Floats, Ints
from stochroute.microsim.drive.world import ScheduledTrip
from stochroute.networks.network import Network
from stochroute.networks.turns import turns_between
from stochroute.observations.vehicles.recording import Journeys
from stochroute.planning.search.router import Route
from stochroute.traffic.model import Model

_BIN_S = 15.0
# A car on another route shifts the traffic a little, so single cars' luck would not repeat.
_SMOOTHING_S = 45.0
_PRIOR_CARS = 0.5


@dataclass(frozen=True)
class Hindsight:
    """Records the run, takes the best route through its link and turn times, and drives it."""

    name: str = "hindsight"

    def route(
        self, model: Model, journeys: Journeys, trips: Sequence[ScheduledTrip], *, limit_s: float
    ) -> list[ScheduledTrip]:
        """The trips with those routes. Where no car drove, times are the model's usual ones."""
        departures = [trip.depart_s for trip in trips]
        times_s = np.arange(min(departures) - 900, max(departures) + limit_s + _BIN_S, _BIN_S)
        taken_s = recorded_times(model, journeys, times_s)
        return [
            dataclasses.replace(trip, route=_fastest(model.network, times_s[0], taken_s, trip))
            for trip in trips
        ]


def recorded_times(model: Model, journeys: Journeys, times_s: Floats) -> Floats:
    """From entering a link at `times_s` until entering the next, as (turns, times)."""
    network, usual, own = model.network, model.usual, model.network.turn_from
    speed = usual.over(usual.speed_mps, times_s, 0, np.arange(network.n_links)).T
    link_s = network.length_m[:, None] / speed
    usual_s = np.maximum(link_s[own] + model.turns.delay_s[:, None], model.least_s[own, None])

    # Teleported cars count: they are the ones that show a blocked road.
    journey = np.repeat(np.arange(len(journeys.depart_s)), np.diff(journeys.start))
    at = 1 + np.flatnonzero(journey[:-2] == journey[2:])
    turn = turns_between(network, journeys.link[at], journeys.link[at + 1])
    entry_s, exit_s = journeys.exit_s[at - 1], journeys.exit_s[at]
    slot = np.round((entry_s - times_s[0]) / _BIN_S).astype(int)
    kept = (turn >= 0) & (slot >= 0) & (slot < len(times_s))
    turn, slot = turn[kept], slot[kept]
    excess_s = (exit_s - entry_s)[kept] - usual_s[turn, slot]

    def local_mean(row: Ints, rows: int, prior_s: Floats | float) -> Floats:
        cars, total_s = np.zeros((2, rows, len(times_s)))
        np.add.at(cars, (row, slot), 1)
        np.add.at(total_s, (row, slot), excess_s)
        sigma = _SMOOTHING_S / _BIN_S
        cars, total_s = math.sqrt(2 * math.pi) * sigma * gaussian_filter1d([cars, total_s], sigma)
        return (total_s + _PRIOR_CARS * prior_s) / (cars + _PRIOR_CARS)

    def in_order(taken_s: Floats) -> Floats:
        """Nobody enters a blocked link, but a car that did would leave after those ahead."""
        return np.maximum.accumulate(times_s + taken_s, axis=1) - times_s

    on_link_s = in_order(link_s + local_mean(own[turn], network.n_links, 0)) - link_s
    taken_s = usual_s + local_mean(turn, network.n_turns, on_link_s[own])
    return in_order(np.maximum(taken_s, model.least_s[own, None]))


def _fastest(network: Network, first_s: float, taken_s: Floats, trip: ScheduledTrip) -> Route:
    """Time-dependent Dijkstra. The planners' search takes speeds, and not times for each turn."""
    if len(trip.route) == 1:
        return trip.route
    ahead = 1 - trip.origin.offset_m / network.length_m[trip.origin.link]
    queue: list[tuple[float, Route]] = [(trip.depart_s, (trip.origin.link,))]
    done = set()
    while queue:
        time_s, route = heappop(queue)
        if len(route) > 1:
            if route[-1] == trip.destination.link:
                return route
            if route[-1] in done:
                continue
            done.add(route[-1])
        slot = min(round((time_s - first_s) / _BIN_S), taken_s.shape[1] - 1)
        for turn in range(network.turn_start[route[-1]], network.turn_start[route[-1] + 1]):
            step_s = taken_s[turn, slot] * (ahead if len(route) == 1 else 1)
            heappush(queue, (time_s + step_s, (*route, int(network.turn_to[turn]))))
    return trip.route
