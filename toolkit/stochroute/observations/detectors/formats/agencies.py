"""Tables whose format fixes their meaning: Caltrans PeMS, WebTRIS and SUMO's dfrouter."""

from dataclasses import replace

from stochroute.io.tables import Table, header_key
from stochroute.observations.detectors.formats.layout import Layout, find_roles, plain_layout
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import COUNT, FRACTION, KPH, MPH, Measure

_PEMS_LANE_TYPES = {"ML", "HV", "OR", "FR", "FF", "CD", "CH"}
_PEMS_PERIODS_S = {"30seconds": 30, "5minutes": 300, "15minutes": 900, "hour": 3600}


def find_layout(table: Table, options: Options) -> Layout:
    """The layout of a known format, or else of a plain long or wide table."""
    for recognise in (_pems_station_file, _pems_web_export, _webtris, _dfrouter):
        if layout := recognise(table, options):
            return layout
    return plain_layout(table, options)


def _pems_station_file(table: Table, _options: Options) -> Layout | None:
    # Timestamp, station, district, freeway, direction, lane type, length, samples, % observed,
    # total flow, mean occupancy, mean speed, and then five columns for each lane.
    if any(table.headers) or len(table.headers) < 12:
        return None
    if str(table.cells.iloc[0, 5]).strip() not in _PEMS_LANE_TYPES:
        return None
    # The hourly files start with the same columns.
    times = table.distinct(0)[1]
    on_the_hour = all(time.endswith(":00:00") for time in times)
    hourly = on_the_hour and (len(times) > 1 or "station_hour" in table.name)
    return Layout(
        "PeMS station file",
        {"time": 0, "station": 1, "observed": 8},
        {9: Measure("flow", COUNT), 10: Measure("occupancy", FRACTION), 11: Measure("speed", MPH)},
        interval_s=3600 if hourly else 300,
        day_first=False,
    )


def _pems_web_export(table: Table, options: Options) -> Layout | None:
    if "lanepoints" not in table.keys:
        return None
    layout = plain_layout(table, options)
    period_s = next((_PEMS_PERIODS_S[key] for key in table.keys if key in _PEMS_PERIODS_S), None)
    return replace(layout, kind="PeMS web export", interval_s=period_s)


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
