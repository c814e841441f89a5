"""Where a trip starts and ends: from what the user typed to positions on links."""

import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np

from stochroute.errors import InputError, refusing
from stochroute.networks.geometry import displacement_m, point_at
from stochroute.networks.names import find_named
from stochroute.networks.network import Network, Position
from stochroute.networks.snapping import Role, at_junction, facing, nearby_links, on_link, snap

if TYPE_CHECKING:
    import shapely
    from geopandas import GeoDataFrame, GeoSeries

MAX_DISTANCE_M = 500.0
FAR_M = 100.0  # a point that moves further than this to reach a road is worth a warning

_LONGEST_NAME = 300
_NUMBER = r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_WKT = re.compile(rf"point\s*z?\s*\(\s*{_NUMBER}\s+{_NUMBER}(?:\s+{_NUMBER})?\s*\)", re.IGNORECASE)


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


@dataclass(frozen=True, kw_only=True)
class HeadedPoint(Point):
    """A place at which the car must be driving in about one direction."""

    bearing_deg: float  # clockwise from north
    within_deg: float


PointLike: TypeAlias = Union[Point, str, int, "shapely.Point", "GeoSeries", "GeoDataFrame"]


def locate(
    network: Network,
    point: PointLike,
    role: Literal["origin", "destination"],
    *,
    max_distance_m: float = MAX_DISTANCE_M,
) -> tuple[Position, ...]:
    """Every position at which a trip from, or to, `point` may start or end.

    `point` is anything that `read_point` takes. Coordinates snap to a link at most `max_distance_m`
    away. A trip covers the whole of a link that is named by its id.
    """
    if not isinstance(max_distance_m, Real) or not 0 < max_distance_m < np.inf:
        raise InputError(f"The snapping distance must be above 0 m, not {max_distance_m!r}.")
    if network.kind == "scattered":
        raise InputError(
            "This model's detectors are scattered, with no roads between them, so it can forecast "
            "but not route. Calibrate it again with a map as the SOURCE."
        )
    point = read_point(point, role)
    prefix, _, name = str(point).partition(":")
    if isinstance(point, Point):
        positions = _nearest(network, point, role, max_distance_m)
    elif prefix.strip().lower() == "node":
        positions = _named_node(network, name.strip(), role)
    elif prefix.strip().lower() == "link":
        positions = _named_link(network, name.strip(), role)
    elif point in network.node_index or (_is_id(point) and point not in network.street_names):
        positions = _named_node(network, point, role)
    else:
        positions = find_named(network, point[:_LONGEST_NAME], role)
    if role == "destination":
        positions += [
            Position(copy, offset_m)
            for link, offset_m in positions
            for copy in network.copies.get(link, ())
        ]
    return tuple(positions)


def read_point(point: object, role: Role) -> Point | str:
    """Coordinates as a `Point`, and anything else as the text that names it.

    Coordinates are ``"LAT,LON"``, a shapely point or its WKT (x is the longitude), or a GeoSeries
    or GeoDataFrame of one point in any CRS. A whole number is a node's id.
    """
    if isinstance(point, Point):
        return point
    if isinstance(point, np.ndarray) and point.size == 1:  # as from `osmnx.nearest_nodes`
        point = point.item()
    if isinstance(point, Integral) and not isinstance(point, bool):
        return f"node:{point}"
    if isinstance(point, str):
        text = point.replace("−", "-").strip()
        if match := _WKT.fullmatch(text):
            return point_from_xy(float(match[1]), float(match[2]), role)
        try:
            lat, lon = map(float, text.strip("()[] ").split(","))
        except ValueError:
            return point.strip()
        return Point(lat=lat, lon=lon)
    shape = _one_geometry(point, role)
    if getattr(shape, "geom_type", None) == "Point" and not shape.is_empty:
        return point_from_xy(shape.x, shape.y, role)
    if hasattr(shape, "geom_type"):
        kind = "empty" if shape.is_empty else f"a {shape.geom_type}"
        raise InputError(f"The {role} is {kind}. Give a point, such as its `.centroid`.")
    raise InputError(
        f"The {role} {point!r} does not say which number is the latitude. Pass "
        "stochroute.Point(lat=..., lon=...), or text such as 'LAT,LON', 'node:ID' or 'link:ID'."
    )


def point_from_xy(x: float, y: float, role: Role) -> Point:
    """A point whose x is its longitude."""
    if not (abs(x) <= 180 and abs(y) <= 90):
        raise InputError(
            f"The {role} has x = {x:g} and y = {y:g}, which are no longitude and latitude. Pass a "
            "projected point in a GeoSeries or GeoDataFrame that has its CRS."
        )
    return Point(lat=y, lon=x)


def snapped_m(network: Network, point: PointLike, role: Role, position: Position) -> float:
    """How far coordinates lie from the `position` that stands for them; 0 for any other point."""
    if not isinstance(asked := read_point(point, role), Point):
        return 0.0
    xy = np.array([[asked.lon, asked.lat]]), point_at(network, *position)[None]
    return round(float(np.hypot(*displacement_m(*xy, geographic=True)[0])), 1)


def _one_geometry(value: object, role: Role) -> "shapely.Geometry":
    """The geometry of a GeoSeries or GeoDataFrame in degrees, or of a row; else `value` itself."""
    geometry: Any = getattr(value, "geometry", value)
    if not hasattr(geometry, "to_crs"):
        return geometry
    if len(geometry) != 1:
        raise InputError(
            f"The {role} holds {len(geometry):,} geometries. Pick one, as with `.iloc[[0]]`, or "
            "plan them all with `plan_batch`."
        )
    with refusing(f"The CRS of the {role} cannot be converted to degrees", "Set the right one."):
        return (geometry.to_crs("EPSG:4326") if geometry.crs else geometry).iloc[0]


def _is_id(text: str) -> bool:
    return bool(re.fullmatch(r"-?[0-9]{1,18}", text))


def _named_node(network: Network, name: str, role: Role) -> list[Position]:
    if name in network.node_index:
        return at_junction(network, [network.node_index[name]], role)
    # OSMnx keeps nodes that are no junctions for cars, and `nearest_nodes` may return those.
    if (
        _is_id(name)
        and int(name)
        and len(points := np.flatnonzero(network.shape_node == int(name)))
    ):
        link = int(np.searchsorted(network.shape_start, points[0], "right")) - 1
        return on_link(network, link, network.shape_xy[points[0]], role)
    raise InputError(
        f"The {role} node {name!r} is not a junction or any other node on the roads of "
        f"{network.name}. Use one such as node:{network.node_ids[0]}; "
        "`stochroute network -o FILE.gpkg` lists them."
    )


def _named_link(network: Network, name: str, role: Role) -> list[Position]:
    link = network.link_index.get(name)
    if link is None:
        raise InputError(
            f"The {role} link {name!r} is not a link of {network.name} that cars may use. Use one "
            f"such as link:{network.link_ids[0]}; `stochroute network -o FILE.gpkg` lists them."
        )
    return [Position(link, 0.0 if role == "origin" else float(network.length_m[link]))]


def _nearest(network: Network, point: Point, role: Role, max_distance_m: float) -> list[Position]:
    if not network.geographic:
        raise InputError(
            f"{network.name} has no latitudes and longitudes, so {point} cannot be placed on it. "
            f"Give the {role} as node:ID or link:ID, such as node:{network.node_ids[0]}."
        )
    xy = np.array([point.lon, point.lat])
    positions = snap(network, xy, role, max_distance_m)
    if positions and isinstance(point, HeadedPoint):
        for radius_m in (max_distance_m / 10, max_distance_m):
            near = nearby_links(network, xy, radius_m, for_trips=True)
            if len((near := facing(network, near, point.bearing_deg, point.within_deg)).links):
                return [Position(int(near.links[0]), float(near.offset_m[0]))]
        raise InputError(
            f"No road near the {role} {point} runs within {point.within_deg:g}° of the bearing "
            f"{point.bearing_deg:g}°. Allow a wider range."
        )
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
