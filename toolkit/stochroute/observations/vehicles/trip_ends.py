"""Where the trips of a table start and end: coordinates, points by name, or geometries."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stochroute.errors import InputError, refusing
from stochroute.io.tables import Table
from stochroute.networks.points import Point, PointLike, point_from_xy
from stochroute.networks.snapping import Role

EndPoints = list[PointLike | InputError]

_NAMES: dict[Role, tuple[str, ...]] = {
    "origin": ("from", "origin", "start", "orig", "source"),
    "destination": ("to", "destination", "dest", "end", "target"),
}
_LAT, _LON = ("lat", "latitude"), ("lon", "longitude", "lng", "long")
_POINT = ("node", "node_id", "point", "geometry", "geom", "street")
_EXPLICIT = re.compile(r"(?i)(node|link)\s*:|\W*\d[\d.]*\s*,\s*\W?\d")
_GEOMETRY = ("geometry", "geom", "wkt", "the_geom")


def _columns(role: Role, suffixes: tuple[str, ...]) -> list[str]:
    return [name for end in _NAMES[role] for x in suffixes for name in (f"{end}_{x}", f"{x}_{end}")]


COLUMNS = (
    *_GEOMETRY,
    *(
        name
        for role in _NAMES
        for name in (*_NAMES[role], *_columns(role, (*_LAT, *_LON, *_POINT)))
    ),
)


def read_ends(table: Table, *, named_first: bool) -> tuple[EndPoints, EndPoints]:
    """Each row's origin and destination, or why it has none.

    An end with no columns of its own comes from the table's geometry: from a line's first or last
    point, or from a point if the other end has columns. Lines also outrank columns of bare names or
    numbers, which beside them are more likely to be zones.
    """
    origins, destinations = (_in_columns(table, role, named_first) for role in _NAMES)
    column = main_geometry(table)
    shapes = np.zeros(0, object) if column is None else geometries(table, column)
    if lines := _any_lines(shapes):
        origins, destinations = (
            ends if any(map(_is_explicit, ends or ())) else None for ends in (origins, destinations)
        )
    elif (origins is None and destinations is None) or (
        column is None and None in (origins, destinations)
    ):
        name = _NAMES["origin" if origins is None else "destination"][0]
        remedy = f"Add it with points such as node:ID, or add '{name}_lat' and '{name}_lon'."
        if column is not None:
            remedy = "A point is one end only: add a column 'destination', or give lines."
        raise table.lacks(f"column {name!r}", remedy)
    return (
        origins or [_end_of(shape, "origin", not lines) for shape in shapes],
        destinations or [_end_of(shape, "destination", not lines) for shape in shapes],
    )


def _is_explicit(end: PointLike | InputError) -> bool:
    """Whether an end is given as coordinates, or says that it is a node or a link."""
    return isinstance(end, Point) or (isinstance(end, str) and bool(_EXPLICIT.match(end)))


def _in_columns(table: Table, role: Role, named_first: bool) -> EndPoints | None:
    names, lat, lon = _NAMES[role], _columns(role, _LAT), _columns(role, _LON)
    if table.find(*lat, *lon) is not None and not (
        named_first and table.find(names[0]) is not None
    ):
        columns = table.require(*lat), table.require(*lon)
        rows = zip(*map(table.degrees, columns), *map(table.text, columns), strict=True)
        return [point_in_cells(role, *cells) for cells in rows]
    if (column := table.find(*names[:-1], *_columns(role, _POINT), names[-1])) is None:
        return None
    if _holds_geometries(table.cells.iloc[:, column]):
        return [_end_of(shape, role, True) for shape in geometries(table, column)]
    empty = InputError(f"The {role} is empty. Fill it in.")
    return [text or empty for text in table.ids(column)]


def point_in_cells(role: Role, lat: float, lon: float, *texts: str) -> Point | InputError:
    """A point from two cells, or why they hold none."""
    if np.isnan(lat) or np.isnan(lon):
        return InputError(
            f"Cannot read the {role}'s latitude {texts[0][:40]!r} and longitude "
            f"{texts[1][:40]!r}. Write both in decimal degrees."
        )
    try:
        return Point(lat=float(lat), lon=float(lon))
    except InputError as error:
        return InputError(f"The {role}'s {error}")


def _holds_geometries(cells: pd.Series) -> bool:
    filled = cells.dropna()
    return len(filled) > 0 and all(isinstance(c, bytes) or hasattr(c, "geom_type") for c in filled)


def main_geometry(table: Table) -> int | None:
    """The column of geometries that is not one end's own."""
    ends = {table.find(*names, *_columns(role, _POINT)) for role, names in _NAMES.items()}
    others = (n for n in range(len(table.headers)) if n not in ends)
    typed = (n for n in others if table.cells.dtypes.iloc[n].name == "geometry")
    return next(typed, None) if (named := table.find(*_GEOMETRY)) is None else named


def geometries(table: Table, column: int) -> NDArray[np.object_]:
    """A column of shapely geometries, WKB or WKT, in degrees; None where a cell is none of them."""
    import shapely
    from geopandas import GeoSeries

    def shape(cell: object) -> object:
        if isinstance(cell, bytes | str):
            parse = shapely.from_wkb if isinstance(cell, bytes) else shapely.from_wkt
            return parse(cell, on_invalid="ignore")
        return cell if isinstance(cell, shapely.Geometry) else None

    cells = table.cells.iloc[:, column]
    shapes = GeoSeries(list(map(shape, cells)), crs=getattr(cells.array, "crs", None))
    # `to_crs` converts only a frame's main geometry, so another column may still be in degrees.
    projected = (np.abs(np.nan_to_num(shapes.total_bounds)) > (180, 90, 180, 90)).any()
    with refusing(f"The CRS of {table.name} cannot be converted to degrees", "Set the right one."):
        if shapes.crs is None and table.crs and (projected or column == table.find(*_GEOMETRY)):
            shapes = shapes.set_crs(table.crs)
        return (shapes.to_crs("EPSG:4326") if shapes.crs else shapes).to_numpy()


def _any_lines(shapes: NDArray[np.object_]) -> bool:
    return any(shape is not None and shape.geom_type != "Point" for shape in shapes)


def _end_of(shape: object, role: Role, may_be_point: bool) -> Point | InputError:
    import shapely

    points, kind = shapely.get_coordinates(shape), getattr(shape, "geom_type", "")
    if not len(points):
        return InputError(f"The {role} is empty, or is no geometry. Fill it in.")
    if "Polygon" in kind or (len(points) == 1 and not may_be_point):
        return InputError(
            f"The row's geometry is a {kind}. Give a line from origin to destination."
        )
    x, y = points[0 if role == "origin" else -1].tolist()
    try:
        return point_from_xy(x, y, role)
    except InputError as error:
        return error.with_traceback(None)
