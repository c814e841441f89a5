"""The layouts of road agencies' files and of segment feeds."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.io.tables import Table, header_key
from stochroute.observations.detectors.formats.columns import SEGMENT_NAMES
from stochroute.observations.detectors.formats.flags import find_flags
from stochroute.observations.detectors.formats.layout import Layout, find_roles, plain_layout
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import (
    COUNT,
    FRACTION,
    KPH,
    MPH,
    Measure,
    Unit,
    parse_measure,
)

_TRAVEL_TIME = re.compile(
    r"(avg|average|mean)?(travel|journey|measured)time(in)?(s|secs?|seconds|mins?|minutes)?"
)
_VEHICLES = ("vehiclecount", "count", "vehicles", "nvehicles", "samples", "samplesize", "matches")
_RARE_GAP = 0.02
_SHORTEST_STEP_S, _LONGEST_STEP_S = 60, 3600
_OWN_ROLES = ("travel_time", "count")

_PEMS_LANE_TYPES = {"ML", "HV", "OR", "FR", "FF", "CD", "CH"}
_PEMS_FILE_NAME = re.compile(r"(?:d\d\d|all)_text_([a-z0-9_]+?)_(?:19|20)\d\d")
_PEMS_TIME = re.compile(r"\d\d/\d\d/\d{4} \d\d:\d\d:\d\d")
_PEMS_FILE_INTERVALS_S = {"station_5min": 300, "station_hour": 3600}
_PEMS_CONTENTS = {
    "station_day": ", which holds daily totals and no speeds",
    "station_raw": ", which holds 30-second samples that PeMS has not checked",
}
_PEMS_PERIODS_S = {"30seconds": 30, "5minutes": 300, "15minutes": 900, "hour": 3600}


def segment_layout(table: Table, options: Options) -> Layout | None:
    """The layout of a long table of segments. Of a time and a speed, the finer one counts."""
    named = {role: table.require(str(name)) for role, name in options.columns.items()}
    found = (c for c, key in enumerate(table.keys) if _TRAVEL_TIME.fullmatch(key))
    timed = named.get("travel_time", None if "speed" in named else next(found, None))
    segment = named.get("station", table.find(*SEGMENT_NAMES))
    roles = find_roles(table, options)
    speeds = [c for c, h in enumerate(table.headers) if (m := parse_measure(h)) and m[0] == "speed"]
    # NPMRDS has the usual speed, `average_speed`, beside the measured one.
    speed = named.get("speed", min(speeds, key=lambda c: len(table.keys[c]), default=None))
    is_feed = options.segment_lengths_m is not None or named.keys() & _OWN_ROLES
    if not is_feed and (segment is None or (timed is None and "tmccode" not in table.keys)):
        return None
    if segment is not None:
        roles["station"] = segment
    if "station" not in roles or (timed is None and speed is None):
        return None
    if not {"time", "end"} & roles.keys():
        raise table.lacks("time column", "Name it with --column time=NAME.")
    roles = {role: c for role, c in roles.items() if role not in (*_OWN_ROLES, "direction")}
    if (count := named.get("count", named.get("flow", table.find(*_VEHICLES)))) is not None:
        roles["count"] = count
    npmrds = "tmccode" in table.keys
    flags = find_flags(table, [c for c in range(len(table.keys)) if c not in roles.values()])
    layout = Layout(
        "NPMRDS export" if npmrds else "segment feed", roles, {}, flags=flags, skips_rows=True
    )
    if timed is not None and options.segment_lengths_m is not None:
        unit = Unit("min", 60) if "min" in table.keys[timed] else Unit("s", 1)
        layout = replace(layout, measures={timed: Measure("speed", unit)}, travel_times=True)
        stated = None if speed is None else parse_measure(table.headers[speed])
        if speed is None or stated is None or not (speed_unit := MPH if npmrds else stated.unit):
            return layout
        # The usual speed, which some exports give alone, is no measurement.
        is_measured = not npmrds or table.keys[speed] == "speed"
        return replace(layout, stated_speed=(speed, speed_unit)) if is_measured else layout
    if speed is not None and npmrds:
        return replace(layout, measures={speed: Measure("speed", MPH)})
    if speed is not None:
        columns = {"speed": table.headers[speed]}
        measure = plain_layout(table, replace(options, columns={**options.columns, **columns}))
        if measure.measures[speed].unit or options.units.get("speed") or timed is None:
            return replace(layout, measures={speed: measure.measures[speed]})
    raise InputError(
        f"{table.name} holds travel times, which need the segments' lengths. Pass --segments FILE."
    )


def feed_interval_s(rows: pd.DataFrame) -> float | None:
    """The one step of which a feed's common gaps are multiples, if its times lie on a grid."""
    by_segment = rows.sort_values("time_s", kind="stable").groupby("station").time_s.diff()
    # In a short file, only other segments' times may show the step.
    for gaps_s in (pd.Series(np.diff(np.unique(rows.time_s))), by_segment):
        shares = gaps_s[gaps_s > 0].round().value_counts(normalize=True)
        step_s = np.gcd.reduce(shares.index[shares > _RARE_GAP].to_numpy(int))
        if _SHORTEST_STEP_S <= step_s <= _LONGEST_STEP_S:
            return float(step_s)
    return None


def finish_segment_rows(rows: pd.DataFrame, table: Table, layout: Layout, options: Options) -> None:
    """Turn travel times into speeds, and mark the rows in which no vehicle was seen."""
    if "count" in layout.roles:
        rows["no_vehicles"] = (table.numbers(layout.roles["count"]) == 0).astype(np.float32)
    if layout.travel_times:
        assert options.segment_lengths_m is not None
        time_s = rows.speed_kph.to_numpy()
        # A time of zero gives an infinite speed, which is then masked as impossible.
        with np.errstate(divide="ignore", invalid="ignore"):
            speed_kph = 3.6 * _lengths_then_m(rows, options.segment_lengths_m) / time_s
            if layout.stated_speed:
                (timed,), (column, unit) = layout.measures, layout.stated_speed
                times, stated = table.numbers(timed), table.numbers(column, errors="coerce")
                finer = _rounding(stated) / stated < _rounding(times) / times
                speed_kph = np.where(finer & (stated > 0), stated * (unit.factor or 1), speed_kph)
        rows["speed_kph"] = speed_kph


def _rounding(values: Floats) -> float:
    """The last decimal place that any of the values uses."""
    exact = (n for n in range(6) if not (np.abs(values - values.round(n)) > 1e-9).any())
    return 10.0 ** -next(exact, 6)


def _lengths_then_m(rows: pd.DataFrame, editions: pd.DataFrame) -> Floats:
    """By the edition that was in force at each row's time, or by the first for an earlier time."""
    lengths_m = np.full(len(rows), np.nan)
    for since_s, edition in editions.groupby("since_s"):
        by_segment = dict(zip(edition.segment, edition.length_m, strict=True))
        own_m = rows.station.map(by_segment).to_numpy(float)
        applies = np.isfinite(own_m) & (np.isnan(lengths_m) | (rows.time_s.to_numpy() >= since_s))
        lengths_m[applies] = own_m[applies]
    return lengths_m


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
