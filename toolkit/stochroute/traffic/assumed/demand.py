"""A synthetic demand, for the pattern of flows on a map with no data."""

import numpy as np

from stochroute.arrays import Floats
from stochroute.networks.network import Network
from stochroute.traffic.assumed.kernels import Flows, load_tree

_ORIGINS = 256
_TYPICAL_TRIP_S = 420.0
_LONGEST_TRIP_S = 1200.0
# One origin stands for a whole district, so its trips count less on the streets right beside it.
_DISTRICT_S = 150.0


def street_length_m(network: Network) -> Floats:
    """Each link's length; next to none for those that carry no traffic of their own."""
    return network.length_m * np.where(network.access_only | network.ferry, 1e-9, 1)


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
    spaced = (np.arange(_ORIGINS) + 0.5) / _ORIGINS * lane_m.sum()
    flows = Flows(np.zeros(size), np.zeros(network.n_turns), network.turn_start, network.turn_to)
    origins, repeats = np.unique(np.searchsorted(np.cumsum(lane_m), spaced), return_counts=True)
    for origin, weight in zip(origins, repeats, strict=True):
        time_s, parent = dijkstra(
            graph, indices=origin, return_predecessors=True, limit=_LONGEST_TRIP_S
        )
        reached = np.flatnonzero(np.isfinite(time_s))
        trips = lane_m * np.exp(-time_s / _TYPICAL_TRIP_S)
        # An origin in a dead end must not put a district's trips on its few links.
        trips *= weight / (trips.sum() + 0.01 * lane_m.sum())
        counted = -np.expm1(-(time_s + 10) / _DISTRICT_S)
        load_tree(reached[np.argsort(-time_s[reached])], parent, trips, counted, flows)
    return flows.link, flows.turn
