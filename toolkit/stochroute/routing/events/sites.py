"""Where an event is: from a name, a point, a postmile or a geometry to links."""

import difflib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from stochroute.arrays import Floats, Ints, row_owners
from stochroute.errors import InputError, refusing
from stochroute.io.features import is_gis_file, read_layers
from stochroute.io.files import existing_file, user_path
from stochroute.networks.export import link_lines
from stochroute.networks.geometry import displacement_m, point_at
from stochroute.networks.names import links_named, similar_names
from stochroute.networks.network import Network, Position
from stochroute.networks.points import MAX_DISTANCE_M, Point, locate, read_point
from stochroute.networks.snapping import nearby_links
from stochroute.traffic.model import Model

if TYPE_CHECKING:
    import shapely
    from geopandas import GeoDataFrame, GeoSeries

ShapesLike: TypeAlias = Union["GeoDataFrame", "GeoSeries", "shapely.Geometry"]

_GIS_ENDINGS = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".fgb", ".parquet")
_LONGEST_NAME = 300
_POSTMILE = re.compile(r"(?i)(?:(postmile|pm)\s*:?\s*)?(-?\d+(?:[.,]\d+)?)\s*(mi|km|m)?")
_METRES_PER = {"mi": 1609.344, "km": 1000.0, "m": 1.0}
_SAME_ROAD_M = 1.0  # the two directions of a street are this nearly as close to a point
_FURTHEST_M = 100.0  # from an event's point to its road
_BESIDE_A_LINE_M = 12.0


class Site(NamedTuple):
    """Some links, their copies included."""

    links: Ints
    along: float = 0.5  # how far along them, from 0 to 1
    xy: Floats | None = None  # if it was given as a point


def is_file(text: str) -> bool:
    """Whether a text names a file."""
    return os.path.isfile(user_path(text))  # noqa: PTH113 - `Path.is_file` raises on a long name


def find_site(model: Model, where: object, *, files: bool = True) -> Site:
    """`where` is link:ID, way:ID, a street, a GIS file, a geometry, a point or a postmile."""
    network = model.network
    if isinstance(where, str | os.PathLike):
        site = _named_site(model, str(where).strip(), files)
    elif isinstance(where, Point):
        site = _near(network, np.array([where.lon, where.lat]))
    else:
        site = _covered(network, where, "The closed area")
    copies = np.isin(network.original, network.original[site.links])
    return site._replace(links=np.flatnonzero(copies))


def _named_site(model: Model, text: str, files: bool) -> Site:
    network = model.network
    if network.kind in ("corridor", "scattered", "segments") and text in network.link_index:
        return Site(np.array([network.link_index[text]]))
    if network.kind == "corridor" and (match := _POSTMILE.fullmatch(text)):
        return _at_postmile(model, match)
    if re.match(r"(?i)(link|way)\s*:", text) or len(links_named(network, text[:_LONGEST_NAME])):
        return Site(_named_links(network, text))
    if files and (is_file(text) or text.lower().endswith(_GIS_ENDINGS)):
        return _in_file(network, existing_file(text, "file of closed areas"))
    if isinstance(point := read_point(text, "destination"), Point):
        return _near(network, np.array([point.lon, point.lat]))
    if re.match(r"(?i)node\s*:|.* & |-?\d+$", text):
        try:
            return _at(network, locate(network, text, "destination"))
        except InputError as error:
            raise InputError(str(error).replace("destination", "place", 1)) from None
    return Site(_named_links(network, text))


def _at(network: Network, positions: tuple[Position, ...]) -> Site:
    """A junction stands for the links that enter it."""
    links, offsets_m = map(np.array, zip(*positions, strict=True))
    along = float(np.mean(offsets_m / network.length_m[links]))
    return Site(links, along, point_at(network, *positions[0]))


def _near(network: Network, xy: Floats) -> Site:
    """The nearest road, in both its directions."""
    near = nearby_links(network, xy, MAX_DISTANCE_M)
    if not len(near.links) or near.distance_m[0] > _FURTHEST_M:
        given = f"{xy[1]:.6f},{xy[0]:.6f}" if network.geographic else f"x={xy[0]:g}, y={xy[1]:g}"
        raise InputError(
            f"No road of {network.name} lies within {_FURTHEST_M:.0f} m of {given}. Write the "
            "latitude first, or name link:ID, way:ID or a street."
        )
    count = int((near.distance_m <= near.distance_m[0] + _SAME_ROAD_M).sum())
    positions = map(Position, near.links[:count].tolist(), near.offset_m[:count].tolist())
    return _at(network, tuple(positions))._replace(xy=xy)


def _at_postmile(model: Model, match: re.Match[str]) -> Site:
    network, stations = model.network, model.tables.get("stations", {})
    if "postmile_m" not in stations or network.n_turns != network.n_links - 1:
        raise InputError(
            f"Cannot place the postmile {match[0]!r}: this model is of several roads, or holds no "
            "postmiles. Name the nearest station as link:ID, or calibrate the one road again."
        )
    unit = (match[3] or "mi" * bool(match[1] or stations["in_miles"])).lower()
    if not unit:
        raise InputError(f"Give the unit of the position {match[0]!r}, as in {match[2]} km.")
    order = np.argsort(stations["postmile_m"], kind="stable")
    stated_m, along_m = stations["postmile_m"][order], stations["position_m"][order]
    given_m = float(match[2].replace(",", ".")) * _METRES_PER[unit]
    beyond_m = given_m - np.clip(given_m, stated_m[0], stated_m[-1])
    place_m = np.interp(given_m, stated_m, along_m) + np.sign(along_m[-1] - along_m[0]) * beyond_m
    ends_m = np.cumsum(network.length_m)
    if not 0 <= place_m <= ends_m[-1]:
        first, last = stated_m[[0, -1]] / _METRES_PER[unit]
        raise InputError(
            f"The position {match[0]!r} is off the corridor, whose stations lie from {first:.6g} "
            f"to {last:.6g} {unit}. Correct it, or leave the event out."
        )
    link = int(np.searchsorted(ends_m, place_m))
    return Site(np.array([link]), float(1 - (ends_m[link] - place_m) / network.length_m[link]))


def _named_links(network: Network, text: str) -> Ints:
    prefix, _, name = (part.strip() for part in text[:_LONGEST_NAME].partition(":"))
    listing = "`stochroute network -o FILE.gpkg` lists them."
    if prefix.lower() == "link":
        if name in network.link_index:
            return np.array([network.link_index[name]])
        near = [f"link:{one}" for one in difflib.get_close_matches(name, network.link_index, 3)]
        raise _unknown(network, text, "link", near, listing)
    if prefix.lower() == "way":
        owner = row_owners(network.way_start)
        if re.fullmatch(r"-?[0-9]{1,18}", name) and (on := network.way_ids == int(name)).any():
            return owner[on]
        ways = map(str, np.unique(network.way_ids))
        near = [f"way:{one}" for one in difflib.get_close_matches(name, ways, 3)]
        raise _unknown(network, text, "OpenStreetMap way", near, listing)
    if len(links := links_named(network, text[:_LONGEST_NAME])):
        return links
    near = similar_names(network, text[:_LONGEST_NAME])[:5]
    forms = "Write link:ID, way:ID, a street's name, LAT,LON or a GIS file."
    raise _unknown(network, text, "street", near, forms)


def _unknown(network: Network, text: str, kind: str, near: list[str], remedy: str) -> InputError:
    hint = f"Did you mean {' or '.join(near)}? " if near else ""
    return InputError(
        f"Cannot find {text!r}: {network.name} has no such {kind} for cars. {hint}{remedy}"
    )


def _in_file(network: Network, path: Path) -> Site:
    if not (is_gis_file(path) or path.suffix.lower() == ".parquet"):
        raise InputError(
            f"Cannot close {path}: it is no GIS file. Give polygons as a GeoJSON "
            "FeatureCollection, a GeoPackage or a shapefile."
        )
    return _covered(network, [*read_layers(path).values()], str(path))


def _covered(network: Network, areas: object, subject: str) -> Site:
    """The links that touch a polygon, lie along a line or are nearest to a point."""
    import shapely
    from geopandas import GeoSeries

    shapes = []
    for area in areas if isinstance(areas, list) else [areas]:
        geometry = getattr(area, "geometry", area)
        if isinstance(geometry, GeoSeries) and geometry.crs and network.geographic:
            with refusing(f"{subject} has a CRS with no degrees", "Set the right one."):
                geometry = geometry.to_crs("EPSG:4326")
        shapes += [*geometry] if isinstance(geometry, GeoSeries) else [geometry]
    parts = shapely.get_parts([one for one in shapes if isinstance(one, shapely.Geometry)])
    parts = parts[~shapely.is_empty(parts)]
    if not len(parts):
        raise InputError(
            f"{subject} holds no polygon, line or point. Give one, or name link:ID, way:ID or a "
            "street."
        )
    points, lines, polygons = (parts[shapely.get_dimensions(parts) == n] for n in range(3))
    sites = [_near(network, xy) for xy in shapely.get_coordinates(points)]
    if len(sites) == len(parts) == 1:
        return sites[0]
    found = [site.links for site in sites] + [_along(network, line) for line in lines]
    if len(polygons):
        roads = shapely.STRtree(link_lines(network))
        found.append(roads.query(shapely.make_valid(polygons), "intersects")[1])
    if not len(links := np.concatenate(found)):
        raise InputError(
            f"{subject} covers no road of {network.name}. Check its place and its CRS; without "
            "one, x is the longitude."
        )
    return Site(links)


def _along(network: Network, line: "shapely.Geometry") -> Ints:
    """The links that run beside a line for half of their own length, or for half of the line's."""
    import shapely

    points = shapely.get_coordinates(line)

    def in_metres(xy: Floats) -> Floats:
        return displacement_m(points[:1], xy, geographic=network.geographic)

    line = shapely.linestrings(in_metres(points))
    near = nearby_links(network, points[0], line.length + _BESIDE_A_LINE_M).links
    roads = np.array([shapely.linestrings(in_metres(network.shape(link))) for link in near], object)
    beside_m = shapely.length(
        shapely.intersection(roads, line.buffer(_BESIDE_A_LINE_M, cap_style="flat"))
    )
    shorter_m = np.minimum(shapely.length(roads), line.length)
    # A street that only crosses the line is beside it for the width of the strip.
    return near[
        beside_m > np.minimum(0.9 * shorter_m, np.maximum(shorter_m / 2, 2.5 * _BESIDE_A_LINE_M))
    ]
