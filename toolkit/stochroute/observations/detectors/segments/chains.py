"""Finding the links of a map that a segment runs along."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, path_to
from stochroute.networks.geometry import local_metres, point_at
from stochroute.networks.network import Network
from stochroute.networks.snapping import Nearby, nearby_links

_REACH_M = 100.0
_CANDIDATES = 12  # links at each end
_OFF_LINE_M = 25.0  # a link this far from the segment's geometry counts double
_CLASS_COST = 0.04  # for each step down in road class: segments follow main roads
_LENGTH_WEIGHT = 0.5  # of a metre's misfit in length, against a metre's distance from an end
_DOUBTFUL, _WRONG = 0.15, 0.5  # shares of the length
_SLACK_M = 50.0


class Chain(NamedTuple):
    """Links in driving order, and the doubts about them; or none, and why."""

    links: tuple[int, ...]
    distance_m: float = np.nan  # of the further end from its link
    why: str = ""


def find_chain(network: Network, segment: pd.Series) -> Chain:
    """The legal path between a segment's ends that best fits them, its length and its geometry."""
    starts, ends = (
        Nearby._make(part[:_CANDIDATES] for part in nearby_links(network, xy, _REACH_M))
        for xy in np.array([[segment.from_lon, segment.from_lat], [segment.to_lon, segment.to_lat]])
    )
    if not len(starts.links) or not len(ends.links):
        return Chain((), why=f"has an end over {_REACH_M:g} m from any road")
    astray = _astray(network, segment.geometry)
    cost = network.length_m * (1 + _CLASS_COST * network.road_class + network.access_only + astray)
    graph = csr_array(
        (cost[network.turn_from], network.turn_to, network.turn_start), shape=(len(cost),) * 2
    )
    limit = 4 * segment.length_m + cost[starts.links].max()
    costs, before = dijkstra(graph, indices=starts.links, limit=limit, return_predecessors=True)
    fits = []
    for first, last in np.argwhere(np.isfinite(costs[:, ends.links])):
        links = np.array(path_to(int(ends.links[last]), before[first]))
        covered_m = network.length_m[links]
        covered_m[-1] = ends.offset_m[last]
        covered_m[0] -= starts.offset_m[first]
        if covered_m.sum() > 0:
            off_m = starts.distance_m[first], ends.distance_m[last]
            wrong_m = abs(covered_m.sum() - segment.length_m) + covered_m @ astray[links]
            misfit_m = sum(off_m) + _LENGTH_WEIGHT * wrong_m
            fits.append((misfit_m, max(off_m), links, covered_m))
    if not fits:
        return Chain((), why="has no legal route between its ends")
    _, distance_m, links, covered_m = min(fits, key=lambda fit: fit[0])
    excess = (abs(covered_m.sum() - segment.length_m) - _SLACK_M) / segment.length_m
    why = f"is {segment.length_m:,.0f} m long, but its route {covered_m.sum():,.0f} m"
    if excess > _WRONG:
        return Chain((), why=why)
    # A link that the segment only touches is another segment's.
    own = (covered_m >= network.length_m[links] / 2) | (covered_m == covered_m.max())
    kept = dict.fromkeys(network.original[links[own]].tolist())
    return Chain(tuple(kept), float(distance_m), why * bool(excess > _DOUBTFUL))


def _astray(network: Network, line: shapely.LineString | None) -> Floats:
    """For each link, from 0 if its middle is on the line to 3 if it is far from it."""
    if line is None:
        return np.zeros(network.n_links)
    west, south, east, north = line.buffer(0.002).bounds
    low_x, low_y, high_x, high_y = network.link_bounds
    near = np.flatnonzero((low_x <= east) & (high_x >= west) & (low_y <= north) & (high_y >= south))
    middles = np.array(
        [point_at(network, link, network.length_m[link] / 2) for link in near.tolist()]
    )
    off_m = np.full(network.n_links, np.inf)
    off_m[near] = shapely.distance(
        shapely.points(local_metres(network, middles.reshape(-1, 2))),
        shapely.LineString(local_metres(network, shapely.get_coordinates(line))),
    )
    return np.minimum(off_m / _OFF_LINE_M, 3)
