"""From a loading's passages to the time that each turn takes, also where no car took it."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.loading.queue_kernels import STUCK_S, Engine
from stochroute.loading.state_kernels import NONE


class Tallies(NamedTuple):
    """Tables with a column for each knot in time. Cars count at the knot nearest to their entry."""

    entered: Floats  # (links, knots)
    cars: Floats  # (turns, knots); by the turn that they left by
    lost_s: Floats  # (turns, knots); their time beyond that on an empty road, summed
    last_exit_s: Floats  # (lanes, knots); of the cars that had entered by the knot


@kernel
def tally(run: Engine, tallies: Tallies) -> None:
    """Fill tables of zeros. A car that never left is taken to need as long again as it has had."""
    roads, log, knot_s = run.roads, run.log, run.queues.knot_s
    end_s, knots = len(run.queues.due) - 1, tallies.cars.shape[1]
    for passage in range(log.used[0]):
        lane, turn, entry_s = log.lane[passage], log.turn[passage], log.entry_s[passage]
        link, exit_s = roads.lane_link[lane], log.exit_s[passage]
        if exit_s == np.inf:
            exit_s = max(2 * end_s - entry_s, min(log.ready_s[passage], 2 * end_s))
        knot = int(entry_s / knot_s + 0.5)
        tallies.entered[link, knot] += 1
        if turn != NONE:
            tallies.cars[turn, knot] += 1
            tallies.lost_s[turn, knot] += exit_s - log.free_s[passage]
        following = min(int(entry_s / knot_s) + 1, knots - 1)
        tallies.last_exit_s[lane, following] = exit_s
    for lane in range(len(roads.lane_link)):
        for knot in range(1, knots):
            earlier_s = tallies.last_exit_s[lane, knot - 1]
            tallies.last_exit_s[lane, knot] = max(tallies.last_exit_s[lane, knot], earlier_s)


@inline
def _at_link_end(run: Engine, link: int, entry_s: float) -> float:
    """When a lone car would be there."""
    restrictions, running_s, lost_s = run.restrictions, run.roads.running_s[link], 0.0
    for one in range(restrictions.start[link], restrictions.start[link + 1]):
        at_s = entry_s + lost_s + restrictions.site[one] * running_s
        if restrictions.from_s[one] <= at_s < restrictions.until_s[one]:
            lost_s += running_s * (restrictions.slowing[one] - 1)
            if restrictions.open_share[one] == 0 and not restrictions.announced[one]:
                lost_s += restrictions.until_s[one] - at_s
    return entry_s + running_s + lost_s


@inline
def _at_green(run: Engine, turn: int, time_s: float) -> float:
    roads, signal = run.roads, run.roads.signal[turn]
    if signal != NONE:
        for second in range(int(time_s), min(int(time_s + STUCK_S), run.queues.phases.shape[1])):
            if roads.green[roads.green_start[turn] + run.queues.phases[signal, second]]:
                return max(time_s, second)
    return time_s


@inline
def _wait_for_gap_s(run: Engine, tallies: Tallies, turn: int, knot: int) -> float:
    """Adams' delay, at the flow with priority of the five knots around."""
    roads, cars = run.roads, 0.0
    for entry in range(roads.foe_start[turn], roads.foe_start[turn + 1]):
        for near in range(max(knot - 2, 0), min(knot + 3, tallies.cars.shape[1])):
            cars += tallies.cars[roads.foe[entry], near]
    if cars == 0:
        return 0.0
    flow_vps = cars / (5 * run.queues.knot_s)
    in_a_gap = flow_vps * roads.gap_s[turn]
    return min((np.exp(in_a_gap) - 1 - in_a_gap) / flow_vps, STUCK_S)


@inline
def _wait_for_room_s(run: Engine, tallies: Tallies, link: int, knot: int) -> float:
    """Until cars enter a full link again, and then for one place in their stream."""
    knot_s, later = run.queues.knot_s, knot
    if not run.queues.full[link, knot]:
        return 0.0
    while later + 1 < tallies.cars.shape[1] and run.queues.full[link, later + 1]:
        if tallies.entered[link, later] > 0:
            break
        later += 1
    return (later - knot) * knot_s + knot_s / (1 + tallies.entered[link, later])


@inline
def _probe_s(run: Engine, tallies: Tallies, turn: int, knot: int) -> float:
    """The time that one more car would lose, if it entered the turn's link at the knot."""
    roads, knot_s = run.roads, run.queues.knot_s
    link, entry_s = roads.turn_from[turn], knot * knot_s
    ahead_s = np.inf
    for pair in range(roads.pair_start[turn], roads.pair_start[turn + 1]):
        lane = roads.lane_start[link] + roads.from_lane[pair]
        ahead_s = min(ahead_s, tallies.last_exit_s[lane, knot])
    time_s = _at_link_end(run, link, entry_s)
    if ahead_s > 0:
        time_s = max(time_s, ahead_s + roads.headway_s[turn])
    time_s = _at_green(run, turn, time_s)
    there = min(int(time_s / knot_s + 0.5), tallies.cars.shape[1] - 1)
    time_s += _wait_for_gap_s(run, tallies, turn, there)
    time_s += _wait_for_room_s(run, tallies, roads.turn_to[turn], there)
    return time_s - entry_s - roads.running_s[link]


@inline
def _to_arrive_s(run: Engine, tallies: Tallies, link: int, knot: int) -> float:
    """As `_probe_s`, for a car that ends its trip at the link's end."""
    roads, entry_s = run.roads, knot * run.queues.knot_s
    ahead_s = np.inf
    for lane in range(roads.lane_start[link], roads.lane_start[link + 1]):
        ahead_s = min(ahead_s, tallies.last_exit_s[lane, knot])
    return max(_at_link_end(run, link, entry_s), ahead_s) - entry_s - roads.running_s[link]


@kernel
def time_rows(run: Engine, tallies: Tallies, rows: Ints, lost_s: Floats) -> None:
    """Write the time lost at each knot to `lost_s` (rows, knots). Rows number turns, then links.

    A turn's time is that of its cars, if it had any then. A link's is that of arriving at its end.
    """
    turns = len(run.roads.turn_to)
    for index in range(len(rows)):
        row = rows[index]
        for knot in range(lost_s.shape[1]):
            if row >= turns:
                lost_s[index, knot] = _to_arrive_s(run, tallies, row - turns, knot)
            elif tallies.cars[row, knot] > 0:
                lost_s[index, knot] = tallies.lost_s[row, knot] / tallies.cars[row, knot]
            else:
                lost_s[index, knot] = _probe_s(run, tallies, row, knot)
