"""Supplies and demands in round numbers, and loadings of given cars."""

from dataclasses import replace

import numpy as np

from stochroute.arrays import row_starts
from stochroute.demand.trips import Demand, Routes
from stochroute.loading.area import Area
from stochroute.loading.events import Event
from stochroute.loading.load import Itineraries, Vehicles, load
from stochroute.networks.right_of_way import NO_SIGNAL
from stochroute.networks.supply import Driving, assume_supply
from support.models import steady_model

# Nothing is lost in starting, and a gap travels back at once.
PLAIN = Driving(wave_mps=1e4, start_up_s=0.001, restart_s=0.001, merge_headway=1, past_incident=1)


def links_of(network, text):
    return np.array([network.link_index[name] for name in text.split()], int)


def turn_of(network, text):
    return network.turn_between(*links_of(network, text))


def plain_supply(network, *, signals=None, yields=(), driving=PLAIN, **changes):
    """A lane passes a car in 2 s and holds one in 10 m, and junctions take no time.

    `signals` maps turns such as "a b" to seconds of green and then of red. `yields` has pairs of a
    turn and one with priority, after whose cars it needs a gap of 4 s.
    """
    assumed, turns, signals = assume_supply(network), network.n_turns, signals or {}
    pairs = np.array(sorted([turn_of(network, t) for t in pair] for pair in yields), int)
    minor, major = pairs.reshape(-1, 2).T
    timed = sorted((turn_of(network, turn), *phases_s) for turn, phases_s in signals.items())
    signal, phases_s = np.full(turns, NO_SIGNAL), np.array([own[1:] for own in timed], float)
    signal[[own[0] for own in timed]] = np.arange(len(timed))
    rules = replace(
        assumed.rules,
        foe_start=row_starts(np.bincount(minor, minlength=turns)),
        foe=major,
        signal=signal,
        green_start=row_starts(2 * (signal != NO_SIGNAL)),
        green=np.tile([True, False], len(timed)),
        phase_start=2 * np.arange(len(timed) + 1),
        shortest_s=phases_s.ravel(),
        longest_s=phases_s.ravel(),
        offset_s=np.zeros(len(timed)),
    )
    plain = {
        "running_s": network.length_m / network.free_speed_mps,
        "saturation_s": np.full(network.n_links, 2.0),
        "storage": network.length_m / 10,
        "crossing_s": np.zeros(turns),
        "headway_s": np.full(turns, 2.0),
        "gap_s": np.full(turns, 4.0),
        "extension_s": np.full(phases_s.size, 3.0),
    }
    return replace(assumed, rules=rules, driving=driving, **plain | changes)


def event_on(network, links, kind="incident", **details):
    return Event(name=links, kind=kind, links=links_of(network, links), **details)


def loaded(network, supply, cars, events=(), *, end_s=3600, **drivers):
    """`cars` are pairs of a route such as "a b" and a departure."""
    area, ones = Area(network), np.ones(len(cars))
    names, route = np.unique([way for way, _ in cars], return_inverse=True)
    routes = Itineraries.of(area, Routes.of([links_of(network, way) for way in names]))
    depart_s = np.array([time_s for _, time_s in cars], float)
    vehicles = Vehicles(route, depart_s, ones, ones, ones < 0)._replace(**drivers)
    return load(area, area.roads(supply), routes, vehicles, (0, end_s), events)


def stream(route, every_s, count, first_s=0):
    return [(route, first_s + every_s * n) for n in range(count)]


def model_with_trips(network, flows_vph, *, span_s=(7 * 3600, 10 * 3600), **supply):
    """A model at free speeds that holds a steady flow on each route, and a plain supply."""
    routes = Routes.of([links_of(network, way) for way in flows_vph])
    route, from_s = np.meshgrid(range(routes.size), np.arange(*span_s, 300), indexing="ij")
    demand = Demand(
        source="sumo",
        route_start=routes.start,
        link=routes.link,
        size=np.ones(routes.size),
        slot_s=300,
        route=route.ravel(),
        from_s=from_s.ravel(),
        vehicles=np.array([*flows_vph.values()])[route.ravel()] / 12,
    )
    model = steady_model(network)
    return replace(
        model,
        supply=plain_supply(network, **supply),
        demand=demand,
        fit={"source": "sumo"},
        incidents=replace(model.incidents, duration_s=600.0),
    )
