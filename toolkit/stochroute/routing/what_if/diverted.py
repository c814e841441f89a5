"""A model with closures: its usual day, and its present traffic, with the detours in them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S
from stochroute.routing.what_if.closures import ClosedLike, avoided, read_closures
from stochroute.routing.what_if.congestion import Traffic, with_more_flow
from stochroute.routing.what_if.detours import Detours
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Closure
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import MIN_SPEED_MPS, UsualDay

_SETTLING_S = 300.0  # for traffic to move to its detours, and back

# One question is often asked for many trips in turn.
_LATEST: WeakKeyDictionary[Model, tuple[object, Model]] = WeakKeyDictionary()


def what_if(
    model: Model,
    observed: TrafficState | None,
    closed: ClosedLike | None,
    avoid: Sequence[str] = (),
) -> tuple[Model, TrafficState | None]:
    """The model and the observed state as they would be with these roads closed or avoided."""
    closures = (*read_closures(model.network, closed), *avoided(model.network, avoid))
    if not closures:
        return model, observed
    key = [(one.name, one.links.tobytes(), one.from_s, one.for_s) for one in closures]
    latest = _LATEST.get(model)
    if latest is None or latest[0] != key:
        usual = _diverted_day(model, [one for one in closures if one.diverts])
        _LATEST[model] = latest = key, replace(model, usual=usual, closures=closures)
    return latest[1], observed and _diverted_state(observed, model.usual, latest[1].usual)


def _diverted_day(model: Model, closures: Sequence[Closure]) -> UsualDay:
    if not closures:
        return model.usual
    usual, in_force = _cut_at_spans(model.usual, closures)
    on_knots = replace(model, usual=usual)
    for which in np.unique(in_force[in_force.any(axis=1)], axis=0):
        rows = np.flatnonzero((in_force == which).all(axis=1))
        detours = Detours(on_knots, [*compress(closures, which)], rows)
        links = np.flatnonzero(detours.change)
        entering_vps = detours.entering_vps(Traffic(usual.volume, usual.speed_mps))[rows]
        cells = np.ix_(rows, links)
        usual.volume[cells], usual.speed_mps[cells] = with_more_flow(
            model,
            Traffic(usual.volume[cells], usual.speed_mps[cells]),
            links,
            np.outer(entering_vps, detours.change[links]),
        )
    return usual


def _cut_at_spans(usual: UsualDay, closures: Sequence[Closure]) -> tuple[UsualDay, Ints]:
    """A copy with knots where closures begin and end, and those in force as (rows, closures)."""
    timed = [one for one in closures if one.for_s < DAY_S]
    edges_s = np.array([one.from_s + after_s for one in timed for after_s in (0, one.for_s)])
    settling_s = min([_SETTLING_S, *(one.for_s for one in timed)])
    first_s = usual.knot_s[0] if usual.wraps else 0.0
    added_s = first_s + (np.r_[edges_s, edges_s + settling_s] - first_s) % DAY_S
    knot_s = np.union1d(usual.knot_s, added_s)
    # Traffic is still as before at the very moment that a closure begins or ends.
    in_force = [[one.overlaps(time_s, time_s) for one in closures] for time_s in knot_s - 1e-3]
    types, weekdays = np.unique(usual.weekday_type, return_index=True)
    recipes = np.vstack(
        [np.column_stack([*usual.rows_at(knot_s, day), in_force]) for day in weekdays]
    )
    recipes[recipes[:, 2] == 0, 1] = 0  # a row of no weight should not tell two knots apart
    recipes, row = np.unique(recipes, axis=0, return_inverse=True)
    (before, after), weight = recipes[:, :2].T.astype(int), recipes[:, 2:3].astype(np.float32)

    def table(values: Floats) -> Floats:
        return (1 - weight) * values[before] + weight * values[after]

    day = UsualDay(
        knot_s=knot_s,
        row=row.reshape(len(types), -1),
        weekday_type=tuple(np.searchsorted(types, usual.weekday_type).tolist()),
        wraps=usual.wraps,
        volume=table(usual.volume),
        speed_mps=table(usual.speed_mps),
        spread=table(usual.spread),
    )
    return day, recipes[:, 3:].astype(int)


def _diverted_state(state: TrafficState, before: UsualDay, after: UsualDay) -> TrafficState:
    """The measurements are taken to be from before the closure, so its effect is added."""
    when = state.time_s, state.weekday
    if state.speed_mps is not None:
        ratio = after.at(after.speed_mps, *when) / before.at(before.speed_mps, *when)
        state = replace(state, speed_mps=np.maximum(state.speed_mps * ratio, MIN_SPEED_MPS))
    if state.volume is not None:
        added = after.at(after.volume, *when) - before.at(before.volume, *when)
        state = replace(state, volume=np.maximum(state.volume + added, 0))
    return state
