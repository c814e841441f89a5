"""Shortest paths over links and turns. A link's label is the time at which a car enters it.

Where turns have costs, the label includes those paid so far, and the clock runs without them.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.networks.heap_kernels import Workspace, pop, push, reset
from stochroute.planning.search.hierarchy_kernels import (
    NEVER,
    PER_S,
    Distances,
    Metric,
    climb,
    distance_of,
    forget,
)
from stochroute.planning.search.travel_kernels import (
    LEAST_SCATTER,
    AnyTrajectory,
    Junctions,
    Streets,
    arrive,
    cover,
    least_live_delay,
    take_turn,
    turn_cost,
)

_NEVER_S = 1e30
_MOST_STRETCH_S = 300.0


class Ends(NamedTuple):
    """The positions at which a trip may start, or may end."""

    link: Ints
    offset_m: Floats


class FixedSpeeds(NamedTuple):
    """Fixed speeds that lie between two arrays, so that no third need be made."""

    earlier: Floats
    later: Floats
    weight: float  # of the later
    level: int = 0  # of congestion: they are no quicker than the usual day is at this level


class Guide(NamedTuple):
    """The potential of a search at fixed speeds."""

    bound: Metric
    to_go: Distances  # they are kept, since the next search often has the same destination
    is_stale: bool
    haste: float  # a factor on it; the route is then at most this many times the quickest


@inline
def _expand(
    streets: Streets,
    junctions: Junctions,
    trajectory: AnyTrajectory,
    potential: Floats,
    space: Workspace,
    link: int,
    time_s: float,
    metres: float,
    name: int,
) -> None:
    paid_s, sample = space.paid[link] if name >= 0 else 0.0, trajectory.first_sample
    end_s, share = cover(trajectory, link, time_s, metres), metres / streets.length_m[link]
    soonest_s = time_s + metres / streets.top_speed[link]
    for turn in range(streets.turn_start[link], streets.turn_start[link + 1]):
        following = streets.turn_to[turn]
        if streets.stage[following] > streets.stage[link]:
            continue
        if potential[following] < np.inf and soonest_s + paid_s < space.label[following]:
            entry_s = take_turn(streets, junctions, sample, turn, time_s, share, end_s, soonest_s)
            cost_s = paid_s + turn_cost(junctions, turn, end_s)
            label = entry_s + cost_s
            if label < space.label[following]:
                push(space, following, label, label + potential[following], name)
                space.paid[following] = cost_s


@kernel
def fastest_route(
    streets: Streets,
    junctions: Junctions,
    trajectory: AnyTrajectory,
    potential: Floats,
    origins: Ends,
    destinations: Ends,
    depart_s: float,
    space: Workspace,
) -> tuple[float, int]:
    """Time-dependent A*. `potential` bounds the time from each link's start; inf bars the link.

    Returns the arrival time plus any costs, infinite if there is no route, and the number of the
    route's links, which are left in `space.touched` in reverse.
    """
    arrival_s, last = np.inf, 0
    # An origin has no label: the route may have to come back to its link, further up.
    for origin in range(len(origins.link)):
        link, offset_m = origins.link[origin], origins.offset_m[origin]
        for end in range(len(destinations.link)):
            ahead_m = destinations.offset_m[end] - offset_m
            if destinations.link[end] == link and ahead_m >= 0:
                direct_s = arrive(streets, junctions, trajectory, link, depart_s, ahead_m)
                if direct_s < arrival_s:
                    arrival_s, last = direct_s, -1 - origin
        metres = streets.length_m[link] - offset_m
        _expand(
            streets, junctions, trajectory, potential, space, link, depart_s, metres, -1 - origin
        )
    while space.sizes[0] > 0 and space.heap_key[0] < arrival_s:
        key, link = pop(space)
        if key > space.label[link] + potential[link]:
            continue
        time_s = space.label[link] - space.paid[link]
        for end in range(len(destinations.link)):
            if destinations.link[end] == link:
                end_m = destinations.offset_m[end]
                reached_s = arrive(streets, junctions, trajectory, link, time_s, end_m)
                reached_s += space.paid[link]
                if reached_s < arrival_s:
                    arrival_s, last = reached_s, link
        metres = streets.length_m[link]
        _expand(streets, junctions, trajectory, potential, space, link, time_s, metres, link)
    reset(space)
    return arrival_s, _trace(space, origins, last) if arrival_s < np.inf else 0


@inline
def _trace(space: Workspace, origins: Ends, link: int) -> int:
    count = 0
    while link >= 0:
        space.touched[count] = link
        count, link = count + 1, space.parent[link]
    space.touched[count] = origins.link[-1 - link]
    return count + 1


@inline
def _least_delay(streets: Streets, junctions: Junctions, turn: int) -> float:
    delay = streets.delay_s[turn] + least_live_delay(junctions, turn)
    if junctions.single:
        delay -= streets.mean_wait_s[turn]
    if junctions.scatter:
        delay += LEAST_SCATTER * streets.spread_s[turn]
    return delay


@inline
def _may_precede(streets: Streets, before: int, link: int) -> bool:
    return streets.stage[link] <= streets.stage[before] <= streets.top_stage


@inline
def _static_time(streets: Streets, speed: float, link: int, delay_s: float) -> float:
    length = streets.length_m[link]
    return max(length / speed + delay_s, length / streets.top_speed[link])


@kernel
def times_to_go(
    streets: Streets,
    junctions: Junctions,
    speeds: Floats,
    destinations: Ends,
    barred: Floats,
    space: Workspace,
    to_go_s: Floats,
) -> None:
    """Backward Dijkstra at fixed `speeds`, with each turn as quick as `junctions` can make it.

    Writes the time from each link's start to `to_go_s`, passing no link where `barred` is infinite.
    """
    for end in range(len(destinations.link)):
        link = destinations.link[end]
        time_s = destinations.offset_m[end] / speeds[link]
        if time_s < space.label[link]:
            push(space, link, time_s, time_s, -1)
    while space.sizes[0] > 0:
        time_s, link = pop(space)
        if time_s > space.label[link]:
            continue
        to_go_s[link] = time_s
        for entry in range(streets.incoming_start[link], streets.incoming_start[link + 1]):
            turn = streets.incoming_turn[entry]
            before = streets.turn_from[turn]
            delay_s = _least_delay(streets, junctions, turn)
            longer_s = time_s + _static_time(streets, speeds[before], before, delay_s)
            if (
                longer_s < space.label[before]
                and barred[before] < np.inf
                and _may_precede(streets, before, link)
            ):
                push(space, before, longer_s, longer_s, link)
    reset(space)


@inline
def _speed(streets: Streets, speeds: FixedSpeeds, slowing: Floats, link: int) -> float:
    speed = speeds.earlier[link] + speeds.weight * (speeds.later[link] - speeds.earlier[link])
    return min(speed, streets.top_speed[link]) / slowing[link]


@inline
def _least_to_go(guide: Guide, link: int) -> float:
    bound, to_go, _, haste = guide
    if not len(bound.rank):
        return 0.0
    distance = distance_of(bound.up, to_go, bound.rank[link])
    return haste * distance / PER_S if distance < NEVER else np.inf


@inline
def _step_forward(
    streets: Streets,
    speed: float,
    guide: Guide,
    space: Workspace,
    link: int,
    time_s: float,
    name: int,
) -> None:
    for turn in range(np.uint32(streets.turn_start[link]), np.uint32(streets.turn_start[link + 1])):
        following = streets.turn_to[turn]
        entry_s = max(time_s + _static_time(streets, speed, link, streets.delay_s[turn]), 0)
        if entry_s < space.label[following] and streets.stage[following] <= streets.stage[link]:
            space.paid[following] = key = entry_s + _least_to_go(guide, following)
            if key < np.inf:
                push(space, following, entry_s, key, name)


@kernel
def quickest_way(
    streets: Streets,
    speeds: FixedSpeeds,
    slowing: Floats,
    guide: Guide,
    origins: Ends,
    destinations: Ends,
    slack: tuple[float, float],
    spaces: tuple[Workspace, Workspace],
) -> tuple[float, int, int]:
    """A* at fixed speeds over `slowing`, guided by a hierarchy whose times are no longer.

    Returns the time, infinite if there is no route, and the number of the route's links, which are
    left in the forward `touched` in reverse. `slack` is a share of that time and some seconds. If
    there is any, the links entered on routes that are at most so much longer are left in the
    backward `parent`, and their number is returned too.
    """
    (forward, backward), trip_s, last = spaces, np.inf, 0
    if len(guide.bound.rank) and guide.is_stale:
        forget(guide.to_go)
        for link in destinations.link:
            climb(guide.bound.down, guide.to_go, guide.bound.rank[link], 0)
        for link in destinations.link:
            _least_to_go(guide, link)
    for origin in range(len(origins.link)):
        link, offset_m = origins.link[origin], origins.offset_m[origin]
        speed = _speed(streets, speeds, slowing, link)
        for end in range(len(destinations.link)):
            direct_s = (destinations.offset_m[end] - offset_m) / speed
            if destinations.link[end] == link and 0 <= direct_s < trip_s:
                trip_s, last = direct_s, -1 - origin
        _step_forward(streets, speed, guide, forward, link, -offset_m / speed, -1 - origin)
    while forward.sizes[0] and forward.heap_key[0] <= _limit_s(trip_s, slack):
        key, link = pop(forward)
        if key == forward.paid[link]:
            time_s, speed = forward.label[link], _speed(streets, speeds, slowing, link)
            for end in range(len(destinations.link)):
                reached_s = time_s + destinations.offset_m[end] / speed
                if destinations.link[end] == link and reached_s < trip_s:
                    trip_s, last = reached_s, link
            _step_forward(streets, speed, guide, forward, link, time_s, link)
    near = 0
    if trip_s < np.inf and slack[0] + slack[1] > 0:
        limit_s = _limit_s(trip_s, slack)
        near = _links_in_time(streets, speeds, slowing, destinations, limit_s, forward, backward)
    reset(forward)
    return trip_s, _trace(forward, origins, last) if trip_s < np.inf else 0, near


@inline
def _limit_s(trip_s: float, slack: tuple[float, float]) -> float:
    return trip_s + min(min(trip_s, _NEVER_S) * slack[0], _MOST_STRETCH_S) + slack[1]


@inline
def _links_in_time(
    streets: Streets,
    speeds: FixedSpeeds,
    slowing: Floats,
    destinations: Ends,
    limit_s: float,
    forward: Workspace,
    backward: Workspace,
) -> int:
    """Backward Dijkstra, over the links whose two labels add up to no more than the limit."""
    for end in range(len(destinations.link)):
        link = destinations.link[end]
        time_s = destinations.offset_m[end] / _speed(streets, speeds, slowing, link)
        if time_s < backward.label[link] and forward.label[link] + time_s <= limit_s:
            push(backward, link, time_s, time_s, -1)
    while backward.sizes[0]:
        time_s, link = pop(backward)
        if time_s > backward.label[link]:
            continue
        for entry in range(streets.incoming_start[link], streets.incoming_start[link + 1]):
            turn = streets.incoming_turn[entry]
            before = streets.turn_from[turn]
            speed = _speed(streets, speeds, slowing, before)
            longer_s = time_s + _static_time(streets, speed, before, streets.delay_s[turn])
            in_time = forward.label[before] + longer_s <= limit_s
            if (
                in_time
                and longer_s < backward.label[before]
                and _may_precede(streets, before, link)
            ):
                push(backward, before, longer_s, longer_s, -1)
    count = backward.sizes[1]
    for index in range(count):
        backward.parent[index] = backward.touched[index]
    reset(backward)
    return count
