"""Reading places: points, or zones that a point inside them stands for."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike
from stochroute.networks.network import Network, Position
from stochroute.networks.points import PointLike, locate, point_from_xy
from stochroute.networks.snapping import Role
from stochroute.observations.vehicles.trip_ends import geometries, main_geometry, point_in_cells
from stochroute.observations.vehicles.trips import read_rows

_ID = ("id", "zone_id", "place_id", "zone", "taz", "geoid", "name")
_LAT, _LON = ("lat", "latitude", "y"), ("lon", "longitude", "lng", "long", "x")
_POINT = ("point", "node", "node_id", "place", "street")


class Places(NamedTuple):
    """One entry for each row. A row that cannot be read has the reason for its point."""

    ids: np.ndarray
    points: list[PointLike | InputError]


def read_places(source: TableLike, role: Role, encoding: str | None = None) -> Places:
    """A frame keeps its ids as they are, and its index serves if it has none."""
    if hasattr(source, "geom_type") and not isinstance(source, pd.DataFrame):
        source = source.to_frame("geometry")  # type: ignore[union-attr]
    table = read_rows(source, f"{role}s file", (*_ID, *_LAT, *_LON, *_POINT, "geometry"), encoding)
    points = _points(table, role)
    if not len(table):
        raise InputError(f"{table.name} has a header but no {role}s. Add a row for each.")
    ids: np.ndarray = np.arange(1, len(table) + 1)
    if (column := table.find(*_ID)) is not None:
        whole_numbers = table.cells.dtypes.iloc[column].kind in "iu"
        ids = table.cells.iloc[:, column].to_numpy() if whole_numbers else table.text(column)
    elif isinstance(source, pd.DataFrame) and len(source) == len(table):
        ids = source.index.to_numpy()
    if (repeated := pd.Index(ids).duplicated()).any():
        raise InputError(
            f"{table.name} has the id {ids[repeated][0]!s} twice. Give each row its own `id`."
        )
    return Places(ids, points)


def _points(table: Table, role: Role) -> list[PointLike | InputError]:
    lat, lon, shapes = table.find(*_LAT), table.find(*_LON), main_geometry(table)
    if shapes is not None:
        return [_inside(shape, role) for shape in geometries(table, shapes)]
    if lat is not None and lon is not None:
        cells = table.degrees(lat), table.degrees(lon), table.text(lat), table.text(lon)
        return [point_in_cells(role, *row) for row in zip(*cells, strict=True)]
    if (named := table.find(*_POINT)) is None:
        raise table.lacks("columns 'lat' and 'lon'", "Add them, or a column 'point' of node:ID.")
    return [text or InputError(f"The {role} is empty. Fill it in.") for text in table.text(named)]


def _inside(shape: shapely.Geometry | None, role: Role) -> PointLike | InputError:
    if shape is None or shape.is_empty:
        return InputError(f"The {role} is empty, or is no geometry. Fill it in.")
    point = shape.centroid if shape.intersects(shape.centroid) else shape.representative_point()
    try:
        return point_from_xy(point.x, point.y, role)
    except InputError as error:
        return error.with_traceback(None)


def placed(
    network: Network, point: PointLike | InputError, role: Role
) -> tuple[Position, ...] | str:
    """Its positions, or why it has none."""
    try:
        return str(point) if isinstance(point, InputError) else locate(network, point, role)
    except InputError as error:
        return str(error)
