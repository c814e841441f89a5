"""Fixed-time signal plans, read from the running simulation, where additional files count too."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from stochroute.microsim.observe.lanes import Lanes, edge_of
from stochroute.microsim.process.session import Sumo
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import SignalTiming

_STATIC = 0
MAY_GO = "GgsoO"


def read_signals(sumo: Sumo, network: Network, lanes: Lanes) -> tuple[SignalTiming, ...]:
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


def turn_heads(sumo: Sumo, signal: str, network: Network, lanes: Lanes) -> dict[int, list[int]]:
    """For each turn under a signal, its places in the signal's state."""
    heads = defaultdict(list)
    for head, connections in enumerate(sumo.trafficlight.getControlledLinks(signal)):
        for source, target, _ in connections:
            if source in lanes.index and target in lanes.index:
                ends = (network.link_index[edge_of(lane)] for lane in (source, target))
                if (turn := network.turn_between(*ends)) is not None:
                    heads[turn].append(head)
    return heads


def _timings(sumo: Sumo, signal: str, network: Network, lanes: Lanes) -> Iterator[SignalTiming]:
    lights = sumo.trafficlight
    logic = running_program(sumo, signal)
    if logic is None or logic.type != _STATIC or any(phase.next for phase in logic.phases):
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
