"""The service `nearest`."""

import numpy as np

from stochroute.networks.network import Position
from stochroute.networks.points import MAX_DISTANCE_M
from stochroute.networks.snapping import Nearby, facing, nearby_links
from stochroute.server.live import Conditions
from stochroute.server.osrm.course import Course
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.waypoints import no_segment, require_degrees, waypoint
from stochroute.server.query import RequestError, read_count
from stochroute.text import Json

_MOST = 100


def nearest(conditions: Conditions, call: Call) -> Json:
    """The nearest place on each of the nearest roads, whose two directions count as one."""
    network, (radius_m,) = conditions.model.network, call.radiuses()
    number = read_count(call.query.text("number") or "1", "number", 1, 10**9)
    if number > _MOST:
        raise RequestError("TooBig", f"number must be at most {_MOST}, not {number:,}.")
    require_degrees(network)
    near = nearby_links(network, call.xy[0], min(radius_m, MAX_DISTANCE_M))
    for avoided in conditions.calendar(call.avoid).avoided:
        near = Nearby(*(column[~np.isin(near.links, avoided.links)] for column in near))
    if bearing := call.bearings[0]:
        near = facing(network, near, *bearing)
    if not len(near.links):
        raise no_segment(network, call, 0, radius_m)
    found: dict[object, Json] = {}
    for link, offset_m in zip(near.links.tolist(), near.offset_m.tolist(), strict=True):
        ends = frozenset((network.link_from[link], network.link_to[link]))
        road = ends, round(network.length_m[link])
        if road not in found and len(found) < number:
            nodes = Course(network, [link], (0, 0)).line(offset_m, offset_m).nodes.tolist()
            found[road] = waypoint(network, Position(link, offset_m), call.xy[0]) | {"nodes": nodes}
    return {"code": "Ok"} | (
        {} if call.query.flag("skip_waypoints") else {"waypoints": [*found.values()]}
    )
