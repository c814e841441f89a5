"""Where a trip starts and ends: from what the user typed to positions on links."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias

import numpy as np

from stochroute.errors import InputError
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network, Position
from stochroute.networks.snapping import Role, at_node, snap

MAX_DISTANCE_M = 500.0


@dataclass(frozen=True, kw_only=True)
class Point:
    """A place on Earth.

    Parameters
    ----------
    lat, lon
        Degrees north and east (WGS 84). They are keyword-only, so that they cannot be swapped.
    """

    lat: float
    lon: float

    def __post_init__(self) -> None:
        for name, most in (("lat", 90), ("lon", 180)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not abs(float(value)) <= most:
                raise InputError(
                    f"{name} must be a number of degrees from -{most} to {most}, not {value!r}. "
                    "Are latitude and longitude swapped? Latitude comes first."
                )
            object.__setattr__(self, name, float(value))

    def __str__(self) -> str:
        return f"{self.lat},{self.lon}"


PointLike: TypeAlias = Point | str | int


def locate(
    network: Network,
    point: PointLike,
    role: Literal["origin", "destination"],
    *,
    max_distance_m: float = MAX_DISTANCE_M,
) -> tuple[Position, ...]:
    """Every position at which a trip from, or to, `point` may start or end.

    `point` is a `Point`, ``"LAT,LON"``, ``"node:ID"``, ``"link:ID"`` or a node's number.
    Coordinates snap to a link at most `max_distance_m` away. A trip covers the whole of a link
    that is named by its id.
    """
    if not isinstance(max_distance_m, Real) or not 0 < max_distance_m < np.inf:
        raise InputError(f"The snapping distance must be above 0 m, not {max_distance_m!r}.")
    if isinstance(point, Integral) and not isinstance(point, bool):
        point = f"node:{point}"
    prefix, _, name = point.partition(":") if isinstance(point, str) else ("", "", "")
    if prefix.strip().lower() == "node":
        positions = _named_node(network, name.strip(), role)
    elif prefix.strip().lower() == "link":
        positions = _named_link(network, name.strip(), role)
    else:
        positions = _nearest(network, _as_point(point, role), role, max_distance_m)
    if role == "destination":
        positions += [
            Position(copy, offset_m)
            for link, offset_m in positions
            for copy in np.flatnonzero(network.original == link)[1:].tolist()
        ]
    return tuple(positions)


def _as_point(point: object, role: Role) -> Point:
    if isinstance(point, Point):
        return point
    if not isinstance(point, str):
        raise InputError(
            f"The {role} {point!r} does not say which number is the latitude. Pass "
            "stochroute.Point(lat=..., lon=...), or text such as 'LAT,LON', 'node:ID' or 'link:ID'."
        )
    try:
        lat, lon = map(float, point.replace("−", "-").strip("()[] ").split(","))
    except ValueError:
        raise InputError(
            f"Cannot read the {role} {point!r}. Write LAT,LON in decimal degrees "
            "(such as 49.4037,8.6757), node:ID or link:ID."
        ) from None
    return Point(lat=lat, lon=lon)


def _named_node(network: Network, name: str, role: Role) -> list[Position]:
    try:
        node = network.node_ids.index(name)
    except ValueError:
        raise InputError(
            f"The {role} node {name!r} is not a junction or dead end of {network.name}. Use one "
            f"such as node:{network.node_ids[0]}; `stochroute network -o FILE.geojson` lists them."
        ) from None
    # With no way out (or in), the search must still be able to say that there is no route.
    other: Role = "destination" if role == "origin" else "origin"
    return at_node(network, node, role) or at_node(network, node, other)


def _named_link(network: Network, name: str, role: Role) -> list[Position]:
    link = network.link_index.get(name)
    if link is None:
        raise InputError(
            f"The {role} link {name!r} is not a link of {network.name} that cars may use. Use one "
            f"such as link:{network.link_ids[0]}; `stochroute network -o FILE.geojson` lists them."
        )
    return [Position(link, 0.0 if role == "origin" else float(network.length_m[link]))]


def _nearest(network: Network, point: Point, role: Role, max_distance_m: float) -> list[Position]:
    if not network.geographic:
        raise InputError(
            f"{network.name} has no latitudes and longitudes, so {point} cannot be placed on it. "
            f"Give the {role} as node:ID or link:ID, such as node:{network.node_ids[0]}."
        )
    positions = snap(network, np.array([point.lon, point.lat]), role, max_distance_m)
    if positions:
        return positions

    def gap_m(lon: float, lat: float) -> float:
        steps = displacement_m(np.array([[lon, lat]]), network.shape_xy, geographic=True)
        return float(np.hypot(steps[:, 0], steps[:, 1]).min())

    away_m = gap_m(point.lon, point.lat)
    (west, south), (east, north) = network.node_xy.min(axis=0), network.node_xy.max(axis=0)
    remedy = (
        f"The map covers latitudes {south:.4f} to {north:.4f} and longitudes {west:.4f} to "
        f"{east:.4f}. Move the point nearer to a road, or load a larger map."
    )
    if abs(point.lon) <= 90 and gap_m(point.lat, point.lon) < min(away_m / 10, 10_000):
        remedy = f"Latitude and longitude look swapped: try {point.lon},{point.lat}."
    raise InputError(
        f"The {role} {point} is about {away_m / 1000:,.1f} km from the nearest road, and the "
        f"limit is {max_distance_m:,.0f} m. {remedy}"
    )
