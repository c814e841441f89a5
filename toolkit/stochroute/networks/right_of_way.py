"""The rules at junctions: which lanes a turn joins, its signal, and whom it gives way to."""

from dataclasses import dataclass

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_owners, row_starts
from stochroute.checks import check_array, check_rows, require
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import U_TURN_DEG, headings_deg

NO_SIGNAL = -1
MOST_LANES = 62  # a set of lanes is a bit mask

_AHEAD_DEG = 45.0
# A signal that the map only marks is taken to be actuated, with a green for each of two axes.
_SHORTEST_S, _LONGEST_S = (8.0, 4.0, 8.0, 4.0), (45.0, 4.0, 45.0, 4.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class RightOfWay:
    """A field that ends in ``_start`` holds row offsets by turn, unless it says otherwise."""

    # The lanes that a turn joins, in pairs. They are counted from the kerb among those for cars.
    lane_start: Ints
    from_lane: Ints
    to_lane: Ints
    foe_start: Ints
    foe: Ints  # the turns that it gives way to
    signal: Ints  # (turns,)
    green_start: Ints
    green: Bools  # in each phase of its signal
    phase_start: Ints  # by signal
    shortest_s: Floats  # of each phase
    longest_s: Floats  # more than that for an actuated phase, which is held while cars come
    offset_s: Floats  # (signals,); a time at which the first phase begins

    def __post_init__(self) -> None:
        turns, signals, phases = len(self.signal), len(self.offset_s), len(self.shortest_s)
        check_rows(self, "lane_start", turns, len(self.from_lane), least=1)
        check_rows(self, "foe_start", turns, len(self.foe))
        check_rows(self, "green_start", turns, len(self.green))
        check_rows(self, "phase_start", signals, phases, least=1)
        for name in ("from_lane", "to_lane"):
            check_array(self, name, (len(self.from_lane),), 0, MOST_LANES - 1, np.int32)
        check_array(self, "foe", (len(self.foe),), 0, turns - 1, np.int32)
        check_array(self, "signal", (turns,), NO_SIGNAL, signals - 1, np.int32)
        check_array(self, "green", (len(self.green),), dtype=np.bool_)
        for name in ("shortest_s", "longest_s"):
            check_array(self, name, (phases,), 0.1, dtype=np.float64)
        check_array(self, "offset_s", (signals,), dtype=np.float64)
        shown = np.append(np.diff(self.phase_start), 0)[self.signal]
        require((np.diff(self.green_start) == shown).all(), "a turn needs a light in each phase")

    def cycle_s(self) -> Floats:
        """The cycle of each turn's signal in heavy traffic; 0 without one."""
        by_signal = np.bincount(row_owners(self.phase_start), self.longest_s, len(self.offset_s))
        return np.append(by_signal, 0)[self.signal]

    def holds_green(self) -> Bools:
        """As `green`: whether a turn's cars keep an actuated phase going.

        A turn that has a phase to itself does not hold those in which it gives way.
        """
        turn, owner = row_owners(self.foe_start), row_owners(self.green_start)
        same = self.signal[turn] == self.signal[self.foe]
        own, foes = (row_entries(self.green_start, side[same]) for side in (turn, self.foe))
        protected = self.green & (np.bincount(own, self.green[foes], len(self.green)) == 0)
        has_one = np.bincount(owner, protected, len(self.signal)) > 0
        return np.where(has_one[owner], protected, self.green)

    def green_share(self) -> Floats:
        """The part of that cycle in which each turn may go; 1 without a signal."""
        signalled = self.signal != NO_SIGNAL
        phases = row_entries(self.phase_start, self.signal[signalled])
        turn = row_owners(self.green_start)
        green_s = np.bincount(turn, self.green * self.longest_s[phases], len(self.signal))
        return np.where(signalled, np.maximum(green_s, 1) / np.maximum(self.cycle_s(), 1), 1)


def assume_right_of_way(network: Network) -> RightOfWay:
    """From the turns' angles, and from the signals and minor roads that the map marks."""
    side = -1 if network.report.get("left_hand_traffic") else 1
    arriving_deg = side * headings_deg(network, network.turn_from, at_end=True)
    leaving_deg = side * headings_deg(network, network.turn_to, at_end=False)
    signalled, node = network.turn_signalled, network.link_to[network.turn_from]
    # At each signal, the first green is that of the most important road and the one opposite.
    rank = (network.road_class * MOST_LANES - network.lanes)[network.turn_from]
    ranked = np.flatnonzero(signalled)[np.argsort(rank[signalled], kind="stable")]
    nodes, main = np.unique(node[ranked], return_index=True)
    signal = np.where(signalled, np.searchsorted(nodes, node), NO_SIGNAL)
    apart_deg = arriving_deg - np.append(arriving_deg[ranked[main]], 0)[signal]
    phase = np.where(signalled, 2 * (np.abs((apart_deg + 90) % 180 - 90) > _AHEAD_DEG), -1)
    turn, foe = _conflicts(network, arriving_deg + 180, leaving_deg, phase)
    lane_start, from_lane, to_lane = _lanes(network, side * network.turn_angle_deg)
    phases = len(_SHORTEST_S)
    return RightOfWay(
        lane_start=lane_start,
        from_lane=from_lane,
        to_lane=to_lane,
        foe_start=row_starts(np.bincount(turn, minlength=network.n_turns)),
        foe=foe,
        signal=signal,
        green_start=row_starts(phases * signalled),
        green=(phase[signalled, None] == np.arange(phases)).ravel(),
        phase_start=phases * np.arange(len(nodes) + 1),
        shortest_s=np.tile(_SHORTEST_S, len(nodes)),
        longest_s=np.tile(_LONGEST_S, len(nodes)),
        offset_s=np.zeros(len(nodes)),
    )


def _lanes(network: Network, crossing_deg: Floats) -> tuple[Ints, Ints, Ints]:
    """The way ahead has all lanes, and a side turn the outer one. At a T, each side has half."""
    link, size = network.turn_from, network.n_links
    lanes, onward = (np.minimum(network.lanes[n], MOST_LANES) for n in (link, network.turn_to))
    ahead = (np.abs(crossing_deg) < _AHEAD_DEG) | (np.diff(network.turn_start)[link] == 1)
    has_way_ahead = np.bincount(link, ahead, size)[link] > 0
    count = np.where(ahead, lanes, np.where(has_way_ahead, 1, (lanes + 1) // 2))
    start = row_starts(count)
    turn = row_owners(start)
    crosses = ((crossing_deg > 0) & ~ahead)[turn]
    place = np.arange(len(turn)) - start[turn]
    from_lane = place + crosses * (lanes - count)[turn]
    to_lane = place + crosses * (onward - count)[turn]
    return start, from_lane, np.clip(to_lane, 0, onward[turn] - 1)


def _conflicts(
    network: Network, from_deg: Floats, to_deg: Floats, phase: Ints
) -> tuple[Ints, Ints]:
    """Each minor turn with each turn with priority that it crosses or joins.

    The angles are those of the junction's arms, mirrored where traffic keeps left.
    """
    node, angle_deg = network.link_to[network.turn_from], np.abs(network.turn_angle_deg)
    # Cars that join a motorway merge with its traffic, and do not wait for a gap.
    merges = (network.road_class[network.turn_to] <= RoadClass.TRUNK) & (angle_deg < _AHEAD_DEG)
    minor = np.flatnonzero(network.turn_yields & ~merges)
    start = row_starts(np.bincount(node, minlength=len(network.node_ids)))
    foe = np.argsort(node, kind="stable")[row_entries(start, node[minor])]
    turn = np.repeat(minor, np.diff(start)[node[minor]])
    # Of two that give way, the one from the kerb's side goes first; from opposite, the straighter.
    arm = ((from_deg[foe] - from_deg[turn] + _AHEAD_DEG) // 90) % 4
    goes_first = (arm == 1) | ((arm == 2) & (angle_deg[foe] < angle_deg[turn]))
    goes_first = ~network.turn_yields[foe] | (goes_first & (angle_deg[foe] < U_TURN_DEG))
    turn, foe = turn[goes_first], foe[goes_first]
    # A path is a chord of a circle round the junction. Cars arrive on one side of an arm and leave
    # on the other, and two chords cross if one of them separates the ends of the other.
    enters, leaves = from_deg + 1, to_deg - 1
    span = (leaves - enters)[turn] % 360
    first, second = ((end[foe] - enters[turn]) % 360 < span for end in (enters, leaves))
    meets = (first != second) | (network.turn_to[turn] == network.turn_to[foe])
    meets &= (network.turn_from[turn] != network.turn_from[foe]) & (phase[turn] == phase[foe])
    return turn[meets], foe[meets]
