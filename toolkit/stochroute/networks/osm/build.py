"""From an OpenStreetMap extract to a network."""

from dataclasses import replace

import numpy as np

from stochroute.networks.bans import without_paths
from stochroute.networks.network import Network
from stochroute.networks.osm.access import Access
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


def network_from_extract(extract: Extract, name: str) -> Network:
    """The extract's drivable roads, with its barriers and turn restrictions applied."""
    extract.report.count("dropped", "ways_not_roads", len(extract.other_highways))
    restrictions = restrictions_of(extract)
    closed = {node for node, access in extract.barriers.items() if access == Access.CLOSED}
    roads = roads_of(extract, closed.union(*(one.via_nodes for one in restrictions)))
    nodes = {}
    for link, *_ in roads:
        nodes[link.from_node], nodes[link.to_node] = link.shape[0], link.shape[-1]
    network = with_measured_lengths(road_network(nodes, roads, name))

    barriers = {str(node) for node in closed} & nodes.keys()
    extract.report.count("read", "barriers", len(barriers))
    source, target = open_turns(network, barriers)
    forbidden, prescribed = match_restrictions(network, restrictions, extract)
    for leaves, enters in prescribed:
        if enters not in target[source == leaves]:
            source, target = np.append(source, leaves), np.append(target, enters)
    network = with_open_ramps(without_paths(with_priors(network, roads, source, target), forbidden))
    return replace(network, report=extract.report.to_dict() | network.report)
