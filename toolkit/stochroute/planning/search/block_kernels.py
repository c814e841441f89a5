"""Driving 64 futures at once. Times count from the departure, which keeps float32 exact enough."""

from stochroute.arrays import Floats, Ints
from stochroute.compiled import by_type, inline, kernel
from stochroute.planning.search.travel_kernels import (
    SCATTER,
    AnyTrajectory,
    Junctions,
    Scatter,
    Streets,
    cover,
    event_delay,
    one_sample,
    scatter_place,
    take_turn,
    turn_between,
    turn_cost,
)
from stochroute.traffic.sampling.drawn_kernels import Drawn, fetch, link_seconds
from stochroute.traffic.sampling.futures import Trajectory
from stochroute.traffic.sampling.simd_kernels import (
    WIDE,
    Lanes,
    at_least,
    lane,
    load_wide,
    repeat_wide,
    with_lane,
)


@inline
def _cover_stored(
    futures: Trajectory, link: int, block: int, depart_s: float, ahead_s: Lanes, metres: float
) -> Lanes:
    first = block * WIDE - futures.first_sample
    for own in range(max(-first, 0), min(futures.samples - first, WIDE)):
        sample = one_sample(futures, first + own)
        end_s = cover(sample, link, depart_s + lane(ahead_s, own), metres)
        ahead_s = with_lane(ahead_s, own, end_s - depart_s)
    return ahead_s


@inline
def _cover_drawn(
    futures: Drawn, link: int, block: int, depart_s: float, ahead_s: Lanes, metres: float
) -> Lanes:
    share = metres / futures.length_m[link]
    return ahead_s + link_seconds(futures, link, block, depart_s, ahead_s) * share


@inline
def _fetch_nothing(_futures: Trajectory, _link: int, _time_s: float) -> None:
    """Stepped futures are small."""


fetch_link = by_type({Trajectory: _fetch_nothing, Drawn: fetch})
_cover = by_type({Trajectory: _cover_stored, Drawn: _cover_drawn})


@inline
def drive_block(
    streets: Streets,
    junctions: Junctions,
    futures: AnyTrajectory,
    block: int,
    link: int,
    turn: int,
    metres: float,
    depart_s: float,
    ahead_s: Lanes,
) -> Lanes:
    """`cover`, and then `take_turn`; or with a `turn` of -1, `arrive`."""
    end_s = _cover(futures, link, block, depart_s, ahead_s, metres)
    least_s, share = metres / streets.top_speed[link], metres / streets.length_m[link]
    entry = turn if turn >= 0 else len(streets.turn_to) + link
    has_event = len(junctions.event_row) > 0 and junctions.event_row[entry] >= 0
    if has_event or (turn >= 0 and (len(junctions.extra_s) or streets.cycle_s[turn] > 0)):
        for own in range(min(futures.first_sample + futures.samples - block * WIDE, WIDE)):
            sample, time_s = block * WIDE + own, depart_s + lane(ahead_s, own)
            own_s, soonest_s = depart_s + lane(end_s, own), time_s + least_s
            if turn >= 0:
                own_s = take_turn(streets, junctions, sample, turn, time_s, share, own_s, soonest_s)
            else:
                own_s += share * event_delay(junctions, sample, entry, time_s)
            end_s = with_lane(end_s, own, own_s - depart_s)
    elif turn >= 0:
        end_s = end_s + streets.delay_s[turn]
        if junctions.scatter != Scatter.NONE and streets.spread_s[turn] > 0:
            scatter = load_wide(SCATTER, scatter_place(junctions, block, turn))
            end_s = end_s + scatter * streets.spread_s[turn]
    return at_least(end_s, ahead_s + least_s)


@kernel
def follow_in_blocks(
    streets: Streets,
    junctions: Junctions,
    futures: AnyTrajectory,
    route: Ints,
    offsets_m: tuple[float, float],
    departs_s: Floats,
    times_s: Floats,
) -> None:
    """As `follow_route`, for each sample with its own departure. `times_s` is (links, samples).

    With one row, it gets only the arrivals.
    """
    first, end, depart_s = (
        futures.first_sample,
        futures.first_sample + futures.samples,
        departs_s[0],
    )
    for block in range(first // WIDE, (end - 1) // WIDE + 1):
        wanted = range(max(first, block * WIDE), min(end, (block + 1) * WIDE))
        ahead_s, paid_s, offset_m = repeat_wide(0), repeat_wide(0), offsets_m[0]
        for sample in wanted:
            ahead_s = with_lane(ahead_s, sample % WIDE, departs_s[sample - first] - depart_s)
        for step in range(len(route)):
            link, is_last = route[step], step == len(route) - 1
            turn = -1 if is_last else turn_between(streets, link, route[step + 1])
            metres = (offsets_m[1] if is_last else streets.length_m[link]) - offset_m
            if len(junctions.cost_s) and not is_last:
                end_s = _cover(futures, link, block, depart_s, ahead_s, metres)
                for own in range(WIDE):
                    cost_s = turn_cost(junctions, turn, depart_s + lane(end_s, own))
                    paid_s = with_lane(paid_s, own, lane(paid_s, own) + cost_s)
            ahead_s = drive_block(
                streets, junctions, futures, block, link, turn, metres, depart_s, ahead_s
            )
            offset_m, shown_s = 0.0, ahead_s + paid_s if is_last else ahead_s
            if is_last or len(times_s) > 1:
                for sample in wanted:
                    row = min(step, len(times_s) - 1)
                    times_s[row, sample - first] = depart_s + lane(shown_s, sample % WIDE)


@kernel
def time_turns(
    streets: Streets,
    junctions: Junctions,
    futures: AnyTrajectory,
    pairs: Ints,
    entry_s: Floats,
    times_s: Floats,
) -> None:
    """For each pair of links, when cars that enter the first at `entry_s` enter the second."""
    for row in range(len(pairs)):
        follow_in_blocks(
            streets,
            junctions,
            futures,
            pairs[row],
            (0.0, 0.0),
            entry_s[row],
            times_s[row : row + 1],
        )
