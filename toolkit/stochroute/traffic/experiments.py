"""Setting the engine up for a model: the area, the demand and the supply that events meet."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.demand.fitting import fit_demand
from stochroute.demand.gravity import ROUTE_TASTE, draw_routes
from stochroute.demand.trips import Demand, Routes
from stochroute.loading.area import MOST_LINKS, Area, links_around, links_within
from stochroute.loading.difference import Experiment
from stochroute.loading.events import Event
from stochroute.networks.network import RoadClass
from stochroute.networks.supply import Supply, assume_supply
from stochroute.recent import Recent
from stochroute.traffic.model import Model

WARM_UP_S = 900.0  # for traffic to fill an empty area

_SLOT_S = 900.0
_INFORMED = 0.2  # of real drivers; a SUMO scenario's cars keep their routes
_POOL_ROUNDS, _POOL_ORIGINS, _POOL_ROUTES = 4, 48, 2400
_TRIP_ENDS_M = 5000.0  # of a typical street's cars, one in so many metres starts or ends a trip
# Of a lane's capacity at the day's peak. With more, signals that are only assumed lock up.
_MOST_MEASURED_LOAD, _MOST_ASSUMED_LOAD = 0.85, 0.6
_ROUNDS_TO_PASS = 10

_MOST_KEPT = 8

_RECENT: WeakKeyDictionary[Model, Recent] = WeakKeyDictionary()


def kept_for(model: Model) -> Recent:
    """The model's latest loadings and their parts: one question is often asked of many trips."""
    return _RECENT.setdefault(model, Recent(_MOST_KEPT))


def has_own_demand(model: Model) -> bool:
    """Whether the model holds all trips. Otherwise they are fitted to its usual flows."""
    return model.demand is not None and model.demand.source == "sumo"


def supply_of(model: Model) -> Supply:
    """The fitted supply; or else an assumed one, at the model's quickest usual speeds."""
    network = model.network

    def assumed() -> Supply:
        running_s = np.clip(network.length_m / model.usual.speed_mps.max(axis=0), 0.01, 1e6)
        return replace(assume_supply(network), running_s=running_s).with_room_to_flow(network)

    return model.supply or kept_for(model).get("supply", assumed)


def reached_links(model: Model, events: Sequence[Event]) -> Ints:
    """The links to load. For an event on a whole large network, those are its busiest."""
    network, sites = model.network, [event.links for event in events]
    if (reach_m := max(event.reach_m for event in events)) < np.inf:
        return links_within(network, np.concatenate(sites), reach_m)
    if not all(map(len, sites)) and network.n_links > MOST_LINKS:
        busiest = np.argsort(-model.usual_flow_vps(model.usual.knot_s).max(axis=0), kind="stable")
        return np.union1d(busiest[:MOST_LINKS], np.concatenate(sites))
    return links_around(network, np.unique(np.concatenate(sites)), len({*map(bytes, sites)}))


def experiment_on(
    model: Model,
    links: Ints,
    span_s: tuple[float, float],
    *,
    weekday: int,
    seed: int,
    knot_s: float = 30.0,
) -> Experiment:
    """The model's traffic on these links."""
    area, supply = Area(model.network, links), supply_of(model)
    if model.demand is not None and has_own_demand(model):
        demand = area.clip(model.demand, supply.running_s, *span_s)
    else:
        counted = _counted_demand(model, weekday, *span_s)
        if counted is None:
            demand = _assumed_demand(model, area, span_s, weekday)
        else:
            demand = area.clip(counted, supply.running_s, span_s[0] - counted.slot_s, span_s[1])
        supply, demand = _reconciled(model, supply, area, demand, weekday)
    return Experiment(
        area=area,
        supply=supply,
        demand=demand,
        span_s=span_s,
        informed=0.0 if model.fit.get("source") == "sumo" else _INFORMED,
        seed=seed,
        knot_s=knot_s,
    )


def link_times_s(model: Model) -> Floats:
    """Each link's usual time in the busier hours, with the mean delay of its turns."""
    network, share = model.network, model.flow.share + 1e-6
    delay_s, shares = (
        np.bincount(network.turn_from, x, network.n_links)
        for x in (share * model.turns.delay_s, share)
    )
    return network.length_m / np.quantile(model.usual.speed_mps, 0.25, axis=0) + delay_s / (
        shares + 1e-9
    )


def demand_between(model: Model, weekday: int, start_s: float, end_s: float) -> Demand:
    """The trips on the whole network: the model's own, or else some that give its usual flows."""
    if model.demand is not None and has_own_demand(model):
        return model.demand.between(weekday, start_s, end_s)
    if (counted := _counted_demand(model, weekday, start_s, end_s)) is not None:
        return counted
    area = Area(model.network, np.flatnonzero(~model.network.access_only))
    demand = _assumed_demand(model, area, (start_s, end_s), weekday)
    return _reconciled(model, supply_of(model), area, demand, weekday)[1]


def _counted_demand(model: Model, weekday: int, start_s: float, end_s: float) -> Demand | None:
    """None if nothing was counted then."""
    if model.demand is None or model.demand.source != "counts":
        return None
    demand = model.demand.between(weekday, start_s, end_s)
    return demand if len(demand.route) else None


def has_measured_flows(model: Model) -> bool:
    """Whether the usual flows were counted. Traces give only speeds."""
    return model.fit.get("source") in ("sumo", "detectors") or model.counts is not None


def _assumed_demand(model: Model, area: Area, span_s: tuple[float, float], weekday: int) -> Demand:
    """Trips that give the usual flows, on a gravity model's routes and on any traced ones."""
    starts_s = np.arange(*span_s, _SLOT_S)
    flow_vps = model.usual_flow_vps(starts_s + _SLOT_S / 2, weekday, area.links)
    routes = kept_for(model).get(("routes", area.links.tobytes()), lambda: _route_pool(model, area))
    prior = np.ones(routes.size)
    if model.demand is not None:
        traced = area.clip(model.demand, model.least_s, -np.inf, np.inf)
        seen = np.bincount(traced.route, traced.vehicles, len(traced.size))
        routes = Routes.joined([routes, Routes(traced.route_start, area.local[traced.link])])
        # Traced routes count as much as the others together, if there are as many.
        prior = np.append(prior, seen * min(len(prior) / max(seen.sum(), 1), 4))
    source = model.demand.source if model.demand else "assumed"
    demand = fit_demand(source, routes, prior, flow_vps * _SLOT_S, starts_s[0], _SLOT_S)
    return replace(demand, link=area.links[demand.link])


def _route_pool(model: Model, area: Area) -> Routes:
    """In the area's numbers. Trips start and end where flows come and go, and along all streets."""
    network, links, size = model.network, area.links, len(area.links)
    flow_vps = model.usual_flow_vps(model.usual.knot_s, 0, links).mean(axis=0)
    onward_vps = flow_vps[area.turn_from] * model.flow.share[area.turns]
    local_m = network.length_m[links] * (network.road_class[links] > RoadClass.TRUNK)
    local_vps = np.median(flow_vps) * local_m / _TRIP_ENDS_M + 1e-9

    def weights(inside: Ints, everywhere: Ints) -> Floats:
        unmatched_vps = np.maximum(flow_vps - np.bincount(inside, onward_vps, size), 0)
        turns = np.bincount(inside, minlength=size)
        at_edge = turns < np.maximum(np.bincount(everywhere, minlength=network.n_links)[links], 1)
        # Where measured flows do not add up, there are ramps or streets that the map lacks.
        return local_vps + unmatched_vps * (at_edge | has_measured_flows(model))

    public = ~network.access_only[network.turn_from] & ~network.access_only[network.turn_to]
    starts = weights(area.turn_to, network.turn_to[public])
    ends = weights(area.turn_from, network.turn_from[public])
    link_s = network.length_m[links] / model.usual.speed_mps[:, links].mean(axis=0)
    turn_s = np.maximum(link_s[area.turn_to] + model.turns.delay_s[area.turns], 0.1)
    random = np.random.default_rng(0)  # a model has one demand, whatever the question's seed
    graphs = (
        area.graph(turn_s * random.lognormal(0, ROUTE_TASTE, len(turn_s)))
        for _ in range(_POOL_ROUNDS)
    )
    pool = Routes.joined(
        draw_routes(graph, (starts, ends), _POOL_ROUTES, _POOL_ORIGINS, random) for graph in graphs
    )
    alone = np.flatnonzero(np.bincount(np.r_[area.turn_from, area.turn_to], minlength=size) == 0)
    unjoined = Routes(np.arange(len(alone) + 1), alone.astype(np.int32))
    return Routes.joined([pool.take(pool.distinct()[0]), unjoined])


def _reconciled(
    model: Model, supply: Supply, area: Area, demand: Demand, weekday: int
) -> tuple[Supply, Demand]:
    """A supply that passes the demand at the day's peak: the usual day already holds its queues.

    Measured flows did pass, so capacities rise to them. Assumed flows give way to the capacities.
    """
    network, routes = model.network, demand.routes
    slots = max(round((demand.span_s[1] - demand.span_s[0]) / demand.slot_s), 1)
    route_vps = np.bincount(demand.route, demand.vehicles, routes.size) / slots / demand.slot_s
    times_s = demand.span_s[0] + demand.slot_s * (np.arange(slots) + 0.5)
    peak = np.ones(network.n_links)
    peak[area.links] = model.usual_flow_vps(model.usual.knot_s, weekday, area.links).max(axis=0)
    peak[area.links] /= model.usual_flow_vps(times_s, weekday, area.links).mean(axis=0) + 1e-9
    turns, kept = routes.turns(network), np.ones(routes.size)
    measured = has_measured_flows(model)
    most = _MOST_MEASURED_LOAD if measured else _MOST_ASSUMED_LOAD
    for step in range(_ROUNDS_TO_PASS):
        entry_vps = np.repeat(kept * route_vps, np.diff(routes.start)) * peak[routes.link]
        along = np.bincount(routes.link, entry_vps, network.n_links) * supply.saturation_s
        turn_vps = np.bincount(turns + 1, entry_vps, network.n_turns + 1)[1:].astype(float)
        saturation = np.maximum(supply.saturation(network, turn_vps), along / network.lanes)
        # In small steps, since a minor road gains more than in proportion.
        excess = np.clip(saturation / most, 1, 1.3)
        if measured and step < _ROUNDS_TO_PASS / 2:
            supply = supply.quickened(network, excess)
        else:
            kept /= np.maximum.reduceat(excess[routes.link], routes.start[:-1])
    return supply, replace(demand, vehicles=demand.vehicles * kept[demand.route])
