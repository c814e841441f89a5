"""The links that a loading covers, with their supply laid out for the kernels."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_owners, row_starts
from stochroute.demand.trips import Demand, Routes
from stochroute.loading.state_kernels import NONE, Roads
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.networks.right_of_way import MOST_LANES
from stochroute.networks.supply import Supply

if TYPE_CHECKING:
    from scipy.sparse import csr_array

SMALL_LINKS = 4000  # a network of up to this many is loaded whole
MOST_LINKS = 6000  # for many events

# By road class: how much further than along a side street an event is felt along such a road.
_REACH = np.array([12.0, 9.0, 5.0, 3.5, 2.5, 1.0])
_LINKS_AROUND = 2000  # for one event


def links_around(network: Network, sites: Ints, events: int) -> Ints:
    """The links that events on `sites` can reach: side streets nearby, and main roads further."""
    if network.n_links <= SMALL_LINKS:
        return np.flatnonzero(~network.access_only | np.isin(np.arange(network.n_links), sites))
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    metres = np.where(network.access_only, np.inf, network.length_m / _REACH[network.road_class])
    graph = csr_array(
        (metres[network.turn_to] + metres[network.turn_from], network.turn_to, network.turn_start),
        (network.n_links,) * 2,
    )
    apart_m = dijkstra(graph, directed=False, indices=sites, min_only=True)
    count = len(sites) + min(round(_LINKS_AROUND * events**0.25), MOST_LINKS)
    nearest = np.argsort(apart_m, kind="stable")[:count]
    return np.sort(nearest[np.isfinite(apart_m[nearest])])


def links_within(network: Network, sites: Ints, reach_m: float) -> Ints:
    """The `sites`, and the through roads that leave the end of one or end this near to it."""
    near = np.zeros(len(network.node_xy), bool)
    for xy in network.node_xy[np.unique(network.link_to[sites])]:
        steps_m = displacement_m(xy[None], network.node_xy, geographic=network.geographic)
        near |= np.hypot(*steps_m.T) <= reach_m
    inside = near[network.link_to] | np.isin(network.link_from, network.link_to[sites])
    return np.union1d(np.flatnonzero(inside & ~network.access_only), sites)


class Area:
    """Some of a network's links, and the turns between them. Both are numbered anew, in order."""

    def __init__(self, network: Network, links: Ints | None = None) -> None:
        self.network = network
        self.links = np.arange(network.n_links) if links is None else links
        self.local = np.full(network.n_links, NONE, np.int32)  # `NONE` outside
        self.local[self.links] = np.arange(len(self.links))
        turns = row_entries(network.turn_start, self.links)
        self.turns = turns[self.local[network.turn_to[turns]] != NONE]
        self.turn_from = self.local[network.turn_from[self.turns]]
        self.turn_to = self.local[network.turn_to[self.turns]]
        self.turn_start = row_starts(np.bincount(self.turn_from, minlength=len(self.links)))
        self.local_turn = np.full(network.n_turns + 1, NONE, np.int32)  # and `NONE` for `NONE`
        self.local_turn[self.turns] = np.arange(len(self.turns))

    def graph(self, turn_s: Floats) -> "csr_array":
        """The area's links, joined by its turns with these weights."""
        from scipy.sparse import csr_array

        return csr_array((turn_s, self.turn_to, self.turn_start), (len(self.links),) * 2, copy=True)

    def roads(self, supply: Supply) -> Roads:
        """The area's part of a supply."""
        network, rules, driving = self.network, supply.rules, supply.driving
        links, turns = self.links, self.turns
        pairs, foes, greens = (
            row_entries(start, turns)
            for start in (rules.lane_start, rules.foe_start, rules.green_start)
        )
        foe = self.local_turn[rules.foe[foes]]
        foe_of = np.repeat(np.arange(len(turns)), np.diff(rules.foe_start)[turns])[foe != NONE]
        signals = self.signals(supply)
        phases, signal = row_entries(rules.phase_start, signals), rules.signal[turns]
        lane_start = row_starts(np.minimum(network.lanes[links], MOST_LANES))
        xy = network.node_xy[network.link_to[links]]
        top_mps = (network.length_m[links] / supply.running_s[links]).max()
        return Roads(
            length_m=network.length_m[links],
            xy=displacement_m(xy[:1], xy, geographic=network.geographic) / top_mps,
            running_s=supply.running_s[links],
            saturation_s=supply.saturation_s[links],
            storage=supply.storage[links],
            lane_start=lane_start,
            lane_link=row_owners(lane_start),
            turn_start=self.turn_start,
            turn_from=self.turn_from,
            turn_to=self.turn_to,
            crossing_s=supply.crossing_s[turns],
            headway_s=supply.headway_s[turns],
            gap_s=supply.gap_s[turns],
            pair_start=row_starts(np.diff(rules.lane_start)[turns]),
            from_lane=rules.from_lane[pairs],
            to_lane=rules.to_lane[pairs],
            foe_start=row_starts(np.bincount(foe_of, minlength=len(turns))),
            foe=foe[foe != NONE],
            signal=np.where(signal < 0, NONE, np.searchsorted(signals, signal)).astype(np.int32),
            green_start=row_starts(np.diff(rules.green_start)[turns]),
            green=rules.green[greens],
            holds_green=rules.holds_green()[greens],
            phase_start=row_starts(np.diff(rules.phase_start)[signals]),
            shortest_s=rules.shortest_s[phases],
            longest_s=rules.longest_s[phases],
            offset_s=rules.offset_s[signals],
            extension_s=supply.extension_s[phases],
            **{name: float(value) for name, value in vars(driving).items()},
        )

    def signals(self, supply: Supply) -> Ints:
        """Those that control any of the area's turns."""
        signal = supply.rules.signal[self.turns]
        return np.unique(signal[signal >= 0])

    def pieces(self, routes: Routes) -> tuple[Routes, Ints]:
        """The stretches of routes within the area, and where in `routes.link` each starts."""
        inside: Bools = self.local[routes.link] != NONE
        continues = np.append(False, inside[:-1])[: len(inside)]
        continues[routes.start[:-1]] = False
        first = np.flatnonzero(inside & ~continues)
        start = np.append(np.cumsum(inside)[first] - 1, inside.sum()).astype(np.int32)
        return Routes(start, routes.link[inside]), first

    def clip(self, demand: Demand, running_s: Floats, start_s: float, end_s: float) -> Demand:
        """The trips that come into the area between two times, each as far as it stays inside."""
        pieces, first = self.pieces(demand.routes)
        route = row_owners(demand.route_start)[first]
        before_s = np.append(0, np.cumsum(running_s[demand.link]))
        lead_s = before_s[first] - before_s[demand.route_start[route]]
        flow_start = row_starts(np.bincount(demand.route, minlength=len(demand.size)))
        flows = row_entries(flow_start, route)
        piece = np.repeat(np.arange(len(route)), np.diff(flow_start)[route])
        from_s = demand.from_s[flows] + lead_s[piece]
        due = (from_s >= start_s) & (from_s < end_s)
        return replace(
            demand,
            route_start=pieces.start,
            link=pieces.link,
            size=demand.size[route],
            route=piece[due],
            from_s=from_s[due],
            vehicles=demand.vehicles[flows[due]],
        )
