"""The rule for access roads, against a plain search that penalises each change of kind."""

from dataclasses import replace

import networkx as nx
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stochroute.networks.network import Position
from stochroute.networks.sources.builtin import grid61
from stochroute.networks.turns import with_turns
from stochroute.planning.search.router import Query, router_for
from stochroute.traffic.assumed import assume_traffic
from stochroute.traffic.sampling.futures import frozen

GRID = grid61()
CHANGE = 1e6  # outweighs any time


@settings(max_examples=25, deadline=None)
@given(st.integers(0, 999), st.floats(0, 0.6))
def test_a_route_changes_kind_least_often_and_is_then_the_quickest(seed, share):
    random = np.random.default_rng(seed)
    kept, local = random.random(GRID.n_turns) < 0.9, random.random(GRID.n_links) < share
    network = with_turns(replace(GRID, access_only=local), GRID.turn_from[kept], GRID.turn_to[kept])
    speed = random.uniform(3, 10, network.n_links).astype(np.float32)
    link_s, graph = network.length_m / speed, nx.DiGraph()
    graph.add_nodes_from(range(network.n_links))
    for a, b in zip(network.turn_from, network.turn_to, strict=True):
        graph.add_edge(a, b, weight=link_s[a] + CHANGE * (local[a] != local[b]))
    router = router_for(assume_traffic(network))
    for first, last in random.choice(network.n_links, (10, 2), replace=False):
        query = Query([Position(first, 0.0)], [Position(last, 0.0)], 0.0)
        found = router.fastest(frozen(speed), query)
        if not nx.has_path(graph, first, last):
            assert not found.route
            continue
        changes, best_s = divmod(nx.shortest_path_length(graph, first, last, "weight"), CHANGE)
        if local[first] and not changes:  # within one zone, the public roads are allowed too
            assert found.arrival_s <= best_s + 0.01
        else:
            assert np.count_nonzero(np.diff(local[list(found.route)])) == changes
            assert abs(found.arrival_s - best_s) < 0.01
