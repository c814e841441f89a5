"""Events in a model's futures: the roads that they close, and the time that they add."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.demand.trips import Routes
from stochroute.loading.area import SMALL_LINKS
from stochroute.loading.difference import Experiment, added_time_s, concerned_cars, discounted_s
from stochroute.loading.events import Durations, Event, draw_events
from stochroute.loading.load import Loading, Vehicles
from stochroute.loading.state_kernels import NONE
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.traffic.experiments import (
    WARM_UP_S,
    experiment_on,
    has_own_demand,
    kept_for,
    reached_links,
)
from stochroute.traffic.model import Model
from stochroute.traffic.state import Disruption, EventDelays, TrafficState, knot_weights

AHEAD_S = 3600.0  # events are loaded for at least this long after a departure

# Loadings of events that are certain, and of those that are not. Both divide a plan's 40 samples.
_FUTURES, _FUTURES_IF_UNCERTAIN = 8, 20
_KNOT_S, _KNOT_FOR_WORKS_S = 30.0, 60.0
SHARED_S = 1800.0  # questions within such a period share their loadings
_BEHIND_S = 2700.0  # events are loaded from at least this long before a departure
_CLEARING_S = 3600.0  # for which an event that is over may have left a queue
_NOTICED_S = 3 * 3600.0  # an event that starts later is past the end of any trip
_WHOLE_DEMAND_S = 4 * 3600.0  # a scenario of up to this long is loaded from its start to its end
_ON_A_LINK_S = 300.0  # a car that entered a link this long before an event may still meet it
_LEAST_DELAY_S = 0.5
_LONGEST_QUEUE_M = 1000.0


class _Timed(NamedTuple):
    """Of one loading."""

    lost_s: Floats  # (rows, knots)
    entered: Floats  # (links, knots)
    concerned: Floats  # as `concerned_cars` gives them; empty without works


def disrupted(
    model: Model,
    state: TrafficState,
    events: Sequence[Event],
    *,
    avoided: Sequence[Event] = (),
    departures_s: tuple[float, float] | None = None,
    now_s: float | None = None,
    seed: int = 0,
) -> TrafficState:
    """`state` with these events, for trips that leave within `departures_s`; by default at once.

    `avoided` roads are closed to those trips alone. An incident with no end is taken to be still
    there at `now_s`, which by default is the state's time. A world that judges planners loads its
    events with a `seed` of its own.
    """
    if not events and not avoided:
        return state
    first_s, last_s = departures_s or (state.time_s, state.time_s)
    now_s = state.time_s if now_s is None else now_s
    felt = tuple(e for e in events if e.overlaps(first_s - _CLEARING_S, last_s + _NOTICED_S))
    delays = None
    if felt:
        span_s = _span_s(model, felt, first_s, last_s)
        # To the minute, so that questions in a row share the ends that were drawn.
        lasted = [max(0, now_s - e.start_s) // 60 for e in felt if e.end_s is None]
        key = "delays", seed, span_s, state.weekday, *lasted, *(event.key for event in felt)
        delays = kept_for(model).get(
            key, lambda: _delays(model, felt, span_s, state.weekday, now_s, seed)
        )
        if min(event.start_s for event in felt) < state.time_s:
            delays = _beyond_measured(model, state, delays)
    closing = (replace(e, links=e.links[e.closes(model.network.lanes)]) for e in events)
    closures = tuple(event for event in closing if len(event.links))
    return replace(state, disruption=Disruption(tuple(events), closures, tuple(avoided), delays))


def unexplained(network: Network, state: TrafficState, events: Sequence[Event]) -> list[Event]:
    """The state's suspected incidents, but for those that may be the queue of a known event."""
    lately_s = state.time_s - _CLEARING_S, state.time_s
    known = [e.links for e in events if e.kind != "demand" and e.overlaps(*lately_s)]
    if not known or not state.suspected:
        return list(state.suspected)
    known_xy = network.node_xy[network.link_from[np.concatenate(known)]]

    def nearest_m(event: Event) -> float:
        head = network.node_xy[network.link_to[event.links[0]]]
        return np.hypot(*displacement_m(known_xy, head, geographic=network.geographic).T).min()

    return [event for event in state.suspected if nearest_m(event) > _LONGEST_QUEUE_M]


def future_count(model: Model, *, certain: bool) -> int:
    """How many futures to load. An area of a large map has far more cars, and less chance."""
    count = _FUTURES if certain else _FUTURES_IF_UNCERTAIN
    return count if model.network.n_links <= SMALL_LINKS else count // 2


def drawn_futures(
    model: Model, events: Sequence[Event], now_s: float, seed: int, count: int
) -> list[tuple[Event, ...]]:
    """The events of each future, with their unknown ends and lanes drawn."""
    durations = Durations(model.incidents.duration_s, model.incidents.duration_spread)
    return draw_events(tuple(events), durations, now_s, count, np.random.default_rng(seed))


def loaded_span_s(model: Model, start_s: float, end_s: float) -> tuple[float, float]:
    """The span to load for traffic to be right between two times."""
    start_s -= WARM_UP_S
    if model.demand is not None and has_own_demand(model):
        # A scenario's queues build from its start.
        first_s, last_s = model.demand.span_s
        if last_s - first_s <= _WHOLE_DEMAND_S and start_s < last_s + AHEAD_S and end_s > first_s:
            return min(first_s, max(start_s, first_s - SHARED_S)), end_s
    return start_s, end_s


def _span_s(
    model: Model, events: Sequence[Event], first_s: float, last_s: float
) -> tuple[float, float]:
    first_s, last_s = (time_s // SHARED_S * SHARED_S for time_s in (first_s, last_s))
    starts_s = [event.start_s for event in events]
    start_s = max(first_s - _BEHIND_S, min(starts_s))
    end_s = max(last_s + SHARED_S, *starts_s) + AHEAD_S
    if model.demand is not None and has_own_demand(model):
        begin_s, finish_s = model.demand.span_s
        if finish_s - begin_s <= _WHOLE_DEMAND_S and begin_s - SHARED_S < first_s < finish_s:
            # All questions about a scenario then share the loadings without events.
            return min(begin_s, max(first_s, start_s)), finish_s + AHEAD_S
    if all(event.start_s < start_s and event.end_s == math.inf for event in events):
        # Nothing begins or ends, so a short loading stands for the time after it too.
        start_s, end_s = first_s - WARM_UP_S, last_s + SHARED_S + WARM_UP_S
    start_s, end_s = (time_s // 60 * 60 for time_s in (start_s, end_s))
    return loaded_span_s(model, start_s, end_s)


def _delays(
    model: Model,
    events: Sequence[Event],
    span_s: tuple[float, float],
    weekday: int,
    now_s: float,
    seed: int,
) -> EventDelays:
    count = future_count(model, certain=all(event.is_certain for event in events))
    futures, links = drawn_futures(model, events, now_s, seed, count), reached_links(model, events)
    sudden = [event.links for event in events if event.kind == "incident"]
    knot_s = _KNOT_S if sudden else _KNOT_FOR_WORKS_S

    def timed(experiment: Experiment, each: Sequence[Sequence[Event]]) -> _Timed:
        rows = np.arange(len(experiment.area.turns) + len(links))
        diverting = any(event.kind == "works" for event in each[0])

        def summary(done: Loading, vehicles: Vehicles, routes: Routes) -> _Timed:
            concerned = concerned_cars(done, vehicles, routes, events) if diverting else np.zeros(0)
            return _Timed(done.lost_s(rows), done.tallies.entered, concerned)

        lost_s, entered, concerned = zip(*experiment.run(each, summary), strict=True)
        return _Timed(np.array(lost_s), np.mean(entered, axis=0), np.mean(concerned, axis=0))

    def without_events() -> tuple[Experiment, _Timed]:
        made = experiment_on(model, links, span_s, weekday=weekday, seed=seed, knot_s=knot_s)
        return made, timed(made, [()] * len(futures))

    key = "before", seed, span_s, weekday, knot_s, len(futures), links.tobytes()
    experiment, before = kept_for(model).get(key, without_events)
    after, area = timed(experiment, futures), experiment.area
    rows = np.flatnonzero((after.lost_s != before.lost_s).any(axis=(0, 2)))
    link = np.r_[area.links[area.turn_from], area.links][rows]
    sharp = np.flatnonzero(np.isin(link, np.concatenate([[], *sudden])))
    added_s = added_time_s(before.lost_s[:, rows], after.lost_s[:, rows], sharp, knot_s)
    if len(after.concerned):
        concerned, cars = after.concerned[:, area.local[link]] + 1
        added_s = discounted_s(added_s, concerned / cars)
    times_s = span_s[0] + knot_s * np.arange(added_s.shape[2])
    # Smoothing must not let a queue reach back to before its cause.
    added_s[..., times_s < min(event.start_s for event in events) - _ON_A_LINK_S] = 0
    kept = np.abs(added_s).max(axis=(0, 2), initial=0) > _LEAST_DELAY_S
    row = np.full(model.network.n_turns + model.network.n_links, NONE, np.int32)
    row[np.r_[area.turns, model.network.n_turns + area.links][rows[kept]]] = np.arange(kept.sum())
    added_vps = (after.entered - before.entered) / knot_s
    return EventDelays.of(row, added_s[:, kept], span_s[0], knot_s, area.links, added_vps)


def _beyond_measured(model: Model, state: TrafficState, delays: EventDelays) -> EventDelays:
    """Measurements may already show an event's queues, which must not count twice."""
    if state.deviation is None and state.turn_extra_s is None:
        return delays
    network, rows = model.network, np.flatnonzero(delays.row != NONE)
    past = min(delays.knots(state.time_s, state.time_s).start, delays.delay_s.shape[1] - 2)
    delays = delays._replace(
        start_s=delays.start_s + past * delays.knot_s,
        delay_s=delays.delay_s[:, past:],
        added_vps=delays.added_vps[:, past:],
    )
    link = np.r_[network.turn_from, np.arange(network.n_links)][rows]
    ahead_s = delays.start_s + delays.knot_s * np.arange(delays.delay_s.shape[1]) - state.time_s
    usual = TrafficState(time_s=state.time_s, weekday=state.weekday)
    seen_s = model.mean_times_s(state, ahead_s, link) - model.mean_times_s(usual, ahead_s, link)
    if state.turn_extra_s is not None:
        turns: Bools = rows < network.n_turns
        seen_s[turns] += state.turn_extra_s[rows[turns]] @ knot_weights(ahead_s)
    added_s: Floats = np.moveaxis(delays.delay_s[..., :-1], 2, 0)
    added_s = added_s - np.clip(seen_s, np.minimum(added_s, 0), np.maximum(added_s, 0))
    return EventDelays.of(
        delays.row, added_s, delays.start_s, delays.knot_s, delays.links, delays.added_vps
    )
