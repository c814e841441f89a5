"""A network for segments that come without a map: one link for each."""

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stochroute.arrays import Floats
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import junction_turns, with_turns
from stochroute.observations.detectors.segments.read import ENDS

_SAME_NODE_M = 15.0
_FREE_SPEED_KPH = 50.0  # until the readings say otherwise


def segment_network(segments: pd.DataFrame) -> Network:
    """Segments meet at the nodes that they name, or else where their ends lie together.

    Turns take no time, since a segment's travel time holds its junctions.
    """
    ends = segments[ENDS].to_numpy(float).reshape(-1, 2)
    names = segments[["from_node", "to_node"]].to_numpy(object).ravel()
    if (names == "").any():
        names = _nodes_by_place(ends)
    links = [
        Link(
            row.segment,
            start,
            end,
            row.length_m,
            np.nan_to_num(row.free_speed_kph, nan=_FREE_SPEED_KPH) / 3.6,
            road_class=RoadClass.PRIMARY,
            street_name=row.street,
            shape=shapely.get_coordinates(row.geometry).tolist(),
        )
        for row, (start, end) in zip(segments.itertuples(), names.reshape(-1, 2), strict=True)
    ]
    nodes = dict(zip(names, map(tuple, ends.tolist()), strict=True))
    network = assemble(nodes, links, name="segments", kind="segments", geographic=True)
    return with_turns(network, *junction_turns(network))


def _nodes_by_place(ends: Floats) -> np.ndarray:
    metres = displacement_m(ends[:1], ends, geographic=True)
    pairs = KDTree(metres).query_pairs(_SAME_NODE_M, output_type="ndarray")
    # The two ends of a very short segment are still two nodes.
    pairs = pairs[pairs[:, 0] // 2 != pairs[:, 1] // 2]
    near = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(ends), len(ends)))
    return connected_components(near, directed=False)[1].astype(str).astype(object)
