"""A synthetic demand that fills a network's junctions until queues form.

Trips are added in small rounds, each routed around the queues that the earlier ones would cause.
A trip through a junction that is already full is turned away, and the rounds stop when a quarter
are. So several bottlenecks fill and none is overloaded, whatever the size of the network.
"""

from collections import deque

import numpy as np
from scipy.sparse import csr_array

from stochroute.arrays import Floats, Ints
from stochroute.demand.gravity import ROUTE_TASTE, draw_routes, trip_end_weights
from stochroute.demand.trips import Routes
from stochroute.errors import InputError
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.supply import assume_supply

# Queues block the junctions behind them, and SUMO's cars pass less than the textbook's.
_MOST_SATURATION = 0.42
_SATURATION_PER_ROUND = 0.08
_LEAST_ACCEPTED = 0.75
_MOST_ROUNDS = 200
_ORIGINS_PER_ROUND = 50

_QUEUE_DELAY_S = 60.0  # at a saturated junction
_OFF_PEAK = 0.5


def peak_routes(network: Network, rng: np.random.Generator) -> list[Ints]:
    """The routes, as links, of the cars that set off in one hour at the peak rate."""
    routes: list[Ints] = []
    supply, flow_vps = assume_supply(network), np.zeros(network.n_turns)
    load = supply.saturation(network, flow_vps)
    ends = trip_end_weights(network)
    accepted: deque[float] = deque(maxlen=5)
    size = 20.0
    for _ in range(_MOST_ROUNDS):
        trips = _draw_trips(network, load, ends, round(size), rng)
        full = (load[trips.link] >= _MOST_SATURATION) & (trips.turns(network) >= 0)
        fitting = trips.take(np.flatnonzero(trips.totals(full) == 0))
        routes += np.split(fitting.link, fitting.start[1:])[:-1]
        flow_vps += (
            np.bincount(fitting.turns(network) + 1, minlength=network.n_turns + 1)[1:] / 3600
        )
        earlier, load = load, supply.saturation(network, flow_vps)
        growth = _SATURATION_PER_ROUND / max((load - earlier).max(), 1e-9)
        size = float(np.clip(size * np.clip(growth, 0.5, 1.5), 20, 20 + network.n_links))
        accepted.append(fitting.size / max(trips.size, 1))
        if len(accepted) == accepted.maxlen and np.mean(accepted) < _LEAST_ACCEPTED:
            break
    if not routes:
        raise InputError(
            f"No trip can be driven on {network.name}: none of its roads leads to another. "
            "Give a larger network."
        )
    return routes


def schedule(
    n_routes: int, duration_s: float, demand: float, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Sorted departures in seconds from the start, and the route that each car takes.

    The rate rises from half of the peak's to `demand * n_routes` an hour in the middle, and falls
    back.
    """
    count = count_vehicles(n_routes, duration_s, demand)
    phase = np.linspace(0, 1, 200)
    departed = np.cumsum(_OFF_PEAK + (1 - _OFF_PEAK) * np.sin(np.pi * phase) ** 2)
    shares = np.sort(rng.uniform(departed[0], departed[-1], count))
    chosen = np.resize(rng.permutation(n_routes), count)
    return np.interp(shares, departed, phase) * duration_s, chosen


def count_vehicles(n_routes: int, duration_s: float, demand: float) -> int:
    """How many cars `schedule` sends."""
    return max(1, round(demand * n_routes * duration_s / 3600 * (1 + _OFF_PEAK) / 2))


def _draw_trips(
    network: Network, load: Floats, ends: tuple[Floats, Floats], size: int, rng: np.random.Generator
) -> Routes:
    link_s = network.length_m / network.free_speed_mps
    link_s *= np.where(network.road_class == RoadClass.LOCAL, 1.25, 1.0)
    link_s *= rng.lognormal(0, ROUTE_TASTE, network.n_links)
    cost_s = (
        link_s[network.turn_to]
        + network.turn_delay_s
        + _QUEUE_DELAY_S * np.minimum(load[network.turn_from], 1.5) ** 4
    )
    graph = csr_array((cost_s, network.turn_to, network.turn_start), (network.n_links,) * 2)
    return draw_routes(graph, ends, size, _ORIGINS_PER_ROUND, rng)
