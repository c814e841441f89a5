"""The arrays of one loading. Times count seconds from its start, and links are an area's own."""

from enum import IntEnum
from typing import NamedTuple

from stochroute.arrays import Bools, Floats, Ints
from stochroute.compiled import inline

NONE = -1


class Roads(NamedTuple):
    """An area's links and turns, as `Network`, `Supply` and `RightOfWay` describe them."""

    length_m: Floats
    xy: Floats  # (links, 2); each link's end, in seconds of driving at the area's top speed
    running_s: Floats
    saturation_s: Floats
    storage: Floats
    lane_start: Ints  # by link
    lane_link: Ints
    turn_start: Ints
    turn_from: Ints
    turn_to: Ints
    crossing_s: Floats
    headway_s: Floats
    gap_s: Floats
    pair_start: Ints  # by turn, into the next two
    from_lane: Ints
    to_lane: Ints
    foe_start: Ints
    foe: Ints
    signal: Ints
    green_start: Ints
    green: Bools
    holds_green: Bools
    phase_start: Ints
    shortest_s: Floats
    longest_s: Floats
    offset_s: Floats
    extension_s: Floats
    # As in `Driving`.
    wave_mps: float
    start_up_s: float
    restart_s: float
    merge_headway: float
    entry_headway: float
    long_vehicles: float
    sorting_m: float
    overflow: float
    patience: float
    past_incident: float


class Fate(IntEnum):
    """What events did to a car's route."""

    KEPT = 0
    DIVERTED = 1
    NO_WAY = 2  # it found no way round within the area, and left the loading


class Cars(NamedTuple):
    """In order of departure. The last four are written."""

    depart_s: Floats
    origin: Ints
    route: Ints
    size: Floats  # in cars
    pace: Floats  # the factor on its running times; its square is that on its headways
    informed: Bools  # it hears of incidents before it sets out
    place: Ints  # of its next turn, in `Paths.turn`
    behind: Ints  # the next car that waits to start on the same link
    arrive_s: Floats
    fate: Ints


class Paths(NamedTuple):
    """Routes as turns, each ended by `NONE`. Detours are added after the demand's own."""

    start: Ints  # by route of the demand
    turn: Ints
    lanes: Ints  # a bit mask of those that a car wants on the link before that turn
    used: Ints  # (1,); the entries of `turn` that are filled
    detour: Ints  # by route: where the last detour found for it starts, and when that was found
    detour_s: Floats


class Restrictions(NamedTuple):
    """What events do to links."""

    start: Ints  # by link
    from_s: Floats
    until_s: Floats
    open_share: Floats  # of the link's capacity
    slowing: Floats  # the factor on its running time
    site: Floats
    announced: Bools
    next_s: Floats  # written: when the next car may pass the site


class Passages(NamedTuple):
    """Each car's time on each link, in order of entry. All is written."""

    car: Ints
    turn: Ints  # by which it leaves; `NONE` at its destination
    lane: Ints
    behind: Ints  # the next passage in that lane
    entry_s: Floats
    free_s: Floats  # when it would have left on an empty road
    ready_s: Floats  # and when, but for the queue at the link's end
    exit_s: Floats  # infinite until it has left
    used: Ints  # (1,); the passages so far


class Queues(NamedTuple):
    """The running state. After the lanes comes a gate for each link, where cars wait to start."""

    due: Ints  # by second: the first of the lanes and gates whose first car may then move
    next_due: Ints  # by lane and gate, as are the next two
    head: Ints  # a passage; at a gate, a car
    tail: Ints
    holding: Ints  # by lane: the oldest passage whose room has not yet come free at its start
    left_s: Floats  # by lane, as are the next two: when the last car left
    entered_s: Floats
    filled: Floats  # in cars
    passed_s: Floats  # by turn: when the last car took it
    held_s: Floats  # by turn: when a car last waited for room beyond it
    moving: Floats  # by link: the recent share of its cars that were not queueing
    phase: Ints  # by signal, as are the next two
    changed_s: Floats
    called_s: Floats  # until when cars hold the phase
    phases: Ints  # (signals, seconds); the record of `phase`
    full: Bools  # (links, knots); whether a car found no room there
    knot_s: float


@inline
def closed_at(restrictions: Restrictions, link: int, time_s: float) -> bool:
    """Whether works keep all cars out of a link."""
    for one in range(restrictions.start[link], restrictions.start[link + 1]):
        shut = restrictions.announced[one] and restrictions.open_share[one] == 0
        if shut and restrictions.from_s[one] <= time_s < restrictions.until_s[one]:
            return True
    return False
