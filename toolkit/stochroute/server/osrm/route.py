"""The services `route` and `trip`."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from stochroute.arrays import Floats
from stochroute.errors import NoRouteError
from stochroute.networks.network import Network
from stochroute.networks.points import Point, locate
from stochroute.planning.plan import Plan
from stochroute.routing.plan import plan
from stochroute.routing.tours.orders import quickest_order
from stochroute.server.live import Conditions, day_and_time
from stochroute.server.osrm.course import Course
from stochroute.server.osrm.legs import RouteWriter, TimedCourse, duration_of
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.waypoints import snapped, waypoint
from stochroute.server.query import RequestError, read_count
from stochroute.text import Json

_SAMPLES = 40  # as `plan` has by default
_MOST_ALTERNATIVES = 5


def route(conditions: Conditions, call: Call) -> Json:
    """One plan through all coordinates; or with `continue_straight=false`, one for each leg."""
    network, query, writer = conditions.model.network, call.query, RouteWriter(call)
    waypoints, last = call.waypoints(), len(call.xy) - 1
    text = query.text("alternatives") or "false"
    alternatives = read_count(
        {"false": "0", "true": "2"}.get(text, text), "alternatives", 0, _MOST_ALTERNATIVES
    )
    stopping = query.choice("continue_straight", "default", "true", "false") == "false"
    stops = waypoints if stopping else [0, last]
    for index, radius_m in enumerate(call.radiuses()):
        snapped(network, call, index, "destination" if index else "origin", radius_m)

    drives, others = drives_through(conditions, call, stops, waypoints, alternatives * (last == 1))
    answer = {"code": "Ok", "routes": [writer.route(own) for own in (drives, *zip(others))]}
    if not query.flag("skip_waypoints"):
        answer["waypoints"] = waypoints_of(network, drives, call.xy[waypoints])
    return answer | conditions.basis(call.depart)


def drives_through(
    conditions: Conditions,
    call: Call,
    stops: Sequence[int],
    waypoints: Sequence[int],
    alternatives: int = 0,
) -> tuple[list[TimedCourse], list[TimedCourse]]:
    """A drive from each stop to the next, and the alternatives to the last."""
    drives, others, depart = [], list[TimedCourse](), call.depart
    for first, end in pairwise(stops):
        points = [call.point(index) for index in range(first, end + 1)]
        planned = _plan(conditions, call, points, depart, alternatives)
        named = [index - first for index in waypoints if first <= index <= end]
        drive, *others = (
            _drive(one, call, points, named) for one in (planned, *planned.alternatives)
        )
        drives.append(drive)
        arrival_s = planned.depart_s + planned.travel_time.mean()
        depart = day_and_time(planned._state.weekday, arrival_s)
    return drives, others


def waypoints_of(network: Network, drives: Sequence[TimedCourse], asked_xy: Floats) -> list[Json]:
    """Where the legs of some drives begin and end."""
    places = [drives[0].course.position(drives[0].cuts_m[0])]
    places += [drive.course.position(cut_m) for drive in drives for cut_m in drive.cuts_m[1:]]
    return [waypoint(network, *pair) for pair in zip(places, asked_xy, strict=True)]


def _plan(
    conditions: Conditions,
    call: Call,
    points: Sequence[Point],
    depart: str | None,
    alternatives: int,
) -> Plan:
    # Tours often list one place twice in a row, which is no reason to drive round the block.
    passed = [point for before, point in pairwise(points) if point != before][:-1]
    return plan(
        conditions.model,
        points[0],
        points[-1],
        via=passed,
        depart=depart,
        samples=call.samples(_SAMPLES),
        alternatives=alternatives,
        **conditions.start(depart, call.avoid),
    )


def _drive(planned: Plan, call: Call, points: Sequence[Point], named: Sequence[int]) -> TimedCourse:
    """A plan with a leg between each two `named` points."""
    model, samples_s = planned._model, planned.travel_time.samples
    course = Course(model.network, planned._route, planned._offsets_m)
    course.timed(model, planned._state, duration_of(samples_s, call.quantile))
    cuts_m = [course.from_m]
    for index, point in enumerate(points[1:], 1):
        if set(points[index:]) == {point}:
            cuts_m.append(course.to_m)
        elif point == points[index - 1]:
            cuts_m.append(cuts_m[-1])
        else:
            cuts_m.append(course.next_pass(locate(model.network, point, "destination"), cuts_m[-1]))
    return TimedCourse(course, samples_s, [cuts_m[index] for index in named])


def trip(conditions: Conditions, call: Call) -> Json:
    """The coordinates in their quickest order, with a stop at each."""
    network, query, writer = conditions.model.network, call.query, RouteWriter(call)
    roundtrip = query.choice("roundtrip", "true", "false") == "true"
    from_first = query.choice("source", "any", "first") == "first"
    to_last = query.choice("destination", "any", "last") == "last"
    if not (roundtrip or from_first or to_last):
        message = "A trip that does not return needs source=first or destination=last. Add one."
        raise RequestError("NotImplemented", message)
    for index, radius_m in enumerate(call.radiuses()):
        snapped(network, call, index, "destination", radius_m)
    try:
        order = quickest_order(
            conditions.model,
            [call.point(index) for index in range(len(call.xy))],
            roundtrip=roundtrip,
            from_first=from_first,
            to_last=to_last,
            depart=call.depart,
            **conditions.start(call.depart, call.avoid),
        )
    except NoRouteError as error:
        raise RequestError("NoTrips", str(error)) from None
    stops = order + order[:1] * roundtrip
    ordered = replace(call, xy=call.xy[stops], bearings=[call.bearings[stop] for stop in stops])
    every = list(range(len(stops)))
    drives, _ = drives_through(conditions, ordered, every, every)
    answer = {"code": "Ok", "trips": [writer.route(drives)]}
    if not query.flag("skip_waypoints"):
        placed = waypoints_of(network, drives, ordered.xy)
        answer["waypoints"] = [
            placed[order.index(index)] | {"trips_index": 0, "waypoint_index": order.index(index)}
            for index in range(len(call.xy))
        ]
    return answer | conditions.basis(call.depart)
