"""Tables of GPS points: a row for each point, or a row for each trip with a polyline."""

import json
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.clock import parse_duration
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table, header_key
from stochroute.io.tables.table import parse_numbers
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.points import Points, suffixed

# For each role, the usual names of its column, the most telling first.
_TRIPS = "trip_id trace_id track_id traj_id trajectory_id"
_VEHICLES = (
    "vehicle_id taxi_id cab_id car_id device_id driver_id veh_id bus_id truck_id unit_id "
    "tracker_id asset_id imei vin license_plate plate"
)
NAMES = {
    "id": f"{_TRIPS} {_VEHICLES} id trip trace track vehicle taxi cab car device driver uid",
    "date": "date day",
    "time": "timestamp datetime date_time time gps_time unix_time epoch ts t recorded_at "
    "start_time start depart departure",
    "lat": "lat latitude y",
    "lon": "lon longitude lng long x",
    "occupied": "occupied occupancy hired with_passenger passenger",
    "polyline": "polyline geometry geom wkt coordinates points path",
}
KNOWN = " ".join(NAMES.values()).split()
_OCCUPIED = "true t yes y on occupied hired busy engaged loaded pob metered"
_VACANT = "false f no n off vacant free empty available unoccupied idle cruising forhire"
_FLAGS = dict.fromkeys(_OCCUPIED.split(), 1.0) | dict.fromkeys(_VACANT.split(), 0.0)
_LIKE_A_TIME = re.compile(r"1\d{9}[\d.]*|.{0,12}\d:\d\d:\d\d.{0,16}")
_NO_POINTS = np.zeros((0, 2))
_UNTIMED_MPS = 10.0
_SAMPLED_ROWS = 200
_LEAST_POINTS = 5  # of a vehicle that a column of unknown meaning is to tell from another

Columns = dict[str, int | None]


def table_points(
    table: Table, name: str, options: VehicleOptions, network: Network, *, untimed: bool = False
) -> Points:
    """The points of a table. Without a column of ids, they are those of one vehicle, `name`."""
    column = {role: options.column(table, role, names.split()) for role, names in NAMES.items()}
    if not len(table):
        raise InputError(f"{table.name} has a header but no points. Export it again.")
    if not any(table.headers):
        column = _by_content(table, column, network)
    time = column["date"] if column["time"] is None else column["time"]
    if time is None and not (untimed and _is_only_a_shape(table)):
        remedy = "Traces need the time of each point: add one, or name it with --column time=NAME."
        raise table.lacks("column 'time'", remedy)
    xy, counts = _positions(table, column["lat"], column["lon"], column["polyline"])
    polylines = counts is not None and bool(counts.max() > 1)
    names, owner = _owners(table, column["id"], name, polylines, options)
    occupied = np.full(len(table), np.nan)
    if column["occupied"] is not None:
        occupied = _flags(table, column["occupied"])
    row = np.repeat(np.arange(len(table)), 1 if counts is None else counts)
    if polylines:
        names, owner = _numbered(names[owner]), np.arange(len(table))
    zeros = np.zeros(len(row))
    points = Points(names.tolist(), owner[row], zeros, zeros, xy, occupied[row], polylines)
    if time is None or (untimed and polylines and table.crs and options.interval is None):
        return _in_order(points)

    times = options.times(table, time, network, date=column["date"], owner=owner)
    points = points._replace(wall_s=times.wall_s[row], offset_s=np.nan_to_num(times.offset_s)[row])
    if counts is None or not polylines:
        return _told_apart(points, table, row, {*column.values()})
    steps = np.arange(len(row)) - row_starts(counts)[row]
    return points._replace(wall_s=points.wall_s + _step_s(table, options) * steps)


def _is_only_a_shape(table: Table) -> bool:
    """Whether no column looks like times under an unusual name."""
    cells = map(str, table.cells.head(3).to_numpy(object).flat)
    return not any(map(_LIKE_A_TIME.fullmatch, cells))


def _in_order(points: Points) -> Points:
    """Lines with no times, as trips that are driven at a steady speed."""
    points = points.take(np.argsort(points.owner, kind="stable"))
    step = displacement_m(points.xy[:-1], points.xy[1:], geographic=True)
    step_s = 1 + np.nan_to_num(np.hypot(*step.T), posinf=0) / _UNTIMED_MPS
    step_s[np.diff(points.owner) != 0] = 0
    return points._replace(wall_s=np.append(0, step_s.cumsum()), whole_trips=True, timed=False)


def _by_content(table: Table, named: Columns, network: Network) -> Columns:
    """The columns of a file with no header: times by their form, and positions by the map."""
    some = replace(table, cells=table.cells.iloc[:: 1 + len(table) // _SAMPLED_ROWS])
    column, free = dict(named), [n for n in range(len(table.headers)) if n not in named.values()]

    def claim(role: str, fits: Callable[[int], bool]) -> None:
        if column[role] is None and (found := next(filter(fits, free), None)) is not None:
            column[role] = found
            free.remove(found)

    def spelled(pattern: str) -> Callable[[int], bool]:
        return lambda n: bool(pd.Series(some.text(n)).str.fullmatch(pattern).mean() > 0.5)

    def on_the_map(axis: int) -> Callable[[int], bool]:
        low, high = network.node_xy[:, axis].min() - 0.5, network.node_xy[:, axis].max() + 0.5
        precise = spelled(r".*[.,]\d{3,}.*")
        return lambda n: precise(n) and bool(low < np.nanmedian(some.degrees(n)) < high)

    claim("time", spelled(r".*\d:\d\d.*"))
    # Ids may be as long as Unix times, but do not change from row to row.
    unix = spelled(r"1\d{9}(\d{3})?(\.\d+)?|20\d{12}")
    claim("time", lambda n: unix(n) and len(some.distinct(n)[1]) > len(some) / 20 + 1)
    claim("date", spelled(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}"))
    claim("lat", on_the_map(1))
    claim("lon", on_the_map(0))
    claim("id", lambda n: n == 0 and len(table.distinct(n)[1]) <= len(table) / 2)
    if missing := [role for role in ("time", "lat", "lon") if column[role] is None]:
        raise InputError(
            f"{table.name} has no header row, and no column looks like its {missing[0]!r} on this "
            f"map. Add a header, or give the column's number, as in --column {missing[0]}=2."
        )
    return column


def _owners(
    table: Table, column: int | None, name: str, polylines: bool, options: VehicleOptions
) -> tuple[np.ndarray, Ints]:
    """The names of the vehicles or the trips, and that of each row."""
    if column is None or not any(table.distinct(column)[1]):
        if polylines:
            return np.arange(1, len(table) + 1).astype(str).astype(object), np.arange(len(table))
        return np.array([name], object), np.zeros(len(table), int)
    owner, names = pd.factorize(table.ids(column))
    vehicle = table.find(*_VEHICLES.split(), "vehicle", "taxi", "cab", "car", "device", "driver")
    if vehicle in (None, column) or "id" in (options.columns or ()):
        return names, owner
    # Each vehicle may number its own trips.
    assert vehicle is not None
    driver, vehicles = pd.factorize(table.ids(vehicle))
    both, pairs = pd.factorize(driver * len(names) + owner)
    named = pairs[vehicles[pairs // len(names)] != ""]
    if len(named) == len({*(named % len(names))}):
        return names, owner
    driver, trip = np.divmod(pairs, len(names))
    return suffixed(
        vehicles[driver], np.where(np.bincount(driver)[driver] > 1, names[trip], "")
    ), both


def _told_apart(points: Points, table: Table, row: Ints, used: Collection[int | None]) -> Points:
    """Where one name covers several vehicles, another column may say which is which."""
    if not (zigzags := points.zigzags()).any():
        return points
    for column in (n for n in range(len(table.headers)) if n not in used):
        part, labels = pd.factorize(table.ids(column)[row])
        if 1 < len(labels) <= len(row) / _LEAST_POINTS:
            apart = points.divided(part, labels, zigzags > 0)
            sizes = np.bincount(apart.owner)[apart.owner[zigzags[points.owner] > 0]]
            if apart.zigzags().sum() < zigzags.sum() / 4 and np.median(sizes) >= _LEAST_POINTS:
                header = table.headers[column] or column + 1
                message = (
                    f"{table.name} shows one vehicle in several places at once, so its column "
                    f"{header!r} was taken to tell vehicles apart. Name it with --column id=NAME."
                )
                warnings.warn(message, StochrouteWarning, stacklevel=2)
                return apart
    return points


def _numbered(names: np.ndarray) -> np.ndarray:
    """Trips that are named after one vehicle get its name and a number."""
    ids = pd.Series(names, dtype=object)
    number = (ids.groupby(ids).cumcount() + 1).astype(str).to_numpy(object)
    return suffixed(ids.to_numpy(), np.where(ids.duplicated(keep=False), number, ""))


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
    counts = parse_numbers(texts, ".")[0]  # of passengers, which serve as a flag too
    flags = np.array([_FLAGS.get(header_key(text), np.nan) for text in texts])
    flags = np.where(np.isnan(counts), flags, counts > 0)
    unknown = np.isnan(flags) & (texts != "")
    if unknown.any():
        problem = "does not say whether the vehicle is occupied. Use 0 and 1."
        fault = table.fault(int(unknown[codes].argmax()), column, problem)
        if np.isnan(flags).all():
            raise fault
        warnings.warn(f"{fault} Such rows count as in service.", StochrouteWarning, stacklevel=2)
    return flags[codes]
