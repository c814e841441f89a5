"""A gravity model of trips on their fastest routes, for where nothing shows the real ones."""

from typing import TYPE_CHECKING

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_starts
from stochroute.demand.tree_kernels import Flows, load_tree
from stochroute.demand.trips import Routes
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import U_TURN_DEG

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ROUTE_TASTE = 0.2  # drivers misjudge each link's time by about this share

_ORIGINS, _LINKS_PER_ORIGIN = 256, 2000  # a region has more origins
_GATE_M = np.array([2000, 1500, 1000, 800, 500, 0])  # by class: street that a map's edge stands for
_TYPICAL_TRIP_S = 420.0
_LONGEST_TRIP_S = 1200.0
# One origin stands for a whole district, so its trips count less on the streets right beside it.
_DISTRICT_S = 150.0
_WALKABLE_S = 90.0  # shorter trips by car are rare


def street_length_m(network: Network) -> Floats:
    """Each link's length; next to none for those that carry no traffic of their own."""
    return network.length_m * np.where(network.access_only | network.ferry, 1e-9, 1)


def at_edge(network: Network) -> tuple[Bools, Bools]:
    """The links that no road leads to, and those that lead to none, but for turning round."""
    onward, size = np.abs(network.turn_angle_deg) < U_TURN_DEG, network.n_links
    entered, left = (
        np.bincount(own[onward], minlength=size) for own in (network.turn_to, network.turn_from)
    )
    return entered == 0, left == 0


def trip_end_weights(network: Network, through: float = 1.0) -> tuple[Floats, Floats]:
    """Trips start and end along streets, and at the map's edge, which `through` scales."""
    street_m = street_length_m(network) * (network.road_class > RoadClass.TRUNK)
    gate_m = through * _GATE_M[network.road_class] * network.lanes
    starts, ends = (1e-3 + street_m + gate_m * edge for edge in at_edge(network))
    return starts / starts.sum(), ends


def synthetic_flows(network: Network) -> tuple[Floats, Floats]:
    """Relative flows on links and on turns, by all-or-nothing assignment of a gravity demand.

    Origins are spread evenly over the lane length; destinations attract by their lane length
    and less with distance. The result depends on the network alone.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    size = network.n_links
    seconds = (network.length_m / network.free_speed_mps)[network.turn_from] + network.turn_delay_s
    seconds[network.access_only[network.turn_to]] = np.inf
    graph = csr_array((seconds, network.turn_to.copy(), network.turn_start.copy()), (size, size))
    lane_m = street_length_m(network) * network.lanes
    count = max(_ORIGINS, size // _LINKS_PER_ORIGIN)
    spaced, least_m = (np.arange(count) + 0.5) / count * lane_m.sum(), 2.56 * lane_m.sum() / count
    flows = Flows(np.zeros(size), np.zeros(network.n_turns), network.turn_start, network.turn_to)
    origins, repeats = np.unique(np.searchsorted(np.cumsum(lane_m), spaced), return_counts=True)
    trips, counted = np.zeros((2, size))
    for origin, weight in zip(origins, repeats, strict=True):
        time_s, parent = dijkstra(
            graph, indices=origin, return_predecessors=True, limit=_LONGEST_TRIP_S
        )
        reached = np.flatnonzero(np.isfinite(time_s))
        trips[reached] = lane_m[reached] * np.exp(-time_s[reached] / _TYPICAL_TRIP_S)
        # An origin in a dead end must not put a district's trips on its few links.
        trips[reached] *= weight / (trips[reached].sum() + least_m)
        counted[reached] = -np.expm1(-(time_s[reached] + 10) / _DISTRICT_S)
        load_tree(reached[np.argsort(-time_s[reached])], parent, trips, counted, flows)
    return flows.link, flows.turn


def draw_routes(
    graph: "csr_array",
    weights: tuple[Floats, Floats],
    count: int,
    origins: int,
    random: np.random.Generator,
    typical_s: float = _TYPICAL_TRIP_S,
) -> Routes:
    """About `count` trips from as many as `origins` links, on their fastest routes.

    `graph` holds the seconds from link to link. `weights` say how readily trips start on each link,
    and end there.
    """
    from scipy.sparse.csgraph import dijkstra

    starts = random.choice(graph.shape[0], min(count, origins), p=weights[0] / weights[0].sum())
    time_s, parent = dijkstra(
        graph, indices=starts, return_predecessors=True, limit=_LONGEST_TRIP_S
    )
    appeal = weights[1] * np.exp(-time_s / typical_s) * np.minimum(time_s / _WALKABLE_S, 1) ** 3
    return routes_in_trees(parent, appeal, round(count / len(starts)), random)


def routes_in_trees(parent: Ints, appeal: Floats, each: int, random: np.random.Generator) -> Routes:
    """`each` routes in every tree of shortest paths, to links drawn by their `appeal` in it."""
    # From a cul-de-sac cut off by one-way streets, trips go nowhere.
    trees = np.flatnonzero(appeal.any(axis=1))
    ends = [random.choice(len(own), each, p=own / own.sum()) for own in appeal[trees]]
    tree, steps = np.repeat(trees, each), [np.concatenate([np.zeros(0, int), *ends])]
    while (steps[-1] >= 0).any():
        steps.append(np.where(steps[-1] >= 0, parent[tree, np.maximum(steps[-1], 0)], -1))
    links = np.column_stack(steps[::-1])
    return Routes(row_starts((links >= 0).sum(axis=1)), links[links >= 0].astype(np.int32))
