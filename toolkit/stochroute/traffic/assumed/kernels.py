"""Loading trips onto a shortest-path tree."""

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel


@kernel
def load_tree(
    farthest_first: Ints,
    parent: Ints,
    trips: Floats,
    counted: Floats,
    turn_start: Ints,
    turn_to: Ints,
    link_flow: Floats,
    turn_flow: Floats,
) -> None:
    """Add the `trips` that end on each link to the flows along their paths; `trips` is used up.

    Only the share `counted` of a link's passing trips is added. A root's parent is negative.
    """
    for link in farthest_first:
        link_flow[link] += trips[link] * counted[link]
        previous = parent[link]
        if previous >= 0:
            trips[previous] += trips[link]
            for turn in range(turn_start[previous], turn_start[previous + 1]):
                if turn_to[turn] == link:
                    turn_flow[turn] += trips[link] * counted[previous]
