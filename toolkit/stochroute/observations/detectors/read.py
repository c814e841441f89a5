"""Sensor files of any accepted kind as one tidy table."""

import warnings
from collections.abc import Mapping
from datetime import datetime

import numpy as np
import pandas as pd

from stochroute.clock import DurationLike, parse_duration
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import TableLike
from stochroute.io.tables.times import find_zone, to_datetimes
from stochroute.networks.zones import zone_around
from stochroute.observations.detectors import masks
from stochroute.observations.detectors.formats.flags import FAULTY
from stochroute.observations.detectors.merging import combine_lanes, merge_rows
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.segments.read import read_lengths, read_segments
from stochroute.observations.detectors.sources import read_sources


def read_detectors(
    *sources: TableLike,
    stations: TableLike | None = None,
    segments: TableLike | None = None,
    columns: Mapping[str, str] | None = None,
    station: str | None = None,
    quantity: str | None = None,
    flow_unit: str | None = None,
    speed_unit: str | None = None,
    occupancy_unit: str | None = None,
    time_unit: str | None = None,
    interval: DurationLike | None = None,
    start: str | datetime | None = None,
    stamp: str | None = None,
    day_first: bool | None = None,
    timezone: str | None = None,
    clock: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    min_observed: float = 75.0,
    stuck_after: DurationLike | None = None,
    dead_after: DurationLike | None = None,
) -> pd.DataFrame:
    """Read traffic sensor data, convert its units, and mask what cannot be trusted.

    Most files need no option. Where one leaves something open, the error names the option that
    settles it. Whether a reading is masked depends on it and on earlier readings only.

    Parameters
    ----------
    *sources
        Paths or DataFrames: long or wide tables, PeMS, WebTRIS, SUMO E1 or dfrouter files.
        Stations, days, lanes and quantities may be spread over several.
    stations
        A stations table, whose lanes bound each flow and multiply a flow per lane; or SUMO's
        loop definitions, which join the loops across one edge into a station.
    segments
        A table of segments, for readings of travel times or speeds over them. A segment becomes a
        station, and a travel time its speed.
    columns
        Headers by role, such as ``{"speed": "V"}``. The roles are station, time, date, lane,
        lanes, direction, observed, flow, speed and occupancy; for segments also segment,
        travel_time and count.
    station
        The id for files of one station that do not list it. By default, from the file's name.
    quantity
        What a table with one column for each station holds: "flow", "speed" or "occupancy".
    flow_unit
        "veh/h", "veh/interval" or one like "veh/5min", with "/lane" added if it is per lane.
    speed_unit
        "km/h", "mph" or "m/s".
    occupancy_unit
        "fraction" or "percent".
    time_unit
        What times that are plain numbers count: "s", "min", "h" or "excel" (days).
    interval
        The length of one reading, such as "5min", or seconds.
    start
        The time of the first row of a table that has no times. It needs `interval`.
    stamp
        What a time marks in its interval: "start", "end" or "last-minute".
    day_first
        Whether 02/03/2026 is in March.
    timezone
        The road's time zone, such as "Europe/Berlin". Times that carry an offset move to it.
        By default it is looked up from the coordinates of `stations` or `segments`.
    clock
        The zone of the times that name none, such as "UTC", if it is not the road's.
    encoding, decimal
        The text encoding, and the decimal mark ("." or ",").
    min_observed
        Readings with a lower percentage observed are masked as imputed.
    stuck_after, dead_after
        A station is masked once it has repeated one reading, or counted nothing, for this long.
        0 turns the rule off. The defaults are 1 h and 6 h, or what a frame was first read with.

    Returns
    -------
    pandas.DataFrame
        `station` (text), `time` (the interval's start on the local clock, without a zone),
        `interval_s`, `flow_vph` (all lanes), `speed_kph` and `occupancy` (0 to 1), sorted by
        station and time. Masked values are NaN. ``attrs["files"]`` says how each source was
        read, and ``attrs["masked"]`` counts readings by reason.
    """
    zone, lengths_m = None if timezone is None else find_zone(timezone), None
    if segments is not None:
        listed = read_segments(segments, encoding=encoding, decimal=decimal)
        lengths_m = read_lengths(segments, encoding=encoding, decimal=decimal)
        zone = zone or zone_around(listed[["from_lon", "from_lat"]].to_numpy(float))
    options = Options(
        segment_lengths_m=lengths_m,
        columns=columns or {},
        station=station,
        quantity=quantity,
        units={"flow": flow_unit, "speed": speed_unit, "occupancy": occupancy_unit},
        time_unit=time_unit,
        interval_s=None if interval is None else parse_duration(interval, "interval"),
        start=start,
        stamp=stamp,
        day_first=day_first,
        zone=zone,
        clock=None if clock is None else find_zone(clock),
        encoding=encoding,
        decimal=decimal,
        min_observed=min_observed,
    )
    flat = [s for item in sources for s in (item if isinstance(item, list | tuple) else [item])]
    freeze_limits = _freeze_limits(flat, stuck_after=stuck_after, dead_after=dead_after)
    rows, files = read_sources(flat, stations, options)

    n_rows = len(rows)
    rows, names = _with_codes(rows)
    counts = {"no_station_or_time": n_rows - len(rows)}
    masks.mask(rows, (rows.observed == FAULTY).to_numpy(), "flagged")
    masks.mask(rows, (rows.observed < min_observed).to_numpy(), "imputed")
    masks.mask(rows, (rows.pop("no_vehicles") > 0).to_numpy(), "no_vehicles")
    rows, removed = merge_rows(rows)
    masks.mask_impossible(rows)
    if rows.lane.any():
        rows = combine_lanes(rows)
        masks.mask_impossible(rows)
    masks.mask_frozen(rows, **freeze_limits)
    counts |= removed | {masks.REASONS[int(i)]: n for i, n in rows.masked.value_counts().items()}

    readings = pd.DataFrame(
        {
            "station": names.take(rows.station),
            "time": to_datetimes(rows.time_s.to_numpy()),
            "interval_s": rows.interval_s,
            # Rounding removes the noise of converting units, so that files read back exactly.
            **{name: rows[name].round(9) for name in masks.VALUES},
        }
    )
    readings.attrs = {"files": files, "masked": {k: int(n) for k, n in sorted(counts.items()) if n}}
    readings.attrs |= freeze_limits
    _warn_of_misreading(readings)
    return _with_history(readings, flat)


def _freeze_limits(sources: list[TableLike], **given: DurationLike | None) -> dict[str, float]:
    """Seconds until a station is stuck or dead. Reading a frame again keeps the first choice."""
    seconds = {"stuck_after_s": 3600.0, "dead_after_s": 6 * 3600.0}
    if len(sources) == 1 and isinstance(sources[0], pd.DataFrame):
        seconds = {name: sources[0].attrs.get(name, usual) for name, usual in seconds.items()}
    stated = {name: value for name, value in given.items() if value is not None}
    return seconds | {f"{name}_s": parse_duration(value, name) for name, value in stated.items()}


def _with_codes(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index]:
    """The rows that say where and when, with stations and lanes as numbers in sorted order."""
    rows = rows[(rows.station.to_numpy() != "") & np.isfinite(rows.time_s)].reset_index(drop=True)
    if rows.empty:
        raise InputError("No reading has both a station and a time. Check those columns.")
    stations, names = pd.factorize(rows.station.to_numpy(), sort=True)
    lanes, lane_names = pd.factorize(rows.lane.to_numpy(), sort=True)
    coded = rows.assign(station=stations, lane=lanes + (lane_names[0] != ""), masked=np.nan)
    return coded, pd.Index(names).astype(str)


def _warn_of_misreading(readings: pd.DataFrame) -> None:
    masked = readings.attrs["masked"]
    if masked.get("impossible", 0) > max(len(readings) / 5, 2):
        message = f"{masked['impossible']:,} readings are impossible. Check the units."
        warnings.warn(message, StochrouteWarning, stacklevel=3)
    packed_yet_fast = (readings.occupancy > 0.35) & (readings.speed_kph > 70)
    if packed_yet_fast.sum() > readings.occupancy.count() / 3:
        message = "Occupancy is too high for these speeds. Check it, or pass --occupancy-unit."
        warnings.warn(message, StochrouteWarning, stacklevel=3)
    if "conflicting" in masked:
        message = (
            f"{masked['conflicting']:,} readings are masked because two rows for one station and "
            "time disagree, as they do when clocks go back."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=3)


def _with_history(readings: pd.DataFrame, sources: list[TableLike]) -> pd.DataFrame:
    """A frame that comes back unchanged keeps the account of its first reading."""
    earlier = sources[0]
    if (
        len(sources) == 1
        and isinstance(earlier, pd.DataFrame)
        and earlier.attrs.keys() >= readings.attrs.keys()
        and readings.equals(earlier)
    ):
        readings.attrs = earlier.attrs
    return readings
