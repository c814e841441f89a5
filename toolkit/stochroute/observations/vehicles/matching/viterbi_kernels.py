"""The hidden Markov matcher of Newson and Krumm (2009), over links and turns.

Costs are negative log-likelihoods. A step's cost is linear in the length of its route, so one A*
search from all of a point's candidates at once finds the best predecessor of each of the next
point's. A step that no plausible route explains is a break.
tests/support/slow_matcher.py holds the same model in plain Python.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.networks.heap_kernels import Workspace, pop, push, reset
from stochroute.observations.vehicles.matching.index_kernels import Candidates, Grid, find_near

BREAK = -1
THINNED, OFF_THE_MAP = -1, -2
_BACKWARD = 6.0  # errors by which a position may fall back along its link
_STRAY_S = 30.0
_PORTAL_M = 30.0
# Some receivers reckon their way through a tunnel. No street above one is driven this fast.
_FAST_MPS = 18.0


class Graph(NamedTuple):
    """The network, with costs in metres of an ordinary road."""

    length_m: Floats
    weight: Floats  # per link, 1 or more: drivers prefer large roads
    start_xy: Floats  # (links, 2)
    turn_start: Ints
    turn_to: Ints
    turn_m: Floats
    tunnel_m: Floats  # (links, 2); the offsets between which no satellite is in sight


class Settings(NamedTuple):
    """The model's parameters."""

    error_m: float  # the scale of a position's error, which follows Student's t
    freedom: float  # its degrees of freedom
    radius_m: float  # no link further from a point is its candidate
    spacing_m: float  # nearer points are thinned, since their errors are nearly the same
    detour_m: float  # a route this much longer is e times less likely,
    detour_mps: float  # plus this for each second of the step
    break_cost: float
    beam: float  # candidates this much worse than the best are given up
    top_speed_mps: float
    in_tunnel: float  # the cost of a fix there
    heaviest: float  # the largest weight of a link


class Lattice(NamedTuple):
    """Working space for one trace, with a row for each point that is not thinned."""

    point: Ints
    near: Candidates
    cost: Floats  # (rows, candidates); of the best path that ends there
    back: Ints  # (rows, candidates); that path's candidate in the row before, or ~it after a break
    chosen: Ints
    emission: Floats  # (candidates,); of the latest row
    source: Ints  # (links,); the candidate from which a search reached the link
    driven_m: Floats  # (links,); and how far it drove
    search: Workspace


class MatchedLinks(NamedTuple):
    """The result. A point's `entry` indexes `link`, or is `THINNED` or `OFF_THE_MAP`."""

    link: Ints  # the links of all pieces, with `BREAK` before each piece
    entry: Ints
    offset_m: Floats


@inline
def _apart_m(xy: Floats, point: int, other: int) -> float:
    return np.sqrt((xy[point, 0] - xy[other, 0]) ** 2 + (xy[point, 1] - xy[other, 1]) ** 2)


@inline
def _emission(settings: Settings, distance_m: float) -> float:
    square = (distance_m / settings.error_m) ** 2
    return (settings.freedom + 1) / 2 * np.log1p(square / settings.freedom)


@inline
def _on_one_link(
    graph: Graph, settings: Settings, link: int, ahead_m: float, scale_m: float
) -> float:
    """The cost of moving along a link. A standing car's positions scatter backwards too."""
    cost = abs(ahead_m) * graph.weight[link] / scale_m
    if ahead_m >= 0:
        return cost
    backward = ahead_m / settings.error_m
    return cost + backward**2 / 2 if backward > -_BACKWARD else np.inf


@inline
def _leave(
    graph: Graph,
    lattice: Lattice,
    link: int,
    label: float,
    metres: float,
    goal: tuple[float, float, float],
    parent: int,
) -> None:
    """Offer the links after `link`, of which `metres` are left. `goal` is a circle."""
    space, label = lattice.search, label + metres * graph.weight[link]
    for turn in range(np.uint32(graph.turn_start[link]), np.uint32(graph.turn_start[link + 1])):
        following, longer = np.uint32(graph.turn_to[turn]), label + graph.turn_m[turn]
        if longer < space.label[following]:
            east, north = (
                graph.start_xy[following, 0] - goal[0],
                graph.start_xy[following, 1] - goal[1],
            )
            to_go_m = max(np.sqrt(east**2 + north**2) - goal[2], 0.0)
            push(space, following, longer, longer + to_go_m, parent)  # type: ignore[arg-type]
            lattice.source[following] = -1 - parent if parent < 0 else lattice.source[parent]
            lattice.driven_m[following] = metres + (0 if parent < 0 else lattice.driven_m[parent])


@inline
def _step(
    graph: Graph, settings: Settings, lattice: Lattice, xy: Floats, time_s: Floats, row: int
) -> None:
    """The best predecessor of each candidate of `row`, with its cost before the emission."""
    near, cost, back, space = lattice.near, lattice.cost, lattice.back, lattice.search
    point, before = lattice.point[row], lattice.point[row - 1]
    count, best = near.size[row], np.argmin(cost[row - 1, : near.size[row - 1]])
    took_s, straight_m = time_s[point] - time_s[before], _apart_m(xy, point, before)
    # A car that stood for long has had no time for a long detour.
    scale_m = settings.detour_m + settings.detour_mps * min(took_s, 10 + straight_m)
    farthest_m = settings.top_speed_mps * took_s + 2 * settings.radius_m
    broken = settings.break_cost + straight_m * settings.heaviest / scale_m
    for j in range(count):
        cost[row, j], back[row, j] = broken, ~best
    goal = xy[point, 0], xy[point, 1], near.distance_m[row, count - 1]
    for i in range(near.size[row - 1]):
        so_far = cost[row - 1, i] - cost[row - 1, best]
        if so_far > settings.beam:
            continue
        link, offset_m = near.link[row - 1, i], near.offset_m[row - 1, i]
        for j in range(count):
            if near.link[row, j] == link:
                ahead_m = near.offset_m[row, j] - offset_m
                total = so_far + _on_one_link(graph, settings, link, ahead_m, scale_m)
                if total < cost[row, j] and ahead_m <= farthest_m:
                    cost[row, j], back[row, j] = total, i
        left_m = graph.length_m[link] - offset_m
        _leave(graph, lattice, link, so_far * scale_m, left_m, goal, -1 - i)

    limit_m = _limit(settings, lattice, row) * scale_m
    while space.sizes[0] > 0 and space.heap_key[0] < limit_m:
        _, link = pop(space)
        label, driven_m = space.label[link], lattice.driven_m[link]
        for j in range(count):
            if near.link[row, j] == link and driven_m + near.offset_m[row, j] <= farthest_m:
                total = (label + near.offset_m[row, j] * graph.weight[link]) / scale_m
                if total < cost[row, j]:
                    cost[row, j], back[row, j] = total, lattice.source[link]
                    limit_m = _limit(settings, lattice, row) * scale_m
        if driven_m + graph.length_m[link] <= farthest_m:
            _leave(graph, lattice, link, label, graph.length_m[link], goal, link)
    reset(space)


@inline
def _limit(settings: Settings, lattice: Lattice, row: int) -> float:
    """The cost past which no route can improve a candidate that stays in the beam."""
    least = np.inf
    for j in range(lattice.near.size[row]):
        least = min(least, lattice.cost[row, j] + lattice.emission[j])
    limit = 0.0
    for j in range(lattice.near.size[row]):
        limit = max(limit, min(lattice.cost[row, j], least + settings.beam - lattice.emission[j]))
    return limit


@inline
def _forward(
    grid: Grid,
    graph: Graph,
    settings: Settings,
    lattice: Lattice,
    xy: Floats,
    time_s: Floats,
    entry: Ints,
) -> int:
    """Fill the lattice, and return its number of rows."""
    near, rows, last, missed = lattice.near, 0, -1, 0
    for point in range(len(time_s)):
        inner = 0 < point < len(time_s) - 1
        if inner and _apart_m(xy, point, last) < settings.spacing_m:
            continue
        took_s = time_s[point] - time_s[max(last, 0)]
        is_fast = _apart_m(xy, point, max(last, 0)) > _FAST_MPS * took_s
        last = point
        find_near(grid, xy[point, 0], xy[point, 1], settings.radius_m, near, rows)
        if not near.size[rows]:
            entry[point], missed = OFF_THE_MAP, missed + 1
            continue
        lattice.point[rows] = point
        for j in range(near.size[rows]):
            lattice.emission[j] = _emission(settings, near.distance_m[rows, j])
            link, offset_m = near.link[rows, j], near.offset_m[rows, j]
            deep_m = min(offset_m - graph.tunnel_m[link, 0], graph.tunnel_m[link, 1] - offset_m)
            if deep_m > _PORTAL_M and not is_fast:
                lattice.emission[j] += settings.in_tunnel
        # One stray point soon after the last is an error. Any more means that the car left the map.
        stray = missed == 1 and time_s[point] - time_s[lattice.point[max(rows - 1, 0)]] <= _STRAY_S
        if rows and (stray or not missed):
            _step(graph, settings, lattice, xy, time_s, rows)
        else:
            best = np.argmin(lattice.cost[rows - 1, : near.size[rows - 1]]) if rows else 0
            for j in range(near.size[rows]):
                lattice.cost[rows, j], lattice.back[rows, j] = 0, ~best
        for j in range(near.size[rows]):
            lattice.cost[rows, j] += lattice.emission[j]
        rows, missed = rows + 1, 0
    return rows


@inline
def _connect(graph: Graph, lattice: Lattice, row: int, routes: MatchedLinks, size: int) -> int:
    """Append the links from the chosen candidate of the row before to that of `row`.

    Returns the new size of `routes.link`, which may be past its end.
    """
    near, space = lattice.near, lattice.search
    link, target = near.link[row - 1, lattice.chosen[row - 1]], near.link[row, lattice.chosen[row]]
    goal = graph.start_xy[target, 0], graph.start_xy[target, 1], 0.0
    _leave(graph, lattice, link, 0.0, 0.0, goal, -1)
    while space.sizes[0] > 0 and space.heap_key[0] < space.label[target]:
        _, link = pop(space)
        _leave(graph, lattice, link, space.label[link], graph.length_m[link], goal, link)
    link = target
    while link >= 0:
        size, link = size + 1, space.parent[link]
    place, link = size, target
    while link >= 0 and size < len(routes.link):
        place -= 1
        routes.link[place], link = link, space.parent[link]
    reset(space)
    return size


@kernel
def match_traces(
    grid: Grid,
    graph: Graph,
    settings: Settings,
    lattice: Lattice,
    start: Ints,
    xy: Floats,
    time_s: Floats,
    routes: MatchedLinks,
) -> int:
    """Match traces, of which number `i` owns the points from `start[i]` to `start[i + 1]`.

    Thinned points keep the entry that they have. Returns the size of `routes.link`, or -1 if
    that array is too small.
    """
    near, chosen, size = lattice.near, lattice.chosen, 0
    for trace in range(len(start) - 1):
        first, end = start[trace], start[trace + 1]
        points = xy[first:end], time_s[first:end], routes.entry[first:end]
        rows = _forward(grid, graph, settings, lattice, *points)
        for row in range(rows - 1, -1, -1):
            if row == rows - 1:
                chosen[row] = np.argmin(lattice.cost[row, : near.size[row]])
            else:
                back = lattice.back[row + 1, chosen[row + 1]]
                chosen[row] = max(back, ~back)
        for row in range(rows):
            if size + 3 > len(routes.link):
                return -1
            link, offset_m = near.link[row, chosen[row]], near.offset_m[row, chosen[row]]
            if lattice.back[row, chosen[row]] < 0:
                routes.link[size], routes.link[size + 1] = BREAK, link
                size += 2
            elif (
                link != near.link[row - 1, chosen[row - 1]]
                or offset_m - near.offset_m[row - 1, chosen[row - 1]]
                <= -_BACKWARD * settings.error_m
            ):
                size = _connect(graph, lattice, row, routes, size)
            routes.entry[first + lattice.point[row]] = size - 1
            routes.offset_m[first + lattice.point[row]] = offset_m
    return size if size < len(routes.link) else -1
