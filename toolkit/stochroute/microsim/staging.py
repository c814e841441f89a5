"""Events in a running SUMO: standing cars, closed roads, lower limits and more or fewer trips."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import path_to
from stochroute.errors import InputError
from stochroute.loading.events import Event, as_reported
from stochroute.microsim.incidents import Breakdowns, empty_roads
from stochroute.microsim.observe.lanes import SumoLanes
from stochroute.microsim.process import Sumo, is_refusal
from stochroute.microsim.scenario.background import CAR_TYPE, Background, by_link
from stochroute.microsim.scenario.config import Scenario
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Incident
from stochroute.seeds import derive_seed

SURPRISES = ("breakdown", "closure", "slow-zone", "surge")
# Every car can then choose again by the recent speeds, and none does so of its own accord.
REROUTING: Mapping[str, object] = {
    "device.rerouting.probability": 1,
    "device.rerouting.period": 0,
    "device.rerouting.pre-period": 0,
}

_SURPRISE_S = 900.0
_ZONE_RADIUS_M = 150.0
_ZONE_SPEED_MPS = 3.0
_SURGE_VPS = 0.15
_OURS = "stochroute."
_FOR_EVER_S = 1e7


def check_surprise(kind: object) -> None:
    """Refuse an unknown kind."""
    if kind not in SURPRISES:
        raise InputError(f"Unknown surprise {kind!r}. Use one of {', '.join(SURPRISES)}.")


def as_surprise(incident: Incident, kind: str) -> Incident:
    """A drawn breakdown as a surprise of this kind, at the same place and from the same time."""
    if kind == "breakdown":
        return incident
    return dataclasses.replace(incident, lane=-1, duration_s=_SURPRISE_S)


def surprise_event(network: Network, incident: Incident, kind: str) -> Event:
    """The event that a surprise is."""
    event = incident.event()
    if kind == "slow-zone":
        xy = (network.node_xy[network.link_from] + network.node_xy[network.link_to]) / 2
        steps = displacement_m(xy[event.links], xy, geographic=network.geographic)
        zone = np.flatnonzero(np.hypot(*steps.T) <= _ZONE_RADIUS_M)
        return dataclasses.replace(event, links=zone, lanes_closed=0, speed_mps=_ZONE_SPEED_MPS)
    if kind == "surge":
        vehicles = _SURGE_VPS * incident.duration_s
        return dataclasses.replace(
            event, kind="demand", lanes_closed=0, vehicles=vehicles, sudden=True
        )
    return event


def with_closures(scenario: Scenario, network: Network, events: Sequence[Event]) -> Scenario:
    """The scenario with a rerouter on all roads, which sends cars round what works have closed."""
    closed = [(e, e.links[e.closes(network.lanes)]) for e in events]
    if not (closed := [(event, links) for event, links in closed if len(links)]):
        return scenario
    rerouter = Element("rerouter", id="stochroute.works", edges=" ".join(network.link_ids))
    spans_s = np.clip([(e.start_s, e.end_s or math.inf) for e, _ in closed], 0, _FOR_EVER_S)
    # A rerouter heeds one interval at a time.
    edges_s = np.unique(spans_s)
    for from_s, until_s in pairwise(edges_s):
        shut = [
            n
            for (_, own), (a, b) in zip(closed, spans_s, strict=True)
            if a <= from_s < b
            for n in own
        ]
        if shut:
            interval = SubElement(rerouter, "interval", begin=str(from_s), end=str(until_s))
            for link in sorted(set(shut)):
                SubElement(interval, "closingReroute", id=network.link_ids[link])
    return scenario.with_additional("works.add.xml", [rerouter])


class Staging:
    """Makes certain events happen. The scenario must have been through `with_closures`."""

    def __init__(
        self,
        sumo: Sumo,
        background: Background,
        network: Network,
        lanes: SumoLanes,
        *,
        breakdowns: Sequence[Incident],
        events: Sequence[Event],
        seed: int,
    ) -> None:
        self._sumo, self._network = sumo, network
        self._random = np.random.default_rng(derive_seed(seed, "staging"))
        span_s = sumo.simulation.getTime(), background.end_s + _FOR_EVER_S
        self._events = [_within(event, *span_s) for event in events if event.overlaps(*span_s)]
        self._drawn = [dataclasses.replace(one.event(), lanes_closed=None) for one in breakdowns]
        standing = [one for event in self._events for one in _standing(event, network, lanes)]
        self._breakdowns = Breakdowns(sumo, network, breakdowns, standing)
        self._limits_mps: dict[str, float] = {}  # of the lanes that are slow now
        self._added, self._copies_due_s = 0, list[float]()
        self.removed: dict[str, bool] = {}  # as in `Recording`
        for event in (event for event in self._events if event.vehicles):
            times_s = np.linspace(event.start_s, event.end_s or 0, round(event.vehicles), False)
            if len(event.links):
                self._add_trips_to(event, times_s.tolist(), by_link(background.starts, network))
            else:
                self._copies_due_s = sorted([*self._copies_due_s, *times_s], reverse=True)

    def update(self) -> None:
        """Begin and end what is due. Call it after each step."""
        self._breakdowns.update()
        if not self._events:
            return
        now_s = self._sumo.simulation.getTime()
        active = [event for event in self._events if event.overlaps(now_s, now_s)]
        self._limit_speeds([event for event in active if event.speed_mps < math.inf])
        changing = [event for event in active if event.kind == "works" or event.factor != 1]
        for name in self._sumo.simulation.getDepartedIDList() if changing else ():
            try:
                self._on_departure(name, changing)
            except Exception as error:
                if not is_refusal(error):  # else it has arrived already
                    raise
        while self._copies_due_s and self._copies_due_s[-1] <= now_s:
            if running := [n for n in self._sumo.vehicle.getIDList() if not n.startswith(_OURS)]:
                self._copy(running[self._random.integers(len(running))])
            self._copies_due_s.pop()

    def reports(self, *, announce: bool) -> list[Event]:
        """What planners are told: all that is planned, and with `announce` what has happened.

        Of an incident they hear where and when it began, and never when it ends.
        """
        now_s, began_s = self._sumo.simulation.getTime(), self._breakdowns.began_s()
        drawn = [
            dataclasses.replace(e, start_s=t) for e, t in zip(self._drawn, began_s, strict=False)
        ]
        return as_reported([*drawn, *self._events], now_s, announce=announce)

    def _on_departure(self, name: str, events: Sequence[Event]) -> None:
        vehicle, index = self._sumo.vehicle, self._network.link_index
        if name.startswith(_OURS) or vehicle.getStops(name, 1):
            return
        route = np.array([index.get(edge, -1) for edge in vehicle.getRoute(name)])
        for event in events:
            if event.kind == "demand" and (not len(event.links) or route[-1] in event.links):
                copies = int(event.factor + self._random.random())
                for _ in range(copies - 1):
                    self._copy(name)
                if not copies:
                    self.removed[name] = False
                    vehicle.remove(name)
                    return
            elif event.kind == "works" and (met := np.isin(event.links, route)).any():
                if (met & event.closes(self._network.lanes)).any():
                    # The rerouter has found it no way round.
                    self.removed[name] = True
                    vehicle.remove(name)
                    return
                if not any(other.closes(self._network.lanes).any() for other in events):
                    vehicle.rerouteTraveltime(name)

    def _limit_speeds(self, events: Sequence[Event]) -> None:
        lane, slow = self._sumo.lane, dict[str, float]()
        for event in events:
            for edge in (self._network.link_ids[link] for link in event.links):
                for name in (f"{edge}_{n}" for n in range(self._sumo.edge.getLaneNumber(edge))):
                    slow[name] = min(slow.get(name, math.inf), event.speed_mps)
        for name, speed_mps in slow.items():
            limit_mps = self._limits_mps.setdefault(name, lane.getMaxSpeed(name))
            lane.setMaxSpeed(name, min(speed_mps, limit_mps))
        for name in self._limits_mps.keys() - slow.keys():
            lane.setMaxSpeed(name, self._limits_mps.pop(name))

    def _add_trips_to(self, event: Event, times_s: Sequence[float], starts: np.ndarray) -> None:
        """From where the scenario's own cars start, by the quickest routes on empty roads."""
        to_go_s, after, _ = dijkstra(
            empty_roads(self._network).T,
            indices=event.links,
            return_predecessors=True,
            min_only=True,
        )
        weight = (starts + 1e-6) * np.isfinite(to_go_s)
        origins = self._random.choice(len(weight), len(times_s), p=weight / weight.sum())
        for origin, time_s in zip(origins.tolist(), times_s, strict=True):
            edges = [self._network.link_ids[link] for link in path_to(origin, after)[::-1]]
            self._add(edges, CAR_TYPE, str(math.ceil(time_s)))

    def _copy(self, name: str) -> None:
        self._add(self._sumo.vehicle.getRoute(name), self._sumo.vehicle.getTypeID(name), "now")

    def _add(self, edges: Sequence[str], kind: str, depart: str) -> None:
        self._added += 1
        name = f"{_OURS}surge.{self._added}"
        self._sumo.route.add(name, edges)
        self._sumo.vehicle.add(name, name, kind, depart=depart, departLane="best")


def _within(event: Event, start_s: float, end_s: float) -> Event:
    assert event.end_s is not None
    return dataclasses.replace(
        event, start_s=max(event.start_s, start_s), end_s=min(event.end_s, end_s)
    )


def _standing(event: Event, network: Network, lanes: SumoLanes) -> list[Incident]:
    """The cars that block an event's lanes, from the kerb. A closed road needs none."""
    assert event.end_s is not None
    return [
        Incident(int(link), int(lane), math.ceil(event.start_s), event.end_s - event.start_s)
        for link in event.links[~event.closes(network.lanes)]
        for lane in lanes.of_link(link)[: event.lanes_closed]
    ]
