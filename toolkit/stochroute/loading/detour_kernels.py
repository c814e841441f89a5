"""Route choice inside a loading: who looks for another way, and the way that they find."""

import numpy as np

from stochroute.arrays import Floats
from stochroute.compiled import inline, kernel
from stochroute.loading.state_kernels import (
    NONE,
    Passages,
    Paths,
    Queues,
    Restrictions,
    Roads,
    closed_at,
)
from stochroute.networks.heap_kernels import Workspace, pop, push, reset

LOOK_S = 15  # between two looks at the queues
_MEMORY_S = 120.0  # over which drivers' navigation averages speeds
_LEAST_MOVING = 0.01


@inline
def mark_lanes(roads: Roads, paths: Paths, first: int, last: int) -> None:
    """Write `paths.lanes` for one route. On short links, a car also looks at the turns beyond."""
    wanted, ahead_m = -1, 0.0
    paths.lanes[last] = wanted
    for place in range(last - 1, first - 1, -1):
        turn = paths.turn[place]
        ahead_m += roads.length_m[roads.turn_to[turn]]
        allowed, leading = 0, 0
        for pair in range(roads.pair_start[turn], roads.pair_start[turn + 1]):
            allowed |= 1 << roads.from_lane[pair]
            leading |= (wanted >> roads.to_lane[pair] & 1) << roads.from_lane[pair]
        if leading and leading != allowed and ahead_m < roads.sorting_m:
            wanted = leading
        else:
            wanted, ahead_m = allowed, 0.0
        paths.lanes[place] = wanted


@inline
def look_at_queues(roads: Roads, log: Passages, queues: Queues, now: int) -> None:
    """Update `queues.moving`, which is each link's mean speed as a share of its free speed."""
    for link in range(len(roads.length_m)):
        cars, moving = 0, 0
        for lane in range(roads.lane_start[link], roads.lane_start[link + 1]):
            passage = queues.head[lane]
            while passage != NONE:
                moving += log.free_s[passage] + roads.restart_s > now
                cars, passage = cars + 1, log.behind[passage]
        share = max(moving / cars, _LEAST_MOVING) if cars else 1.0
        queues.moving[link] += (share - queues.moving[link]) * LOOK_S / _MEMORY_S


@inline
def knows_of_event(
    roads: Roads, paths: Paths, restrictions: Restrictions, place: int, now: float, informed: bool
) -> bool:
    """Whether a route from `place` on meets works, or an incident that its driver has heard of."""
    time_s = now
    while paths.turn[place] != NONE:
        turn = paths.turn[place]
        time_s += roads.running_s[roads.turn_from[turn]] + roads.crossing_s[turn]
        link, place = roads.turn_to[turn], place + 1
        for one in range(restrictions.start[link], restrictions.start[link + 1]):
            known = restrictions.announced[one]
            in_force = restrictions.from_s[one] <= (time_s if known else now)
            if (known or informed) and in_force and time_s < restrictions.until_s[one]:
                return True
    return False


@inline
def _to_go_s(xy: Floats, link: int, goal: int) -> float:
    return np.sqrt((xy[link, 0] - xy[goal, 0]) ** 2 + (xy[link, 1] - xy[goal, 1]) ** 2)


@inline
def _expected_s(
    roads: Roads, restrictions: Restrictions, queues: Queues, link: int, time_s: float
) -> float:
    slowing = 1 / queues.moving[link]
    for one in range(restrictions.start[link], restrictions.start[link + 1]):
        if restrictions.from_s[one] <= time_s < restrictions.until_s[one]:
            slowing = max(slowing, restrictions.slowing[one])
    return np.inf if closed_at(restrictions, link, time_s) else slowing * roads.running_s[link]


@kernel
def choose_again(
    roads: Roads,
    paths: Paths,
    restrictions: Restrictions,
    queues: Queues,
    space: Workspace,
    place: int,
    link: int,
    now: float,
) -> int:
    """A* at the recent speeds, from the end of `link` to the end of the route at `place`.

    Returns where the route starts in `paths.turn`: `place` if it is the same, and `NONE` if there
    is none. There must be room for one more route that passes every link.
    """
    goal, end = link, place
    while paths.turn[end] != NONE:
        goal, end = roads.turn_to[paths.turn[end]], end + 1
    push(space, link, 0.0, _to_go_s(roads.xy, link, goal), NONE)
    while space.sizes[0] > 0:
        key, here = pop(space)
        time_s = space.label[here]
        if here == goal:
            break
        if key > time_s + _to_go_s(roads.xy, here, goal):
            continue
        for turn in range(roads.turn_start[here], roads.turn_start[here + 1]):
            following = roads.turn_to[turn]
            later_s = time_s + roads.crossing_s[turn]
            later_s += _expected_s(roads, restrictions, queues, following, now + time_s)
            if later_s < space.label[following]:
                push(space, following, later_s, later_s + _to_go_s(roads.xy, following, goal), turn)
    found = space.label[goal] < np.inf
    reset(space)
    return _keep(roads, paths, space, place, end, link, goal) if found else NONE


@inline
def _keep(
    roads: Roads, paths: Paths, space: Workspace, place: int, end: int, link: int, goal: int
) -> int:
    count, here, same = 0, goal, True
    while here != link:
        count += 1
        same = same and end - count >= place and paths.turn[end - count] == space.parent[here]
        here = roads.turn_from[space.parent[here]]
    if same and count == end - place:
        return place
    first = paths.used[0]
    paths.used[0] += count + 1
    paths.turn[first + count], here = NONE, goal
    for entry in range(first + count - 1, first - 1, -1):
        paths.turn[entry] = space.parent[here]
        here = roads.turn_from[space.parent[here]]
    mark_lanes(roads, paths, first, first + count)
    return first
