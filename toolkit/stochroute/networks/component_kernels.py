"""Strongly connected components. SciPy has them too, but importing it would slow every command."""

from stochroute.arrays import Bools, Ints
from stochroute.compiled import inline, kernel


@inline
def _finishing_order(start: Ints, target: Ints, kept: Bools, scratch: Ints) -> None:
    order, stack, cursor = scratch[0], scratch[1], scratch[2]
    cursor[:] = -1
    finished = 0
    for root in range(len(order)):
        if cursor[root] >= 0:
            continue
        stack[0], cursor[root], depth = root, start[root], 1
        while depth:
            link = stack[depth - 1]
            turn = cursor[link]
            if turn == start[link + 1]:
                order[finished] = link
                finished, depth = finished + 1, depth - 1
                continue
            cursor[link] += 1
            following = target[turn]
            if kept[turn] and cursor[following] < 0:
                stack[depth], cursor[following] = following, start[following]
                depth += 1


@kernel
def strong_components(
    turn_start: Ints,
    turn_from: Ints,
    turn_to: Ints,
    incoming: tuple[Ints, Ints],
    kept: Bools,
    scratch: Ints,
    part: Ints,
) -> int:
    """Kosaraju's algorithm on the `kept` turns. `scratch` is (3, links).

    Writes each link's component to `part`, and returns the number of components.
    """
    _finishing_order(turn_start, turn_to, kept, scratch)
    order, stack, (incoming_start, incoming_turn) = scratch[0], scratch[1], incoming
    part[:] = -1
    count = 0
    for root in order[::-1]:
        if part[root] >= 0:
            continue
        stack[0], part[root], depth = root, count, 1
        while depth:
            depth -= 1
            link = stack[depth]
            for turn in incoming_turn[incoming_start[link] : incoming_start[link + 1]]:
                before = turn_from[turn]
                if kept[turn] and part[before] < 0:
                    stack[depth], part[before] = before, count
                    depth += 1
        count += 1
    return count
