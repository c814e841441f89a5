"""Lists of stations: plain tables, PeMS metadata and station lists, and SUMO loop definitions."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.io.tables import Table, TableLike, header_key, read_table
from stochroute.observations.detectors.formats import loops
from stochroute.observations.detectors.formats.columns import (
    DIRECTION_NAMES,
    LANES_NAMES,
    LINK_NAMES,
    STATION_NAMES,
    bearing_deg,
    find_direction,
)
from stochroute.observations.detectors.units import KM_PER_MILE, parse_measure

_MILE_M = 1000 * KM_PER_MILE
_POSITION_WORDS = ("position", "pos", "distance", "chainage", "offset", "postmile", "location")
_LENGTHS_M = {"m": 1.0, "km": 1000.0, "mi": _MILE_M, "miles": _MILE_M, "ft": 0.3048}
_METRES_PER = {
    **dict.fromkeys(("abspm", "abspostmile", "postmile", "milepost", "milemarker"), _MILE_M),
    **{word + unit: m for word in _POSITION_WORDS for unit, m in _LENGTHS_M.items()},
    **dict.fromkeys(("mile", "pm"), _MILE_M),
    **dict.fromkeys(("km", "kmpost", "kilometre", "kilometer"), 1000.0),
}
_TEXTS = {
    "link_id": LINK_NAMES,
    "road": ("fwy", "freeway", "road", "highway", "route"),
    "direction": (*DIRECTION_NAMES, "bearing", "heading", "bearingdeg", "headingdeg", "azimuth"),
    "kind": ("type", "lanetype", "stationtype"),
}
_NUMBERS = {
    "lanes": (LANES_NAMES, 0, 30),
    "lat": (("lat", "latitude"), -90, 90),
    "lon": (("lon", "longitude", "lng", "long"), -180, 180),
    "x": (("x", "xm"), -1e8, 1e8),
    "y": (("y", "ym"), -1e8, 1e8),
    "order": (("order", "sequence", "seq", "drivingorder", "stationorder"), -1e9, 1e9),
}
_KNOWN = (
    *STATION_NAMES,
    *_METRES_PER,
    *(name for names in _TEXTS.values() for name in names),
    *(name for names, _, _ in _NUMBERS.values() for name in names),
)
_NOT_MAINLINE = {
    **dict.fromkeys(("or", "onramp", "fr", "offramp", "ramp"), "a ramp"),
    **dict.fromkeys(("ff", "fwyfwy", "cd", "colldist"), "a connector"),
    **dict.fromkeys(("hv", "hov"), "a carpool lane"),
}
_BLANKS = {
    **dict.fromkeys((*_TEXTS, "aside"), ""),
    **dict.fromkeys((*_NUMBERS, "position_m", "offset_m", "bearing_deg"), np.nan),
    "mainline": False,
    "pems": False,
}


def read_stations(
    source: TableLike, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """One row for each station in the file's order, with "" or NaN for what the file omits.

    `aside` says what a station measures if that is not the main carriageway.
    """
    if loops.is_xml(source):
        return _from_definitions(source)
    table = read_table(source, "stations file", known=_KNOWN, encoding=encoding, decimal=decimal)
    return stations_in(table)


def lists_stations(table: Table) -> bool:
    """Whether a table says where stations are, and holds no readings."""
    keys = set(table.keys)
    placed = keys & {*_METRES_PER, "lat", "latitude"}
    return bool(placed and keys & set(STATION_NAMES)) and not any(map(parse_measure, table.headers))


def stations_in(table: Table) -> pd.DataFrame:
    """As `read_stations`, from a table."""
    id_column = table.require("station", *STATION_NAMES, "name", *LINK_NAMES)
    if len(table) and header_key(str(table.cells.iloc[-1, 0])) in ("total", "sum"):
        table = replace(table, cells=table.cells.iloc[:-1])
    stations = pd.DataFrame({"station": table.ids(id_column), **_BLANKS})
    for name, names in _TEXTS.items():
        if (column := table.find(*names)) is not None:
            stations[name] = table.ids(column)
    unknown = [column for column, key in enumerate(table.keys) if key not in _KNOWN]
    if (stations.direction == "").all() and (column := find_direction(table, unknown)) is not None:
        stations["direction"] = table.text(column)
    for name, (names, least, most) in _NUMBERS.items():
        if (column := table.find(*names)) is not None:
            stations[name] = _within(table, column, least, most)
    stations["lanes"] = stations.lanes.where(stations.lanes > 0)
    stations["position_m"] = _positions_m(table, stations)
    stations["pems"] = any(re.match("abspm|abspostmile|postmile|pm$", key) for key in table.keys)
    kinds = stations.kind.map(header_key)
    stations["aside"] = [_NOT_MAINLINE.get(kind, "") for kind in kinds]
    stations["mainline"] = kinds.isin(("ml", "mainline"))
    _read_directions(stations)
    return _each_once(stations, table, id_column)


def _within(table: Table, column: int, least: float, most: float) -> Floats:
    values = table.numbers(column)
    if (outside := (values < least) | (values > most)).any():
        problem = f"is not between {least:g} and {most:g}. Check the order of the columns."
        raise table.fault(int(outside.argmax()), column, problem)
    return values


def _positions_m(table: Table, stations: pd.DataFrame) -> Floats | float:
    if (column := table.find(*_METRES_PER)) is not None:
        return _within(table, column, -1e8, 1e8) * _METRES_PER[table.keys[column]]
    placed_otherwise = (stations.link_id != "") | stations.lat.notna() | stations.x.notna()
    if (column := table.find(*_POSITION_WORDS)) is not None and not placed_otherwise.any():
        raise InputError(
            f"{table.name} does not state the unit of {table.headers[column]!r}. "
            "Rename the column to position_m, position_km or position_mi."
        )
    return np.nan


def _read_directions(stations: pd.DataFrame) -> None:
    # PeMS's station list joins the two, as in I5-N.
    joined = [re.fullmatch(r"(.*\d)[- ]?([NESW])", road) for road in stations.road]
    stations["road"] = [m[1] if m else road for m, road in zip(joined, stations.road, strict=True)]
    stations["direction"] = [
        text or (m[2] if m else "") for m, text in zip(joined, stations.direction, strict=True)
    ]
    stations["bearing_deg"] = [bearing_deg(text) for text in stations.direction]


def _each_once(stations: pd.DataFrame, table: Table, id_column: int) -> pd.DataFrame:
    stations = stations[stations.station != ""].drop_duplicates()
    if stations.empty:
        raise InputError(f"{table.name} lists no stations. Add a row for each.")
    # Readings of an id that serves both directions are named the same way.
    both_ways = stations.groupby("station").direction.transform("nunique") > 1
    names = stations.station.mask(both_ways, stations.station + "_" + stations.direction)
    if names.duplicated().any():
        problem = "is listed twice, with different details. Keep one row for each station."
        raise table.fault(names.duplicated().idxmax(), id_column, problem)
    return stations.assign(station=names).reset_index(drop=True)


def _from_definitions(source: PathLike) -> pd.DataFrame:
    definitions = loops.read_loop_file(source).definitions
    if definitions.empty:
        raise InputError(f"{source} defines no loops. Give the additional file that does.")
    stations = loops.name_stations(definitions).groupby("station", sort=False)
    found = stations.agg(
        link_id=("edge", "first"), lanes=("lane", "size"), offset_m=("position_m", "min")
    )
    return found.reset_index().assign(**{k: v for k, v in _BLANKS.items() if k not in found})
