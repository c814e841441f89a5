"""The service `trip`."""

from dataclasses import replace

from stochroute.errors import NoRouteError
from stochroute.routing.tours.tour import quickest_order
from stochroute.server.live import Conditions
from stochroute.server.osrm.legs import RouteWriter
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.route import drives_through, waypoints_of
from stochroute.server.osrm.waypoints import snapped
from stochroute.server.query import RequestError
from stochroute.text import Json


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
