"""The routes among which a fit to counts shares out the traffic."""

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats, Ints, row_owners
from stochroute.demand.gravity import (
    ROUTE_TASTE,
    at_edge,
    draw_routes,
    routes_in_trees,
    trip_end_weights,
)
from stochroute.demand.trips import Routes
from stochroute.networks.network import Network, RoadClass

_ROUNDS, _ORIGINS = 12, 100  # each round has its own tastes
_ROUTES_PER_LINK, _ROUTES = 8, (8000, 48_000)
_THROUGH_TRAFFIC = 3.0  # a counted area is cut out of a city, so many trips cross its edge
_TYPICAL_TRIP_S = 1000.0
_SIDE_STREET_FACTOR = 1.25
_ROUTES_PER_COUNT, _COUNT_ROUTE_WEIGHT = 8, 0.05
_OTHERS_SHARE = 0.1  # of the prior that is left to a gravity model, beside known trips


class TripTable(NamedTuple):
    """Trips between zones, of which only the proportions count."""

    zone_links: sparse.csr_array  # (zones, links); each zone's shares of its trip ends
    trips: Floats  # (zones, zones)


@dataclass(frozen=True, eq=False)
class RoutePool:
    """Plausible routes, with the relative flow that each has before any count is seen.

    A *place* is a link, or the number of links plus a turn.
    """

    network: Network
    routes: Routes
    prior: Floats

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """Each place that a route passes: its entry in `routes.link`, and the place."""
        turn = self.routes.turns(self.network)
        entry = np.r_[np.arange(len(turn)), np.flatnonzero(turn >= 0)]
        return entry, np.r_[self.routes.link, self.network.n_links + turn[turn >= 0]]

    @cached_property
    def passes(self) -> sparse.csr_array:
        """(places, routes)."""
        return self.weighted(np.ones(len(self.routes.link)))

    def weighted(self, per_entry: Floats) -> sparse.csr_array:
        """As `passes`, with a weight for each entry of `routes.link`."""
        (entry, place), network = self.places, self.network
        route = row_owners(self.routes.start)[entry]
        shape = network.n_links + network.n_turns, self.routes.size
        return sparse.csr_array((per_entry[entry], (place, route)), shape)

    @cached_property
    def traits(self) -> Floats:
        """What may make a route popular, standardised, as (routes, traits)."""
        network, routes, link = self.network, self.routes, self.routes.link
        ends = link[routes.start[:-1]], link[routes.start[1:] - 1]
        metres, angle_deg = network.length_m[link], np.append(np.abs(network.turn_angle_deg), 0)
        length_m = routes.totals(metres)
        along = (
            network.road_class == RoadClass.LOCAL,
            *np.log([network.lanes, network.free_speed_mps]),
        )
        traits = np.column_stack(
            [
                np.log(length_m + 100),
                np.log1p(routes.totals(angle_deg[routes.turns(network)] > 45)),
                *(routes.totals(metres * own[link]) / length_m for own in along),
                sum(1.0 * edge[end] for edge, end in zip(at_edge(network), ends, strict=True)),
                sum(np.log(network.lanes[end]) for end in ends),
            ]
        )
        return (traits - traits.mean(axis=0)) / (traits.std(axis=0) + 1e-6)


def draw_pool(
    network: Network,
    link_s: Floats,
    counted: Ints,
    table: TripTable | None = None,
    known: tuple[Routes, Floats] | None = None,
) -> RoutePool:
    """A gravity model's fastest routes at `link_s`, with some through each `counted` place.

    Most of the prior goes to the trips of a `table`, and to `known` routes with their flows.
    """
    random, size = np.random.default_rng(0), network.n_links
    link_s = link_s * np.where(network.road_class == RoadClass.LOCAL, _SIDE_STREET_FACTOR, 1)
    link_s *= np.where(network.access_only | network.ferry, 100, 1)
    ends = trip_end_weights(network, _THROUGH_TRAFFIC)
    count = int(np.clip(_ROUTES_PER_LINK * size, *_ROUTES)) // _ROUNDS
    gravity, zoned = [], []
    for _ in range(_ROUNDS):
        turn_s = (link_s * random.lognormal(0, ROUTE_TASTE, size))[network.turn_to]
        turns = turn_s + network.turn_delay_s + 0.01, network.turn_to, network.turn_start
        graph = sparse.csr_array(turns, (size, size))
        gravity.append(draw_routes(graph, ends, count, _ORIGINS, random, _TYPICAL_TRIP_S))
        if table is not None:
            zoned.append(_zone_routes(graph, table, count, random))
    drawn = Routes.joined(gravity)
    through = _through(network, graph, ends, counted, drawn, random)
    parts = [(drawn, np.ones(drawn.size)), (through, np.full(through.size, _COUNT_ROUTE_WEIGHT))]
    told = [(routes := Routes.joined(zoned), np.ones(routes.size))] if zoned else []
    for routes, flows in (*told, *filter(None, [known])):
        parts.append((routes, flows * drawn.size / _OTHERS_SHARE / (flows.sum() + 1e-9)))
    routes = Routes.joined(own for own, _ in parts)
    first, same = routes.distinct()
    prior = np.bincount(same, np.concatenate([flows for _, flows in parts]))
    return RoutePool(network, routes.take(first), prior.astype(float))


def _zone_routes(
    graph: sparse.csr_array, table: TripTable, count: int, random: np.random.Generator
) -> Routes:
    from scipy.sparse.csgraph import dijkstra

    leaving, shares = table.trips.sum(axis=1), table.zone_links
    zones = random.choice(len(leaving), _ORIGINS, p=leaving / leaving.sum())
    starts = [random.choice(own.indices, p=own.data) for own in (shares[[z]] for z in zones)]
    time_s, parent = dijkstra(graph, indices=starts, return_predecessors=True)
    appeal = (table.trips[zones] @ shares) * np.isfinite(time_s)
    return routes_in_trees(parent, appeal, count // _ORIGINS, random)


def _through(
    network: Network,
    graph: sparse.csr_array,
    ends: tuple[Floats, Floats],
    counted: Ints,
    drawn: Routes,
    random: np.random.Generator,
) -> Routes:
    """Routes through counted places that few drawn routes pass, so that any count can be met."""
    passing = np.diff(RoutePool(network, drawn, np.zeros(0)).passes.indptr)
    routes: list[Ints] = []
    for place in np.unique(counted[passing[counted] < _ROUTES_PER_COUNT]):
        turn = place - network.n_links
        links = [place] if turn < 0 else [network.turn_from[turn], network.turn_to[turn]]
        halves, nothing = list[list[Ints]](), np.zeros(0, int)
        for own, weights, link in ((graph.T, ends[0], links[0]), (graph, ends[1], links[-1])):
            start = np.arange(network.n_links) == link
            half = draw_routes(own, (1.0 * start, weights), _ROUTES_PER_COUNT, 1, random)
            halves.append(
                [own[1:] for own in np.split(half.link, half.start[1:])[:-1]] or [nothing]
            )
        for before, after in zip_longest(halves[0], halves[1], fillvalue=nothing):
            route = np.r_[before[::-1], links, after]
            routes.append(route if len({*route}) == len(route) else np.r_[links, after])
    return Routes.of(routes)
