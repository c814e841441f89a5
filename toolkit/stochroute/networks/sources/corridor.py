"""One road in one direction, for detector stations that come without a map."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochroute.networks.assemble import Link, assemble
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import junction_turns, with_turns


def corridor_network(
    link_ids: Sequence[str],
    length_m: ArrayLike,
    lanes: ArrayLike,
    free_speed_mps: ArrayLike,
    *,
    name: str = "corridor",
) -> Network:
    """A chain of motorway links in driving order, laid along the x axis.

    Lengths, lanes and speeds are one value for each link, or one for all. Nodes are numbered
    from "0".
    """
    lengths, lane_counts, speeds = (
        np.broadcast_to(values, len(link_ids)).tolist()
        for values in (length_m, lanes, free_speed_mps)
    )
    nodes = {str(i): (x, 0.0) for i, x in enumerate(np.cumsum([0.0, *lengths]).tolist())}
    links = [
        Link(link_id, str(i), str(i + 1), lengths[i], speeds[i], lane_counts[i], RoadClass.MOTORWAY)
        for i, link_id in enumerate(link_ids)
    ]
    network = assemble(nodes, links, name=name, kind="corridor")
    return with_turns(network, *junction_turns(network))
