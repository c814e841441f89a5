"""From one table of any layout to rows in common units."""

import re
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Texts
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table, header_key
from stochroute.observations.detectors.formats.agencies import find_layout
from stochroute.observations.detectors.formats.layout import Layout, times_in_rows
from stochroute.observations.detectors.formats.timing import (
    USUAL_INTERVAL_S,
    find_interval,
    interval_starts,
    read_stamps,
)
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import (
    COUNT,
    FRACTION,
    PERCENT,
    QUANTITIES,
    Measure,
    Unit,
    parse_unit,
    unit_choices,
)
from stochroute.text import Json

TIDY_COLUMNS = ("station", "time", "interval_s", *QUANTITIES.values())
_INFERRED_PERCENT = PERCENT._replace(name="percent, going by the values")
_INFERRED_FRACTION = FRACTION._replace(name="fraction, going by the values")
_SUMMARY = re.compile(r"(?i)(grand |sub)?totals?\b|(sum|average|mean)\b")


def read_rows(
    table: Table, options: Options, lanes_of: Mapping[str, float]
) -> tuple[pd.DataFrame, Json]:
    """Rows as `merging.merge_rows` takes them, and how the table was read."""
    if not len(table):
        raise InputError(f"{table.name} has no rows of readings. Export it again.")
    tidy = set(map(header_key, TIDY_COLUMNS)) == set(table.keys)
    if tidy and table.form == "DataFrame":
        # Read before: the options that it took then must not convert it twice.
        options = Options(units={"occupancy": "fraction"}, zone=options.zone)
    table = times_in_rows(table, options)
    layout = find_layout(table, options)
    table = _without_footers(table, layout)
    role = "time" if "time" in layout.roles else "end"
    stamp = options.stamp or layout.stamp or ("start" if role == "time" else "end")
    times = read_stamps(table, layout, options, role)
    stations = _stations(table, layout, options)
    interval_s, origin = find_interval(table, layout, options, times, pd.factorize(stations)[0])
    units = _units(table, layout, options, interval_s)
    if _INFERRED_PERCENT in units.values() or (_INFERRED_FRACTION in units.values() and not tidy):
        warnings.warn(
            f"{table.name} does not state the unit of its occupancy, which is read as "
            f"{'percent' if _INFERRED_PERCENT in units.values() else 'a fraction'}, going by the "
            "values. Pass --occupancy-unit to settle it.",
            StochrouteWarning,
            stacklevel=5,
        )
    if interval_s is None:
        if stamp != "start" or any(unit.factor is None for unit in units.values()):
            raise InputError(
                f"{table.name} does not show how long its intervals are. Pass --interval 5min, "
                "or whatever the length is."
            )
        interval_s, origin = np.full(len(table), USUAL_INTERVAL_S), "assumed"
    starts = interval_starts(times, interval_s, stamp, options)

    def optional(role: str) -> Floats:
        return (
            table.numbers(layout.roles[role])
            if role in layout.roles
            else np.full(len(table), np.nan)
        )

    shared: dict[str, Floats | Texts] = {
        "station": stations,
        "lane": _lanes(table, layout.roles["lane"])
        if "lane" in layout.roles
        else np.array("", object),
        "time_s": starts.wall_s,
        "offset_s": starts.offset_s,
        "interval_s": interval_s,
        "lanes": optional("lanes"),
        "observed": optional("observed") * 100 / layout.fully_observed,
    }
    series: dict[tuple[str, str], dict[str, Floats]] = defaultdict(dict)
    for column, measure in layout.measures.items():
        unit = units[column]
        values = table.numbers(column) * (unit.factor or 3600 / interval_s)
        if unit.per_lane and not measure.lane and "lane" not in layout.roles:
            owners = np.full(len(table), measure.station) if measure.station else stations
            values *= _lane_counts(table, owners, optional("lanes"), lanes_of)
        series[measure.station, measure.lane][QUANTITIES[measure.quantity]] = values

    how = _describe(table, layout, units)
    how["time"] = ", ".join(
        filter(None, (times.spelling, f"stamped at the {stamp.replace('-', ' ')}"))
    )
    if options.zone and np.isfinite(times.offset_s).any():
        how["time"] += f", moved to {options.zone}"
    how["interval"] = f"{np.nanmedian(interval_s):g} s, {origin}"
    if "station" not in layout.roles and layout.kind != "wide table":
        how["station"] = stations[0]
    return _stack(shared, series), how


def _without_footers(table: Table, layout: Layout) -> Table:
    """Without the totals and the notes that reports end in, or a row that is cut short."""
    end = len(table)
    while end > max(len(table) - 20, 1):
        first, *rest = [str(cell).strip() for cell in table.cells.iloc[end - 1]]
        is_note = not any(rest) and not first[:1].isdigit()
        if not (is_note or (_SUMMARY.match(first) and not _has_time(table, layout, end - 1))):
            break
        end -= 1
    if table.ends_mid_row and end == len(table) > 1:
        message = f"{table.name} ends in the middle of a row, which is left out."
        warnings.warn(message, StochrouteWarning, stacklevel=5)
        end -= 1
    return replace(table, cells=table.cells.iloc[:end])


def _has_time(table: Table, layout: Layout, row: int) -> bool:
    column = layout.roles.get("time", layout.roles.get("end"))
    return ":" in str(table.cells.iloc[row, column]).rstrip(":")


def _stations(table: Table, layout: Layout, options: Options) -> Texts:
    if "station" not in layout.roles:
        name = str(options.station or layout.station or "station")
        return np.full(len(table), name, dtype=object)
    stations = table.text(layout.roles["station"])
    if "direction" in layout.roles:
        directions = table.text(layout.roles["direction"])
        seen = pd.DataFrame({"station": stations, "direction": directions}).drop_duplicates()
        seen = seen[(seen.direction != "") & (seen.station != "")]
        both_ways = pd.Series(stations).isin(seen.station[seen.station.duplicated()]).to_numpy()
        stations[both_ways] += "_" + directions[both_ways]
    return stations


def _lanes(table: Table, column: int) -> Texts:
    codes, texts = table.distinct(column)
    texts[[header_key(text) in ("all", "alllanes", "total", "sum") for text in texts]] = ""
    return texts[codes]


def _units(
    table: Table, layout: Layout, options: Options, interval_s: Floats | None
) -> dict[int, Unit]:
    units: dict[int, Unit] = {}
    for column, measure in layout.measures.items():
        given = options.units.get(measure.quantity)
        unit = parse_unit(measure.quantity, given) if given else measure.unit
        if unit is None and measure.quantity == "occupancy":
            unit = next(
                (units[c] for c in units if layout.measures[c][:2] == measure[:2]), None
            ) or _occupancy_unit(table, layout.measures)
        hourly = interval_s is not None and (interval_s == 3600).all()
        if unit is None and measure.quantity == "flow" and hourly:
            unit = None if "lane" in table.keys[column] and not measure.lane else COUNT
        if unit is None:
            raise InputError(
                f"{table.name} does not state the unit of its {measure.quantity} (column "
                f"{table.headers[column]!r}). Pass --{measure.quantity}-unit with "
                f"{unit_choices(measure.quantity)}."
            )
        units[column] = unit
    return units


def _occupancy_unit(table: Table, measures: dict[int, Measure]) -> Unit | None:
    """A fraction cannot pass 1, and a percentage on a used road seldom stays below it."""
    columns = [column for column, measure in measures.items() if measure.quantity == "occupancy"]
    if any(str(cell).endswith("%") for cell in table.cells.iloc[:100, columns[0]]):
        return PERCENT
    values = np.concatenate([table.numbers(column) for column in columns])
    values = values[(values > 0) & (values <= 100)]
    if not len(values):  # the same in either unit
        return FRACTION
    above_one = (values > 1).mean()
    if above_one >= 0.5:
        return _INFERRED_PERCENT
    plainly_fraction = above_one <= 0.2 and (above_one == 0 or np.median(values) < 0.3)
    return _INFERRED_FRACTION if plainly_fraction else None


def _lane_counts(
    table: Table, stations: Texts, stated: Floats, lanes_of: Mapping[str, float]
) -> Floats:
    listed = pd.Series(stations).map(lanes_of).to_numpy(dtype=float)
    lanes = np.where(np.greater(stated, 0), stated, listed)
    if (unknown := ~(lanes > 0) & (stations != "")).any():
        raise InputError(
            f"{table.name} gives flow per lane, but not the lanes of station "
            f"{str(stations[unknown.argmax()])!r}. Add a column 'lanes', or pass --stations FILE."
        )
    return lanes


def _stack(
    shared: dict[str, Floats | Texts], series: dict[tuple[str, str], dict[str, Floats]]
) -> pd.DataFrame:
    """One block of rows for each station or lane that has columns of its own."""
    size = len(shared["time_s"])
    blocks = [
        shared
        | {name: text for name, text in (("station", station), ("lane", lane)) if text}
        | dict.fromkeys(QUANTITIES.values(), np.nan)
        | values
        for (station, lane), values in series.items()
    ]
    columns = {}
    for name in blocks[0]:
        dtype = object if name in ("station", "lane") else float
        parts = [np.broadcast_to(np.asarray(block[name], dtype), size) for block in blocks]
        columns[name] = pd.Series(np.concatenate(parts), dtype=dtype)
    return pd.DataFrame(columns)


def _describe(table: Table, layout: Layout, units: dict[int, Unit]) -> Json:
    def label(column: int) -> str:
        return table.headers[column] or f"column {column + 1}"

    columns = {role: label(column) for role, column in layout.roles.items()}
    unit_names = {}
    for quantity in QUANTITIES:
        if own := [c for c, measure in layout.measures.items() if measure.quantity == quantity]:
            columns[quantity] = label(own[0]) + f" and {len(own) - 1} more" * (len(own) > 1)
            unit_names[quantity] = ", ".join(dict.fromkeys(units[column].name for column in own))
    used = {*layout.roles.values(), *layout.measures}
    return {
        "file": table.name,
        "format": f"{layout.kind} ({table.form})",
        "rows": len(table),
        "columns": columns,
        "units": unit_names,
        "unused": [text for i, text in enumerate(table.headers) if text and i not in used],
    }
