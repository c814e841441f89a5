"""Drivers and signal programs that pass more cars, for a twin whose counts jam its network.

Most networks hold the programs that netconvert guessed, which know nothing of the traffic.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml.ElementTree import parse

from stochroute.arrays import Floats
from stochroute.networks.network import Network

_DRIVERS = {
    "length": "4.5",
    "minGap": "1.5",
    "sigma": "0.2",
    "impatience": "0.5",
    "lcAssertive": "2",
}
_LEAST_GREEN_S, _LONGEST_GREENS_S = 5, 100  # the second is shared out among a program's phases
_NO_STORAGE_M = 20.0
_LANE_VPH = 1800.0  # what a lane passes under green


class _Light(NamedTuple):
    """A connection between two lanes that a signal controls."""

    position: int  # in its program's states
    link: str
    lane: str
    to_link: str
    turn: int


class FixedSignals:
    """The fixed-time programs of a network's file. Flows are given for each turn of the network."""

    def __init__(self, net_file: Path, network: Network) -> None:
        net, index, self._network = parse(net_file).getroot(), network.link_index, network
        self._programs: list[Element] = net.findall("tlLogic[@type='static']")
        self._lights, self._onward = defaultdict(list), defaultdict(set)
        for own in net.iterfind("connection"):
            link, to_link = own.get("from"), own.get("to")
            if link not in index or to_link not in index:
                continue
            if not own.get("tl"):
                self._onward[link].add(to_link)
            elif (turn := network.turn_between(index[link], index[to_link])) is not None:
                light = _Light(int(own.get("linkIndex")), link, own.get("fromLane"), to_link, turn)
                self._lights[own.get("tl")].append(light)

    def are_overloaded(self, flow_vph: Floats) -> bool:
        """Whether some lane needs more green than it gets."""
        for program in self._programs:
            phases, lights = program.findall("phase"), self._lights[program.attrib["id"]]
            phase_s = np.array([float(phase.attrib["duration"]) for phase in phases])
            capacity_vph = _LANE_VPH * _passing(phases, lights) @ phase_s / phase_s.sum()
            if (_by_lane(lights, flow_vph) @ (1 / capacity_vph.clip(1)) > 1).any():
                return True
        return False

    def brisk(self, flow_vph: Floats) -> Iterator[Element]:
        """City drivers, and an actuated copy of each program, as an additional file holds them."""
        yield Element("vType", _DRIVERS, id="DEFAULT_VEHTYPE")
        for program in map(deepcopy, self._programs):
            phases, lights = program.findall("phase"), self._lights[program.attrib["id"]]
            name, greens = "brisk" + program.get("programID", ""), [*filter(_is_green, phases)]
            program.attrib |= {"type": "actuated", "programID": name}
            self._join_stop_lines(phases, lights)
            _share_green(greens, lights, flow_vph)
            yield program

    def _join_stop_lines(self, phases: list[Element], lights: list[_Light]) -> None:
        """A stop line just behind another lets that one's cars through, giving way as it must."""
        reached = {light: self._without_room(light.to_link, _NO_STORAGE_M) for light in lights}
        pairs = [(a.position, b.position) for a in lights for b in lights if b.link in reached[a]]
        for phase in phases:
            given, state = phase.attrib["state"].lower(), list(phase.attrib["state"])
            for first, second in pairs:
                if given[first] + state[second] in ("gr", "gy", "yr"):
                    state[second] = given[first]
            phase.set("state", "".join(state))

    def _without_room(self, link: str, left_m: float) -> set[str]:
        """The links, from `link` on, that end within `left_m` of its start."""
        left_m -= max(self._network.length_m[self._network.link_index[link]], 1)
        if left_m < 0:
            return set()
        return {link}.union(*(self._without_room(own, left_m) for own in self._onward[link]))


def _is_green(phase: Element) -> bool:
    state, duration_s = phase.attrib["state"].lower(), float(phase.attrib["duration"])
    return "g" in state and "y" not in state and duration_s >= _LEAST_GREEN_S


def _passing(phases: list[Element], lights: list[_Light]) -> Floats:
    """1 where cars may pass, as (lights, phases)."""
    shown = [phase.attrib["state"][light.position] for light in lights for phase in phases]
    return 1.0 * np.isin(shown, list("gGoOs")).reshape(len(lights), len(phases))


def _by_lane(lights: list[_Light], flow_vph: Floats) -> Floats:
    """Each light's even share of its turn's flow, in the row of its lane: (lanes, lights)."""
    sharing, rows = Counter(light.turn for light in lights), dict[tuple[str, str], int]()
    flows_vph = np.zeros((len(lights), len(lights)))
    for column, light in enumerate(lights):
        row = rows.setdefault((light.link, light.lane), len(rows))
        flows_vph[row, column] = flow_vph[light.turn] / sharing[light.turn]
    return flows_vph[: len(rows)]


def _share_green(greens: list[Element], lights: list[_Light], flow_vph: Floats) -> None:
    """Each green may last in proportion to the flow of its busiest lane, as in Webster's method."""
    passing = _passing(greens, lights)
    in_phase_vph = _by_lane(lights, flow_vph) @ (passing / passing.sum(1, keepdims=True).clip(1))
    busiest_vph = in_phase_vph.max(axis=0, initial=0) + 1
    for phase, share in zip(greens, busiest_vph / busiest_vph.sum(), strict=True):
        most_s = max(round(_LONGEST_GREENS_S * share), 2 * _LEAST_GREEN_S)
        phase.attrib |= {"minDur": str(_LEAST_GREEN_S), "maxDur": str(most_s)}
