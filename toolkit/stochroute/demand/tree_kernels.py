"""Loading trips onto a shortest-path tree."""

from typing import NamedTuple

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel


class Flows(NamedTuple):
    """Flows on each link and turn, and the turns as `Network` holds them."""

    link: Floats
    turn: Floats
    turn_start: Ints
    turn_to: Ints


@kernel
def load_tree(
    farthest_first: Ints, parent: Ints, trips: Floats, counted: Floats, flows: Flows
) -> None:
    """Add the `trips` that end on each link to the flows along their paths; `trips` is used up.

    Only the share `counted` of a link's passing trips is added. A root's parent is negative.
    """
    for link in farthest_first:
        flows.link[link] += trips[link] * counted[link]
        previous = parent[link]
        if previous >= 0:
            trips[previous] += trips[link]
            for turn in range(flows.turn_start[previous], flows.turn_start[previous + 1]):
                if flows.turn_to[turn] == link:
                    flows.turn[turn] += trips[link] * counted[previous]
