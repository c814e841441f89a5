"""The compiled sampler: Equation 2 on 16 samples of one region, frame after frame.

Arrays are float32 and indexed by the region's own dense link numbers, unless they say otherwise.
tests/support/numpy_sampler.py holds the same model in plain NumPy.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.traffic.sampling.noise_kernels import Key, Stream, gaussians, subkey, uniform
from stochroute.traffic.sampling.simd_kernels import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    exponential,
    load,
    prefetch,
    repeat,
    store,
    where_above,
)
from stochroute.traffic.usual import MIN_SPEED_MPS

_TURNS_AHEAD = 24


class Neighbours(NamedTuple):
    """The turns out of, or into, each link that stay inside the region."""

    start: Ints
    link: Ints
    share: Floats  # θ
    weight: Floats  # θ over its sum among all of the link's turns, for averaging deviations


class FlowLinks(NamedTuple):
    """What does not change over time."""

    link: Ints  # the index in the whole network, which keys the noise and the usual day
    after: Neighbours
    before: Neighbours
    leaving_share: Floats  # of the vehicles that end their trip here or leave the region
    step_per_m: Floats  # δt over the effective length
    per_lane_m: Floats  # from a volume to a density
    top_speed: Floats
    jam_volume: Floats
    volume_noise: Floats
    ramp: Floats  # vehicles per step
    diagram: Ints
    diagram_scale: Floats
    diagram_weight: Floats
    incident_chance: Floats  # that one starts in a frame
    incident_pace: Floats  # s/m that it adds


class Curves(NamedTuple):
    """Diagrams as (rows, knots): speed is `free + sum(bend * max(density - knot, 0))`."""

    free: Floats
    knot: Floats
    bend: Floats
    noise: Floats


class Autoregression(NamedTuple):
    """The coefficients of `Deviations`, a first-order autoregression, as (components, links)."""

    keep: Floats
    downstream: Floats
    upstream: Floats
    shock: Floats
    zone: Ints
    district: Ints
    mix: Floats  # (components, 3): the weights of a link's own, zone and district noise


class UsualTables(NamedTuple):
    """The usual day's tables, as (rows, all links), and the rows of each frame to be run."""

    volume: Floats
    speed: Floats
    spread: Floats
    before: Ints
    after: Ints
    weight: Floats
    first_frame: int


class Dynamics(NamedTuple):
    """A region's parameters, and the tables that its Gaussian numbers come from."""

    roads: FlowLinks
    curves: Curves
    process: Autoregression
    tables: Floats


class Rules(NamedTuple):
    """The scalar settings."""

    steps_per_frame: int
    frames_per_slot: int  # frames that are averaged into one stored slot
    conserving: bool
    anchored: bool
    return_share: float  # of a volume's distance from the usual one, closed in each step
    incident_frames: float
    moves_vehicles: bool  # if not, no speed may depend on a volume


class Block(NamedTuple):
    """The running state of 16 samples, and working space."""

    volume: Floats  # (links, 16), as are the next four
    speed: Floats
    sent: Floats
    slowdown: Floats  # the factor on speed from deviations and incidents
    blocked_until: Floats  # in frames
    deviation: Floats  # (2, components, links, 16); frames alternate between the two
    usual_volume: Floats  # (links,), as are the rest
    usual_speed: Floats
    speed_base: Floats  # speed is `base + gain * diagram`
    speed_gain: Floats
    ramp: Floats


@inline
def _between(table: Floats, day: UsualTables, frame: int, link: int) -> float:
    earlier = table[day.before[frame], link]
    return earlier + day.weight[frame] * (table[day.after[frame], link] - earlier)


@inline
def _weighted_sum(values: Floats, neighbours: Neighbours, weights: Floats, link: int) -> Lanes:
    total, last = repeat(0), np.uint32(len(neighbours.link) - 1)
    for turn in range(np.uint32(neighbours.start[link]), np.uint32(neighbours.start[link + 1])):
        # On a large map a neighbour can lie anywhere in memory.
        prefetch(values, neighbours.link[min(np.uint32(turn + _TURNS_AHEAD), last)])
        total = total + load(values, neighbours.link[turn]) * weights[turn]
    return total


@inline
def _mixed_noise(
    tables: Floats, key: Key, process: Autoregression, component: int, local: int, link: int
) -> Lanes:
    """Unit noise, of which a link shares parts with its zone and with its district."""
    key, district = subkey(key, component), process.district[local]
    own = gaussians(tables, subkey(key, link), 0)
    zone = gaussians(tables, subkey(key, process.zone[local]), 1)
    network = gaussians(tables, subkey(key, -2 - district) if district else key, 0)
    mix = process.mix
    return own * mix[component, 0] + zone * mix[component, 1] + network * mix[component, 2]


@inline
def _follow_usual_day(
    roads: FlowLinks, curves: Curves, day: UsualTables, frame: int, rules: Rules, block: Block
) -> None:
    """Move to this frame's usual volumes and speeds, and centre the diagrams on them."""
    for i in range(len(roads.link)):
        volume = _between(day.volume, day, frame, roads.link[i])
        speed = min(_between(day.speed, day, frame, roads.link[i]), roads.top_speed[i])
        block.speed_base[i], block.speed_gain[i] = 0, roads.diagram_scale[i]
        if rules.anchored:
            shifted = load(block.volume, i) + (volume - block.usual_volume[i])
            store(block.volume, i, at_least(shifted, 0))
            row, density = roads.diagram[i], min(volume, roads.jam_volume[i]) * roads.per_lane_m[i]
            on_diagram = curves.free[row]
            for piece in range(curves.knot.shape[1]):
                on_diagram += curves.bend[row, piece] * max(density - curves.knot[row, piece], 0)
            # A diagram that is at a standstill on the usual day can say nothing about changes.
            weight = roads.diagram_weight[i] if on_diagram > 0.02 * curves.free[row] else 0
            block.speed_base[i] = speed * (1 - weight)
            block.speed_gain[i] = speed * weight / max(on_diagram, 1e-9)
        block.usual_volume[i], block.usual_speed[i] = volume, speed


@inline
def _set_ramps(roads: FlowLinks, rules: Rules, block: Block) -> None:
    """The ramp terms. Anchored, they cancel what Equation 2 would do to the usual day."""
    for i in range(len(roads.link)):
        block.ramp[i] = roads.ramp[i] + rules.return_share * block.usual_volume[i]
    if not rules.anchored:
        return
    for i in range(len(roads.link)):
        sent = block.usual_volume[i] * roads.step_per_m[i]
        block.ramp[i] += sent * roads.leaving_share[i] * block.usual_speed[i]
        for turn in range(roads.after.start[i], roads.after.start[i + 1]):
            j, turning = roads.after.link[turn], sent * roads.after.share[turn]
            block.ramp[i] += turning * block.usual_speed[j]
            block.ramp[j] -= turning * block.usual_speed[j if rules.conserving else i]


@inline
def _start_incidents(roads: FlowLinks, rules: Rules, block: Block, key: Key, frame: int) -> None:
    for i in range(len(roads.link)):
        # Incidents are rare, so one draw decides for the block and picks the sample.
        draw = subkey(key, roads.link[i])
        if uniform(draw) < WIDTH * roads.incident_chance[i]:
            lane = int(uniform(subkey(draw, 0)) * WIDTH)
            end = frame + rules.incident_frames * (0.5 + uniform(subkey(draw, 1)))
            block.blocked_until[i, lane] = max(block.blocked_until[i, lane], end)


@inline
def _set_slowdowns(
    roads: FlowLinks, day: UsualTables, index: int, block: Block, frame: int
) -> None:
    deviation, n_links = block.deviation[frame % 2], len(roads.link)
    for i in range(n_links):
        total = repeat(0)
        for component in range(len(deviation)):
            total = total + load(deviation, component * n_links + i)
        spread = _between(day.spread, day, index, roads.link[i])
        moving = block.usual_speed[i] / roads.top_speed[i]
        delayed = (1 - moving) * exponential(total * spread - 0.5 * spread * spread)
        obstacle = roads.incident_pace[i] * block.usual_speed[i]
        blocked = where_above(load(block.blocked_until, i), frame, obstacle, 0)
        store(block.slowdown, i, 1 / (moving + delayed + blocked))


@inline
def _step_deviations(
    roads: FlowLinks, process: Autoregression, tables: Floats, block: Block, key: Key, frame: int
) -> None:
    for component in range(len(process.keep)):
        now = block.deviation[frame % 2, component]
        following = block.deviation[1 - frame % 2, component]
        for i in range(len(roads.link)):
            noise = _mixed_noise(tables, key, process, component, i, roads.link[i])
            value = load(now, i) * process.keep[component, i] + noise * process.shock[component, i]
            if process.downstream[component, i] != 0:
                ahead = _weighted_sum(now, roads.after, roads.after.weight, i)
                value = value + ahead * process.downstream[component, i]
            if process.upstream[component, i] != 0:
                behind = _weighted_sum(now, roads.before, roads.before.weight, i)
                value = value + behind * process.upstream[component, i]
            store(following, i, value)


@inline
def _draw_speeds(
    roads: FlowLinks,
    curves: Curves,
    tables: Floats,
    rules: Rules,
    block: Block,
    key: Key,
    sums: Floats,
) -> None:
    """Speeds from volumes, through the diagram and its noise. They are added to `sums`."""
    for i in range(np.uint32(len(roads.link))):
        volume, row = load(block.volume, i), np.uint32(roads.diagram[i])
        density = at_most(volume, roads.jam_volume[i]) * roads.per_lane_m[i]
        mean = curves.free[row] + density * curves.bend[row, 0]
        noise = repeat(curves.noise[row, 0])
        for piece in range(np.uint32(1), np.uint32(curves.knot.shape[1])):
            past = density - curves.knot[row, piece]
            mean = mean + at_least(past, 0) * curves.bend[row, piece]
            noise = where_above(past, 0, curves.noise[row, piece], noise)
        drawn = mean + noise * gaussians(tables, subkey(key, roads.link[i]), 0)
        speed = (block.speed_base[i] + drawn * block.speed_gain[i]) * load(block.slowdown, i)
        speed = at_most(at_least(speed, MIN_SPEED_MPS), roads.top_speed[i])
        store(block.speed, i, speed)
        store(sums, i, load(sums, i) + speed)
        sent = volume * roads.step_per_m[i]
        store(block.sent, i, sent if rules.conserving else sent * speed)


@inline
def _hold_speeds(roads: FlowLinks, rules: Rules, block: Block, sums: Floats) -> None:
    """A whole frame of `_draw_speeds`, where the diagrams have no weight."""
    for i in range(np.uint32(len(roads.link))):
        speed = block.speed_base[i] * load(block.slowdown, i)
        speed = at_most(at_least(speed, MIN_SPEED_MPS), roads.top_speed[i])
        store(sums, i, load(sums, i) + speed * rules.steps_per_frame)


@inline
def _move_vehicles(roads: FlowLinks, tables: Floats, rules: Rules, block: Block, key: Key) -> None:
    """Equation 2. Ramps and noise never take a volume below zero or past the jam density."""
    for i in range(np.uint32(len(roads.link))):
        volume = load(block.volume, i)
        inflow = _weighted_sum(block.sent, roads.before, roads.before.share, i)
        if rules.conserving:
            inflow = inflow * load(block.speed, i)
        pull = _weighted_sum(block.speed, roads.after, roads.after.share, i)
        pull = pull + roads.leaving_share[i] * block.usual_speed[i]
        moved = volume + (inflow - volume * roads.step_per_m[i] * pull)
        noise = gaussians(tables, subkey(key, roads.link[i]), 1) * roads.volume_noise[i]
        mean = moved + block.ramp[i] - volume * rules.return_share
        if rules.anchored:
            # Cut on both sides, or noise would lift a quiet street above its usual volume.
            noise = at_most(noise, at_least(mean, 0))
        ceiling = repeat(max(roads.jam_volume[i], block.usual_volume[i]))
        if rules.conserving:  # as printed, a queue makes vehicles and could grow without limit
            ceiling = at_least(moved, ceiling)
        store(block.volume, i, at_least(at_most(mean + noise, ceiling), 0))


@kernel
def draw_start(
    dynamics: Dynamics,
    deviation_sd: Floats,
    incident_chance: Floats,
    incident_frames: Floats,
    block: Block,
    seed: int,
    number: int,
) -> None:
    """Scatter block `number` around the estimated state, by that state's uncertainty."""
    roads, _, process, tables = dynamics
    key = subkey(subkey(seed, Stream.START), number)
    for component in range(len(process.keep)):
        deviation = block.deviation[0, component]
        for i in range(len(roads.link)):
            noise = _mixed_noise(tables, subkey(key, 0), process, component, i, roads.link[i])
            store(deviation, i, load(deviation, i) + noise * deviation_sd[component, i])
    for i in range(len(roads.link)):
        if incident_chance[i] > 0:
            for lane in range(WIDTH):
                draw = subkey(subkey(subkey(key, 1), roads.link[i]), lane)
                if uniform(draw) < incident_chance[i]:
                    left = incident_frames[i] * (0.5 + uniform(subkey(draw, 0)))
                    block.blocked_until[i, lane] = left


@kernel
def run_frames(
    dynamics: Dynamics,
    day: UsualTables,
    rules: Rules,
    block: Block,
    seed: int,
    number: int,
    speeds: Floats,
) -> None:
    """Advance block `number`, and write each slot's mean speeds to `speeds` (slots, links, 16)."""
    roads, curves, process, tables = dynamics
    flow_key = subkey(subkey(seed, Stream.FLOW), number)
    shock_key = subkey(subkey(seed, Stream.SHOCK), number)
    incident_key = subkey(subkey(seed, Stream.INCIDENT), number)
    for slot in range(len(speeds)):
        sums = speeds[slot]
        for i in range(len(roads.link)):
            store(sums, i, repeat(0))
        for index in range(slot * rules.frames_per_slot, (slot + 1) * rules.frames_per_slot):
            frame = day.first_frame + index
            _follow_usual_day(roads, curves, day, index, rules, block)
            _start_incidents(roads, rules, block, subkey(incident_key, frame), frame)
            _set_slowdowns(roads, day, index, block, frame)
            if rules.moves_vehicles:
                _set_ramps(roads, rules, block)
                for step in range(rules.steps_per_frame):
                    key = subkey(flow_key, frame * rules.steps_per_frame + step)
                    _draw_speeds(roads, curves, tables, rules, block, key, sums)
                    _move_vehicles(roads, tables, rules, block, key)
            else:
                _hold_speeds(roads, rules, block, sums)
            _step_deviations(roads, process, tables, block, subkey(shock_key, frame), frame)
        for i in range(len(roads.link)):
            mean = load(sums, i) / (rules.steps_per_frame * rules.frames_per_slot)
            store(sums, i, at_most(mean, roads.top_speed[i]))
