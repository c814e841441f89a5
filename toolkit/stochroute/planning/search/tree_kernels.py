"""One search from an origin to many destinations, and all samples carried down its tree."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.networks.heap_kernels import Workspace, pop, push, reset
from stochroute.planning.search.block_kernels import drive_block, fetch_link
from stochroute.planning.search.hierarchy_kernels import (
    NEVER,
    PER_S,
    Distances,
    Metric,
    climb,
    distance_of,
    forget,
    sweep,
)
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
from stochroute.traffic.sampling.simd_kernels import WIDE, load_wide, prefetch, repeat_wide, store

ACCESS_PENALTY = 2**24  # in a metric's units: 46 hours
UNREACHED = -(2**31)
LENGTH, LEAST, EXPOSED, MEAN, ORIGIN = range(5)  # the columns of `Rows.sums` and `Arrivals.sums`
_LINKS_PER_TARGET = 200  # with fewer, working out every distance is the quicker way
_ROWS_AHEAD = 5
_NO_ROW, _WANTED = -1, -2


class Targets(NamedTuple):
    """Destination `i` may be reached at any position from `start[i]` to `start[i + 1]`."""

    start: Ints
    link: Ints
    offset_m: Floats


class Tree(NamedTuple):
    """Working space for one thread."""

    search: Workspace
    distances: Distances
    order: Ints  # the links that are kept, parents first
    row: Ints  # per link: its place in `order`; -1 between calls


class Rows(NamedTuple):
    """What is known on entering each kept link. The last row is the departure."""

    entry_s: Floats  # flat, from (rows, whole blocks of samples); since the departure
    sums: Floats  # (rows, 5)


class Arrivals(NamedTuple):
    """The result, for each destination."""

    via: Ints  # its last link; -1 - n if it lies ahead on origin n's link; or `UNREACHED`
    target: Ints  # the position at which it is reached
    driving_s: Floats  # (destinations, whole blocks of samples)
    # (destinations, 5): metres, seconds at top speed, those weighted by exposure, the arrival
    # in the mean traffic, and the origin's number
    sums: Floats


@inline
def _expand(
    streets: Streets,
    junctions: Junctions,
    mean: AnyTrajectory,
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
    mean: AnyTrajectory,
    space: Workspace,
    origins: Ends,
    depart_s: float,
    targets: Targets,
    found: Arrivals,
) -> None:
    """Each destination's position: by the fewest roads for access only, and then the soonest.

    A link's `paid` must count those roads.
    """
    for end in range(len(found.via)):
        best, found.via[end] = (np.inf, np.inf), UNREACHED
        for target in range(targets.start[end], targets.start[end + 1]):
            link, offset_m = targets.link[target], targets.offset_m[target]
            time_s, via, roads = space.label[link], link, space.paid[link]
            if time_s < np.inf:
                time_s = arrive(streets, junctions, mean, link, time_s, offset_m)
            for origin in range(len(origins.link)):
                if origins.link[origin] == link and origins.offset_m[origin] <= offset_m:
                    ahead_m = offset_m - origins.offset_m[origin]
                    time_s = arrive(streets, junctions, mean, link, depart_s, ahead_m)
                    via, roads = -1 - origin, max(streets.stage[link], 1)
            if time_s < np.inf and (roads, time_s) < best:
                best = roads, time_s
                found.via[end], found.target[end], found.sums[end, MEAN] = via, target, time_s


@inline
def _settle(
    streets: Streets,
    junctions: Junctions,
    mean: AnyTrajectory,
    origins: Ends,
    times_s: tuple[float, float],
    tree: Tree,
    wanted: int,
) -> int:
    """Time-dependent Dijkstra, until so many `_WANTED` links are settled. It lists them all."""
    (depart_s, latest_s), space, settled = times_s, tree.search, 0
    for origin in range(len(origins.link)):
        link = origins.link[origin]
        metres = streets.length_m[link] - origins.offset_m[origin]
        _expand(streets, junctions, mean, space, link, depart_s, metres, -1 - origin)
    while space.sizes[0] > 0 and wanted:
        time_s, link = pop(space)
        if time_s == space.label[link]:
            tree.order[settled], settled = link, settled + 1
            wanted -= tree.row[link] == _WANTED
            if time_s < latest_s:
                _expand(streets, junctions, mean, space, link, time_s, streets.length_m[link], link)
    return settled


@kernel
def settle(
    streets: Streets,
    junctions: Junctions,
    mean: AnyTrajectory,
    origins: Ends,
    times_s: tuple[float, float],
    tree: Tree,
) -> int:
    """Count the links that are entered in time. They are left in `order`, with times in `paid`."""
    settled = _settle(streets, junctions, mean, origins, times_s, tree, -1)
    for link in tree.order[:settled]:
        tree.search.paid[link] = tree.search.label[link] - times_s[0]
    reset(tree.search)
    return settled


@inline
def _keep(tree: Tree, link: int, kept: int) -> int:
    """Add the route to a link to the `kept` links, and count them."""
    end, above = kept, link
    while above >= 0 and tree.row[above] < 0:
        end, above = end + 1, tree.search.parent[above]
    for row in range(end - 1, kept - 1, -1):
        tree.order[row], tree.row[link], link = link, row, tree.search.parent[link]
    return end


@kernel
def grow_tree(
    streets: Streets,
    junctions: Junctions,
    mean: AnyTrajectory,
    origins: Ends,
    times_s: tuple[float, float],
    targets: Targets,
    tree: Tree,
    found: Arrivals,
) -> int:
    """The fastest routes to the destinations in the `mean` traffic. Returns their links' number.

    `times_s` is the departure and the time at which to stop. The stages of `streets` count from the
    origin.
    """
    wanted, kept = 0, 0
    for link in targets.link:
        wanted, tree.row[link] = wanted + (tree.row[link] == _NO_ROW), _WANTED
    _settle(streets, junctions, mean, origins, times_s, tree, wanted)
    for link in targets.link:
        tree.row[link], tree.search.paid[link] = _NO_ROW, max(streets.stage[link], 1)
    _choose_targets(streets, junctions, mean, tree.search, origins, times_s[0], targets, found)
    for link in found.via:
        kept = _keep(tree, link, kept)
    reset(tree.search)
    return kept


@inline
def _first_step(
    streets: Streets, metric: Metric, access_only: Bools, origins: Ends, origin: int, turn: int
) -> int:
    """The distance from an origin through one of its link's turns."""
    link, whole = origins.link[origin], metric.turn[turn]
    if whole == NEVER:
        return NEVER
    driving = max(whole % ACCESS_PENALTY - PER_S * streets.delay_s[turn], 0)
    distance = whole - int(driving * origins.offset_m[origin] / streets.length_m[link])
    for other in origins.link:
        # At a junction, starting on a road for access is turning onto it.
        if access_only[link] and not access_only[other]:
            return distance + ACCESS_PENALTY
    return distance


@inline
def _parent(
    streets: Streets, metric: Metric, access_only: Bools, origins: Ends, tree: Tree, link: int
) -> int:
    own = distance_of(metric.down, tree.distances, metric.rank[link])
    for entry in range(streets.incoming_start[link], streets.incoming_start[link + 1]):
        before, rank = metric.entering[entry, 0], metric.entering[entry, 1]
        for origin in range(len(origins.link)):
            if origins.link[origin] == before and own == _first_step(
                streets, metric, access_only, origins, origin, streets.incoming_turn[entry]
            ):
                return -1 - origin
        earlier = distance_of(metric.down, tree.distances, rank)
        if earlier + metric.entering[entry, 2] == own:
            return before
    raise AssertionError("a link that is reached has a parent")


@inline
def _find_parents(
    streets: Streets, metric: Metric, access_only: Bools, origins: Ends, tree: Tree, found: Arrivals
) -> None:
    """Breadth first, so that one link's reads from memory need not wait for another's."""
    space = tree.search
    queue, queued, done = space.touched, 0, -len(found.via)
    while done < queued:
        if done < 0:
            link = found.via[done]
        else:
            link = _parent(streets, metric, access_only, origins, tree, queue[done])
            space.parent[queue[done]] = link
        if link >= 0 and tree.row[link] == _NO_ROW:
            tree.row[link], queue[queued], queued = _WANTED, link, queued + 1
        done += 1


@kernel
def trace_tree(
    streets: Streets,
    junctions: Junctions,
    mean: AnyTrajectory,
    origins: Ends,
    times_s: tuple[float, float],
    targets: Targets,
    tree: Tree,
    found: Arrivals,
    metric: Metric,
    access_only: Bools,
) -> int:
    """As `grow_tree`, at the fixed times of a hierarchy. Only the routes' links are visited."""
    space, rank, kept = tree.search, metric.rank, 0
    for origin in range(len(origins.link)):
        link = origins.link[origin]
        for turn in range(streets.turn_start[link], streets.turn_start[link + 1]):
            first = _first_step(streets, metric, access_only, origins, origin, turn)
            climb(metric.up, tree.distances, rank[streets.turn_to[turn]], first)
    if _LINKS_PER_TARGET * len(targets.link) > len(rank):
        sweep(metric.down, tree.distances)
    for link in origins.link:
        for following in streets.turn_to[streets.turn_start[link] : streets.turn_start[link + 1]]:
            distance_of(metric.down, tree.distances, rank[following])
    for link in targets.link:
        distance = distance_of(metric.down, tree.distances, rank[link])
        if distance < NEVER:
            space.label[link] = times_s[0] + distance % ACCESS_PENALTY / PER_S
            space.paid[link] = 1 + distance // ACCESS_PENALTY
    _choose_targets(streets, junctions, mean, space, origins, times_s[0], targets, found)
    for link in targets.link:
        space.label[link] = np.inf
    _find_parents(streets, metric, access_only, origins, tree, found)
    for link in found.via:
        kept = _keep(tree, link, kept)
    forget(tree.distances)
    return kept


@inline
def _start(tree: Tree, rows: Rows, origins: Ends, name: int) -> tuple[int, int, float]:
    """The row, the link and the offset at which a car goes on."""
    if name >= 0:
        return tree.row[name], name, 0.0
    rows.sums[-1, ORIGIN] = -1 - name
    return len(rows.sums) - 1, origins.link[-1 - name], origins.offset_m[-1 - name]


@inline
def add_link(
    streets: Streets, exposure: Floats, before: Floats, link: int, metres: float, sums: Floats
) -> None:
    """Write the sums of a route that is so much longer than the one `before`."""
    least_s = metres / streets.top_speed[link]
    sums[LENGTH], sums[LEAST] = before[LENGTH] + metres, before[LEAST] + least_s
    sums[EXPOSED], sums[ORIGIN] = before[EXPOSED] + least_s * exposure[link], before[ORIGIN]


@inline
def _fetch(
    streets: Streets,
    futures: AnyTrajectory,
    exposure: Floats,
    link: int,
    sooner: int,
    time_s: float,
) -> None:
    """A tree's links lie all over memory, and waiting for them takes longer than driving them."""
    for array in (streets.top_speed, exposure):
        prefetch(array, link)
    prefetch(streets.length_m, link)
    prefetch(streets.turn_start, link)
    fetch_link(futures, link, time_s)
    turn = streets.turn_start[sooner]
    for array in (streets.delay_s, streets.spread_s):
        prefetch(array, turn)
    prefetch(streets.turn_to, turn)
    prefetch(streets.cycle_s, turn)


@kernel
def walk_tree(
    streets: Streets,
    junctions: Junctions,
    futures: AnyTrajectory,
    exposure: Floats,
    origins: Ends,
    depart_s: float,
    targets: Targets,
    tree: Tree,
    rows: Rows,
    found: Arrivals,
) -> None:
    """Drive every sample down the tree that has just been found."""
    kept, blocks = len(rows.sums) - 1, found.driving_s.shape[1] // WIDE
    for column in range(rows.sums.shape[1]):
        rows.sums[kept, column] = 0
    for block in range(blocks):
        store(rows.entry_s, (kept * blocks + block) * WIDE, repeat_wide(0))
    for row in range(kept + len(found.via)):
        if row + _ROWS_AHEAD < kept:
            _fetch(
                streets,
                futures,
                exposure,
                tree.order[row + _ROWS_AHEAD],
                tree.order[row + 2],
                depart_s,
            )
        end = row - kept  # the destinations follow the links
        name = tree.search.parent[tree.order[row]] if end < 0 else found.via[end]
        if name == UNREACHED:
            continue
        before, link, offset_m = _start(tree, rows, origins, name)
        turn = turn_between(streets, link, tree.order[row]) if end < 0 else -1
        end_m = streets.length_m[link] if end < 0 else targets.offset_m[found.target[end]]
        metres, sums = end_m - offset_m, rows.sums[row] if end < 0 else found.sums[end]
        add_link(streets, exposure, rows.sums[before], link, metres, sums)
        for block in range(blocks):
            ahead_s = load_wide(rows.entry_s, (before * blocks + block) * WIDE)
            ahead_s = drive_block(
                streets, junctions, futures, block, link, turn, metres, depart_s, ahead_s
            )
            if end < 0:
                store(rows.entry_s, (row * blocks + block) * WIDE, ahead_s)
            else:
                store(found.driving_s, end * blocks + block, ahead_s)
    for link in tree.order[:kept]:
        tree.row[link] = _NO_ROW
