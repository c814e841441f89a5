"""Tables of GPS points: a row for each point, or a row for each trip with a polyline."""

import json

import numpy as np
import pandas as pd
import shapely

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.clock import parse_duration
from stochroute.errors import InputError
from stochroute.io.tables import Table
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.points import Points

# For each role, the usual names of its column, the most telling first.
NAMES = {
    "id": "trip_id trace_id track_id traj_id trajectory_id vehicle_id taxi_id cab_id car_id "
    "device_id driver_id id trip trace track vehicle taxi cab car device driver uid",
    "date": "date day",
    "time": "timestamp datetime date_time time gps_time unix_time epoch ts t recorded_at "
    "start_time start depart departure",
    "lat": "lat latitude y",
    "lon": "lon longitude lng long x",
    "occupied": "occupied occupancy hired with_passenger passenger",
    "polyline": "polyline geometry geom wkt coordinates points path",
}
KNOWN = " ".join(NAMES.values()).split()
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y", "occupied", "hired"), 1.0)
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n", "vacant", "free", "empty"), 0.0)
_NO_POINTS = np.zeros((0, 2))


def table_points(table: Table, name: str, options: VehicleOptions, network: Network) -> Points:
    """The points of a table. Without a column of ids, they are those of one vehicle, `name`."""
    column = {role: options.column(table, role, names.split()) for role, names in NAMES.items()}
    if not len(table):
        raise InputError(f"{table.name} has a header but no points. Export it again.")
    if (time := column["date"] if column["time"] is None else column["time"]) is None:
        remedy = "Traces need the time of each point: add one, or name it with --column time=NAME."
        raise table.lacks("column 'time'", remedy)
    times = options.times(table, time, network, date=column["date"])
    xy, counts = _positions(table, column["lat"], column["lon"], column["polyline"])
    polylines = counts is not None and counts.max() > 1
    if column["id"] is not None and any((ids := table.distinct(column["id"]))[1]):
        same, names = pd.factorize(ids[1])  # "7" and " 7" are one vehicle
        owner = same[ids[0]]
    elif polylines:
        owner, names = np.arange(len(table)), np.arange(1, len(table) + 1).astype(str)
    else:
        owner, names = np.zeros(len(table), int), np.array([name])
    occupied = np.full(len(table), np.nan)
    if column["occupied"] is not None:
        occupied = _flags(table, column["occupied"])
    if counts is None:
        return Points(
            names.tolist(), owner, times.wall_s, np.nan_to_num(times.offset_s), xy, occupied
        )

    row = np.repeat(np.arange(len(table)), counts)
    wall_s = times.wall_s[row]
    if polylines:
        wall_s += _step_s(table, options) * (np.arange(len(row)) - row_starts(counts)[row])
        names, owner = _numbered(names[owner]), np.arange(len(table))
    offset_s = np.nan_to_num(times.offset_s)[row]
    return Points(names.tolist(), owner[row], wall_s, offset_s, xy, occupied[row], bool(polylines))


def _numbered(names: np.ndarray) -> np.ndarray:
    """Trips that are named after one vehicle get its name and a number."""
    ids = pd.Series(names, dtype=object)
    number = (ids.groupby(ids).cumcount() + 1).astype(str)
    return ids.where(~ids.duplicated(keep=False), ids + "-" + number).to_numpy()


def _positions(
    table: Table, lat: int | None, lon: int | None, polyline: int | None
) -> tuple[Floats, Ints | None]:
    """The points, and how many each row has if they come from geometries."""
    # A GeoDataFrame knows its own projection, which columns x and y beside it do not.
    if polyline is not None and table.crs is not None:
        lat = lon = None
    if lat is not None and lon is not None:
        return np.column_stack([table.degrees(lon), table.degrees(lat)]), None
    if polyline is None:
        raise table.lacks(
            "columns 'lat' and 'lon'",
            "Add them or a column 'polyline', or name yours with --column lat=NAME.",
        )
    cells = table.cells.iloc[:, polyline].to_numpy(object)
    if all(isinstance(cell, shapely.Geometry | bytes | None) for cell in cells):
        shapes = [
            shapely.from_wkb(c, on_invalid="ignore") if type(c) is bytes else c for c in cells
        ]
        xy, counts = shapely.get_coordinates(shapes), shapely.get_num_coordinates(shapes)
    else:
        lines = [_line(cell) for cell in cells]
        xy, counts = np.concatenate(lines), np.array([len(line) for line in lines])
    if not len(xy):
        raise table.fault(0, polyline, "is no list of points. Write it like [[lon,lat],[lon,lat]].")
    if table.crs is not None:
        from pyproj import Transformer

        to_degrees = Transformer.from_crs(table.crs, "EPSG:4326", always_xy=True)
        xy = np.column_stack(to_degrees.transform(*xy.T))
    return xy, counts


def _line(cell: object) -> Floats:
    """The points of a list of pairs, of its JSON, or of WKT; none if it cannot be read."""
    try:
        if isinstance(cell, str) and cell.lstrip()[:1].isalpha():
            return shapely.get_coordinates(shapely.from_wkt(cell, on_invalid="ignore"))
        if isinstance(cell, str):
            cell = json.loads(cell.replace("(", "[").replace(")", "]"))
        pairs = np.array([pair[:2] for pair in cell], np.float64)  # type: ignore[attr-defined]
        return pairs if pairs.shape[1:] == (2,) else _NO_POINTS
    except (ValueError, TypeError, LookupError, RecursionError, OverflowError):
        return _NO_POINTS


def _step_s(table: Table, options: VehicleOptions) -> float:
    if options.interval is None or not (step_s := parse_duration(options.interval, "interval")):
        raise InputError(
            f"{table.name} holds polylines, whose points have no times of their own. Give the "
            "time between two points, as in --interval 15s."
        )
    return step_s


def _flags(table: Table, column: int) -> Floats:
    codes, texts = table.distinct(column)
    # A count of passengers serves as a flag too.
    flags = np.array([_FLAGS.get(t.lower(), 1.0 if t.isdecimal() else np.nan) for t in texts])
    if np.isnan(flags).all() and any(texts):
        raise table.fault(0, column, "does not say whether the vehicle is occupied. Use 0 and 1.")
    return flags[codes]
