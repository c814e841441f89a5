"""The Viterbi recursion behind `spacing`."""

import math

from stochroute.arrays import Floats, Ints
from stochroute.compiled import kernel


@kernel
def cheapest_states(
    costs: Floats, levels: Floats, weights: Floats, switch: float, before: Ints, states: Ints
) -> None:
    """Fill `states` (rows,) with the cheapest path through `costs` (rows, states).

    A step also costs `switch` if it changes the state, and the row's weight times the change in
    `levels` (rows, states). `costs` becomes the running totals, and `before` is scratch space.
    """
    rows, count = costs.shape
    for row in range(1, rows):
        for state in range(count):
            least = math.inf
            for last in range(count):
                jump = weights[row] * abs(levels[row, state] - levels[row - 1, last])
                total = costs[row - 1, last] + jump + switch * (last != state)
                if total < least or last == 0:
                    least, before[row, state] = total, last
            costs[row, state] += least
    state = 0
    for other in range(count):
        if costs[rows - 1, other] < costs[rows - 1, state]:
            state = other
    for row in range(rows - 1, -1, -1):
        states[row], state = state, before[row, state]
