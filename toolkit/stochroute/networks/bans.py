"""Removing forbidden sequences of links, so that a search over turns needs no memory of its own."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from stochroute.arrays import row_entries, row_starts
from stochroute.networks.network import Network

LinkPath: TypeAlias = tuple[int, ...]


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
