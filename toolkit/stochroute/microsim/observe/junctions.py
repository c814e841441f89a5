"""Signal plans, lanes and priorities at junctions, read from the running simulation."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from stochroute.arrays import row_starts
from stochroute.microsim.observe.lanes import SumoLanes, edge_of
from stochroute.microsim.process import Sumo
from stochroute.networks.network import Network
from stochroute.networks.right_of_way import NO_SIGNAL, RightOfWay
from stochroute.observations.vehicles.recording import SignalTiming

_FIXED_TIME = 0
MAY_GO = "GgsoO"

_STATIC, _RAILWAY = 0, (1, 2)  # TraCI's types of signal


def read_signals(sumo: Sumo, network: Network, lanes: SumoLanes) -> tuple[SignalTiming, ...]:
    """The timing of every turn whose signal now runs a static program."""
    timings = [
        timing
        for signal in sumo.trafficlight.getIDList()
        for timing in _timings(sumo, signal, network, lanes)
    ]
    return tuple(sorted(timings, key=lambda timing: timing.turn))


def running_program(sumo: Sumo, signal: str) -> Sumo:
    """TraCI's description of the program that a signal runs now, or None."""
    lights = sumo.trafficlight
    running = lights.getProgram(signal)
    return next((x for x in lights.getAllProgramLogics(signal) if x.programID == running), None)


def turn_heads(sumo: Sumo, signal: str, network: Network, lanes: SumoLanes) -> dict[int, list[int]]:
    """For each turn under a signal, its places in the signal's state."""
    heads = defaultdict(list)
    for head, connections in enumerate(sumo.trafficlight.getControlledLinks(signal)):
        for source, target, _ in connections:
            if source in lanes.index and target in lanes.index:
                ends = (network.link_index[edge_of(lane)] for lane in (source, target))
                if (turn := network.turn_between(*ends)) is not None:
                    heads[turn].append(head)
    return heads


def _timings(sumo: Sumo, signal: str, network: Network, lanes: SumoLanes) -> Iterator[SignalTiming]:
    lights = sumo.trafficlight
    logic = running_program(sumo, signal)
    if logic is None or logic.type != _FIXED_TIME or any(phase.next for phase in logic.phases):
        return
    ends_s = np.cumsum([phase.duration for phase in logic.phases])
    if not len(ends_s) or (cycle_s := float(ends_s[-1])) <= 0:
        return
    origin_s = (lights.getNextSwitch(signal) - ends_s[lights.getPhase(signal)]) % cycle_s
    states = [phase.state for phase in logic.phases]
    for turn, own in turn_heads(sumo, signal, network, lanes).items():
        green = [any(state[head] in MAY_GO for head in own) for state in states]
        yield SignalTiming(turn, cycle_s, _windows(green, ends_s.tolist(), float(origin_s)))


def _windows(
    green: list[bool], ends_s: list[float], origin_s: float
) -> tuple[tuple[float, float], ...]:
    """Green spans within [0, cycle]; one that runs over the cycle's end is cut in two."""
    cycle_s = ends_s[-1]
    # Two cycles laid end to end cover [0, cycle] whatever the origin.
    edges = [origin_s + shift + end for shift in (-cycle_s, 0.0) for end in ends_s]
    phases = zip(green * 2, [origin_s - cycle_s, *edges], edges, strict=False)
    windows = []
    for is_green, group in groupby(phases, key=lambda phase: phase[0]):
        run = list(group)
        start_s, end_s = max(run[0][1], 0.0), min(run[-1][2], cycle_s)
        if is_green and start_s < end_s:
            windows.append((round(start_s, 3), round(end_s, 3)))
    return tuple(windows)


class _Connection(NamedTuple):
    turn: int
    source: str  # lanes
    target: str
    via: str


class _Lights(NamedTuple):
    """What one turn is shown in each phase of its signal."""

    signal: int
    green: list[bool]
    yielding: list[bool]  # green, but without priority


def read_right_of_way(sumo: Sumo, network: Network, lanes: SumoLanes) -> RightOfWay:
    """With the signal programs that run now, which may come from additional files."""
    leaving = _connections(sumo, network, lanes)
    joined: list[set[tuple[int, int]]] = [set() for _ in range(network.n_turns)]
    place = np.arange(len(lanes.link)) - lanes.link_start[lanes.link]
    for own in (connection for listed in leaving.values() for connection in listed):
        joined[own.turn].add((place[lanes.index[own.source]], place[lanes.index[own.target]]))
    pairs = [sorted(own) or [(0, 0)] for own in joined]
    from_lane, to_lane = np.reshape([pair for own in pairs for pair in own], (-1, 2)).T
    lights, phases, offsets_s = _signals(sumo, network, lanes)
    foes = sorted(
        pair for pair in _priority_pairs(sumo, network, leaving) if _meet(*map(lights.get, pair))
    )
    turn, foe = np.array(foes, int).reshape(-1, 2).T
    shown = [lights.get(turn, _Lights(NO_SIGNAL, [], [])) for turn in range(network.n_turns)]
    times_s = np.reshape([phase for own in phases for phase in own], (-1, 2))
    shortest_s, longest_s = np.maximum(times_s, 0.1).T
    return RightOfWay(
        lane_start=row_starts(np.array([*map(len, pairs)], int)),
        from_lane=from_lane,
        to_lane=to_lane,
        foe_start=row_starts(np.bincount(turn, minlength=network.n_turns)),
        foe=foe,
        signal=np.array([own.signal for own in shown], int),
        green_start=row_starts(np.array([len(own.green) for own in shown], int)),
        green=np.array([green for own in shown for green in own.green], bool),
        phase_start=row_starts(np.array([*map(len, phases)], int)),
        shortest_s=shortest_s,
        longest_s=longest_s,
        offset_s=np.array(offsets_s),
    )


def _signals(
    sumo: Sumo, network: Network, lanes: SumoLanes
) -> tuple[dict[int, _Lights], list[list[tuple[float, float]]], list[float]]:
    """The lights by turn; and by signal, each phase's shortest and longest time, and the offset."""
    lights, phases, offsets_s = {}, list[list[tuple[float, float]]](), []
    for signal in sumo.trafficlight.getIDList():
        logic = running_program(sumo, signal)
        ends_s = np.cumsum([phase.duration for phase in logic.phases] if logic else [0])
        if not ends_s.any() or logic.type in _RAILWAY:
            continue
        for turn, heads in turn_heads(sumo, signal, network, lanes).items():
            shown = [{phase.state[head] for head in heads} for phase in logic.phases]
            green = [not states.isdisjoint(MAY_GO) for states in shown]
            if any(green):
                yielding = [g and s.isdisjoint("GO") for g, s in zip(green, shown, strict=True)]
                lights[turn] = _Lights(len(phases), green, yielding)
        fixed = logic.type == _STATIC
        phases.append([(p.duration,) * 2 if fixed else (p.minDur, p.maxDur) for p in logic.phases])
        now = sumo.trafficlight.getPhase(signal)
        offsets_s.append(sumo.trafficlight.getNextSwitch(signal) - ends_s[now])
    return lights, phases, offsets_s


def _meet(own: _Lights | None, foe: _Lights | None) -> bool:
    """Whether a turn ever has to give way to its foe while both may go."""
    if own is None or foe is None or own.signal != foe.signal:
        return True
    return any(map(min, own.yielding, foe.green))


def _connections(sumo: Sumo, network: Network, lanes: SumoLanes) -> dict[str, list[_Connection]]:
    """Those between lanes for cars, by the lane that they leave."""
    leaving = defaultdict(list)
    for source, lane in lanes.index.items():
        for target, _, _, _, via, *_ in sumo.lane.getLinks(source):
            if target in lanes.index:
                ends = lanes.link[[lane, lanes.index[target]]].tolist()
                if (turn := network.turn_between(*ends)) is not None:
                    leaving[source].append(_Connection(turn, source, target, via))
    return leaving


def _priority_pairs(
    sumo: Sumo, network: Network, leaving: dict[str, list[_Connection]]
) -> set[tuple[int, int]]:
    """Each turn with each turn that it gives way to."""
    pairs = set()
    for own in (connection for listed in leaving.values() for connection in listed):
        crossed = _crossed(sumo, own.via)
        pairs |= {
            (own.turn, other.turn)
            for lane in sumo.lane.getFoes(own.source, own.target)
            for other in leaving.get(lane, ())
            if not own.via or other.via in crossed or other.target == own.target
            if network.turn_from[other.turn] != network.turn_from[own.turn]
        }
    return pairs


def _crossed(sumo: Sumo, via: str) -> set[str]:
    """The lanes inside a junction that conflict with a way through it, which may have two parts."""
    crossed: set[str] = set()
    while via:
        crossed.update(sumo.lane.getInternalFoes(via))
        via = next((link[4] for link in sumo.lane.getLinks(via)), "")
    return crossed
