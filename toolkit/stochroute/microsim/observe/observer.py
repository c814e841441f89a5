"""Observing a running simulation: every vehicle, or only the induction loops on some links.

Recording and driving both look through this, so a model is fitted on the figures that it later
plans on. It reads no stops and no routes: an incident shows only in the traffic that it causes.
SUMO's own edge speeds are not used, because they count an empty lane as a car at the limit.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Sequence
from itertools import repeat
from numbers import Real
from operator import attrgetter
from typing import Protocol, TypeAlias
from xml.etree.ElementTree import Element

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError
from stochroute.io.safe_xml import CAR_LENGTH_M, xml_tree
from stochroute.microsim.observe.lanes import SumoLanes, edge_of
from stochroute.microsim.process import Sumo
from stochroute.microsim.scenario.config import Scenario
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Observations

INTERVAL_S = 15.0
POLL_S = 3.0

_STANDING_MPS = 0.1
_MOST_HIDDEN_LINKS = 6  # that a vehicle can cross between two polls
_VEHICLES, _LANE_ID, _SPEED = 0xA4, 0x51, 0x40  # TraCI's codes

LoopsLike: TypeAlias = float | Sequence[str]

_FIELDS = attrgetter("length", "entryTime", "leaveTime")
_PREFIX = "stochroute.loop."
_SHORTEST_LINK_M = 20.0
_FASTEST = 1.5  # times the limit; a car that straddles two intervals can seem faster


class Sensor(Protocol):
    """A source of observations in a running simulation."""

    next_look_s: float

    def look(self) -> list[Observations]:
        """The intervals completed since the last call, one each. Call it at least when due."""


class Observer:
    """Polls every vehicle every 3 s, and sums the polls into intervals of 15 s."""

    def __init__(self, sumo: Sumo, network: Network, lanes: SumoLanes) -> None:
        self._sumo, self._network, self._lanes = sumo, network, lanes
        self._start_s = self._polled_s = sumo.simulation.getTime()
        self.next_look_s: float = self._start_s + POLL_S
        self._in_process = hasattr(sumo, "isLibsumo") and sumo.isLibsumo()
        self._hidden: dict[tuple[int, int], list[int]] = {}
        # Per vehicle of the last poll, with one more entry that stands for any newcomer.
        self._rows: dict[str, int] = {}
        self._last_link: Ints = np.array([-1])
        self._stood_s: Floats = np.zeros(1)
        self._begin_interval()

    def look(self) -> list[Observations]:
        """The intervals completed since the last call, one each."""
        now_s = self._sumo.simulation.getTime()
        if now_s < self.next_look_s - 1e-6:
            return []
        self._poll(now_s)
        polls_due = math.floor((now_s - self._start_s) / POLL_S + 1e-6)
        self.next_look_s = self._start_s + (polls_due + 1) * POLL_S
        completed = math.floor((now_s - self._start_s) / INTERVAL_S + 1e-6)
        if not completed:
            return []
        # A caller who steps over whole intervals gets the same figures for each.
        summary = self._summary(completed)
        starts = [self._start_s + i * INTERVAL_S for i in range(completed)]
        self._start_s += completed * INTERVAL_S
        self._begin_interval()
        return [dataclasses.replace(summary, start_s=start_s) for start_s in starts]

    def _begin_interval(self) -> None:
        self._polls = 0
        self._count, self._speed_sum, self._standing_s = np.zeros((3, len(self._lanes.link)))
        self._left = np.zeros(self._network.n_links)

    def _vehicles(self, now_s: float) -> tuple[Sequence[str], list[str], list[float]]:
        if self._in_process:
            vehicle = self._sumo.vehicle
            names = vehicle.getIDList()
            return names, list(map(vehicle.getLaneID, names)), list(map(vehicle.getSpeed, names))
        # A subscription that ends at once: one exchange, and no cost on the steps in between.
        simulation = self._sumo.simulation
        simulation.subscribeContext("", _VEHICLES, 0, (_LANE_ID, _SPEED), now_s, now_s)
        found = simulation.getContextSubscriptionResults("") or {}
        values = found.values()
        return list(found), [v[_LANE_ID] for v in values], [v[_SPEED] for v in values]

    def _poll(self, now_s: float) -> None:
        names, lane_ids, speeds = self._vehicles(now_s)
        lane = np.fromiter(map(self._lanes.index.get, lane_ids, repeat(-1)), int, len(names))
        row = np.fromiter(map(self._rows.get, names, repeat(-1)), int, len(names))
        speed = np.array(speeds)
        seen = lane >= 0  # not inside a junction, parked, or on a lane closed to cars
        before = self._last_link[row]
        link = np.where(seen, self._lanes.link[lane], before)
        stood_s = np.where(
            (speed < _STANDING_MPS) & (link == before),
            self._stood_s[row] + now_s - self._polled_s,
            0.0,
        )

        n_lanes = len(self._count)
        self._polls += 1
        self._count += np.bincount(lane[seen], minlength=n_lanes)
        self._speed_sum += np.bincount(lane[seen], speed[seen], minlength=n_lanes)
        self._standing_s[:] = 0
        np.maximum.at(self._standing_s, lane[seen], stood_s[seen])

        moved = (link != before) & (before >= 0)
        gone = np.delete(self._last_link, row)
        left = [*gone[gone >= 0], *before[moved]]
        for pair in zip(before[moved].tolist(), link[moved].tolist(), strict=True):
            if pair not in self._hidden:
                self._hidden[pair] = _links_between(self._network, *pair)
            left += self._hidden[pair]
        np.add.at(self._left, np.array(left, dtype=int), 1)

        self._rows = dict(zip(names, range(len(names)), strict=True))
        self._last_link, self._stood_s = np.append(link, -1), np.append(stood_s, 0.0)
        self._polled_s = now_s

    def _summary(self, intervals: int) -> Observations:
        lanes = self._lanes
        by_link, by_turn = lanes.link_start[:-1], lanes.turn_start[:-1]
        count = np.add.reduceat(self._count, by_link)
        turn_count = np.add.reduceat(self._count[lanes.turn_lane], by_turn)
        turn_speed_sum = np.add.reduceat(self._speed_sum[lanes.turn_lane], by_turn)
        with np.errstate(invalid="ignore"):
            return one_interval(
                self._start_s,
                volume=count / self._polls,
                speed_mps=np.add.reduceat(self._speed_sum, by_link) / count,
                flow_vps=self._left / (intervals * INTERVAL_S),
                standing_s=np.maximum.reduceat(self._standing_s, by_link),
                turn_volume=turn_count / self._polls / np.diff(lanes.turn_start),
                turn_speed_mps=turn_speed_sum / turn_count,
                turn_standing_s=np.minimum.reduceat(self._standing_s[lanes.turn_lane], by_turn),
            )


def one_interval(start_s: float, **figures: Floats) -> Observations:
    """Observations of a single interval, from one row for each field."""
    rows = {name: row.astype(np.float32)[None] for name, row in figures.items()}
    return Observations(start_s=start_s, interval_s=INTERVAL_S, **rows)


def join_intervals(parts: Sequence[Observations]) -> Observations:
    """Consecutive observations as one."""
    stacked = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name, value in vars(parts[0]).items()
        if isinstance(value, np.ndarray)
    }
    return dataclasses.replace(parts[0], **stacked)  # type: ignore[arg-type]


def _links_between(network: Network, first: int, last: int) -> list[int]:
    """The fewest links that join two sightings; none if the vehicle must have been teleported."""
    paths: deque[list[int]] = deque([[first]])
    reached = {first}
    while paths and len(paths[0]) <= _MOST_HIDDEN_LINKS + 1:
        path = paths.popleft()
        for link in network.successors(path[-1]).tolist():
            if link == last:
                return path[1:]
            if link not in reached:
                reached.add(link)
                paths.append([*path, link])
    return []


def choose_loop_links(loops: LoopsLike, network: Network, passes: Floats) -> Ints:
    """The links named, or that share of all links: the busiest, and those of 20 m or more first."""
    if isinstance(loops, Real):
        if not 0 < float(loops) <= 1:
            raise InputError(f"loops must be a share above 0 and up to 1, not {loops}.")
        order = np.lexsort((-passes, network.length_m < _SHORTEST_LINK_M))
        return np.sort(order[: math.ceil(float(loops) * network.n_links)])
    names = [loops] if isinstance(loops, str) else list(loops)  # type: ignore[arg-type]
    unknown = [name for name in names if name not in network.link_index]
    if unknown or not names:
        problem = f"The network has no link {unknown[0]!r}" if unknown else "loops is empty"
        raise InputError(f"{problem}. Give SUMO edge ids, or a share of the links such as 0.2.")
    return np.unique([network.link_index[name] for name in names])


def with_loops(scenario: Scenario, network: Network, links: Ints) -> Scenario:
    """The scenario with an E1 loop halfway along each lane of these links."""
    wanted = {network.link_ids[link] for link in links}
    loops = [
        Element(
            "inductionLoop",
            id=_PREFIX + lane.attrib["id"],
            lane=lane.attrib["id"],
            pos=str(float(lane.attrib["length"]) / 2),
            period=str(INTERVAL_S),
            file="NUL",
        )
        for name in scenario.options["net-file"].split(",")
        for lane in xml_tree(scenario.files[name], scenario.network_path).iterfind("edge/lane")
        if edge_of(lane.attrib["id"]) in wanted
    ]
    return scenario.with_additional("loops.add.xml", loops)


class LoopObserver:
    """Reads the loops that `with_loops` laid. Links without one are NaN.

    Speed and volume come from occupancy and vehicle length, which gives the harmonic mean speed,
    and tells a standing queue from an empty road though nothing passes either.
    """

    def __init__(self, sumo: Sumo, network: Network, lanes: SumoLanes) -> None:
        self._sumo, self._network = sumo, network
        self.next_look_s: float = sumo.simulation.getTime() + INTERVAL_S
        laid = set(sumo.inductionloop.getIDList())
        self._links = {
            _PREFIX + name: int(lanes.link[lane])
            for name, lane in lanes.index.items()
            if _PREFIX + name in laid
        }

    def look(self) -> list[Observations]:
        """The interval completed since the last call, if there is one."""
        if self._sumo.simulation.getTime() < self.next_look_s - 1e-6:
            return []
        start_s = self.next_look_s - INTERVAL_S
        running = set(self._sumo.vehicle.getIDList())
        density, flow = np.full((2, self._network.n_links), np.nan)
        watched = list(self._links.values())
        density[watched] = flow[watched] = 0
        for name, link in self._links.items():
            lane_density, passed = self._read(name, start_s, running)
            density[link] += lane_density
            flow[link] += passed / INTERVAL_S
        with np.errstate(invalid="ignore", divide="ignore"):
            speed_mps = np.minimum(flow / density, _FASTEST * self._network.free_speed_mps)
        self.next_look_s += INTERVAL_S
        volume = density * self._network.length_m
        return [one_interval(start_s, volume=volume, speed_mps=speed_mps, flow_vps=flow)]

    def _read(self, name: str, start_s: float, running: set[str]) -> tuple[float, int]:
        """Vehicles per metre at one loop, and how many passed it."""
        loop, vehicle = self._sumo.inductionloop, self._sumo.vehicle
        density = 0.0
        if passed := loop.getLastIntervalVehicleIDs(name):
            lengths = [vehicle.getLength(v) if v in running else CAR_LENGTH_M for v in passed]
            density = loop.getLastIntervalOccupancy(name) / 100 / float(np.mean(lengths))
        # SUMO's interval figures leave out a vehicle that is still over the loop.
        for data in loop.getVehicleData(name):
            # TraCI gives a tuple, and libsumo an object.
            length_m, entered_s, left_s = data[1:4] if isinstance(data, tuple) else _FIELDS(data)
            if left_s < 0:
                density += (self.next_look_s - max(entered_s, start_s)) / INTERVAL_S / length_m
        return density, len(passed)
