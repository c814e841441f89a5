"""Lists of segments: plain tables, and NPMRDS's `TMC_Identification.csv`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.io.tables.times import read_times
from stochroute.networks.geometry import distances_along_m
from stochroute.observations.detectors.formats.names import SEGMENT_NAMES, STATION_NAMES
from stochroute.observations.detectors.units import KM_PER_MILE

ENDS = ["from_lon", "from_lat", "to_lon", "to_lat"]

_SIDES = {"from": ("from", "start", "origin", "begin"), "to": ("to", "end", "destination")}
_PARTS = {
    "lat": ("lat", "latitude"),
    "lon": ("lon", "lng", "longitude"),
    "node": ("node", "nodeid"),
}
_END_NAMES = {
    f"{side}_{part}": [word + ending for word in words for ending in endings]
    for side, words in _SIDES.items()
    for part, endings in _PARTS.items()
}
_METRES_PER = {
    **dict.fromkeys(("lengthm", "distancem", "metres", "meters", "distanceinmeters"), 1.0),
    **dict.fromkeys(("lengthkm", "distancekm", "km"), 1000.0),
    **dict.fromkeys(("miles", "lengthmi", "lengthmiles"), 1000 * KM_PER_MILE),
}
_KPH_PER = {
    **dict.fromkeys(("freespeedkph", "freeflowspeedkph", "speedlimitkph"), 1.0),
    **dict.fromkeys(("freespeedmph", "freeflowspeedmph", "speedlimitmph"), KM_PER_MILE),
}
_KNOWN = (*SEGMENT_NAMES, *_METRES_PER, *(name for row in _END_NAMES.values() for name in row))


def read_segments(
    source: TableLike, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """One row for each segment, with "", NaN or None for what the file omits.

    The columns are `segment`, `ENDS`, `from_node`, `to_node`, `length_m`, `free_speed_kph`,
    `street` and `geometry`, a line in degrees. The frame reads back as it is.
    """
    table = _read_table(source, encoding, decimal)
    id_column = table.require("segment", *SEGMENT_NAMES, *STATION_NAMES)
    if not len(table):
        raise InputError(f"{table.name} lists no segments. Add a row for each.")
    segments = pd.DataFrame({"segment": table.ids(id_column)})
    lines = _lines(table)
    drawn = np.hstack([_coordinates(shapely.get_point(lines, end)) for end in (0, -1)])
    for name, from_line in zip(ENDS, drawn.T, strict=True):
        segments[name] = _degrees(table, name, from_line)
    texts = {name: _END_NAMES[name] for name in ("from_node", "to_node")}
    for name, names in (texts | {"street": ["street", "road", "roadname", "name"]}).items():
        segments[name] = "" if (column := table.find(*names)) is None else table.ids(column)
    segments["length_m"] = _lengths_m(table, lines)
    segments["free_speed_kph"] = _positive(table, _KPH_PER)
    segments["geometry"] = lines
    # NPMRDS lists a segment once for each edition of its map.
    if (edition := table.find("activestartdate")) is not None:
        order = np.argsort(table.text(edition), kind="stable")
        segments = segments.iloc[order].drop_duplicates("segment", keep="last").sort_index()
    segments = segments[segments.segment != ""].drop_duplicates(list(segments)[:-1])
    if (twice := segments.segment.duplicated()).any():
        problem = "is listed twice, with different details. Keep one row for each segment."
        raise table.fault(twice.idxmax(), id_column, problem)
    if segments.empty:
        raise table.fault(0, id_column, "is no id. Give each segment that of its readings.")
    return segments.reset_index(drop=True)


def read_lengths(
    source: TableLike, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Each `segment`'s `length_m` from the time `since_s` on, for all editions, the first first."""
    table = _read_table(source, encoding, decimal)
    since_s = np.zeros(len(table))
    if (edition := table.find("activestartdate")) is not None:
        since_s = np.nan_to_num(read_times(table, edition).wall_s)
    segment = table.ids(table.require("segment", *SEGMENT_NAMES, *STATION_NAMES))
    columns = {"segment": segment, "since_s": since_s, "length_m": _lengths_m(table, _lines(table))}
    return pd.DataFrame(columns).sort_values("since_s", kind="stable")


def _read_table(source: TableLike, encoding: str | None, decimal: str | None) -> Table:
    table = read_table(source, "segments file", known=_KNOWN, encoding=encoding, decimal=decimal)
    shapes = [n for n, dtype in enumerate(table.cells.dtypes) if dtype.name == "geometry"]
    if table.crs is None or not shapes:
        return table
    cells = table.cells.copy()
    cells.isetitem(shapes[0], cells.iloc[:, shapes[0]].array.to_crs(4326))
    return replace(table, cells=cells)


def _lines(table: Table) -> np.ndarray:
    lines = np.full(len(table), None, object)
    if (column := table.find("geometry", "wkt", "geom")) is None:
        return lines
    for row, cell in enumerate(table.cells.iloc[:, column]):
        if isinstance(cell, bytes):
            line = shapely.from_wkb(cell, on_invalid="ignore")
        elif isinstance(cell, str) and cell.strip():
            line = shapely.from_wkt(cell, on_invalid="ignore")
        elif isinstance(cell, shapely.Geometry):
            line = cell
        else:
            continue
        lines[row] = line = shapely.line_merge(line, directed=True)
        if not isinstance(line, shapely.LineString) or (np.abs(line.bounds) > [180, 90] * 2).any():
            raise table.fault(row, column, "is not one line in degrees. Correct it, or remove it.")
    return lines


def _coordinates(points: np.ndarray) -> Floats:
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def _degrees(table: Table, name: str, from_line: Floats) -> Floats:
    if (column := table.find(*_END_NAMES[name])) is None:
        if np.isnan(from_line).any():
            raise table.lacks(f"column {name!r}", "Give each segment's two ends, or a geometry.")
        return from_line
    degrees = table.degrees(column)
    degrees = np.where(np.isnan(degrees), from_line, degrees)
    if (wrong := ~(np.abs(degrees) <= (90 if name.endswith("lat") else 180))).any():
        raise table.fault(int(wrong.argmax()), column, "is no coordinate in degrees. Correct it.")
    return degrees


def _positive(table: Table, factors: dict[str, float]) -> Floats:
    if (column := table.find(*factors)) is None:
        return np.full(len(table), np.nan)
    values = table.numbers(column)
    if (wrong := (values <= 0) | np.isinf(values)).any():
        raise table.fault(int(wrong.argmax()), column, "is not above 0. Correct it.")
    return values * factors[table.keys[column]]


def _lengths_m(table: Table, lines: np.ndarray) -> Floats:
    lengths_m = _positive(table, _METRES_PER)
    for row in np.flatnonzero(np.isnan(lengths_m)):
        if lines[row] is None:
            raise InputError(
                f"{table.name}, row {table.cells.index[row]}: the segment has no length. Give it "
                "in a column length_m, length_km or miles, or give a geometry."
            )
        lengths_m[row] = distances_along_m(shapely.get_coordinates(lines[row]), geographic=True)[-1]
    return lengths_m
