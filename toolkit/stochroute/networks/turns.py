"""Which turns a junction offers, their angles and delays, and removing forbidden sequences."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from stochroute import limits
from stochroute.arrays import Bools, Floats, Ints, row_entries, row_starts
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network

SIGNAL_DELAY_S = 11.0  # the mean wait for random arrivals, with half of a 90 s cycle green
GIVE_WAY_DELAY_S = 2.0
KERBSIDE_TURN_DELAY_S = 3.0  # at a right angle; it grows from nothing at STRAIGHT_DEG
CROSSING_TURN_DELAY_S = 5.0  # likewise, across oncoming traffic
U_TURN_DELAY_S = 15.0
STRAIGHT_DEG = 30.0
U_TURN_DEG = 170.0
_BYTES_PER_TURN = 150  # at the peak of building them

LinkPath: TypeAlias = tuple[int, ...]


def junction_turns(network: Network) -> tuple[Ints, Ints]:
    """Every pair of links that meet, as (from, to); U-turns only where there is no way on.

    A road for access only is no way on from a public one, since a car may not cut through it.
    """
    starts = row_starts(np.bincount(network.link_from, minlength=len(network.node_ids)))
    counts = np.diff(starts)[network.link_to]
    n_bytes = int(counts.sum()) * _BYTES_PER_TURN
    limits.check_memory(n_bytes, f"Listing {counts.sum():,} turns", "Load a smaller area.")
    source = np.repeat(np.arange(network.n_links), counts)
    target = np.argsort(network.link_from, kind="stable")[row_entries(starts, network.link_to)]
    back = retraces(network, source, target)
    onward = ~back & (network.access_only[target] <= network.access_only[source])
    ways_on = np.bincount(source[onward & ~network.ferry[target]], minlength=network.n_links)
    keep = ~back | (ways_on[source] == 0)
    return source[keep], target[keep]


def retraces(network: Network, source: Ints, target: Ints) -> Bools:
    """Whether each turn goes back along the very road that it came by."""
    came_from = network.shape_xy[network.shape_start[source + 1] - 2]
    goes_to = network.shape_xy[network.shape_start[target] + 1]
    same_ends = network.link_to[target] == network.link_from[source]
    return same_ends & (came_from == goes_to).all(axis=1)


def headings_deg(network: Network, links: Ints, *, at_end: bool) -> Floats:
    """The direction in which links start or end, anticlockwise from the east."""
    first = network.shape_start[links + 1] - 2 if at_end else network.shape_start[links]
    start, end = network.shape_xy[first], network.shape_xy[first + 1]
    east, north = displacement_m(start, end, geographic=network.geographic).T
    return np.degrees(np.arctan2(north, east))


def turn_angles_deg(network: Network, source: Ints, target: Ints) -> Floats:
    """The change of heading at each turn, from -180 to 180; positive is to the left."""
    change = headings_deg(network, target, at_end=False) - headings_deg(
        network, source, at_end=True
    )
    return 180 - (180 - change) % 360


def prior_delays_s(
    angle_deg: Floats, signalled: Bools, yields: Bools, *, left_hand: bool
) -> Floats:
    """The time that each turn costs on an empty road."""
    size = np.abs(angle_deg)
    crosses = (angle_deg > 0) != left_hand
    right_angle_s = np.where(crosses, CROSSING_TURN_DELAY_S, KERBSIDE_TURN_DELAY_S)
    steering_s = right_angle_s * np.maximum(size - STRAIGHT_DEG, 0) / (90 - STRAIGHT_DEG)
    steering_s = np.where(size >= U_TURN_DEG, U_TURN_DELAY_S, steering_s)
    return steering_s + SIGNAL_DELAY_S * signalled + GIVE_WAY_DELAY_S * yields


def with_turns(
    network: Network,
    source: Ints,
    target: Ints,
    *,
    signalled: Bools | bool = False,
    yields: Bools | bool = False,
    delay_s: Floats | float = 0.0,
    banned: int = 0,
) -> Network:
    """`network` with exactly these turns, given in any order."""
    order = np.lexsort((target, source))
    return replace(
        network,
        sumo_file=None,
        timed_rules=None,
        turn_start=row_starts(np.bincount(source, minlength=network.n_links)),
        turn_to=target[order],
        turn_angle_deg=turn_angles_deg(network, source, target)[order],
        turn_signalled=np.broadcast_to(signalled, order.shape)[order],
        turn_yields=np.broadcast_to(yields, order.shape)[order],
        turn_delay_s=np.broadcast_to(delay_s, order.shape)[order],
        banned_turns=banned,
    )


def turns_along(network: Network, links: Ints) -> tuple[Ints, Ints]:
    """The places in a route at which it takes a permitted turn, and those turns."""
    turns = row_entries(network.turn_start, links[:-1])
    counts = network.turn_start[links[:-1] + 1] - network.turn_start[links[:-1]]
    place = np.repeat(np.arange(len(links) - 1), counts)
    taken = network.turn_to[turns] == links[place + 1]
    return place[taken], turns[taken]


def turns_between(network: Network, first: Ints, second: Ints) -> Ints:
    """The turn that joins each pair of links, or -1 where none does."""
    if not network.n_turns:
        return np.full(len(first), -1)
    keys = network.turn_from.astype(np.int64) * network.n_links + network.turn_to
    wanted, order = first.astype(np.int64) * network.n_links + second, np.argsort(keys)
    turn = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
    return np.where(keys[turn] == wanted, turn, -1)


def without_paths(network: Network, forbidden: Iterable[LinkPath]) -> Network:
    """`network` with every route that contains none of the `forbidden` paths, and no other.

    A path of two links is a turn, which is removed. For a longer one, each unfinished beginning
    gets a copy of its last link, which stands for having come that way. This is the Aho-Corasick
    automaton of the paths, so overlapping restrictions all hold at once.
    """
    banned = {
        path
        for path in forbidden
        if all(network.turn_between(*turn) is not None for turn in pairwise(path))
    }
    beginnings = sorted({path[:size] for path in banned for size in range(2, len(path))})
    copies = {path: network.n_links + index for index, path in enumerate(beginnings)}
    links = np.array([*range(network.n_links), *(path[-1] for path in beginnings)])
    turns = row_entries(network.turn_start, links)
    counts = np.diff(network.turn_start)[links]
    starts, target = row_starts(counts), network.turn_to[turns]

    keep = np.ones(len(turns), dtype=bool)
    for history, link in ({path[:1]: path[0] for path in banned} | copies).items():
        for turn in range(starts[link], starts[link + 1]):
            driven = (*history, int(target[turn]))
            endings = [driven[skip:] for skip in range(len(history))]
            keep[turn] = banned.isdisjoint(endings)
            target[turn] = next((copies[end] for end in endings if end in copies), target[turn])

    turns = turns[keep]
    source = np.repeat(np.arange(len(links)), counts)[keep]
    added, points = links[network.n_links :], row_entries(network.shape_start, links)
    return replace(
        network,
        link_ids=(*network.link_ids, *(network.link_ids[link] for link in added)),
        street_names=(*network.street_names, *(network.street_names[link] for link in added)),
        link_from=network.link_from[links],
        link_to=network.link_to[links],
        length_m=network.length_m[links],
        lanes=network.lanes[links],
        free_speed_mps=network.free_speed_mps[links],
        road_class=network.road_class[links],
        access_only=network.access_only[links],
        ferry=network.ferry[links],
        toll=network.toll[links],
        original=links,
        way_start=row_starts(np.diff(network.way_start)[links]),
        way_ids=network.way_ids[row_entries(network.way_start, links)],
        way_end=network.way_end[row_entries(network.way_start, links)],
        shape_start=row_starts(np.diff(network.shape_start)[links]),
        shape_xy=network.shape_xy[points],
        shape_node=network.shape_node[points],
        shape_setting=network.shape_setting[points],
        turn_start=row_starts(np.bincount(source, minlength=len(links))),
        turn_to=target[keep],
        turn_angle_deg=network.turn_angle_deg[turns],
        turn_signalled=network.turn_signalled[turns],
        turn_yields=network.turn_yields[turns],
        turn_delay_s=network.turn_delay_s[turns],
        banned_turns=network.banned_turns + len(banned),
    )
