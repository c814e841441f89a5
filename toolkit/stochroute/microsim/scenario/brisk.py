"""Drivers and signal programs that pass more cars, for a twin whose counts jam its network.

Most networks hold the programs that netconvert guessed, which know nothing of the traffic.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml.ElementTree import parse

_DRIVERS = {
    "length": "4.5",
    "minGap": "1.5",
    "sigma": "0.2",
    "impatience": "0.5",
    "lcAssertive": "2",
}
_LEAST_GREEN_S, _LONGEST_GREENS_S = 5, 100  # the second is shared out among a program's phases
_NO_STORAGE_M = 20.0


class _Light(NamedTuple):
    """A connection that a signal controls."""

    index: int  # in its program's states
    link: str
    lane: str
    to_link: str


def brisk_additionals(net_file: Path, cars: Mapping[tuple[str, str], int]) -> Iterator[Element]:
    """City drivers, and an actuated twin of each fixed-time program. `cars` are those by turn."""
    yield Element("vType", _DRIVERS, id="DEFAULT_VEHTYPE")
    net, lights, onward = parse(net_file).getroot(), defaultdict(list), defaultdict(set)
    for turn in net.iterfind("connection"):
        link, to_link = turn.get("from"), turn.get("to")
        if turn.get("tl"):
            light = _Light(int(turn.get("linkIndex")), link, turn.get("fromLane"), to_link)
            lights[turn.get("tl")].append(light)
        else:
            onward[link].add(to_link)
    length_m = {
        edge.get("id"): float(edge.find("lane").get("length")) for edge in net.iterfind("edge")
    }

    def within_reach(link: str, left_m: float) -> set[str]:
        """The links at whose ends a car that enters `link` has found no room to wait."""
        if (left_m := left_m - max(length_m[link], 1)) < 0:
            return set()
        return {link}.union(*(within_reach(to_link, left_m) for to_link in onward[link]))

    for program in net.iterfind("tlLogic[@type='static']"):
        own, phases = lights[program.get("id")], program.findall("phase")
        program.attrib |= {"type": "actuated", "programID": "brisk" + program.get("programID", "")}
        _join_stop_lines(phases, own, [within_reach(one.to_link, _NO_STORAGE_M) for one in own])
        _share_green(phases, own, cars)
        yield program


def _join_stop_lines(phases: list[Element], lights: list[_Light], reached: list[set[str]]) -> None:
    """A stop line just behind another lets that one's cars through, giving way as it must."""
    for phase in phases:
        given = phase.attrib["state"]
        state = list(given)
        for first, links in zip(lights, reached, strict=True):
            shown = given[first.index].lower()
            for second in (light for light in lights if light.link in links):
                if (shown, state[second.index]) in (("g", "r"), ("g", "y"), ("y", "r")):
                    state[second.index] = shown
        phase.attrib |= {"state": "".join(state), "given": given}


def _share_green(
    phases: list[Element], lights: list[_Light], cars: Mapping[tuple[str, str], int]
) -> None:
    """Each green may last in proportion to the flow of its busiest lane, as in Webster's method."""
    given = {phase: phase.attrib.pop("given").lower() for phase in phases}
    greens = [
        phase
        for phase, state in given.items()
        if "g" in state and "y" not in state and float(phase.attrib["duration"]) >= _LEAST_GREEN_S
    ]
    lanes, on_lane = Counter((light.link, light.to_link) for light in lights), defaultdict(list)
    for light in lights:
        is_green = np.array([phase.attrib["state"][light.index] in "gG" for phase in greens])
        turn = light.link, light.to_link
        on_lane[light.link, light.lane].append(
            cars.get(turn, 0) / lanes[turn] * is_green / max(is_green.sum(), 1)
        )
    busiest = np.max([np.zeros(len(greens)), *map(sum, on_lane.values())], axis=0) + 1
    for phase, share in zip(greens, busiest / busiest.sum(), strict=True):
        most_s = max(round(_LONGEST_GREENS_S * share), 2 * _LEAST_GREEN_S)
        phase.attrib |= {"minDur": str(_LEAST_GREEN_S), "maxDur": str(most_s)}
