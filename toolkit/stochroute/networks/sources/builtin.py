"""Networks that need no map: the paper's 61-node grid, and one road for a corridor of stations."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from stochroute.networks.assemble import Link, assemble
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import junction_turns, with_turns

_COLUMNS = "ABCDEFGHI"


def grid61(
    *, link_length_m: float = 500.0, free_speed_mps: float = 50 / 3.6, lanes: int = 1
) -> Network:
    """A 5×5 street grid with a node in the middle of each street and no corners.

    Nodes are named like the squares of a board, from A2 in the south-west to I8, and links by
    their ends, such as ``A5-B5``. Turns cost nothing, and cars turn round only at the 8 dead ends.
    """
    names = {
        (column, row): f"{_COLUMNS[column]}{row + 1}"
        for column, row in product(range(9), repeat=2)
        if not (column % 2 and row % 2) and not {column, row} <= {0, 8}
    }
    links = [
        Link(
            f"{here}-{there}",
            here,
            there,
            link_length_m,
            free_speed_mps,
            lanes,
            RoadClass.SECONDARY,
            f"Street {row + 1}" if east else f"Avenue {_COLUMNS[column]}",
        )
        for (column, row), here in names.items()
        for east, north in ((1, 0), (0, 1), (-1, 0), (0, -1))
        if (there := names.get((column + east, row + north)))
    ]
    nodes = {name: (x * link_length_m, y * link_length_m) for (x, y), name in names.items()}
    network = assemble(nodes, links, name="grid61", kind="grid")
    return with_turns(network, *junction_turns(network))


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
