"""From an OpenStreetMap extract to a network."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stochroute.networks.bans import LinkPath, without_paths
from stochroute.networks.network import Network
from stochroute.networks.osm.access import Access, Tags, barrier_access
from stochroute.networks.osm.conditional import (
    ACCESS,
    clauses_of,
    is_timed,
    schedule_of,
    turn_rule,
    way_rules,
)
from stochroute.networks.osm.extract import Extract
from stochroute.networks.osm.ferries import with_open_ramps
from stochroute.networks.osm.junctions import (
    open_turns,
    road_network,
    with_measured_lengths,
    with_priors,
)
from stochroute.networks.osm.links import roads_of
from stochroute.networks.osm.restrictions import match_restrictions, restrictions_of
from stochroute.networks.timed_rules import ALLOWED, BANNED, Schedule, TimedRules


def network_from_extract(extract: Extract, name: str) -> Network:
    """The extract's drivable roads, with its barriers and turn restrictions applied."""
    extract.report.count("dropped", "ways_not_roads", len(extract.other_highways))
    restrictions = restrictions_of(extract)
    closed = {node for node, access in extract.barriers.items() if access == Access.CLOSED}
    timed = {way: own for way, own in extract.ways.items() if own.nodes and is_timed(own.tags)}
    kept = closed.union(extract.timed_nodes, *(one.via_nodes for one in restrictions))
    roads = roads_of(extract, kept.union(own.nodes[n] for own in timed.values() for n in (0, -1)))
    nodes = {}
    for link, *_ in roads:
        nodes[link.from_node], nodes[link.to_node] = link.shape[0], link.shape[-1]
    network = with_measured_lengths(road_network(nodes, roads, name))

    barriers = {str(node) for node in closed} & nodes.keys()
    extract.report.count("read", "barriers", len(barriers))
    source, target = open_turns(network, barriers)
    forbidden, prescribed, timed_turns = match_restrictions(network, restrictions, extract)
    for leaves, enters in prescribed:
        if enters not in target[source == leaves]:
            source, target = np.append(source, leaves), np.append(target, enters)
    network = with_open_ramps(without_paths(with_priors(network, roads, source, target), forbidden))
    rules = way_rules(network, timed, extract.report)
    for schedule, pairs in (*timed_turns, *_timed_barriers(network, extract)):
        rules += turn_rule(network, schedule, pairs)
    extract.report.count("read", "timed_rules", len(rules))
    report = extract.report.to_dict() | network.report
    return replace(network, timed_rules=TimedRules.of(rules), report=report)


def _timed_barriers(network: Network, extract: Extract) -> Iterator[tuple[Schedule, set[LinkPath]]]:
    """When each is shut, and the turns through it."""

    def passable(tags: Tags) -> float:
        return ALLOWED if barrier_access(tags) == Access.OPEN else BANNED

    index = {node: n for n, node in enumerate(network.node_ids)} if extract.timed_nodes else {}
    for node, tags in extract.timed_nodes.items():
        links = np.flatnonzero(network.link_to == index.get(str(node), -1)).tolist()
        clauses = clauses_of(tags, ACCESS, extract.report)
        schedule = schedule_of(tags, clauses, passable) or Schedule(passable(tags), ())
        if schedule != (ALLOWED, ()):
            yield schedule, {(a, b) for a in links for b in network.original[network.successors(a)]}
