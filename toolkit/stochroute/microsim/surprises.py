"""Incidents that calibration never sees: a closed road, a slow zone, and a surge to one place."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import path_to
from stochroute.errors import InputError
from stochroute.microsim.incidents import Breakdowns, empty_roads
from stochroute.microsim.observe.lanes import Lanes
from stochroute.microsim.process.session import Sumo
from stochroute.microsim.scenario.background import CAR_TYPE, Background, by_link
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Incident
from stochroute.seeds import derive_seed

SURPRISES = ("breakdown", "closure", "slow-zone", "surge")

_DURATION_S = 900.0
_ZONE_RADIUS_M = 150.0
_ZONE_SPEED_MPS = 3.0
_SURGE_VPS = 0.15


def check_surprise(kind: object) -> None:
    """Refuse an unknown kind."""
    if kind not in SURPRISES:
        raise InputError(f"Unknown surprise {kind!r}. Use one of {', '.join(SURPRISES)}.")


class Surprises:
    """Makes each drawn incident one of this kind, at the same place and from the same time."""

    def __init__(
        self,
        sumo: Sumo,
        background: Background,
        network: Network,
        lanes: Lanes,
        drawn: Sequence[Incident],
        *,
        kind: str,
        seed: int,
    ) -> None:
        self._sumo = sumo
        if kind != "breakdown":
            drawn = [replace(incident, lane=-1, duration_s=_DURATION_S) for incident in drawn]
        self.incidents = tuple(drawn)
        standing = drawn if kind == "breakdown" else []
        if kind == "closure":
            standing = [replace(i, lane=int(n)) for i in drawn for n in lanes.of_link(i.link)]
        self._breakdowns = Breakdowns(sumo, network, standing)
        self._zones = [(i, _zone(sumo, network, i.link)) for i in drawn if kind == "slow-zone"]
        self._limits_mps: dict[str, float] = {}  # of the lanes that are slow now
        for number, incident in enumerate(drawn if kind == "surge" else ()):
            random = np.random.default_rng(derive_seed(seed, "surge", number))
            _add_surge(sumo, background, network, incident, number, random)

    def update(self) -> None:
        """Begin and end what is due. Call it after each step."""
        self._breakdowns.clear()
        if not self._zones:
            return
        lane, now_s = self._sumo.lane, self._sumo.simulation.getTime()
        slow = {n for i, zone in self._zones if 0 <= now_s - i.start_s < i.duration_s for n in zone}
        for name in slow - self._limits_mps.keys():
            self._limits_mps[name] = lane.getMaxSpeed(name)
            lane.setMaxSpeed(name, min(_ZONE_SPEED_MPS, self._limits_mps[name]))
        for name in self._limits_mps.keys() - slow:
            lane.setMaxSpeed(name, self._limits_mps.pop(name))


def _zone(sumo: Sumo, network: Network, link: int) -> list[str]:
    """The lanes of the links whose middles lie near this link's."""
    xy = (network.node_xy[network.link_from] + network.node_xy[network.link_to]) / 2
    steps = displacement_m(xy[link : link + 1], xy, geographic=network.geographic)
    edges = [network.link_ids[i] for i in np.flatnonzero(np.hypot(*steps.T) <= _ZONE_RADIUS_M)]
    return [f"{edge}_{n}" for edge in edges for n in range(sumo.edge.getLaneNumber(edge))]


def _add_surge(
    sumo: Sumo,
    background: Background,
    network: Network,
    incident: Incident,
    number: int,
    random: np.random.Generator,
) -> None:
    """Cars from where the scenario's own start, by the routes that are quickest on empty roads."""
    to_go_s, after = dijkstra(
        empty_roads(network).T, indices=incident.link, return_predecessors=True
    )
    weight = (by_link(background.starts, network) + 1e-6) * np.isfinite(to_go_s)
    count = round(_SURGE_VPS * incident.duration_s)
    for i, origin in enumerate(random.choice(len(weight), count, p=weight / weight.sum()).tolist()):
        name = f"stochroute.surge.{number}.{i}"
        sumo.route.add(name, [network.link_ids[link] for link in path_to(origin, after)[::-1]])
        depart = str(round(incident.start_s + i / _SURGE_VPS))
        sumo.vehicle.add(name, name, CAR_TYPE, depart=depart, departLane="best")
