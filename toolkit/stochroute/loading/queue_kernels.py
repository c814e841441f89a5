"""The engine: a mesoscopic queue model, which moves whole cars along their routes.

A car crosses a link in its running time, and joins the queue of a lane. It leaves when its turn has
capacity and the next link has room. tests/support/slow_loading.py has the same in plain Python.
"""

from typing import NamedTuple

import numpy as np

from stochroute.compiled import inline, kernel
from stochroute.loading.detour_kernels import (
    LOOK_S,
    choose_again,
    knows_of_event,
    look_at_queues,
    mark_lanes,
)
from stochroute.loading.state_kernels import (
    NONE,
    Cars,
    Fate,
    Passages,
    Paths,
    Queues,
    Restrictions,
    Roads,
    closed_at,
)
from stochroute.networks.heap_kernels import Workspace

STUCK_S = 300.0  # a car that has been first in line this long pushes on, which undoes gridlock
SHORT_M = 7.5  # a car and the gap before it
_DETOUR_KEPT_S = 30.0  # cars of one route that leave within this time share a search
_JUST_ENTERED, _WRONG_LANE = 2.0, 1e6  # in cars: what makes a lane less attractive


class Engine(NamedTuple):
    """All that one loading reads and writes."""

    roads: Roads
    cars: Cars
    paths: Paths
    restrictions: Restrictions
    log: Passages
    queues: Queues
    space: Workspace


@inline
def _wake(queues: Queues, lane: int, time_s: float) -> None:
    """Look at a lane's first car again in the second that holds `time_s`."""
    second = int(min(time_s, len(queues.due) - 1))
    queues.next_due[lane], queues.due[second] = queues.due[second], lane


@inline
def _filled(run: Engine, lane: int, before_s: float) -> float:
    """The cars in a lane, and those that left it after `before_s`."""
    log, queues = run.log, run.queues
    passage = queues.holding[lane]
    while passage != NONE and log.exit_s[passage] <= before_s:
        queues.filled[lane] -= run.cars.size[log.car[passage]]
        passage = log.behind[passage]
    queues.holding[lane] = passage
    return queues.filled[lane] if passage != NONE else 0.0


@inline
def _lane_with_room(run: Engine, link: int, wanted: int, time_s: float, forced: bool) -> int:
    """The emptiest of the `wanted` lanes that has room; else another; else `NONE`."""
    roads, restrictions = run.roads, run.restrictions
    storage = roads.storage[link]
    for one in range(restrictions.start[link], restrictions.start[link + 1]):
        if restrictions.from_s[one] <= time_s < restrictions.until_s[one]:
            beyond = 1 - restrictions.site[one]  # closed lanes are empty past the site
            storage *= 1 - beyond * (1 - restrictions.open_share[one])
    best, least, first = NONE, np.inf, roads.lane_start[link]
    before_s = time_s - roads.length_m[link] / roads.wave_mps
    merging_s = time_s - roads.merge_headway * roads.saturation_s[link]
    for lane in range(first, roads.lane_start[link + 1]):
        filled, wrong = _filled(run, lane, before_s), not wanted >> (lane - first) & 1
        if forced or filled < storage * (roads.overflow if wrong else 1):
            filled += _WRONG_LANE * wrong + _JUST_ENTERED * (run.queues.entered_s[lane] > merging_s)
            if filled < least:
                best, least = lane, filled
    if best == NONE:
        run.queues.full[link, int(time_s / run.queues.knot_s + 0.5)] = True
    return best


@inline
def _lane_to_enter(
    run: Engine, link: int, place: int, time_s: float, stuck: bool, sure: bool
) -> int:
    """For a car whose route goes on from `link` at `place`; `NONE` if it must wait.

    On a link too short to hold it, a car would block the junctions at both ends. So it waits before
    such links until the next longer one has room, and on them it is `sure` of that room.
    """
    roads, paths, longer, there = run.roads, run.paths, link, place
    while roads.length_m[longer] < SHORT_M and paths.turn[there] != NONE:
        longer, there = roads.turn_to[paths.turn[there]], there + 1
    looks_ahead = there > place and not (stuck or sure)
    if looks_ahead and _lane_with_room(run, longer, paths.lanes[there], time_s, False) == NONE:
        run.queues.full[link, int(time_s / run.queues.knot_s + 0.5)] = True
        return NONE
    forced = stuck or (sure and roads.length_m[link] >= SHORT_M)
    return _lane_with_room(run, link, paths.lanes[place], time_s, forced)


@inline
def _lost_at_events(run: Engine, link: int, start_s: float, running_s: float, size: float) -> float:
    """The time that a car loses to lower limits, and in the queue for the lanes that are open."""
    roads, restrictions, lost_s = run.roads, run.restrictions, 0.0
    for one in range(restrictions.start[link], restrictions.start[link + 1]):
        at_s = start_s + lost_s + restrictions.site[one] * running_s
        if at_s < restrictions.from_s[one]:
            continue
        past_s = max(at_s, restrictions.next_s[one])
        lanes = roads.lane_start[link + 1] - roads.lane_start[link]
        headway_s = size * roads.saturation_s[link] / lanes
        if past_s < restrictions.until_s[one]:
            lost_s += running_s * (restrictions.slowing[one] - 1)
            if restrictions.open_share[one] > 0:
                headway_s /= restrictions.open_share[one]
            elif not restrictions.announced[one]:  # works let out the cars that are there
                past_s = restrictions.until_s[one]
        elif past_s == at_s:
            continue  # the event is over, and its queue has left
        restrictions.next_s[one] = past_s + headway_s
        lost_s += past_s - at_s
    return lost_s


@inline
def _enter(
    run: Engine, car: int, lane: int, time_s: float, crossing_s: float, stood_s: float
) -> None:
    roads, cars, log, queues = run.roads, run.cars, run.log, run.queues
    link, passage = roads.lane_link[lane], log.used[0]
    running_s = roads.running_s[link] * cars.pace[car]
    start_s = time_s + crossing_s + min(stood_s, roads.restart_s)
    ready_s = start_s + running_s + _lost_at_events(run, link, start_s, running_s, cars.size[car])
    log.used[0] += 1
    log.car[passage], log.turn[passage] = car, run.paths.turn[cars.place[car]]
    log.lane[passage], log.behind[passage] = lane, NONE
    log.entry_s[passage], log.free_s[passage] = time_s, time_s + crossing_s + running_s
    log.ready_s[passage], log.exit_s[passage] = ready_s, np.inf
    if queues.tail[lane] != NONE:
        log.behind[queues.tail[lane]] = passage
    if queues.holding[lane] == NONE:
        queues.holding[lane] = passage
    if queues.head[lane] == NONE:
        queues.head[lane] = passage
        _wake(queues, lane, ready_s)
    queues.tail[lane], queues.entered_s[lane] = passage, time_s
    queues.filled[lane] += cars.size[car]


@inline
def _leave(log: Passages, queues: Queues, lane: int, time_s: float) -> None:
    passage = queues.head[lane]
    log.exit_s[passage], queues.left_s[lane] = time_s, time_s
    queues.head[lane] = log.behind[passage]
    if queues.head[lane] != NONE:
        _wake(queues, lane, max(time_s, log.ready_s[queues.head[lane]]))


@inline
def _nearest_lane(roads: Roads, lane: int, turn: int) -> int:
    """Of the lanes that lead to a turn. A car in another lane must squeeze into that one."""
    first, nearest = roads.lane_start[roads.lane_link[lane]], NONE
    for pair in range(roads.pair_start[turn], roads.pair_start[turn + 1]):
        other = first + roads.from_lane[pair]
        if nearest == NONE or abs(other - lane) < abs(nearest - lane):
            nearest = other
    return nearest


@inline
def _at_signal(roads: Roads, queues: Queues, turn: int, first_s: float, time_s: float) -> float:
    """`time_s` if a car may go then, and else a later time at which to ask again."""
    signal = roads.signal[turn]
    if signal == NONE:
        return time_s
    phase, changed_s = roads.phase_start[signal] + queues.phase[signal], queues.changed_s[signal]
    light = roads.green_start[turn] + queues.phase[signal]
    if not roads.green[light]:
        return max(int(time_s) + 1, changed_s + roads.shortest_s[phase])
    if roads.holds_green[light]:
        queues.called_s[signal] = max(queues.called_s[signal], time_s + roads.extension_s[phase])
    return max(time_s, changed_s + roads.start_up_s) if first_s < changed_s - 1 else time_s


@inline
def _in_gap(roads: Roads, queues: Queues, turn: int, first_s: float, time_s: float) -> float:
    """As `_at_signal`, for giving way. The gap is counted from the last car with priority."""
    now, patient = int(time_s), time_s - first_s < roads.patience * roads.gap_s[turn]
    for entry in range(roads.foe_start[turn], roads.foe_start[turn + 1]):
        foe = roads.foe[entry]
        time_s = max(time_s, queues.passed_s[foe] + roads.gap_s[turn])
        if patient and queues.held_s[foe] >= now - 1:
            time_s = max(time_s, now + 1)
    return time_s


@inline
def _turn_away(run: Engine, lane: int, time_s: float) -> None:
    """The first car finds its next link closed, since it came later than it expected to."""
    roads, cars, paths, restrictions, log, queues, space = run
    passage, link = queues.head[lane], roads.lane_link[lane]
    car = log.car[passage]
    place = choose_again(roads, paths, restrictions, queues, space, cars.place[car], link, time_s)
    if place == NONE:
        cars.fate[car], log.turn[passage] = Fate.NO_WAY, NONE
        _leave(log, queues, lane, time_s)
    else:
        cars.fate[car], cars.place[car], log.turn[passage] = Fate.DIVERTED, place, paths.turn[place]
        _wake(queues, lane, time_s + 1)


@inline
def _serve(run: Engine, lane: int, now: int) -> None:
    """Move a lane's first car on within this second, or note when to try again."""
    roads, cars, log, queues = run.roads, run.cars, run.log, run.queues
    passage = queues.head[lane]
    car, turn = log.car[passage], log.turn[passage]
    if turn == NONE:
        apart_s = roads.merge_headway * roads.saturation_s[roads.lane_link[lane]]
        cars.arrive_s[car] = max(log.ready_s[passage], queues.left_s[lane] + apart_s, now)
        _leave(log, queues, lane, cars.arrive_s[car])
        return
    headway_s = roads.headway_s[turn] * cars.size[car] * cars.pace[car] ** 2
    first_s = max(log.ready_s[passage], queues.left_s[lane] + headway_s)  # at the stop line
    link, through = roads.turn_to[turn], _nearest_lane(roads, lane, turn)
    time_s, stuck = max(first_s, queues.left_s[through] + headway_s, now), now - first_s > STUCK_S
    if time_s < now + 1:
        time_s = _at_signal(roads, queues, turn, first_s, time_s)
    if time_s < now + 1 and closed_at(run.restrictions, link, time_s):
        _turn_away(run, lane, time_s)
        return
    if time_s < now + 1 and not stuck:
        time_s = _in_gap(roads, queues, turn, first_s, time_s)
    target = NONE
    if time_s < now + 1:
        sure = roads.length_m[roads.lane_link[lane]] < SHORT_M
        target = _lane_to_enter(run, link, cars.place[car] + 1, time_s, stuck, sure)
        if target == NONE:
            queues.held_s[turn], time_s = now, now + 1
        else:
            apart_s = roads.merge_headway * roads.saturation_s[link]
            time_s = max(time_s, queues.entered_s[target] + apart_s)
    if time_s >= now + 1:
        _wake(queues, lane, time_s)
        return
    queues.passed_s[turn], queues.left_s[through] = time_s, time_s
    cars.place[car] += 1
    _leave(log, queues, lane, time_s)
    _enter(run, car, target, time_s, roads.crossing_s[turn], time_s - first_s)


@inline
def _settle_route(run: Engine, car: int, now: int) -> int:
    """Where a car's route starts in `paths.turn`, or `NONE` if events leave it no way."""
    roads, cars, paths, restrictions, _, queues, space = run
    route, link = cars.route[car], cars.origin[car]
    own = paths.start[route]
    if closed_at(restrictions, link, now):
        return NONE
    if not len(restrictions.site) or not knows_of_event(
        roads, paths, restrictions, own, now, cars.informed[car]
    ):
        return own
    if paths.detour_s[route] + _DETOUR_KEPT_S < now:
        at_end_s = now + roads.running_s[link]
        found = choose_again(roads, paths, restrictions, queues, space, own, link, at_end_s)
        paths.detour[route], paths.detour_s[route] = found, now
    return paths.detour[route]


@inline
def _pass_gate(cars: Cars, queues: Queues, gate: int, now: int) -> None:
    queues.head[gate] = cars.behind[queues.head[gate]]
    if queues.head[gate] != NONE:
        _wake(queues, gate, now)


@inline
def _admit(run: Engine, gate: int, now: int) -> None:
    """As `_serve`, for the first car that waits to start on a link.

    It chooses its route only now, since the wait may have been long.
    """
    roads, cars, queues = run.roads, run.cars, run.queues
    car, link = queues.head[gate], gate - len(roads.lane_link)
    if cars.place[car] == NONE:
        cars.place[car] = _settle_route(run, car, now)
    place = cars.place[car]
    if place == NONE:
        cars.fate[car] = Fate.NO_WAY
        _pass_gate(cars, queues, gate, now)
        return
    time_s = max(cars.depart_s[car], now)
    lane = _lane_to_enter(run, link, place, time_s, False, False)
    if lane != NONE:
        apart_s = roads.entry_headway * roads.saturation_s[link]
        time_s = max(time_s, queues.entered_s[lane] + apart_s)
    if lane == NONE or time_s >= now + 1:
        _wake(queues, gate, now + 1)
        return
    cars.fate[car] = Fate.KEPT if place == run.paths.start[cars.route[car]] else Fate.DIVERTED
    _pass_gate(cars, queues, gate, now)
    _enter(run, car, lane, time_s, 0.0, 0.0)


@inline
def _set_out(run: Engine, car: int, now: int) -> None:
    """Put a car in line at the gate of its first link."""
    cars, queues = run.cars, run.queues
    cars.place[car], cars.behind[car] = NONE, NONE
    gate = len(run.roads.lane_link) + cars.origin[car]
    if queues.head[gate] == NONE:
        queues.head[gate] = car
        _wake(queues, gate, now)
    else:
        cars.behind[queues.tail[gate]] = car
    queues.tail[gate] = car


@inline
def _switch_signals(roads: Roads, queues: Queues, now: int) -> None:
    for signal in range(len(queues.phase)):
        first, phases = roads.phase_start[signal], roads.phase_start[signal + 1]
        while True:
            phase, changed_s = first + queues.phase[signal], queues.changed_s[signal]
            held_s = max(roads.shortest_s[phase], queues.called_s[signal] - changed_s)
            end_s = changed_s + min(held_s, roads.longest_s[phase])
            if end_s > now:
                break
            queues.phase[signal] = (queues.phase[signal] + 1) % (phases - first)
            queues.changed_s[signal] = end_s
        queues.phases[signal, now] = queues.phase[signal]


@inline
def _has_room(run: Engine) -> bool:
    """Whether the arrays can take one more passage and one more detour."""
    spare = len(run.paths.turn) - run.paths.used[0]
    return run.log.used[0] < len(run.log.car) and spare > len(run.roads.length_m)


@kernel
def move_cars(run: Engine) -> bool:
    """Run the loading, second by second. Returns False if its arrays prove too small."""
    roads, cars, paths, restrictions, log, queues, _ = run
    for route in range(len(paths.start) - 1):
        mark_lanes(roads, paths, paths.start[route], paths.start[route + 1] - 1)
    car = 0
    for now in range(len(queues.due) - 1):
        _switch_signals(roads, queues, now)
        if len(restrictions.site) and now % LOOK_S == 0:
            look_at_queues(roads, log, queues, now)
        while car < len(cars.depart_s) and cars.depart_s[car] < now + 1 and _has_room(run):
            _set_out(run, car, now)
            car += 1
        while queues.due[now] != NONE and _has_room(run):
            lane = queues.due[now]
            queues.due[now] = queues.next_due[lane]
            if lane < len(roads.lane_link):
                _serve(run, lane, now)
            else:
                _admit(run, lane, now)
    return _has_room(run)
