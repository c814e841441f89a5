"""Putting segments on the links of a network."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from stochroute.errors import InputError
from stochroute.networks.network import Network
from stochroute.observations.detectors.segments.chains import Chain, find_chain
from stochroute.observations.detectors.segments.network import segment_network
from stochroute.observations.detectors.stations.placement import Placement, listing, warn_of_doubts


def place_segments(
    segments: pd.DataFrame, network: Network | None, *, only: Iterable[str]
) -> Placement:
    """Match those of `read_segments` that are in `only` to a map; with none, they form a network.

    A segment is a station on the longest of its links, and the table's `chain` has them all.
    """
    wanted, listed = list(only), set(segments.segment)
    if listed.isdisjoint(wanted):
        raise InputError(
            f"The readings are for segments such as {wanted[:3]}, but the segments file lists "
            f"{segments.segment.head(3).tolist()}. Use the same ids in both."
        )
    network = segment_network(segments) if network is None else network
    if not network.geographic:
        raise InputError(
            f"{network.name} has no latitudes and longitudes, so segments cannot be placed on it. "
            "Use another map, or none."
        )
    chains = {
        row.segment: _chain(network, row)
        for _, row in segments[segments.segment.isin(wanted)].iterrows()
    }
    unplaced = {name: "is not in the segments file" for name in wanted if name not in listed}
    unplaced |= {name: chain.why for name, chain in chains.items() if not chain.links}
    chains = {name: chain for name, chain in chains.items() if chain.links}
    if not chains:
        raise InputError(f"No segment can be placed: {listing(unplaced)}. Check the map's area.")
    table = pd.DataFrame(chains.values()).rename(columns={"links": "chain"})
    longest = np.array([max(links, key=network.length_m.__getitem__) for links in table.chain])
    table = table.assign(
        station=list(chains),
        link=longest,
        link_id=[network.link_ids[link] for link in longest],
        offset_m=network.length_m[longest] / 2,
        lanes=network.lanes[longest],
        doubtful=table.why != "",
    )
    return warn_of_doubts(Placement(network, table, unplaced))


def _chain(network: Network, segment: pd.Series) -> Chain:
    if network.kind == "segments" and segment.segment in network.link_index:
        return Chain((network.link_index[segment.segment],), 0.0)
    return find_chain(network, segment)
