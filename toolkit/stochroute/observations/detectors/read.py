"""Sensor files of any accepted kind as one tidy table."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Ints
from stochroute.clock import DurationLike, parse_duration
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table, TableLike, header_key, read_table
from stochroute.io.tables.times import find_zone, to_datetimes
from stochroute.networks.zones import zone_around
from stochroute.observations.detectors import masks
from stochroute.observations.detectors.formats import loops
from stochroute.observations.detectors.formats.agencies import refuse_other_pems_files
from stochroute.observations.detectors.formats.columns import split_directions, without_unit_row
from stochroute.observations.detectors.formats.flags import FAULTY
from stochroute.observations.detectors.formats.layout import find_roles, is_known
from stochroute.observations.detectors.formats.tabular import read_rows
from stochroute.observations.detectors.formats.timing import check_one_clock
from stochroute.observations.detectors.masks import REASONS, VALUES, mask, note
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.segments import read_lengths, read_segments
from stochroute.observations.detectors.stations.read import (
    lists_stations,
    read_stations,
    stations_in,
)
from stochroute.text import Json

_ROUNDING = 1e-6  # of a value that was converted and written out before


class OnlyStationsError(InputError):
    """The files say where stations are, and hold no readings. `stations` is what they list."""

    stations: pd.DataFrame


def read_sources(
    sources: list[TableLike], stations: TableLike | None, options: Options
) -> tuple[pd.DataFrame, list[Json]]:
    """The rows of all files, as `merging.merge_rows` takes them, and how each file was read."""
    listed, defined, parts = [], [], []
    if stations is not None and loops.is_xml(stations):
        sources = [*sources, stations]
    elif stations is not None:
        listed.append(read_stations(stations, encoding=options.encoding, decimal=options.decimal))
    if listed and options.zone is None:
        options = replace(options, zone=zone_around(listed[0][["lon", "lat"]].to_numpy(float)))
    tables = []
    for source in sources:
        if loops.is_xml(source):
            file = loops.read_loop_file(source)
            defined.append(file.definitions.astype({"position_m": float}))
            if len(file.rows):
                parts.append((file.rows, file.how))
            elif len(file.definitions):
                listed.append(read_stations(source))
        elif _holds_readings(table := _read_table(source, options), options):
            tables.append(table)
        else:
            listed.append(stations_in(table))
    lanes_of = {s: n for each in listed for s, n in zip(each.station, each.lanes, strict=True)}
    parts += [read_rows(table, options, lanes_of) for table in tables]
    if not parts:
        raise _no_readings(listed)
    rows = pd.concat([rows for rows, _ in parts], ignore_index=True)
    absent = {"harmonic": 0.0, "one_lane": 0.0, "no_vehicles": False, "direction": ""}
    rows = rows.assign(**{name: value for name, value in absent.items() if name not in rows})
    check_one_clock(rows.offset_s.to_numpy(), options)
    split_directions(rows)
    if defined:
        loops.join_loops(rows, pd.concat(defined))
    return rows, [how for _, how in parts]


def _read_table(source: TableLike, options: Options) -> Table:
    known = partial(is_known, options=options)
    table = read_table(
        source, "readings file", known=known, encoding=options.encoding, decimal=options.decimal
    )
    refuse_other_pems_files(table)
    return without_unit_row(table, known)


def _holds_readings(table: Table, options: Options) -> bool:
    if not lists_stations(table):
        return True
    if set(map(header_key, options.columns.values())) & set(table.keys):
        return True
    roles = find_roles(table, Options())
    stamped = any(table.keys[roles[role]] for role in roles.keys() & {"time", "end"})
    return stamped or any(":" in header for header in table.headers)


def _no_readings(listed: list[pd.DataFrame]) -> InputError:
    if not listed:
        return InputError("No readings were given. Name at least one file of them.")
    error = OnlyStationsError("The files list stations but no readings. Add a file of readings.")
    error.stations = pd.concat(listed).drop_duplicates("station", ignore_index=True)
    return error


def merge_rows(rows: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, int]]:
    """One row for each station, time and lane, in that order, and counts of the rows removed.

    `rows` has `station` and `lane` as codes (lane 0 is the whole road), `time_s`, `offset_s`,
    `interval_s`, `lanes`, `one_lane`, `masked` and the three values. Rows that disagree are
    masked, since nothing says which is right.
    """
    rows = rows.take(np.lexsort((rows.lane, rows.time_s, rows.station))).reset_index(drop=True)
    first = _starts(rows, ["station", "time_s", "lane"])
    if first.all():
        return rows, {}
    # When clocks go back an hour comes twice, and its first pass has the larger offset.
    second_pass = (
        rows.offset_s < rows.offset_s.groupby(first.cumsum()).transform("max")
    ).to_numpy()
    groups = rows[~second_pass].groupby(first.cumsum()[~second_pass])
    merged, highest = groups.min().reset_index(drop=True), groups.max().reset_index(drop=True)
    repeated = int((groups[VALUES].count().max(axis=1) - 1).clip(lower=0).sum())
    _check_same_intervals(merged, highest)
    differs = highest[VALUES] - merged[VALUES] > _ROUNDING * highest[VALUES].abs()
    conflicting = differs.any(axis=1).to_numpy()
    if conflicting.mean() > 0.5:
        raise InputError(
            "Most times have several different readings for one station. If a column tells them "
            "apart, name it with --column station=NAME, lane=NAME or date=NAME."
        )
    mask(merged, conflicting, "conflicting")
    return merged, {"repeated": repeated, "clock_change": int(second_pass.sum())}


def _check_same_intervals(lowest: pd.DataFrame, highest: pd.DataFrame) -> None:
    if (differs := lowest.interval_s != highest.interval_s).any():
        row = differs.idxmax()
        raise InputError(
            f"One station has readings over {lowest.interval_s[row]:g} s and over "
            f"{highest.interval_s[row]:g} s from the same time. Give files with one interval."
        )


def _starts(rows: pd.DataFrame, keys: list[str]) -> Bools:
    starts = np.arange(len(rows)) == 0
    for key in keys:
        starts[1:] |= np.diff(rows[key].to_numpy()) != 0
    return starts


def combine_lanes(rows: pd.DataFrame) -> pd.DataFrame:
    """Add up flows, weight speeds by flow and average occupancies. Stated totals come first."""
    first = _starts(rows, ["station", "time_s"])
    group = first.cumsum() - 1
    whole = rows[first].reset_index(drop=True)
    whole.loc[whole.lane > 0, VALUES] = np.nan
    in_lane = (rows.lane > 0).to_numpy()
    from_lanes, incomplete = _over_lanes(rows[in_lane], group[in_lane], whole.station)
    whole[VALUES] = whole[VALUES].fillna(from_lanes)
    # A lane without vehicles is no loss to the station's reading.
    reason = rows.masked.groupby(group).min()
    whole["masked"] = reason.mask((reason == REASONS.index("no_vehicles")) & (whole.flow_vph > 0))
    note(whole, incomplete & whole.flow_vph.isna().to_numpy(), "lane_missing")
    return whole.assign(lane=0, one_lane=0.0)


def _over_lanes(
    lanes: pd.DataFrame, group: Ints, stations: pd.Series
) -> tuple[pd.DataFrame, Bools]:
    def total(values: pd.Series) -> pd.Series:
        return values.groupby(group).sum(min_count=1).reindex(stations.index)

    flow, speed = lanes.flow_vph, lanes.speed_kph
    counted = total(flow.notna())
    # A lane belongs to its station from its first row on.
    is_new = ~lanes.duplicated(["station", "lane"])
    expected = total(is_new).fillna(0).groupby(stations).cumsum()
    # A lane that has never had a count is an unused column, not a gap.
    unused = flow.isna() & lanes.masked.isna()
    unused = unused.groupby([lanes.station, lanes.lane]).cummin()
    incomplete = (counted > 0) & (counted < expected - total(unused))

    weight = flow.where(speed.notna())
    weighted = total(weight * speed) / total(weight)
    harmonic = total(weight) / total(weight / speed)
    weighted = weighted.mask(total(lanes.harmonic) > 0, harmonic)
    combined = {
        "flow_vph": total(flow).mask(incomplete),
        "speed_kph": weighted.fillna(total(speed) / total(speed.notna())),
        "occupancy": total(lanes.occupancy) / total(lanes.occupancy.notna()),
    }
    return pd.DataFrame(combined), incomplete.to_numpy()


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
