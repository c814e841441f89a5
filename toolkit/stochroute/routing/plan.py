"""Planning one trip, from what a user has to a `Plan`."""

import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from stochroute.clock import (
    DAY_S,
    DurationLike,
    Moment,
    RoadZone,
    TimeLike,
    format_time,
    parse_moment,
)
from stochroute.errors import InputError, StochrouteWarning
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.networks.points import PointLike
from stochroute.networks.zones import clock_of
from stochroute.planning.future import Outlook
from stochroute.planning.objectives import parse_objective
from stochroute.planning.plan import Plan
from stochroute.planning.planners.best_of_k import BestOfK
from stochroute.planning.planners.catalogue import PlannerLike, make_planner
from stochroute.planning.search.router import Route, fixed_speeds
from stochroute.planning.trip import Trip
from stochroute.routing.departure import leave_latest
from stochroute.routing.ends import (
    locate_ends,
    locate_via,
    route_through,
    snapping_of,
    trip_through,
    warn_of_dead_ends,
    warn_of_ends,
)
from stochroute.routing.events.calendar import ClosedLike, avoided_kinds, read_calendar
from stochroute.routing.start import dated_start, next_time, observe
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike
    from stochroute.io.tables import TableLike

_MOST_SHARED = 0.7  # of an alternative's length, with any route before it
_PENALTY = 1.3
_HASTE = 1.08  # weighted A*: an alternative need not be the very quickest one
_SEARCHES_EACH = 3

_LONGEST_ALTERNATIVE = 1.3  # times the chosen route's mean
_LONGEST_BEFORE_S = 3600.0  # events are loaded for departures this long before a time to arrive by
_SAMPLES, _SAMPLES_FOR_A_CHANCE = 40, 400


def distinct_routes(trip: Trip, chosen: Route, count: int) -> list[Route]:
    """Up to `count` others, by the link-penalty method: each route found is slowed for the next."""
    length_m = trip.router.streets.length_m
    outlook, routes, latest, used = trip.outlook, [chosen], chosen, Counter[int]()
    speeds = outlook.usual_speeds(trip.depart_s)
    if not outlook.is_usual:
        speeds = fixed_speeds(outlook.speed_with_events(trip.depart_s))
    for _ in range(count * _SEARCHES_EACH):
        used.update(latest)
        slowed = np.array(list(used)), _PENALTY ** np.array(list(used.values()))
        latest = trip.router.quickest(speeds, trip.query, slowed=slowed, haste=_HASTE)[0].route
        shared_m = max(length_m[sorted({*latest} & {*route})].sum() for route in routes)
        if shared_m <= _MOST_SHARED * length_m[list(latest)].sum():
            routes.append(latest)
        if len(routes) > count:
            break
    return routes[1:]


def plan(
    model: ModelLike,
    origin: PointLike,
    destination: PointLike,
    *,
    depart: TimeLike | None = None,
    now: "NowLike | None" = None,
    stations: "TableLike | None" = None,
    via: PointLike | Sequence[PointLike] | None = None,
    avoid: str | Sequence[str] | None = None,
    closed: ClosedLike | None = None,
    events: "TableLike | None" = None,
    planner: PlannerLike = "best-of-k",
    objective: str | None = None,
    deadline: TimeLike | None = None,
    arrive_by: TimeLike | None = None,
    confidence: float | None = None,
    k: int | None = None,
    m: int | None = None,
    depth: int | None = None,
    budget: DurationLike | None = None,
    score_on: str | None = None,
    samples: int | None = None,
    alternatives: int = 2,
    driving_only: bool = False,
    seed: int | None = None,
) -> Plan:
    """Choose a route across sampled futures, and say how long it may take.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    origin, destination
        A `Point`, "LAT,LON", "node:ID" or a node's number, "link:ID", a street's name,
        "STREET & STREET", a shapely point (x is the longitude), or a GeoSeries or GeoDataFrame
        of one point in any CRS.
    depart
        "08:00", "9am", "sat 08:00", a datetime, or seconds after midnight. A time with a zone is
        converted to the road's clock. By default the time of `now`, or else 08:00 on a weekday,
        or the middle of a SUMO model's runs.
    now
        The latest detector readings or GPS traces, as a frame or a file. Futures start from them.
    stations
        Where those detectors are, if the model does not know.
    via
        Points to pass, in order and without stopping. Such a plan has no alternatives.
    avoid
        Any of "motorway", "toll" and "ferry".
    closed
        Roads that no car may use, so that their traffic slows others: "link:ID", "way:ID", a
        street's name, or shapes as a file, a GeoDataFrame or a geometry; or a list of those.
        A time span is written ``"way:12@08:00-09:30"`` or ``(polygons, "08:00-09:30")``.
    events
        Incidents, works and changes of demand: a frame or a file with `where`, `kind`, `start`,
        `end`, and perhaps `lanes_closed`, `speed_kph`, `factor` or `vehicles`.
    planner
        A planner's name, a `Planner`, or "module:Class". An online planner gives the route that
        it would set out on.
    objective
        "mean" (the default), a quantile such as "p90", the mean beyond one such as "tail90", or
        "on-time" (the default with a `deadline`).
    deadline
        The time to arrive by; the plan reports its chance.
    arrive_by, confidence
        Instead of `depart`: leave as late as still arrives by then, with this chance (0.95).
    k, m
        The futures that propose routes (10) and that score them (20); 24 and 200 for an
        objective other than the mean.
    depth
        How many links a greedy planner looks ahead (1).
    budget
        Sample further batches for this long. The result then depends on the machine's speed.
    score_on
        "planning" scores each candidate on the other k - 1 futures instead of "fresh" ones.
    samples
        The further futures behind the reported travel time: 40, or 400 with a time to arrive by.
    alternatives
        At most this many other routes.
    driving_only
        Leave out the time lost at a trip's two ends, and drivers who take another way.
    seed
        Makes the plan repeatable.
    """
    if samples is None:
        samples = _SAMPLES if deadline is None and arrive_by is None else _SAMPLES_FOR_A_CHANCE
    check_count(samples, "samples", most=MAX_SAMPLES)
    check_count(alternatives, "alternatives", least=0, most=20)
    confidence = _checked_confidence(confidence, arrive_by, depart, deadline)
    seed, avoid = choose_seed(seed), avoided_kinds(avoid)
    times = depart, deadline if arrive_by is None else arrive_by
    _, due = _moments(*times)  # as written, to refuse bad ones before a map is read
    chooser = make_planner(planner, k=k, m=m, depth=depth, budget=budget, score_on=score_on)
    if objective is None and due is not None and isinstance(chooser, BestOfK):
        objective = "on-time" if confidence is None else f"p{100 * confidence:g}"
    aim = parse_objective("mean" if objective is None else objective, due.time_s if due else None)
    make_planner(chooser, objective=aim)  # refuses a planner that has no such objective
    model = load_model(model)
    _, due = _moments(*times, clock_of(model.network))
    stops = locate_via(model.network, via)
    ends = locate_ends(model.network, origin, destination, tour=bool(stops))
    calendar, observed = read_calendar(model, events, closed, avoid), observe(model, now, stations)
    state, depart_s = dated_start(
        model, observed, depart if arrive_by is None else arrive_by, calendar
    )
    earliest_s = depart_s - (0 if arrive_by is None else _LONGEST_BEFORE_S)
    now_s = earliest_s if observed is None else observed.time_s
    state = calendar.disrupt(model, state, (earliest_s, depart_s), now_s)
    due_s = None if due is None else deadline_after(due.time_s, depart_s)
    if due_s is not None:
        aim = replace(aim, deadline_s=due_s)
    chooser = make_planner(chooser, k=k, m=m, objective=aim)
    outlook = Outlook(model, state, seed, driving_only=driving_only)
    if confidence is None or due_s is None:
        trip = trip_through(outlook, ends, stops, depart_s)
        route = route_through(trip, chooser, stops)
    else:
        trip, route = leave_latest(
            outlook, ends, stops, chooser, depart_s, confidence, observed and state
        )
        due_s = next_time(due_s, trip.depart_s)
    warn_of_unfitted_times(model, [trip.depart_s])
    planned = describe(
        trip,
        route,
        chooser.name,
        samples,
        (origin, destination),
        0 if stops else alternatives,
        due_s,
    )
    warn_of_ends(planned, direct=not stops)
    warn_of_dead_ends(model.network, route, stops)
    return planned


def warn_of_unfitted_times(model: Model, departures_s: Iterable[float]) -> None:
    """Say so if a trip leaves outside the hours that the model's usual day describes."""
    if outside := sorted(time_s for time_s in set(departures_s) if not model.usual.covers(time_s)):
        first, last = (format_time(model.usual.knot_s[i]) for i in (0, -1))
        warnings.warn(
            f"The model was fitted from {first} to {last}; a trip at {format_time(outside[0])} "
            "gets the traffic of the nearer of those times.",
            StochrouteWarning,
            stacklevel=3,
        )


def describe(
    trip: Trip,
    route: Route,
    planner: str,
    samples: int,
    asked: tuple[PointLike, PointLike] | None = None,
    alternatives: int = 0,
    due_s: float | None = None,
) -> Plan:
    """Time a chosen route, and its alternatives, in futures that had no part in the choice."""
    futures = trip.sample(samples, "report")

    def timed(links: Route) -> Plan:
        durations = trip.whole_times(links, trip.durations(links, futures))
        return Plan.of(trip, links, durations, planner, due_s)

    chosen = timed(route)
    snapped_m = snapping_of(chosen, *asked) if asked else chosen.snapped_m
    others = distinct_routes(trip, route, alternatives) if alternatives else []
    ranked = sorted(map(timed, others), key=lambda other: other.travel_time.mean())
    longest_s = _LONGEST_ALTERNATIVE * chosen.travel_time.mean()
    kept = (replace(p, snapped_m=snapped_m) for p in ranked if p.travel_time.mean() <= longest_s)
    return replace(chosen, snapped_m=snapped_m, alternatives=tuple(kept))


def _moments(
    depart: TimeLike | None, due: TimeLike | None, zone: RoadZone | None = None
) -> list[Moment | None]:
    named = (depart, "departure"), (due, "deadline")
    return [None if time is None else parse_moment(time, name, zone) for time, name in named]


def deadline_after(time_s: float, depart_s: float) -> float:
    """The time of day `time_s` on the clock of a departure that it must follow."""
    due_s = next_time(time_s, depart_s)
    if due_s - depart_s > DAY_S / 2:
        raise InputError(
            f"The deadline {format_time(due_s)} is before the departure at "
            f"{format_time(depart_s)}. Give an earlier departure."
        )
    return due_s


def _checked_confidence(
    confidence: float | None, arrive_by: object, depart: object, deadline: object
) -> float | None:
    if arrive_by is None:
        if confidence is not None:
            raise InputError("A confidence needs a time to arrive by. Add one, such as 09:00.")
        return None
    if depart is not None or deadline is not None:
        raise InputError(
            "Arriving by a time chooses the departure, so give no departure or deadline with it. "
            "For the chance of a fixed departure, give a departure and a deadline instead."
        )
    if confidence is not None and not (
        isinstance(confidence, Real) and 0.01 <= confidence <= 0.999
    ):
        raise InputError(f"The confidence runs from 0.01 to 0.999, as in 0.95; not {confidence!r}.")
    return 0.95 if confidence is None else confidence
