"""Tables whose format fixes their meaning: Caltrans PeMS, WebTRIS and SUMO's dfrouter."""

import re
from dataclasses import replace
from pathlib import Path

from stochroute.errors import InputError
from stochroute.io.tables import Table, header_key
from stochroute.observations.detectors.formats.layout import Layout, find_roles, plain_layout
from stochroute.observations.detectors.formats.segment_feeds import segment_layout
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import COUNT, FRACTION, KPH, MPH, Measure

_PEMS_LANE_TYPES = {"ML", "HV", "OR", "FR", "FF", "CD", "CH"}
_PEMS_FILE_NAME = re.compile(r"(?:d\d\d|all)_text_([a-z0-9_]+?)_(?:19|20)\d\d")
_PEMS_TIME = re.compile(r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d")
_PEMS_FILE_INTERVALS_S = {"station_5min": 300, "station_hour": 3600}
_PEMS_CONTENTS = {
    "station_day": ", which holds daily totals and no speeds",
    "station_raw": ", which holds 30-second samples that PeMS has not checked",
}
_PEMS_PERIODS_S = {"30seconds": 30, "5minutes": 300, "15minutes": 900, "hour": 3600}


def find_layout(table: Table, options: Options) -> Layout:
    """The layout of a known format, or else of a plain long or wide table."""
    for recognise in (_pems_station_file, _pems_web_export, _webtris, _dfrouter, segment_layout):
        if layout := recognise(table, options):
            return layout
    return plain_layout(table, options)


def refuse_other_pems_files(table: Table) -> None:
    """Refuse the files of PeMS's Data Clearinghouse that hold nothing that a model can use."""
    kind = _pems_file_type(table)
    if kind and kind not in _PEMS_FILE_INTERVALS_S:
        raise InputError(
            f"{table.name} is a PeMS {kind} file{_PEMS_CONTENTS.get(kind, '')}. Download "
            "Station 5-Minute or Station Hour from the Data Clearinghouse instead."
        )


def _pems_file_type(table: Table) -> str | None:
    """The Clearinghouse's name for this kind of file: from its name, or else from its columns."""
    if not len(table) or {"timestamp", "time", "station", "id"} & set(table.keys):
        return None
    named = _PEMS_FILE_NAME.search(Path(table.name).name)
    if named and named[1] not in _PEMS_FILE_INTERVALS_S:
        return named[1]
    width, first = len(table.headers), [str(cell).strip() for cell in table.cells.iloc[0]]
    if any(table.headers) or width < 5 or not first[1].isdecimal():
        return None
    if width < 12 or first[5] not in _PEMS_LANE_TYPES:
        # A time, a station, and three columns for each lane.
        is_raw = width % 3 == 2 and len(first[1]) > 5 and _PEMS_TIME.fullmatch(first[0])
        return "station_raw" if is_raw else None
    times = [time for time in table.distinct(0)[1] if time]
    if not all(re.search(r"(:00:00|\s\d\d?:00|/\d{4})$", time) for time in times):
        return "station_5min"
    # After ten common columns, a daily file has six delays. The others have occupancy and speed,
    # and then five columns for each lane (5 minutes), or six delays and three for each (hourly).
    at_midnight = all(re.search(r"(\s0?0:00(:00)?|/\d{4})$", time) for time in times)
    if at_midnight and width == 16 and not named:
        return "station_day"
    if named:
        return named[1]
    if width % 5 == 2 and width % 3:
        return "station_5min"
    # A lane sends a sample every 30 s, so only an hour gives a station more than 100.
    is_hourly = len(times) > 1 or (table.numbers(7) > 100).any()
    return "station_hour" if is_hourly else "station_5min"


def _pems_station_file(table: Table, _options: Options) -> Layout | None:
    # Timestamp, station, district, freeway, direction, lane type, length, samples, % observed,
    # total flow, mean occupancy, mean speed.
    if (kind := _pems_file_type(table)) not in _PEMS_FILE_INTERVALS_S:
        return None
    return Layout(
        "PeMS station file",
        {"time": 0, "station": 1, "observed": 8},
        {9: Measure("flow", COUNT), 10: Measure("occupancy", FRACTION), 11: Measure("speed", MPH)},
        interval_s=_PEMS_FILE_INTERVALS_S[kind],
        day_first=False,
        fully_observed=100,
    )


def _pems_web_export(table: Table, options: Options) -> Layout | None:
    if "lanepoints" not in table.keys:
        return None
    layout = plain_layout(table, options)
    period_s = next((_PEMS_PERIODS_S[key] for key in table.keys if key in _PEMS_PERIODS_S), None)
    return replace(layout, kind="PeMS web export", interval_s=period_s, fully_observed=100)


def _webtris(table: Table, options: Options) -> Layout | None:
    roles = find_roles(table, options)
    if {"reportdate", "timeperiodending", "totalvolume", "avgmph"} <= set(table.keys):
        measures = {
            table.require("totalvolume"): Measure("flow", COUNT),
            table.require("avgmph"): Measure("speed", MPH),
        }
        return Layout("WebTRIS report", roles, measures, "", "last-minute", 900, day_first=True)
    if not {"localdate", "localtime", "totalcarriagewayflow", "speedvalue"} <= set(table.keys):
        return None
    measures = {
        table.require("totalcarriagewayflow"): Measure("flow", COUNT),
        table.require("speedvalue"): Measure("speed", KPH),
    }
    # The quality index counts the minutes of the 15 that gave a valid reading.
    if (quality := table.find("qualityindex")) is not None:
        roles["observed"] = quality
    station = _webtris_site(table) or plain_layout(table, options).station
    return Layout(
        "WebTRIS report",
        roles,
        measures,
        station,
        stamp="last-minute",
        interval_s=900,
        day_first=True,
        fully_observed=15,
    )


def _webtris_site(table: Table) -> str:
    for labels, values in zip(table.titles, table.titles[1:], strict=False):
        for label, value in zip(labels, values, strict=False):
            if header_key(label).startswith("legacy") and value:
                return value
    return ""


def _dfrouter(table: Table, options: Options) -> Layout | None:
    if not {"detector", "time", "qpkw"} <= set(table.keys):
        return None
    # Cars and lorries are added up the way that lanes are.
    measures = {
        column: Measure(quantity, unit, lane=vehicles)
        for vehicles in ("pkw", "lkw")
        for prefix, quantity, unit in (("q", "flow", COUNT), ("v", "speed", KPH))
        if (column := table.find(prefix + vehicles)) is not None
    }
    return Layout("dfrouter flows", find_roles(table, options), measures, time_unit="min")
