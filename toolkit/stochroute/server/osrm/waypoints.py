"""Coordinates on the roads: OSRM's Waypoint object, and the service `nearest`."""

import numpy as np

from stochroute.arrays import Floats
from stochroute.networks.geometry import displacement_m, point_at
from stochroute.networks.network import Network, Position
from stochroute.networks.points import MAX_DISTANCE_M
from stochroute.networks.snapping import Role, facing, nearby_links
from stochroute.observations.places import placed
from stochroute.server.live import Conditions
from stochroute.server.osrm.course import Course
from stochroute.server.osrm.request import Call
from stochroute.server.query import RequestError, read_count
from stochroute.text import Json

_MOST = 100


def waypoint(network: Network, position: Position, asked_xy: Floats) -> Json:
    """A place on a road, and how far it is from the coordinate that it stands for."""
    xy = point_at(network, *position)
    return {
        "name": network.street_names[position.link],
        "location": xy.round(6).tolist(),
        "distance": round(float(np.hypot(*displacement_m(asked_xy, xy, geographic=True))), 2),
        "hint": "",
    }


def require_degrees(network: Network) -> None:
    """OSRM knows no other way to name a place."""
    if not network.geographic:
        raise RequestError(
            "NoSegment",
            f"{network.name} has no longitudes and latitudes, which OSRM's API needs. Use the "
            "page, or serve a map that has them.",
        )


def snapped(network: Network, call: Call, index: int, role: Role, radius_m: float) -> Position:
    """The first of the positions that `plan` gives a coordinate, which must be within reach."""
    require_degrees(network)
    xy, positions = call.xy[index], placed(network, call.point(index), role)
    if isinstance(positions, str) or (
        radius_m < MAX_DISTANCE_M and waypoint(network, positions[0], xy)["distance"] > radius_m
    ):
        raise no_segment(network, call, index, radius_m)
    return positions[0]


def no_segment(network: Network, call: Call, index: int, radius_m: float) -> RequestError:
    """The refusal of a coordinate that is too far from any road."""
    lon, lat = xy = call.xy[index]
    (west, south), (east, north) = network.node_xy.min(axis=0), network.node_xy.max(axis=0)
    remedy = (
        f"The map covers longitudes {west:.4f} to {east:.4f} and latitudes {south:.4f} to "
        f"{north:.4f}."
    )
    outside = not (west <= lon <= east and south <= lat <= north)
    if outside and abs(lon) < 90 and len(nearby_links(network, xy[::-1], MAX_DISTANCE_M).links):
        remedy = f"The longitude comes first: try {lat},{lon}."
    facing = " with that bearing" if call.bearings[index] else ""
    return RequestError(
        "NoSegment",
        f"Could not find a matching segment for coordinate {index}: no road{facing} is within "
        f"{min(radius_m, MAX_DISTANCE_M):g} m of {lon},{lat}. {remedy}",
    )


def nearest(conditions: Conditions, call: Call) -> Json:
    """For one coordinate, its waypoints. For several, a list or a refusal for each."""
    number = read_count(call.query.text("number") or "1", "number", 0, 10**9)
    if not number:
        raise RequestError(
            "InvalidOptions", "number must be at least 1. Leave it out for one road."
        )
    if number > _MOST:
        raise RequestError("TooBig", f"number must be at most {_MOST}, not {number:,}.")
    require_degrees(conditions.model.network)
    each: list[list[Json] | Json] = []
    for index in range(len(call.xy)):
        try:
            each.append(_nearest_places(conditions, call, index, number))
        except RequestError as error:
            if len(call.xy) == 1:
                raise
            each.append({"code": error.code, "message": str(error)})
    waypoints = each if len(each) > 1 else each[0]
    return {"code": "Ok"} | ({} if call.query.flag("skip_waypoints") else {"waypoints": waypoints})


def _nearest_places(conditions: Conditions, call: Call, index: int, number: int) -> list[Json]:
    """The nearest place on each of the nearest roads, whose two directions count as one."""
    network, xy, radius_m = conditions.model.network, call.xy[index], call.radiuses()[index]
    near = nearby_links(network, xy, min(radius_m, MAX_DISTANCE_M))
    for avoided in conditions.calendar(call.avoid).avoided:
        near = near.where(~np.isin(near.links, avoided.links))
    if bearing := call.bearings[index]:
        near = facing(network, near, *bearing)
    if not len(near.links):
        raise no_segment(network, call, index, radius_m)
    found: dict[object, Json] = {}
    for link, offset_m in zip(near.links.tolist(), near.offset_m.tolist(), strict=True):
        ends = frozenset((network.link_from[link], network.link_to[link]))
        road = ends, round(network.length_m[link])
        if road not in found and len(found) < number:
            nodes = Course(network, [link], (0, 0)).line(offset_m, offset_m).nodes.tolist()
            found[road] = waypoint(network, Position(link, offset_m), xy) | {"nodes": nodes}
    return [*found.values()]
