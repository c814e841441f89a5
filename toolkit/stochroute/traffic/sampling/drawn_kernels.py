"""One link's time in 64 futures, computed from the seed alone, at whatever time it is asked for.

Each component of a deviation is a Gaussian process in time: independent numbers at evenly spaced
knots, joined by a cosine window. It has the variance and the integral time scale of the sampler's
autoregression. tests/traffic/sampling/test_drawn.py compares the two.
"""

import math
from typing import NamedTuple

from stochroute.arrays import Floats, Ints
from stochroute.compiled import inline, kernel
from stochroute.traffic.sampling.noise_kernels import Key, Stream, subkey, uniform, wide_gaussians
from stochroute.traffic.sampling.simd_kernels import (
    WIDE,
    Lanes,
    at_least,
    at_most,
    exponential,
    lane,
    least_lane,
    most_lane,
    prefetch,
    repeat_wide,
    square_root,
    where_above,
    with_lane,
)

_LATEST_S = 3 * 86_400.0  # after the departure; this bounds the loops over knots
_COMPONENTS, _BLOCKS = 16, 1 << 14  # no model and no question has more


class Usual(NamedTuple):
    """The usual day's tables as (rows, links), and their rows on an even grid of times."""

    speed: Floats
    spread: Floats
    before: Ints
    after: Ints
    weight: Floats
    start_s: float
    step_s: float


class Components(NamedTuple):
    """The components of the deviations. Arrays are (components, links), unless they say."""

    knots_per_s: Floats  # (components,), as are the next two
    decay_per_s: Floats
    gain: Floats  # on `sd`
    sd: Floats  # of the part that nothing has shown
    mix: Floats  # (components, 3): the weights of a link's own, its zone's and its district's noise
    zone: Ints  # (links,), as is the district
    district: Ints
    # What was observed, with its uncertainty and that one's mix. No rows if nothing was.
    seen: Floats
    seen_sd: Floats
    seen_mix: Floats


class Obstacles(NamedTuple):
    """The fields of `Incidents`."""

    rate_per_s: Floats
    delay_s: Floats
    duration_s: float
    under_way: float


class Drawn(NamedTuple):
    """A view of some futures that hold no speeds. With no samples it is their mean."""

    first_sample: int
    samples: int
    blend: int
    seed: int
    start_s: float  # of the state
    midnight_s: float  # of its day, on the clock that keys the random numbers
    frozen_s: float  # NaN; or every link keeps the speed that it has then
    length_m: Floats
    top_speed: Floats
    usual: Usual
    parts: Components
    incidents: Obstacles
    tables: Floats


@inline
def _usual_at(usual: Usual, link: int, knot: int) -> tuple[float, float]:
    before, after, weight = usual.before[knot], usual.after[knot], usual.weight[knot]
    speed, spread = usual.speed[before, link], usual.spread[before, link]
    if weight > 0:
        speed += weight * (usual.speed[after, link] - speed)
        spread += weight * (usual.spread[after, link] - spread)
    return speed, spread


@inline
def _usual(
    usual: Usual, link: int, base_s: float, ahead_s: Lanes, span_s: tuple[float, float]
) -> tuple[Lanes, Lanes]:
    """The speed and the spread."""
    per_s, last = 1 / usual.step_s, len(usual.weight) - 1
    base = (base_s - usual.start_s) * per_s
    first = min(max(int(base + span_s[0] * per_s), 0), last - 1)
    end = min(max(int(base + span_s[1] * per_s) + 1, first + 1), last)
    place = ahead_s * per_s + (base - first)
    earlier_speed, earlier_spread = _usual_at(usual, link, first)
    speed, spread = repeat_wide(earlier_speed), repeat_wide(earlier_spread)
    for knot in range(first + 1, end + 1):
        later_speed, later_spread = _usual_at(usual, link, knot)
        passed = at_most(at_least(place - (knot - 1 - first), 0), 1)
        speed = speed + passed * (later_speed - earlier_speed)
        spread = spread + passed * (later_spread - earlier_spread)
        earlier_speed, earlier_spread = later_speed, later_spread
    return speed, spread


@inline
def _noise(futures: Drawn, mix: Floats, component: int, link: int, key: Key) -> Lanes:
    """Unit noise, of which a link shares parts with its zone and with its district."""
    parts, tables = futures.parts, futures.tables
    own = wide_gaussians(tables, subkey(key, link), 0) * mix[component, 0]
    zone = wide_gaussians(tables, subkey(key, parts.zone[link]), 1) * mix[component, 1]
    if mix[component, 2] == 0:
        return own + zone
    district = wide_gaussians(tables, subkey(key, -2 - parts.district[link]), 0)
    return own + zone + district * mix[component, 2]


@inline
def _deviation(
    futures: Drawn,
    component: int,
    link: int,
    block: int,
    base_s: float,
    ahead_s: Lanes,
    span_s: tuple[float, float],
) -> Lanes:
    parts, stream, total = futures.parts, block * _COMPONENTS + component, repeat_wide(0)
    if futures.samples:
        per_s = parts.knots_per_s[component]
        base = (futures.midnight_s + base_s) * per_s
        first = math.floor(base + span_s[0] * per_s)
        place = ahead_s * per_s + (base - first)
        for knot in range(math.floor(base + span_s[1] * per_s) - first + 2):
            apart = at_most((place - knot) * (place - knot), 1)
            key = subkey(futures.seed, (first + knot) * _COMPONENTS * _BLOCKS + stream)
            window = (1 - apart) * (1 - 0.2337 * apart)
            total = total + window * _noise(futures, parts.mix, component, link, key)
        total = total * (parts.gain[component] * parts.sd[component, link])
    if not len(parts.seen):
        return total
    since_s = at_least(ahead_s + (base_s - futures.start_s), 0)
    kept, seen = exponential(since_s * -parts.decay_per_s[component]), parts.seen[component, link]
    if not futures.samples:
        return kept * seen
    key = subkey(subkey(futures.seed, -Stream.START), stream)
    error = _noise(futures, parts.seen_mix, component, link, key)
    start = seen + error * parts.seen_sd[component, link]
    return kept * start + square_root(at_least(1 - kept * kept, 0)) * total


@inline
def _incident_s(
    futures: Drawn,
    link: int,
    block: int,
    base_s: float,
    ahead_s: Lanes,
    span_s: tuple[float, float],
) -> Lanes:
    """Each link's time is cut into periods as long as an incident, and a few of them hold one."""
    incidents, delay_s = futures.incidents, repeat_wide(0)
    key = subkey(subkey(subkey(futures.seed, -Stream.INCIDENT), link), block)
    period_s = incidents.duration_s
    base = (futures.midnight_s + base_s) / period_s + uniform(key)
    for period in range(
        math.floor(base + span_s[0] / period_s), math.floor(base + span_s[1] / period_s) + 1
    ):
        from_s = (period - base) * period_s
        under_way = incidents.under_way if base_s + from_s < futures.start_s else 1.0
        # Incidents are rare, so one draw decides for the block and picks the sample.
        draw = subkey(key, period)
        if uniform(draw) < WIDE * incidents.rate_per_s[link] * period_s * under_way:
            own = with_lane(repeat_wide(0), int(uniform(subkey(draw, 0)) * WIDE), 1)
            # No car waits past the end, or a later one would overtake it.
            wait_s = at_least(at_most(from_s + period_s - ahead_s, incidents.delay_s[link]), 0)
            delay_s = delay_s + where_above(ahead_s, from_s, own * wait_s, 0)
    return delay_s


@inline
def link_seconds(futures: Drawn, link: int, block: int, base_s: float, ahead_s: Lanes) -> Lanes:
    """The time to drive a whole link, for the 64 cars that enter it `ahead_s` after `base_s`."""
    ahead_s = at_most(ahead_s, _LATEST_S)
    span_s = least_lane(ahead_s), most_lane(ahead_s)
    speed, spread = _usual(futures.usual, link, base_s, ahead_s, span_s)
    total = spread * (-0.5 if futures.samples else 0.0)
    for component in range(len(futures.parts.gain)):
        total = total + _deviation(futures, component, link, block, base_s, ahead_s, span_s)
    least_s = futures.length_m[link] / futures.top_speed[link]
    lost_s = at_least(futures.length_m[link] / speed - least_s, 0) * exponential(total * spread)
    if futures.samples and futures.incidents.rate_per_s[link] > 0:
        lost_s = lost_s + _incident_s(futures, link, block, base_s, ahead_s, span_s)
    return least_s + lost_s


@inline
def fetch(futures: Drawn, link: int, time_s: float) -> None:
    """Start reading what `link_seconds` will need."""
    usual, parts = futures.usual, futures.parts
    knot = min(max(int((time_s - usual.start_s) / usual.step_s), 0), len(usual.weight) - 2)
    for row in (usual.before[knot], usual.before[knot + 1]):
        prefetch(usual.speed[row], link)
        prefetch(usual.spread[row], link)
    for component in range(len(parts.sd)):
        prefetch(parts.sd[component], link)
    prefetch(parts.zone, link)
    prefetch(parts.district, link)
    prefetch(futures.incidents.rate_per_s, link)


@kernel
def look_at(futures: Drawn, time_s: float, speeds: Floats, deviations: Floats) -> None:
    """Write the first sample's speeds at one time, and its deviations as (components, links)."""
    block, own, now = futures.first_sample // WIDE, futures.first_sample % WIDE, repeat_wide(0)
    for link in range(len(speeds)):
        seconds = link_seconds(futures, link, block, time_s, now)
        speeds[link] = futures.length_m[link] / lane(seconds, own)
        for component in range(len(deviations)):
            deviation = _deviation(futures, component, link, block, time_s, now, (0.0, 0.0))
            deviations[component, link] = lane(deviation, own)
