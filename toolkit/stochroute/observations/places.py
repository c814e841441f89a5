"""Reading places: points, or zones that a road inside them stands for."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import shapely

from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.networks.export import link_lines
from stochroute.networks.network import Network, Position, RoadClass, Setting
from stochroute.networks.points import PointLike, locate, point_from_xy, read_point
from stochroute.networks.snapping import Role
from stochroute.observations.vehicles.trip_ends import geometries, main_geometry, point_in_cells

PlacesLike: TypeAlias = TableLike | Sequence[PointLike]

_ID = ("id", "zone_id", "place_id", "zone", "taz", "geoid", "name")
_LIKE_AN_ID = re.compile(r".*(id|code|cd|no|nr|num|number|key)\d{0,4}|(taz|zone|tract|geoid).*")
_ROW_NUMBERS = ("objectid", "fid", "gid", "ogcfid")  # which GIS programs add
_LAT, _LON = ("lat", "latitude", "y"), ("lon", "longitude", "lng", "long", "x")
_POINT = ("point", "node", "node_id", "place", "street")


class Places(NamedTuple):
    """One entry for each row. A row that cannot be read has the reason for its point."""

    ids: np.ndarray
    points: list[PointLike | InputError]
    zones: dict[int, shapely.Geometry]  # by row, in degrees; their points are their middles
    table: Table | None = None  # that they were read from

    def on_roads(self, network: Network) -> "Places":
        """With each zone on the ordinary road inside it that is nearest to its middle."""
        if not self.zones or not network.geographic:
            return self
        links, points = _ordinary_links(network), list(self.points)
        links = links[network.original[links] == links]
        lines = link_lines(network)[links]
        tree = shapely.STRtree(lines)
        for row, zone in self.zones.items():
            inside = tree.query(zone, "intersects")
            public = inside[~network.access_only[links[inside]]]
            if len(inside):
                roads = shapely.intersection(lines[public if len(public) else inside], zone)
                points[row] = _nearest_point(roads, _middle(zone))
        return self._replace(points=points)


def read_places(
    source: PlacesLike, what: str, encoding: str | None = None, also: Sequence[str] = ()
) -> Places:
    """A frame keeps its ids, and its index serves if it has none. A list counts from 0.

    `what` names one of them in messages, and `also` are further columns that the caller reads.
    """
    role = cast("Role", what)
    if isinstance(source, list | tuple | np.ndarray):
        if not len(source):
            raise InputError(f"The list of {role}s is empty. Give at least one point.")
        is_area = [isinstance(one, shapely.Polygon | shapely.MultiPolygon) for one in source]
        zones = {row: _repaired(source[row]) for row in np.flatnonzero(is_area).tolist()}
        points = [
            _inside(zones[row], role) if row in zones else read_point(one, role)
            for row, one in enumerate(source)
        ]
        return Places(np.arange(len(source)), points, zones)
    if hasattr(source, "geom_type") and not isinstance(source, pd.DataFrame):
        source = source.to_frame("geometry")  # type: ignore[union-attr]
    known = (*_ID, *_LAT, *_LON, *_POINT, *also, "geometry")
    table = read_table(source, f"{role}s file", known=known, encoding=encoding, keep_overlong=True)
    points, zones = _points(table, role)
    if not len(table):
        raise InputError(f"{table.name} has a header but no {role}s. Add a row for each.")
    index = source.index if isinstance(source, pd.DataFrame) and len(source) == len(table) else None
    ids = _ids(table, index)
    if (repeated := pd.Index(ids).duplicated()).any():
        raise InputError(
            f"{table.name} has the id {ids[repeated][0]!s} twice. Give each row its own `id`."
        )
    return Places(ids, points, zones, table)


def _ids(table: Table, index: pd.Index | None) -> np.ndarray:
    place = {table.find(*names) for names in (_LAT, _LON, _POINT)} | {main_geometry(table)}
    distinct = [
        column
        for column in range(len(table.headers))
        if column not in place and len({*table.ids(column)} - {""}) == len(table)
    ]
    column = table.find(*_ID)
    like_ids = [n for n in distinct if n != column and _LIKE_AN_ID.fullmatch(table.keys[n])]
    like_ids.sort(key=lambda n: table.keys[n] in _ROW_NUMBERS)
    if column is None and index is not None and not isinstance(index, pd.RangeIndex):
        return index.to_numpy()
    # GeoPandas writes its row numbers to GeoJSON as `id`.
    numbered = table.form == "GIS layer" and column is not None and table.text(column)[0] == "0"
    numbered = numbered and table.text(column or 0).tolist() == [*map(str, range(len(table)))]
    if like_ids and (column not in distinct or numbered):
        column = like_ids[0]
    if column is not None:
        whole_numbers = table.cells.dtypes.iloc[column].kind in "iu"
        return table.cells.iloc[:, column].to_numpy() if whole_numbers else table.ids(column)
    if index is not None:
        return index.to_numpy()
    names = [table.headers[n] for n in distinct if not any("." in text for text in table.ids(n))]
    if names and len(table) > 1:
        message = (
            f"{table.name} has no column 'id', so its rows are numbered from 1. If {names[0]!r} "
            "holds their ids, rename it to 'id'."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=4)
    return np.arange(1, len(table) + 1)


def _points(
    table: Table, role: Role
) -> tuple[list[PointLike | InputError], dict[int, shapely.Geometry]]:
    lat, lon, column = table.find(*_LAT), table.find(*_LON), main_geometry(table)
    if column is not None:
        shapes = [*map(_repaired, geometries(table, column))]
        zones = {row: shape for row, shape in enumerate(shapes) if shape and shape.area}
        return [_inside(shape, role) for shape in shapes], zones
    if lat is not None and lon is not None:
        cells = table.degrees(lat), table.degrees(lon), table.text(lat), table.text(lon)
        return [point_in_cells(role, *row) for row in zip(*cells, strict=True)], {}
    if (named := table.find(*_POINT)) is None:
        raise table.lacks("columns 'lat' and 'lon'", "Add them, or a column 'point' of node:ID.")
    empty = InputError(f"The {role} is empty. Fill it in.")
    return [text or empty for text in table.ids(named)], {}


def _repaired(shape: shapely.Geometry | None) -> shapely.Geometry | None:
    """An outline that crosses itself becomes the parts that it encloses."""
    if shape is None or not np.isfinite(shapely.get_coordinates(shape)).all():
        return None
    return shape if shape.is_valid else shapely.make_valid(shape)


def _middle(shape: shapely.Geometry) -> shapely.Point:
    return shape.centroid if shape.intersects(shape.centroid) else shape.representative_point()


def _inside(shape: shapely.Geometry | None, role: Role) -> PointLike | InputError:
    if shape is None or shape.is_empty:
        return InputError(f"The {role} is empty, or is no geometry. Fill it in.")
    middle = _middle(shape)
    try:
        return point_from_xy(middle.x, middle.y, role)
    except InputError as error:
        return error.with_traceback(None)


def _ordinary_links(network: Network) -> np.ndarray:
    """Streets in the largest part of the map in which cars can drive to and fro."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    turns = np.ones(network.n_turns, bool), network.turn_to, network.turn_start
    part = connected_components(csr_array(turns, (network.n_links,) * 2), connection="strong")[1]
    street = np.minimum.reduceat(network.shape_setting, network.shape_start[:-1]) == Setting.STREET
    street &= (network.road_class != RoadClass.MOTORWAY) & ~network.ferry
    return np.flatnonzero(street & (part == np.bincount(part).argmax()))


def _nearest_point(roads: np.ndarray, middle: shapely.Point) -> PointLike:
    scale = np.array([np.cos(np.radians(middle.y)), 1])
    roads, middle = (shapely.transform(shape, lambda xy: xy * scale) for shape in (roads, middle))
    nearest = roads[np.nanargmin(shapely.distance(roads, middle))]
    lon, lat = shapely.shortest_line(nearest, middle).coords[0] / scale
    return point_from_xy(lon, lat, "origin")


def placed(
    network: Network, point: PointLike | InputError, role: Role
) -> tuple[Position, ...] | str:
    """Its positions, or why it has none."""
    try:
        return str(point) if isinstance(point, InputError) else locate(network, point, role)
    except InputError as error:
        return str(error)
