"""The map matcher's model by brute force: all distances, and Viterbi over every pair."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra


def best_links(matcher, xy, time_s, settings):
    """The link of each point, for a trace that needs no thinning and never breaks."""
    network, graph = matcher.network, matcher.graph
    link_m = graph.length_m * graph.weight
    costs = link_m[network.turn_from] + graph.turn_m
    between = dijkstra(csr_array((costs, (network.turn_from, network.turn_to)), (len(link_m),) * 2))
    near = matcher.near(xy, settings.radius_m, 16)
    candidates = [
        list(zip(near.link[i, :n], near.offset_m[i, :n], near.distance_m[i, :n], strict=True))
        for i, n in enumerate(near.size)
    ]

    def emission(distance_m):
        square = (distance_m / settings.error_m) ** 2
        return (settings.freedom + 1) / 2 * np.log1p(square / settings.freedom)

    def step(first, second, scale_m):
        (link, offset_m, _), (following, end_m, _) = first, second
        turns = range(network.turn_start[link], network.turn_start[link + 1])
        onward = (graph.turn_m[t] + between[network.turn_to[t], following] for t in turns)
        left_m = (graph.length_m[link] - offset_m) * graph.weight[link]
        cost = (left_m + min(onward, default=np.inf) + end_m * graph.weight[following]) / scale_m
        if link == following and (back := max(offset_m - end_m, 0) / settings.error_m) < 6:
            return min(cost, abs(end_m - offset_m) * graph.weight[link] / scale_m + back**2 / 2)
        return cost

    paths = [(emission(one[2]), [one]) for one in candidates[0]]
    for (before_s, after_s), options in zip(pairwise(time_s), candidates[1:], strict=True):
        scale_m = settings.detour_m + settings.detour_mps * (after_s - before_s)
        paths = [
            min(
                (cost + step(path[-1], one, scale_m) + emission(one[2]), [*path, one])
                for cost, path in paths
            )
            for one in options
        ]
    return [(link, offset_m) for link, offset_m, _ in min(paths)[1]]
