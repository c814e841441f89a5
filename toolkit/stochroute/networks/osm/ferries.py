"""Car ferries: which of them join roads, how long they take, and the roads to their ramps."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.geometry import distances_along_m
from stochroute.networks.network import Network
from stochroute.networks.osm.access import Access, Tags, is_ferry, way_access
from stochroute.networks.osm.extract import Extract
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.osm.tags import DIRECTIONS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

WAIT_S = 900.0  # to board, where no `interval` is given: half of a half-hourly service
_WAITS_S = (60.0, 3600.0)  # drivers come for the timetable of a rare ferry
_PLAUSIBLE_MPS = (0.1, 45.0)
_ACCESS_ROAD_COST = 100
_NUMBER = r"(\d+(?:\.\d+)?)"
_CLOCK = re.compile(r"(\d+):([0-5]?\d)(?::([0-5]?\d))?")
# ISO 8601, such as PT1H30M, and the same in words.
_IN_UNITS = re.compile(
    rf"p?(?:{_NUMBER}d)?t?(?:{_NUMBER}h(?:ours?|rs?)?)?(?:{_NUMBER}(?:m(?:in(?:ute)?s?)?)?)??"
    rf"(?:{_NUMBER}s)?"
)


def parse_duration_s(value: str) -> float | None:
    """OSM's `MM`, `HH:MM`, `HH:MM:SS` or ISO 8601 in seconds; None if it is none of them."""
    text = value.lower().replace(" ", "")[:40]
    if match := _CLOCK.fullmatch(text):
        parts = ("0", *match.groups())
    elif match := _IN_UNITS.fullmatch(text):
        parts = match.groups()
    else:
        return None
    units_s = (86_400, 3600, 60, 1)
    return sum(float(n or 0) * unit for n, unit in zip(parts, units_s, strict=True)) or None


def crossing_speed_mps(tags: Tags, length_m: float, report: LoadReport) -> float | None:
    """The speed at which a ferry takes its `duration`, if it states a believable one."""
    if not (value := tags.get("duration")):
        return None
    speed_mps = length_m / (parse_duration_s(value) or np.inf)
    if _PLAUSIBLE_MPS[0] <= speed_mps <= _PLAUSIBLE_MPS[1]:
        return speed_mps
    report.not_understood("duration", value)
    return None


def boarding_wait_s(tags: Tags) -> float:
    """The mean wait for a ferry: half of its `interval`."""
    interval_s = parse_duration_s(tags.get("interval", ""))
    return float(np.clip(interval_s / 2, *_WAITS_S)) if interval_s else WAIT_S


def way_speed_mps(extract: Extract, way: int) -> float | None:
    """`crossing_speed_mps` of a way. Its duration says nothing of a part that the map cuts off."""
    tags, nodes = extract.ways[way]
    if len(nodes) < 2 or not extract.positions.keys() >= set(nodes):
        return None
    points = np.array([extract.positions[node] for node in nodes])
    return crossing_speed_mps(tags, distances_along_m(points, geographic=True)[-1], extract.report)


def stranded_ferries(extract: Extract) -> set[int]:
    """The ferry ways that join no two roads of the map, even by way of other ferries."""
    ferries = {way: set(nodes) for way, (tags, nodes) in extract.ways.items() if is_ferry(tags)}
    at_node = defaultdict(list)
    for way, nodes in ferries.items():
        for node in nodes & extract.positions.keys():
            at_node[node].append(way)
    ramps = {
        node
        for way, (tags, nodes) in (extract.ways.items() if ferries else ())
        if way not in ferries and not at_node.keys().isdisjoint(nodes) and _is_open(tags)
        for node in nodes
    } & at_node.keys()
    stranded, left = set(), set(ferries)
    while left:
        group, found = set(), {left.pop()}
        while found:
            group |= found
            found = {other for way in found for n in ferries[way] for other in at_node[n]} - group
        left -= group
        if len(ramps.intersection(chain.from_iterable(ferries[way] for way in group))) < 2:
            stranded |= group
    return stranded


def _is_open(tags: Tags) -> bool:
    return any(way_access(tags, direction) != Access.CLOSED for direction in DIRECTIONS)


def with_open_ramps(network: Network) -> Network:
    """`network` with a way to each ferry, and from it, open to through traffic.

    A terminal's lanes are mapped as service roads, yet every car that takes the ferry passes them.
    The way that needs the least of them leads to the main streets of that shore.
    """
    if not network.ferry.any():
        return network
    from scipy.sparse.csgraph import dijkstra

    cost = network.length_m * np.where(network.access_only, _ACCESS_ROAD_COST, 1)
    access_only, streets = network.access_only.copy(), _main_streets(network)
    source, target = network.turn_from, network.turn_to
    for before, after in ((source, target), (target, source)):
        graph = _graph(network, before, after, ~network.ferry[before], cost[after])
        previous = dijkstra(graph, indices=streets, min_only=True, return_predecessors=True)[1]
        links = np.flatnonzero(network.ferry)
        while len(links := previous[links][previous[links] >= 0]):
            access_only[links] = False
    return replace(network, access_only=access_only)


def _main_streets(network: Network) -> Ints:
    """The links of the longest strongly connected set of public roads on each piece of land."""
    from scipy.sparse.csgraph import connected_components

    def components(links: Bools, connection: str) -> Ints:
        source, target = network.turn_from, network.turn_to
        graph = _graph(network, source, target, links[source] & links[target], np.ones(len(source)))
        return connected_components(graph, connection=connection)[1]

    public = ~network.ferry & ~network.access_only
    land, part = components(~network.ferry, "weak"), components(public, "strong")
    part_m, longest_m = np.bincount(part, network.length_m * public)[part], np.zeros(len(land))
    np.maximum.at(longest_m, land, part_m)
    return np.flatnonzero(public & (part_m == longest_m[land]))


def _graph(network: Network, before: Ints, after: Ints, kept: Bools, cost: Floats) -> "csr_array":
    from scipy.sparse import csr_array

    shape = network.n_links, network.n_links
    return csr_array((cost[kept], (before[kept], after[kept])), shape=shape)
