"""Where the traffic of closed links goes: an incremental assignment of the trips that used them.

The model holds flows and turning shares, but no trips. So trips are traced from the closure,
backward and forward along the shares, and each is then routed round it between its two ends.
"""

from collections.abc import Sequence

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.network import Position
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.router import Query
from stochroute.routing.what_if.congestion import Traffic, flow_vps, with_more_flow
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Closure

_ROUNDS, _TRIPS_PER_ROUND = 16, 24
_NOTICE_S = 240.0  # drivers may leave their route this long before a closure, and rejoin it after


class Detours:
    """The change in each link's flow, as a share of the flow into the closures."""

    def __init__(self, model: Model, closures: Sequence[Closure], rows: Ints) -> None:
        """The trips are routed in the busiest of these rows of the usual day."""
        self._model, self._router = model, open_roads(model).without(closures)
        network, usual = model.network, model.usual
        assert self._router.closed is not None
        self._closed: Bools = self._router.closed
        self._random = np.random.default_rng(0)  # a closure has the same effect in every plan
        links, shut = np.arange(network.n_links), np.flatnonzero(self._closed)
        closed_traffic = Traffic(usual.volume[rows][:, shut], usual.speed_mps[rows][:, shut])
        row = rows[flow_vps(model, closed_traffic, shut).sum(axis=1).argmax()]
        self._traffic = Traffic(usual.volume[row], usual.speed_mps[row])
        link_vps = flow_vps(model, self._traffic, links)
        self._turn_vps = link_vps[network.turn_from] * model.flow.share

        inflow, from_open = (
            np.bincount(network.turn_to, self._turn_vps * counted, network.n_links)
            for counted in (1, ~self._closed[network.turn_from])
        )
        self._gates = np.flatnonzero(self._closed & (from_open > 0))
        self._from_open = from_open[self._gates] / inflow[self._gates]
        self.change = np.zeros(network.n_links)
        if (gate_vps := link_vps[self._gates] * self._from_open).any():
            self._assign(gate_vps)

    def entering_vps(self, traffic: Traffic) -> Floats:
        """The flow into the closures at each time, from tables of (times, all links)."""
        at_gates = Traffic(*(table[:, self._gates] for table in traffic))
        return flow_vps(self._model, at_gates, self._gates) @ self._from_open

    def _assign(self, gate_vps: Floats) -> None:
        """Each round of trips takes the fastest routes in the traffic that earlier ones left."""
        model, count = self._model, _ROUNDS * _TRIPS_PER_ROUND
        spaced = (np.arange(count) + 0.5) / count * gate_vps.sum()
        gates = self._gates[np.searchsorted(np.cumsum(gate_vps), spaced)]
        speeds = np.minimum(self._traffic.speed_mps, model.flow.top_speed_mps)
        for first in range(_ROUNDS):
            trips = [trip for gate in gates[first::_ROUNDS] if (trip := self._trip_into(gate))]
            ends = ([[Position(trip[end], 0.0)] for end in (0, -1)] for trip in trips)
            found = self._router.fastest_each(speeds, (Query(a, b, 0.0) for a, b in ends))
            for trip, (detour, _) in zip(trips, found, strict=True):
                if detour:
                    np.add.at(self.change, trip, -1 / count)
                    np.add.at(self.change, list(detour), 1 / count)
            links = np.flatnonzero(self.change)
            before = Traffic(*(values[links] for values in self._traffic))
            after = with_more_flow(model, before, links, self.change[links] * gate_vps.sum())
            speeds[links] = np.minimum(after.speed_mps, model.flow.top_speed_mps[links])
        self.change[self._closed | (np.abs(self.change) < 0.5 / count)] = 0

    def _trip_into(self, gate: int) -> list[int]:
        """A trip that first meets a closure at `gate`; no links if it does not pass through."""
        network = self._model.network
        seen = {int(network.link_from[gate]), int(network.link_to[gate])}
        before, after = (self._walk(gate, seen, backward=way) for way in (True, False))
        if not before or not after or self._closed[[*before, after[-1]]].any():
            return []
        return [*reversed(before), gate, *after]

    def _walk(self, link: int, seen: set[int], *, backward: bool) -> list[int]:
        """The links that one car takes from `link` on, or took to it. It passes no node twice."""
        network, links, since_s = self._model.network, list[int](), 0.0
        starts, incoming = network.incoming
        while since_s < _NOTICE_S:
            if backward:
                turns = incoming[starts[link] : starts[link + 1]]
                others, nodes = network.turn_from[turns], network.link_from
                weight: Floats = self._turn_vps[turns] * (bool(links) | ~self._closed[others])
            else:
                turns = np.arange(network.turn_start[link], network.turn_start[link + 1])
                others, nodes = network.turn_to[turns], network.link_to
                weight = self._model.flow.share[turns]
            total = np.cumsum(weight * [node not in seen for node in nodes[others].tolist()])
            if not total.any():
                break
            link = int(others[np.searchsorted(total, (1 - self._random.random()) * total[-1])])
            links.append(link)
            seen.add(int(nodes[link]))
            taken_s = network.length_m[link] / self._traffic.speed_mps[link]
            since_s = 0.0 if self._closed[link] and not backward else since_s + taken_s
        return links
