"""One search from many places to a destination, and all samples carried back up its tree.

Each car is taken to arrive at one time, so each link is driven when such a car would pass it.
"""

import numpy as np

from stochroute.arrays import Floats
from stochroute.compiled import inline, kernel
from stochroute.networks.heap_kernels import pop, push, reset
from stochroute.planning.search.block_kernels import drive_block
from stochroute.planning.search.path_kernels import Ends
from stochroute.planning.search.travel_kernels import (
    AnyTrajectory,
    Junctions,
    Streets,
    arrive,
    cover,
    take_turn,
    turn_between,
)
from stochroute.planning.search.tree_kernels import (
    MEAN,
    ORIGIN,
    UNREACHED,
    Arrivals,
    Rows,
    Targets,
    Tree,
    add_link,
)
from stochroute.traffic.sampling.simd_kernels import WIDE, at_least, load_wide, repeat_wide, store


@kernel
def settle_backward(
    streets: Streets,
    junctions: Junctions,
    mean: AnyTrajectory,
    destinations: Ends,
    times_s: tuple[float, float, float],
    tree: Tree,
) -> int:
    """Backward Dijkstra. `times_s` is the earliest departure, the arrival and the longest trip.

    Returns the number of links, which are left in `order`, with their times to go in `paid`. A
    link's parent is the next one, or -1 - n if destination n lies on it.
    """
    (depart_s, arrive_s, longest_s), space, settled = times_s, tree.search, 0
    for end in range(len(destinations.link)):
        link, metres = destinations.link[end], destinations.offset_m[end]
        to_go_s = arrive(streets, junctions, mean, link, arrive_s, metres) - arrive_s
        if to_go_s < space.label[link]:
            push(space, link, to_go_s, to_go_s, -1 - end)
    while space.sizes[0] > 0:
        to_go_s, link = pop(space)
        if to_go_s > space.label[link]:
            continue
        tree.order[settled], space.paid[link], settled = link, to_go_s, settled + 1
        at_s = max(arrive_s - to_go_s, depart_s)
        for entry in range(streets.incoming_start[link], streets.incoming_start[link + 1]):
            turn = streets.incoming_turn[entry]
            before = streets.turn_from[turn]
            if to_go_s < longest_s and streets.stage[before] >= streets.stage[link]:
                metres = streets.length_m[before]
                end_s, soonest_s = (
                    cover(mean, before, at_s, metres),
                    at_s + metres / streets.top_speed[before],
                )
                longer_s = (
                    to_go_s
                    + take_turn(streets, junctions, 0, turn, at_s, 1.0, end_s, soonest_s)
                    - at_s
                )
                if longer_s < space.label[before]:
                    push(space, before, longer_s, longer_s, link)
    reset(space)
    return settled


@inline
def _start_of(
    streets: Streets, destinations: Ends, tree: Tree, targets: Targets, place: int
) -> int:
    """The position from which a place is soonest at the destination; -1 if there is none."""
    best, best_s = -1, np.inf
    for target in range(targets.start[place], targets.start[place + 1]):
        link, offset_m = targets.link[target], targets.offset_m[target]
        name = tree.search.parent[link]
        if tree.row[link] < 0 or (name < 0 and offset_m > destinations.offset_m[-1 - name]):
            continue
        onward_s = tree.search.paid[name] if name >= 0 else 0.0
        end_m = streets.length_m[link] if name >= 0 else destinations.offset_m[-1 - name]
        to_go_s = onward_s + (tree.search.paid[link] - onward_s) * (1 - offset_m / (end_m + 1e-9))
        if to_go_s < best_s:
            best, best_s = target, to_go_s
    return best


@kernel
def walk_backward(
    streets: Streets,
    junctions: Junctions,
    futures: AnyTrajectory,
    exposure: Floats,
    destinations: Ends,
    times_s: tuple[float, float, float],
    targets: Targets,
    tree: Tree,
    rows: Rows,
    found: Arrivals,
) -> None:
    """As `walk_tree`, after `settle_backward`. A row holds the times from its link's start."""
    (depart_s, arrive_s, _), space = times_s, tree.search
    kept, blocks = len(rows.sums) - 1, found.driving_s.shape[1] // WIDE
    for row in range(kept):
        tree.row[tree.order[row]] = row
    for column in range(rows.sums.shape[1]):
        rows.sums[kept, column] = 0
    for row in range(kept + len(found.via)):
        place = row - kept  # the places follow the links
        target = 0 if place < 0 else _start_of(streets, destinations, tree, targets, place)
        if target < 0:
            found.via[place] = UNREACHED
            continue
        link = tree.order[row] if place < 0 else targets.link[target]
        name, offset_m = space.parent[link], 0.0 if place < 0 else targets.offset_m[target]
        turn, onward = (
            (turn_between(streets, link, name), tree.row[name]) if name >= 0 else (-1, kept)
        )
        metres = (
            streets.length_m[link] if name >= 0 else destinations.offset_m[-1 - name]
        ) - offset_m
        sums = rows.sums[row] if place < 0 else found.sums[place]
        rows.sums[kept, ORIGIN] = -1 - name
        add_link(streets, exposure, rows.sums[onward], link, metres, sums)
        own_s = space.paid[link] - (space.paid[name] if name >= 0 else 0.0)
        if place >= 0:
            found.via[place], found.target[place] = link, target
            sums[MEAN] = depart_s + space.paid[link] - own_s * offset_m / (metres + offset_m + 1e-9)
        for block in range(blocks):
            rest_s = (
                load_wide(rows.entry_s, (onward * blocks + block) * WIDE)
                if name >= 0
                else repeat_wide(0)
            )
            ahead_s = at_least((arrive_s - depart_s - own_s) - rest_s, 0)
            left_s = drive_block(
                streets, junctions, futures, block, link, turn, metres, depart_s, ahead_s
            )
            if place < 0:
                store(rows.entry_s, (row * blocks + block) * WIDE, rest_s + left_s - ahead_s)
            else:
                store(found.driving_s, place * blocks + block, rest_s + left_s - ahead_s)
    for link in tree.order[:kept]:
        tree.row[link] = -1
