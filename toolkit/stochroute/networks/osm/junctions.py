"""The turns between OpenStreetMap links, with their signals, priorities and prior delays."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from types import EllipsisType
from typing import NamedTuple

import numpy as np

from stochroute import limits
from stochroute.arrays import Bools, Ints
from stochroute.errors import InputError
from stochroute.networks.assemble import XY, Link, assemble
from stochroute.networks.geometry import distances_along_m
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import (
    STRAIGHT_DEG,
    U_TURN_DEG,
    junction_turns,
    prior_delays_s,
    retraces,
    turn_angles_deg,
    with_turns,
)

SHORTEST_LINK_M = 0.1
_INSIDE_JUNCTION_M = 30.0


class Road(NamedTuple):
    """A link, and what its traffic meets at the far end."""

    link: Link
    signal: bool = False
    give_way: bool = False
    roundabout: bool = False
    boarding_s: float = 0.0  # the wait before a ferry


def road_network(
    nodes: Mapping[str, XY], roads: Sequence[Road], name: str, *, geographic: bool = True
) -> Network:
    """The links under unique ids, as yet without turns."""
    if not roads:
        raise InputError(
            f"The map {name} has no road that cars may use: no `highway` from motorway down to "
            "service that is open to them. Export an area with streets, and keep its nodes."
        )
    limits.check_limit(len(roads), limits.MAX_LINKS, "links", "Load a smaller area.")
    seen: Counter[str] = Counter()
    links = []
    for link, *_ in roads:
        seen[link.link_id] += 1
        count = seen[link.link_id]
        links.append(link if count == 1 else link._replace(link_id=f"{link.link_id}_{count}"))
    return assemble(nodes, links, name=name, kind="osm", geographic=geographic)


def with_measured_lengths(network: Network) -> Network:
    """`network` with the lengths of its shapes."""
    along_m = distances_along_m(network.shape_xy, geographic=network.geographic)
    length_m = along_m[network.shape_start[1:] - 1] - along_m[network.shape_start[:-1]]
    return replace(network, length_m=np.maximum(length_m.round(3), SHORTEST_LINK_M))


def open_turns(network: Network, barriers: Collection[str] = ()) -> tuple[Ints, Ints]:
    """The turns at each junction. A barrier makes a dead end of every road that meets it."""
    blocked = np.array([node in barriers for node in network.node_ids])
    source, target = junction_turns(network)
    passes = ~blocked[network.link_to[source]]
    leaving = defaultdict(list)
    for exit_link in np.flatnonzero(blocked[network.link_from]):
        leaving[network.link_from[exit_link]].append(exit_link)
    arriving = np.flatnonzero(blocked[network.link_to])
    stopped = [(link, back) for link in arriving for back in leaving[network.link_to[link]]]
    link, back = np.array(stopped, dtype=np.int64).reshape(-1, 2).T
    turns_round = retraces(network, link, back)
    return np.r_[source[passes], link[turns_round]], np.r_[target[passes], back[turns_round]]


def with_priors(network: Network, roads: Sequence[Road], source: Ints, target: Ints) -> Network:
    """`network` with these turns, and the delays that their signals and angles suggest."""
    signal, give_way, roundabout = np.array([road[1:4] for road in roads], dtype=bool).T
    side_road, node = network.access_only, network.link_to[source]
    angle_deg = turn_angles_deg(network, source, target)
    # No tag says which side traffic keeps to, but roundabouts show it.
    left_hand = bool(np.sign(angle_deg[roundabout[source] & roundabout[target]]).sum() < 0)
    # A driveway makes no junction for the cars that pass it.
    streets, public_streets = (_streets_at_nodes(network, which) for which in (..., ~side_road))
    at_junction = (
        np.where((side_road[source] | side_road[target]), streets[node], public_streets[node]) > 2
    )
    signalled = _first_signals(network, signal, source, target)[source]

    rank = np.where(roundabout, -1, network.road_class + side_road)
    top_rank = np.full(len(network.node_ids), max(RoadClass) + 1)
    np.minimum.at(top_rank, network.link_to, rank)
    minor = (rank > top_rank[network.link_to])[source] & ~signalled
    crosses = ((-angle_deg if left_hand else angle_deg) > STRAIGHT_DEG) & ~roundabout[source]
    yields = give_way[source] | (at_junction & (minor | crosses))

    steered_deg = np.where(at_junction | (np.abs(angle_deg) >= U_TURN_DEG), angle_deg, 0)
    delay_s = prior_delays_s(steered_deg, signalled, yields, left_hand=left_hand)
    # A car that is aboard already waits again only to change ferries at a landing.
    landing = np.bincount(network.link_from[~network.ferry], minlength=len(streets)) > 0
    first_way = np.array([road.link.ways[0] if road.link.ways else 0 for road in roads])
    boards = ~network.ferry[source] | (landing[node] & (first_way[source] != first_way[target]))
    delay_s += boards * np.array([road.boarding_s for road in roads])[target]
    return with_turns(
        replace(network, report={"left_hand_traffic": left_hand}),
        source,
        target,
        signalled=signalled,
        yields=yields,
        delay_s=delay_s,
    )


def _streets_at_nodes(network: Network, links: Bools | EllipsisType) -> Ints:
    """How many of these streets meet at each node; the two directions of one count once."""
    nodes = np.r_[network.link_from[links], network.link_to[links]]
    beside = np.r_[network.shape_start[:-1][links] + 1, network.shape_start[1:][links] - 2]
    x, y = network.shape_xy[beside].T
    arms = np.column_stack((nodes, x, y))[np.lexsort((y, x, nodes))]
    distinct = np.diff(arms, axis=0, prepend=-1).any(axis=1)
    return np.bincount(arms[distinct, 0].astype(np.int64), minlength=len(network.node_ids))


def _first_signals(network: Network, signal: Bools, source: Ints, target: Ints) -> Bools:
    """A large junction is mapped with a signal at each corner, yet a car waits only once."""
    after_signal = np.zeros(network.n_links, dtype=bool)
    after_signal[target[signal[source] & (network.length_m[source] >= _INSIDE_JUNCTION_M)]] = True
    return signal & ~(after_signal & (network.length_m < _INSIDE_JUNCTION_M))
