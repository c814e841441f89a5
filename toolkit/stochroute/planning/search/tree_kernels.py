"""One search from an origin to many destinations, and all samples carried down its tree."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.networks.heap_kernels import Workspace, pop, push, reset
from stochroute.planning.search.path_kernels import Ends
from stochroute.planning.search.travel_kernels import (
    Junctions,
    Streets,
    arrive,
    cover,
    one_sample,
    take_turn,
)
from stochroute.traffic.sampling.futures import Trajectory

UNREACHED = -(2**31)
LENGTH, LEAST, EXPOSED, MEAN, ORIGIN = range(5)  # the columns of `Tree.sums` and `Arrivals.sums`
_NO_ROW, _NEEDED = -1, -2


class Targets(NamedTuple):
    """Destination `i` may be reached at any position from `start[i]` to `start[i + 1]`."""

    start: Ints
    link: Ints
    offset_m: Floats


class Tree(NamedTuple):
    """Working space for one thread. A link's row holds what is known on entering it."""

    search: Workspace
    order: Ints  # the links as the search settled them
    row: Ints  # per link; -1 between calls
    entry_s: Floats  # (rows, samples); since the departure
    sums: Floats  # (rows, 5)


class Arrivals(NamedTuple):
    """The result, for each destination."""

    via: Ints  # its last link; -1 - n if it lies ahead on origin n's link; or `UNREACHED`
    target: Ints  # the position at which it is reached
    driving_s: Floats  # (destinations, samples)
    # (destinations, 5): metres, seconds at top speed, those weighted by exposure, the arrival
    # in the mean traffic, and the origin's number
    sums: Floats


@inline
def _expand(
    streets: Streets,
    junctions: Junctions,
    mean: Trajectory,
    space: Workspace,
    link: int,
    time_s: float,
    metres: float,
    name: int,
) -> None:
    end_s, soonest_s = cover(mean, link, time_s, metres), time_s + metres / streets.top_speed[link]
    share = metres / streets.length_m[link]
    for turn in range(np.uint32(streets.turn_start[link]), np.uint32(streets.turn_start[link + 1])):
        following = np.uint32(streets.turn_to[turn])
        if soonest_s < space.label[following] and streets.stage[following] >= streets.stage[link]:
            entry_s = take_turn(streets, junctions, 0, turn, time_s, share, end_s, soonest_s)
            if entry_s < space.label[following]:
                push(space, following, entry_s, entry_s, name)  # type: ignore[arg-type]


@inline
def _choose_targets(
    streets: Streets,
    junctions: Junctions,
    mean: Trajectory,
    space: Workspace,
    origins: Ends,
    depart_s: float,
    targets: Targets,
    found: Arrivals,
) -> None:
    """Each destination's position: by the fewest roads for access only, and then the soonest."""
    stage = streets.stage
    for end in range(len(found.via)):
        best, found.via[end] = (1000, np.inf), UNREACHED
        for target in range(targets.start[end], targets.start[end + 1]):
            link, offset_m = targets.link[target], targets.offset_m[target]
            time_s, via = space.label[link], link
            if time_s < np.inf:
                time_s = arrive(streets, junctions, mean, link, time_s, offset_m)
            for origin in range(len(origins.link)):
                if origins.link[origin] == link and origins.offset_m[origin] <= offset_m:
                    ahead_m = offset_m - origins.offset_m[origin]
                    time_s = arrive(streets, junctions, mean, link, depart_s, ahead_m)
                    via = -1 - origin
            if time_s < np.inf and (max(stage[link], 1), time_s) < best:
                best = max(stage[link], 1), time_s
                found.via[end], found.target[end], found.sums[end, MEAN] = via, target, time_s


@kernel
def grow_tree(
    streets: Streets,
    junctions: Junctions,
    mean: Trajectory,
    origins: Ends,
    times_s: tuple[float, float],
    targets: Targets,
    tree: Tree,
    found: Arrivals,
) -> int:
    """Time-dependent Dijkstra in the `mean` traffic, pruned to the routes to the destinations.

    `times_s` is the departure and the time at which to stop. The stages of `streets` count from the
    origin. Returns the number of links kept, which are left in `tree.order`, parents first.
    """
    (depart_s, latest_s), space, settled = times_s, tree.search, 0
    for origin in range(len(origins.link)):
        link = origins.link[origin]
        metres = streets.length_m[link] - origins.offset_m[origin]
        _expand(streets, junctions, mean, space, link, depart_s, metres, -1 - origin)
    while space.sizes[0] > 0:
        time_s, link = pop(space)
        if time_s == space.label[link]:
            tree.order[settled], settled = link, settled + 1
            if time_s < latest_s:
                _expand(streets, junctions, mean, space, link, time_s, streets.length_m[link], link)
    _choose_targets(streets, junctions, mean, space, origins, depart_s, targets, found)
    for link in found.via:
        while link >= 0 and tree.row[link] == _NO_ROW:
            tree.row[link], link = _NEEDED, space.parent[link]
    kept = 0
    for link in tree.order[:settled]:
        if tree.row[link] == _NEEDED:
            tree.order[kept], tree.row[link], kept = link, kept, kept + 1
    reset(space)
    return kept


@inline
def _start(tree: Tree, origins: Ends, name: int) -> tuple[int, int, float]:
    """The row, the link and the offset at which a car goes on. The last row is the departure."""
    if name >= 0:
        return tree.row[name], name, 0.0
    tree.sums[-1, ORIGIN] = -1 - name
    return len(tree.sums) - 1, origins.link[-1 - name], origins.offset_m[-1 - name]


@inline
def _add(
    streets: Streets, exposure: Floats, before: Floats, link: int, metres: float, sums: Floats
) -> None:
    least_s = metres / streets.top_speed[link]
    sums[LENGTH], sums[LEAST] = before[LENGTH] + metres, before[LEAST] + least_s
    sums[EXPOSED], sums[ORIGIN] = before[EXPOSED] + least_s * exposure[link], before[ORIGIN]


@kernel
def walk_tree(
    streets: Streets,
    junctions: Junctions,
    futures: Trajectory,
    exposure: Floats,
    origins: Ends,
    start: tuple[float, int],
    targets: Targets,
    tree: Tree,
    found: Arrivals,
) -> None:
    """Drive every sample down the tree. `start` is the departure, and what `grow_tree` returned."""
    depart_s, kept = start
    for row in range(kept):
        following = tree.order[row]
        name = tree.search.parent[following]
        before, link, offset_m = _start(tree, origins, name)
        metres, turn = streets.length_m[link] - offset_m, streets.turn_start[link]
        while streets.turn_to[turn] != following:
            turn += 1
        _add(streets, exposure, tree.sums[before], link, metres, tree.sums[row])
        least_s, share = metres / streets.top_speed[link], metres / streets.length_m[link]
        for sample in range(futures.samples):
            time_s = depart_s + tree.entry_s[before, sample]
            end_s = cover(one_sample(futures, sample), link, time_s, metres)
            entry_s = take_turn(
                streets, junctions, sample, turn, time_s, share, end_s, time_s + least_s
            )
            tree.entry_s[row, sample] = entry_s - depart_s
    for end in range(len(found.via)):
        if found.via[end] == UNREACHED:
            continue
        before, link, offset_m = _start(tree, origins, found.via[end])
        metres = targets.offset_m[found.target[end]] - offset_m
        _add(streets, exposure, tree.sums[before], link, metres, found.sums[end])
        for sample in range(futures.samples):
            time_s = depart_s + tree.entry_s[before, sample]
            end_s = arrive(streets, junctions, one_sample(futures, sample), link, time_s, metres)
            found.driving_s[end, sample] = end_s - depart_s
    for link in tree.order[:kept]:
        tree.row[link] = _NO_ROW
