"""A synthetic demand that fills a network's junctions until queues form.

Trips are added in small rounds, each routed around the queues that the earlier ones would cause.
A trip through a junction that is already full is turned away, and the rounds stop when a quarter
are. So several bottlenecks fill and none is overloaded, whatever the size of the network.
"""

from collections import deque

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, Ints, path_to, row_entries
from stochroute.errors import InputError
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import U_TURN_DEG

# Vehicles per hour and lane, near what SUMO's default car achieves.
_FREE_CAPACITY_VPH = 1500.0
_SIGNAL_CAPACITY_VPH = 650.0
_SIGNAL_GIVE_WAY_CAPACITY_VPH = 300.0
_GIVE_WAY_CAPACITY_VPH = 900.0
_CONFLICT_SCALE_VPH = 1000.0  # this much crossing traffic divides the last by e

_MOST_SATURATION = 0.7  # queues block the junctions behind them, which the capacities leave out
_SATURATION_PER_ROUND = 0.08
_LEAST_ACCEPTED = 0.75
_MOST_ROUNDS = 200
_ORIGINS_PER_ROUND = 50

_QUEUE_DELAY_S = 60.0  # at a saturated junction
_ROUTE_TASTE = 0.2  # drivers misjudge each link's time by about this share
_TRIP_DECAY_S = 600.0
_SHORT_TRIP_S = 90.0
_LONGEST_TRIP_S = 1800.0
_GATE_M = np.array([2000, 1500, 1000, 800, 500, 0])  # by class: street that a map's edge stands for
_OFF_PEAK = 0.5


def peak_routes(network: Network, rng: np.random.Generator) -> list[Ints]:
    """The routes, as links, of the cars that set off in one hour at the peak rate."""
    routes: list[Ints] = []
    flow_vph = np.zeros(network.n_turns)
    load = saturation(network, flow_vph)
    ends = _trip_end_weights(network)
    accepted: deque[float] = deque(maxlen=5)
    size = 20.0
    for _ in range(_MOST_ROUNDS):
        trips = _draw_trips(network, load, ends, round(size), rng)
        fitting = [(links, turns) for links, turns in trips if _fits(load, links)]
        for links, turns in fitting:
            routes.append(links)
            flow_vph[turns] += 1
        earlier, load = load, saturation(network, flow_vph)
        growth = _SATURATION_PER_ROUND / max((load - earlier).max(), 1e-9)
        size = float(np.clip(size * np.clip(growth, 0.5, 1.5), 20, 20 + network.n_links))
        accepted.append(len(fitting) / max(len(trips), 1))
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


def saturation(network: Network, flow_vph: Floats) -> Floats:
    """Flow over capacity at the end of each link, from the flow on each turn."""
    link, yields = network.turn_from, network.turn_yields
    node = network.link_to[link]
    claim_vph = flow_vph * np.where(yields, 0.5, 1.0)
    crossing_vph = np.bincount(node, claim_vph)[node] - np.bincount(link, claim_vph)[link]
    capacity_vph = np.select(
        [network.turn_signalled & yields, network.turn_signalled, yields],
        [
            _SIGNAL_GIVE_WAY_CAPACITY_VPH,
            _SIGNAL_CAPACITY_VPH,
            _GIVE_WAY_CAPACITY_VPH * np.exp(-crossing_vph / _CONFLICT_SCALE_VPH),
        ],
        _FREE_CAPACITY_VPH,
    )
    lanes_needed = flow_vph / capacity_vph
    load = np.bincount(link, lanes_needed, network.n_links) / network.lanes
    turning = np.abs(network.turn_angle_deg) > 45
    turn_lanes = np.where(
        turning, 1, np.minimum(network.lanes[link], network.lanes[network.turn_to])
    )
    np.maximum.at(load, link, lanes_needed / turn_lanes)
    return load


def _fits(load: Floats, links: Ints) -> bool:
    return bool(load[links[:-1]].max() < _MOST_SATURATION)


def _trip_end_weights(network: Network) -> tuple[Floats, Floats]:
    """Trips start and end along streets, and where main roads cross the edge of the map."""
    onward = np.abs(network.turn_angle_deg) < U_TURN_DEG
    street_m = network.length_m * (network.road_class > RoadClass.TRUNK)
    gate_m = _GATE_M[network.road_class] * network.lanes
    starts, ends = (
        1e-3 + street_m + gate_m * (np.bincount(links[onward], minlength=network.n_links) == 0)
        for links in (network.turn_to, network.turn_from)
    )
    return starts / starts.sum(), ends


def _draw_trips(
    network: Network, load: Floats, ends: tuple[Floats, Floats], size: int, rng: np.random.Generator
) -> list[tuple[Ints, Ints]]:
    """About `size` trips, each as its links and its turns."""
    link_s = network.length_m / network.free_speed_mps
    link_s *= np.where(network.road_class == RoadClass.LOCAL, 1.25, 1.0)
    link_s *= rng.lognormal(0, _ROUTE_TASTE, network.n_links)
    cost_s = (
        link_s[network.turn_to]
        + network.turn_delay_s
        + _QUEUE_DELAY_S * np.minimum(load[network.turn_from], 1.5) ** 4
    )
    graph = csr_array((cost_s, network.turn_to, network.turn_start), (network.n_links,) * 2)
    origins = rng.choice(network.n_links, min(size, _ORIGINS_PER_ROUND), p=ends[0])
    trips = []
    trees = dijkstra(graph, indices=origins, return_predecessors=True, limit=_LONGEST_TRIP_S)
    for time_s, previous in zip(*trees, strict=True):
        appeal = (
            ends[1] * np.exp(-time_s / _TRIP_DECAY_S) * np.minimum(time_s / _SHORT_TRIP_S, 1) ** 3
        )
        # From a cul-de-sac cut off by one-way streets, trips go nowhere.
        if appeal.sum() > 0:
            targets = rng.choice(len(appeal), round(size / len(origins)), p=appeal / appeal.sum())
            trips += [_trace(network, previous, target) for target in targets]
    return trips


def _trace(network: Network, previous: Ints, target: int) -> tuple[Ints, Ints]:
    links = np.array(path_to(target, previous))
    candidates = row_entries(network.turn_start, links[:-1])
    wanted = np.repeat(
        links[1:], network.turn_start[links[:-1] + 1] - network.turn_start[links[:-1]]
    )
    return links, candidates[network.turn_to[candidates] == wanted]
