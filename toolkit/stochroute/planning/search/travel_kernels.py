"""How long links and turns take. Every step is first in, first out: later never arrives earlier."""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import by_type, inline, kernel
from stochroute.traffic.sampling.drawn_kernels import Drawn, link_seconds
from stochroute.traffic.sampling.futures import Blend, Trajectory
from stochroute.traffic.sampling.noise_kernels import TABLE_SIZE, Stream, subkey, uniform
from stochroute.traffic.sampling.simd_kernels import (
    WIDE,
    lane,
    repeat_wide,
)
from stochroute.traffic.state import EXTRA_KNOTS_S

# A turn's scatter is a squared uniform number, standardised: most cars wait little, a few long.
_SCATTER_SD = (4 / 45) ** 0.5
LEAST_SCATTER = -1 / 3 / _SCATTER_SD
_MOST_SCATTER = 2 / 3 / _SCATTER_SD
_LONG_DELAY_S = 5.0
_STRETCH_SD = 0.5

AnyTrajectory: TypeAlias = Trajectory | Drawn


def _scatter_tables() -> Floats:
    """One of independent values and one of antithetic pairs. A hash picks 64 neighbours."""
    order = np.argsort(np.random.PCG64(61144).random_raw(TABLE_SIZE))
    numbers = np.resize((order + 0.5) / TABLE_SIZE, TABLE_SIZE + WIDE)
    numbers = np.r_[numbers, np.column_stack([numbers[::2], 1 - numbers[::2]]).ravel()]
    return (numbers**2 / _SCATTER_SD + LEAST_SCATTER).astype(np.float32)


SCATTER = _scatter_tables()


class Scatter(IntEnum):
    """Whether a turn's delay differs from car to car."""

    NONE = 0  # for searching: nobody can foresee it
    INDEPENDENT = 1
    PAIRED = 2  # samples 2n and 2n + 1 are antithetic, which sharpens a comparison of means


class Streets(NamedTuple):
    """The network and its turns, as `Network` and `Turns` describe them."""

    length_m: Floats
    top_speed: Floats
    turn_start: Ints
    turn_from: Ints
    turn_to: Ints
    incoming_start: Ints
    incoming_turn: Ints
    delay_s: Floats
    spread_s: Floats
    cycle_s: Floats
    signal_lead_s: Floats
    mean_wait_s: Floats
    green_start: Ints
    green_s: Floats
    stage: Ints  # of each link, as `Stages` gives them for one trip
    top_stage: int


class Junctions(NamedTuple):
    """What a turn's time includes beyond its mean delay."""

    extra_s: Floats  # `TrafficState.turn_extra_s`, as of `observed_s`; no rows if nothing was seen
    observed_s: float
    single: bool  # one future: wait for its greens and its events, rather than for the mean
    scatter: int
    seed: int
    tabled: bool  # the scatter comes from `SCATTER`, as drawn futures need it for 64 cars at once
    cost_s: Floats  # `TrafficState.turn_cost_s`, likewise; no rows where only time counts
    # As in `EventDelays`; no rows without any.
    event_row: Ints
    event_s: Floats
    least_event_s: Floats
    event_start_s: float
    event_knot_s: float


@inline
def _speed(trajectory: Trajectory, slot: int, link: int) -> float:
    local = trajectory.local[link]
    if local < 0:
        return trajectory.elsewhere[link]
    cell = slot * trajectory.slot_stride + local * trajectory.lanes
    total, slowest = 0.0, 1e9
    for sample in range(trajectory.first_sample, trajectory.first_sample + trajectory.samples):
        speed = trajectory.speeds[(sample >> 4) * trajectory.block_stride + cell + (sample & 15)]
        if trajectory.samples == 1:
            return speed
        total += 1 / speed if trajectory.blend == Blend.MEAN_TIME else speed
        slowest = min(slowest, speed)
    if trajectory.blend == Blend.MEAN_TIME:
        # Without the slowest: one sample's rare standstill would outweigh all of the others.
        return (trajectory.samples - 1) / (total - 1 / slowest)
    return slowest if trajectory.blend == Blend.SLOWEST else total / trajectory.samples


@inline
def _cover_stored(trajectory: Trajectory, link: int, time_s: float, metres: float) -> float:
    """Integrated exactly through the slots."""
    last = trajectory.slots - 1
    place = (time_s - trajectory.start_s) / trajectory.slot_s
    slot = int(min(place, last)) if place > 0 else 0  # also for a time that is not a number
    while True:
        speed = _speed(trajectory, slot, link)
        slot_end_s = trajectory.start_s + (slot + 1) * trajectory.slot_s
        reach = speed * (slot_end_s - time_s)
        if slot == last or metres <= reach:
            return time_s + metres / speed
        metres, time_s, slot = metres - reach, slot_end_s, slot + 1


@inline
def _cover_drawn(futures: Drawn, link: int, time_s: float, metres: float) -> float:
    """At the speed that the link has when the car starts."""
    at_s, first = time_s if np.isnan(futures.frozen_s) else futures.frozen_s, futures.first_sample
    seconds = link_seconds(futures, link, first // WIDE, at_s, repeat_wide(0))
    total = slowest = lane(seconds, first % WIDE) + 0.0
    rate = 1 / total
    for sample in range(first + 1, first + futures.samples):
        if sample % WIDE == 0:
            seconds = link_seconds(futures, link, sample // WIDE, at_s, repeat_wide(0))
        own = lane(seconds, sample % WIDE)
        total, slowest, rate = total + own, max(slowest, own), rate + 1 / own
    if futures.samples > 1:
        mean_s = (total - slowest) / (futures.samples - 1)  # as in `_speed`
        total = mean_s if futures.blend == Blend.MEAN_TIME else futures.samples / rate
    link_s = slowest if futures.blend == Blend.SLOWEST else total
    return time_s + link_s * metres / futures.length_m[link]


# When a car that starts at `time_s` has covered `metres` of a link.
cover = by_type({Trajectory: _cover_stored, Drawn: _cover_drawn})


@inline
def _next_green(streets: Streets, turn: int, time_s: float) -> float:
    phase = time_s % streets.cycle_s[turn]
    for window in range(streets.green_start[turn], streets.green_start[turn + 1]):
        if phase < streets.green_s[window, 1]:
            return time_s + max(streets.green_s[window, 0] - phase, 0)
    return time_s + streets.cycle_s[turn] - phase + streets.green_s[streets.green_start[turn], 0]


@inline
def scatter_place(junctions: Junctions, block: int, turn: int) -> np.int64:
    """Where in `SCATTER` the 64 values of a block start."""
    key = subkey(subkey(subkey(junctions.seed, Stream.TURN), block), turn)
    place = np.int64(key & np.uint64(TABLE_SIZE - 1))
    return TABLE_SIZE + WIDE + (place & -2) if junctions.scatter == Scatter.PAIRED else place


@inline
def _scatter(junctions: Junctions, sample: int, turn: int) -> float:
    if junctions.tabled:
        return SCATTER[scatter_place(junctions, sample // WIDE, turn) + sample % WIDE]
    # A seed must give a stored model of a small network the times that it has always given.
    paired = junctions.scatter == Scatter.PAIRED
    key = subkey(subkey(junctions.seed, Stream.TURN), sample // 2 if paired else sample)
    number = uniform(subkey(key, turn))
    if paired and sample % 2:
        number = 1 - number
    return number * number / _SCATTER_SD + LEAST_SCATTER


@inline
def _live_delay(junctions: Junctions, sample: int, turn: int, time_s: float) -> float:
    # Each sample stretches all long live delays in size and in time alike, which keeps their
    # slopes, and so the order of cars.
    stretch = 1.0
    if junctions.scatter != Scatter.NONE and junctions.extra_s[turn, 0] > _LONG_DELAY_S:
        stretch = 1 + _STRETCH_SD * _scatter(junctions, sample, -1)
    return stretch * _at_knots(junctions.extra_s, turn, (time_s - junctions.observed_s) / stretch)


@inline
def _at_knots(table: Floats, turn: int, ahead_s: float) -> float:
    value = table[turn, 0] + 0.0
    for knot in range(1, len(EXTRA_KNOTS_S)):
        earlier_s, later_s = EXTRA_KNOTS_S[knot - 1], EXTRA_KNOTS_S[knot]
        if ahead_s <= earlier_s:
            break
        passed = min((ahead_s - earlier_s) / (later_s - earlier_s), 1)
        value += (table[turn, knot] - value) * passed
    return value


@inline
def event_delay(junctions: Junctions, sample: int, entry: int, time_s: float) -> float:
    """For an entry of `event_row`, and a car that came onto the link at `time_s`."""
    row, table = junctions.event_row[entry], junctions.event_s
    if row < 0:
        return 0.0
    last, futures = table.shape[1] - 1, table.shape[2] - 1
    future = sample % futures if junctions.single else futures
    place = min(max((time_s - junctions.event_start_s) / junctions.event_knot_s, 0), last)
    knot = min(int(place), last - 1)
    earlier_s = table[row, knot, future]
    return earlier_s + (place - knot) * (table[row, knot + 1, future] - earlier_s)


@inline
def turn_cost(junctions: Junctions, turn: int, time_s: float) -> float:
    """What a turn costs beyond its time, for a car that gets to it at `time_s`."""
    if not len(junctions.cost_s):
        return 0.0
    return _at_knots(junctions.cost_s, turn, time_s - junctions.observed_s)


@inline
def least_live_delay(junctions: Junctions, turn: int) -> float:
    """The least that measurements and events add to a turn, at any time and in any sample."""
    least_s = 0.0
    for knot in range(len(EXTRA_KNOTS_S) if len(junctions.extra_s) else 0):
        least_s = min(least_s, junctions.extra_s[turn, knot])
    if junctions.scatter:
        least_s *= 1 + _STRETCH_SD * _MOST_SCATTER
    if len(junctions.event_row) and junctions.event_row[turn] >= 0:
        least_s += junctions.least_event_s[junctions.event_row[turn]]
    return least_s


@inline
def take_turn(
    streets: Streets,
    junctions: Junctions,
    sample: int,
    turn: int,
    time_s: float,
    share: float,
    end_s: float,
    soonest_s: float,
) -> float:
    """When a car enters the next link. At `time_s` it has `share` of this one left to drive.

    The link's mean speed brings it to the end at `end_s`. A turn can be quicker than that mean, but
    never beats `soonest_s`, the end at top speed.
    """
    if len(junctions.extra_s):
        end_s += _live_delay(junctions, sample, turn, end_s)
    if len(junctions.event_row):
        end_s += share * event_delay(junctions, sample, turn, time_s)
    if junctions.single and streets.cycle_s[turn] > 0:
        lead = streets.signal_lead_s[turn]
        green_s = _next_green(streets, turn, max(end_s - lead, soonest_s))
        end_s = green_s + lead - streets.mean_wait_s[turn]
    end_s += streets.delay_s[turn]
    if junctions.scatter != Scatter.NONE and streets.spread_s[turn] > 0:
        end_s += streets.spread_s[turn] * _scatter(junctions, sample, turn)
    return max(end_s, soonest_s)


@inline
def arrive(
    streets: Streets,
    junctions: Junctions,
    trajectory: AnyTrajectory,
    link: int,
    time_s: float,
    metres: float,
) -> float:
    """When a car has covered the last `metres` of its trip, which it starts on at `time_s`."""
    end_s = cover(trajectory, link, time_s, metres)
    if len(junctions.event_row):
        entry, share = len(streets.turn_to) + link, metres / streets.length_m[link]
        end_s += share * event_delay(junctions, trajectory.first_sample, entry, time_s)
    return max(end_s, time_s + metres / streets.top_speed[link])


@inline
def turn_between(streets: Streets, link: int, following: int) -> int:
    """It must exist."""
    turn = streets.turn_start[link]
    while streets.turn_to[turn] != following:
        turn += 1
    return turn


@inline
def _enter_next(
    streets: Streets,
    junctions: Junctions,
    trajectory: AnyTrajectory,
    link: int,
    following: int,
    time_s: float,
    offset_m: float,
) -> tuple[float, float]:
    """The time, and the turn's cost."""
    turn = turn_between(streets, link, following)
    metres, sample = streets.length_m[link] - offset_m, trajectory.first_sample
    end_s, share = cover(trajectory, link, time_s, metres), metres / streets.length_m[link]
    soonest_s = time_s + metres / streets.top_speed[link]
    entry_s = take_turn(streets, junctions, sample, turn, time_s, share, end_s, soonest_s)
    return entry_s, turn_cost(junctions, turn, end_s)


@kernel
def follow_route(
    streets: Streets,
    junctions: Junctions,
    trajectory: AnyTrajectory,
    route: Ints,
    start_offset_m: float,
    end_offset_m: float,
    depart_s: float,
    times_s: Floats,
) -> None:
    """Write the time of entering each link after the first, and then of arriving, to `times_s`.

    The turns' costs, if `junctions` has any, are added to the arrival.
    """
    time_s, offset_m, paid_s = depart_s, start_offset_m, 0.0
    for step in range(len(route) - 1):
        link, following = route[step], route[step + 1]
        time_s, cost_s = _enter_next(
            streets, junctions, trajectory, link, following, time_s, offset_m
        )
        times_s[step], offset_m, paid_s = time_s, 0.0, paid_s + cost_s
    time_s = arrive(streets, junctions, trajectory, route[-1], time_s, end_offset_m - offset_m)
    times_s[len(route) - 1] = time_s + paid_s


@inline
def one_sample(trajectory: Trajectory, shift: int) -> Trajectory:
    """One of a trajectory's samples."""
    t = trajectory
    layout = t.speeds, t.block_stride, t.slot_stride, t.lanes
    rest = t.blend, t.slots, t.start_s, t.slot_s, t.local, t.elsewhere
    return Trajectory(*layout, t.first_sample + shift, 1, *rest)  # type: ignore[arg-type]


@kernel
def follow_routes(
    streets: Streets,
    junctions: Junctions,
    trajectory: Trajectory,
    start: Ints,
    links: Ints,
    start_offset_m: Floats,
    end_offset_m: Floats,
    depart_s: Floats,
    arrivals_s: Floats,
) -> None:
    """Write each sample's arrivals, plus any costs, to `arrivals_s` (routes, samples)."""
    for route in range(len(depart_s)):
        last = start[route + 1] - 1
        for shift in range(trajectory.samples):
            sample = one_sample(trajectory, shift)
            time_s, offset_m, paid_s = depart_s[route], start_offset_m[route], 0.0
            for step in range(start[route], last):
                link, following = links[step], links[step + 1]
                time_s, cost_s = _enter_next(
                    streets, junctions, sample, link, following, time_s, offset_m
                )
                offset_m, paid_s = 0.0, paid_s + cost_s
            metres = end_offset_m[route] - offset_m
            time_s = arrive(streets, junctions, sample, links[last], time_s, metres)
            arrivals_s[route, shift] = time_s + paid_s
