"""Shortest paths over links and turns. A link's label is the time at which a car enters it.

Where turns have costs, the label includes those paid so far, and the clock runs without them.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.networks.heap_kernels import Workspace, pop, push, reset
from stochroute.planning.search.travel_kernels import (
    LEAST_SCATTER,
    Junctions,
    Streets,
    arrive,
    cover,
    least_live_delay,
    take_turn,
    turn_cost,
)
from stochroute.traffic.sampling.futures import Trajectory

_NEVER_S = 1e30


class Ends(NamedTuple):
    """The positions at which a trip may start, or may end."""

    link: Ints
    offset_m: Floats


@inline
def _expand(
    streets: Streets,
    junctions: Junctions,
    trajectory: Trajectory,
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
    trajectory: Trajectory,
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
def _static_time(streets: Streets, speeds: Floats, link: int, delay_s: float) -> float:
    length = streets.length_m[link]
    return max(length / speeds[link] + delay_s, length / streets.top_speed[link])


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
            longer_s = time_s + _static_time(streets, speeds, before, delay_s)
            if (
                longer_s < space.label[before]
                and barred[before] < np.inf
                and _may_precede(streets, before, link)
            ):
                push(space, before, longer_s, longer_s, link)
    reset(space)


@kernel
def links_between(
    streets: Streets,
    speeds: Floats,
    origins: Ends,
    destinations: Ends,
    stretch: float,
    margin_s: float,
    forward: Workspace,
    backward: Workspace,
) -> tuple[float, int]:
    """The links on any route within `stretch` × the quickest + `margin_s`, at fixed `speeds`.

    Dijkstra from both ends, each side going on only where the other leaves it a chance. Returns
    the quickest time, infinite if there is no route, and the number of links, which are left in
    `forward.parent`.
    """
    trip_s = np.inf
    for end in range(len(destinations.link)):
        link, end_m = destinations.link[end], destinations.offset_m[end]
        _offer(backward, link, end_m / speeds[link])
        for origin in range(len(origins.link)):
            if origins.link[origin] == link and origins.offset_m[origin] <= end_m:
                trip_s = min(trip_s, (end_m - origins.offset_m[origin]) / speeds[link])
    for origin in range(len(origins.link)):
        link = origins.link[origin]
        _step_forward(streets, speeds, forward, link, -origins.offset_m[origin] / speeds[link])
    while forward.sizes[0] or backward.sizes[0]:
        limit_s = min(trip_s * stretch + margin_s, _NEVER_S)
        if not backward.sizes[0] or 0 < forward.sizes[0] <= backward.sizes[0]:
            time_s, link = pop(forward)
            trip_s = min(trip_s, time_s + backward.label[link])
            if time_s == forward.label[link] and time_s + _least(backward, link) <= limit_s:
                _step_forward(streets, speeds, forward, link, time_s)
        else:
            time_s, link = pop(backward)
            trip_s = min(trip_s, time_s + forward.label[link])
            if time_s == backward.label[link] and time_s + _least(forward, link) <= limit_s:
                _step_backward(streets, speeds, backward, link, time_s)
    count, limit_s = 0, min(trip_s * stretch + margin_s, _NEVER_S)
    for link in forward.touched[: forward.sizes[1]]:
        if forward.label[link] + backward.label[link] <= limit_s:
            forward.parent[count] = link
            count += 1
    reset(forward)
    reset(backward)
    return trip_s, count


@inline
def _least(space: Workspace, link: int) -> float:
    """A lower bound on the label that `link` will end with."""
    return min(space.label[link], space.heap_key[0] if space.sizes[0] else np.inf)


@inline
def _offer(space: Workspace, link: int, time_s: float) -> None:
    if time_s < space.label[np.uint32(link)]:
        push(space, link, time_s, time_s, -1)


@inline
def _step_forward(
    streets: Streets, speeds: Floats, space: Workspace, link: int, time_s: float
) -> None:
    for turn in range(np.uint32(streets.turn_start[link]), np.uint32(streets.turn_start[link + 1])):
        following = np.uint32(streets.turn_to[turn])
        if streets.stage[following] <= streets.stage[link]:
            entry_s = time_s + _static_time(streets, speeds, link, streets.delay_s[turn])
            _offer(space, streets.turn_to[turn], max(entry_s, 0))


@inline
def _step_backward(
    streets: Streets, speeds: Floats, space: Workspace, link: int, time_s: float
) -> None:
    for turn in streets.incoming_turn[
        streets.incoming_start[link] : streets.incoming_start[link + 1]
    ]:
        before = streets.turn_from[turn]
        if _may_precede(streets, before, link):
            taken_s = _static_time(streets, speeds, before, streets.delay_s[turn])
            _offer(space, before, time_s + taken_s)
