"""From what the user typed to closed links, and to the roads that one trip avoids."""

import difflib
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np

from stochroute.arrays import Ints
from stochroute.clock import DAY_S, parse_moment
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.io.features import is_gis_file, read_layers
from stochroute.io.files import PathLike, existing_file, user_path
from stochroute.networks.export import link_lines
from stochroute.networks.names import links_named, similar_names
from stochroute.networks.network import Network, RoadClass
from stochroute.traffic.parameters import Closure

if TYPE_CHECKING:
    import shapely
    from geopandas import GeoDataFrame, GeoSeries

Area: TypeAlias = Union["GeoDataFrame", "GeoSeries", "shapely.Geometry"]
ClosedLike: TypeAlias = PathLike | Area | Sequence[PathLike | Area | tuple[PathLike | Area, str]]

_AVOIDABLE = {"motorway": "motorways", "toll": "toll roads", "ferry": "ferries"}
_GIS_ENDINGS = (".geojson", ".json", ".gpkg", ".shp", ".zip", ".fgb", ".parquet")
_SPAN = re.compile(r"(.+)@\s*(\d[^@]*|[a-z]{3,9} \d+:[^@]*)", re.IGNORECASE | re.DOTALL)
_LONGEST_NAME = 300


def read_closures(network: Network, closed: ClosedLike | None) -> list[Closure]:
    """One closure for each thing named."""
    if closed is None:
        return []
    several = isinstance(closed, Iterable) and not (
        isinstance(closed, str) or hasattr(closed, "geom_type") or _is_timed_area(closed)
    )
    return [_closure(network, one) for one in (closed if several else [closed])]  # type: ignore[union-attr]


def avoided_kinds(avoid: str | Sequence[str] | None) -> list[str]:
    """The kinds of road in `avoid`, checked."""
    words = ",".join(map(str, avoid)) if isinstance(avoid, list | tuple | set) else avoid or ""
    kinds = [word.strip().lower() for word in str(words).split(",") if word.strip()]
    for kind in kinds:
        if kind not in _AVOIDABLE:
            raise InputError(f"Cannot avoid {kind!r}. Use any of: {', '.join(_AVOIDABLE)}.")
    return list(dict.fromkeys(kinds))


def avoided(network: Network, kinds: Sequence[str]) -> list[Closure]:
    """The roads of these kinds, as closures that leave the other traffic where it is."""
    if "toll" in kinds and not network.toll.any():
        warnings.warn(
            f"{network.name} marks no toll road, so none is avoided. SUMO networks and models "
            "from version 0.1 hold no tolls: load the map itself.",
            StochrouteWarning,
            stacklevel=4,
        )
    motorway = network.road_class == RoadClass.MOTORWAY
    marked = {"motorway": motorway, "toll": network.toll, "ferry": network.ferry}
    return [
        Closure(name=_AVOIDABLE[kind], links=np.flatnonzero(marked[kind]), diverts=False)
        for kind in kinds
        if marked[kind].any()
    ]


def _is_timed_area(what: object) -> bool:
    return isinstance(what, tuple) and len(what) == 2 and not isinstance(what[0], str)


def _closure(network: Network, what: object) -> Closure:
    span = None
    if isinstance(what, tuple) and len(what) == 2:
        what, span = what
    elif isinstance(what, str) and (match := _SPAN.fullmatch(what)):
        part_of_name = _is_file(what) or what.removeprefix("link:") in network.link_index
        what, span = (what, None) if part_of_name else match.groups()
    if isinstance(what, str | os.PathLike):
        name = str(what).strip()
        links = _named_links(network, name)
    else:
        name, links = "area", _links_in(network, what, "The closed area")
    with_copies = np.flatnonzero(np.isin(network.original, network.original[links]))
    closure = Closure(name=f"the closed {name}", links=with_copies)
    return closure if span is None else _timed(closure, str(span).strip())


def _timed(closure: Closure, span: str) -> Closure:
    ends = [parse_moment(end, "time of a closure") for end in re.split("[-–]", span)]
    for_s = (ends[-1].time_s - ends[0].time_s) % DAY_S
    if len(ends) != 2 or not for_s or any(end.weekday is not None for end in ends):
        raise InputError(
            f"Cannot read the time span {span!r} of {closure.name}. Give two different times of "
            "day, as in way:12@08:00-09:30, or none for the whole day."
        )
    return replace(closure, name=f"{closure.name} ({span})", from_s=ends[0].time_s, for_s=for_s)


def _is_file(text: str) -> bool:
    return os.path.isfile(user_path(text))  # noqa: PTH113 - `Path.is_file` raises on a long name


def _named_links(network: Network, text: str) -> Ints:
    prefix, _, name = (part.strip() for part in text[:_LONGEST_NAME].partition(":"))
    listing = "`stochroute network -o FILE.gpkg` lists them."
    if prefix.lower() == "link":
        if name in network.link_index:
            return np.array([network.link_index[name]])
        near = [f"link:{one}" for one in difflib.get_close_matches(name, network.link_index, 3)]
        raise _unknown(network, text, "link", near, listing)
    if prefix.lower() == "way":
        owner = np.repeat(np.arange(network.n_links), np.diff(network.way_start))
        if re.fullmatch(r"-?[0-9]{1,18}", name) and (on := network.way_ids == int(name)).any():
            return owner[on]
        ways = map(str, np.unique(network.way_ids))
        near = [f"way:{one}" for one in difflib.get_close_matches(name, ways, 3)]
        raise _unknown(network, text, "OpenStreetMap way", near, listing)
    if len(links := links_named(network, text[:_LONGEST_NAME])):
        return links
    if _is_file(text) or text.lower().endswith(_GIS_ENDINGS):
        return _links_in_file(network, existing_file(text, "file of closed areas"))
    near = similar_names(network, text[:_LONGEST_NAME])[:5]
    forms = "Write link:ID, way:ID, a street's name or a file of polygons."
    raise _unknown(network, text, "street", near, forms)


def _unknown(network: Network, text: str, kind: str, near: list[str], remedy: str) -> InputError:
    hint = f"Did you mean {' or '.join(near)}? " if near else ""
    return InputError(
        f"Cannot close {text!r}: {network.name} has no such {kind} for cars. {hint}{remedy}"
    )


def _links_in_file(network: Network, path: Path) -> Ints:
    if not (is_gis_file(path) or path.suffix.lower() == ".parquet"):
        raise InputError(
            f"Cannot close {path}: it is no GIS file. Give polygons as a GeoJSON "
            "FeatureCollection, a GeoPackage or a shapefile."
        )
    return _links_in(network, [*read_layers(path).values()], str(path))


def _links_in(network: Network, areas: object, subject: str) -> Ints:
    """The links that touch any polygon of a geometry, a frame or a list of frames."""
    import shapely
    from geopandas import GeoSeries

    shapes = []
    for area in areas if isinstance(areas, list) else [areas]:
        geometry = getattr(area, "geometry", area)
        if isinstance(geometry, GeoSeries) and geometry.crs and network.geographic:
            with refusing(f"{subject} has a CRS with no degrees", "Set the right one."):
                geometry = geometry.to_crs("EPSG:4326")
        shapes += [*geometry] if isinstance(geometry, GeoSeries) else [geometry]
    polygons = [one for one in shapes if isinstance(one, shapely.Polygon | shapely.MultiPolygon)]
    if not polygons:
        raise InputError(
            f"{subject} holds no polygon. Give one, such as the `.buffer()` of a line, or name "
            "link:ID, way:ID or a street."
        )
    links = shapely.STRtree(link_lines(network)).query(shapely.make_valid(polygons), "intersects")
    if not links.size:
        raise InputError(
            f"{subject} covers no road of {network.name}. Check its place and its CRS; without "
            "one, x is the longitude."
        )
    return links[1]
