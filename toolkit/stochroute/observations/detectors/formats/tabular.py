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
from stochroute.io.tables import Table, header_key, read_table
from stochroute.io.tables.table import cell_text, parse_numbers
from stochroute.io.tables.times import Times, read_times, to_datetimes
from stochroute.observations.detectors.formats import timing
from stochroute.observations.detectors.formats.agencies import (
    feed_interval_s,
    find_layout,
    finish_segment_rows,
)
from stochroute.observations.detectors.formats.columns import (
    INFERRED_FRACTION,
    INFERRED_PERCENT,
    find_units,
    stated_unit,
)
from stochroute.observations.detectors.formats.flags import percent_observed
from stochroute.observations.detectors.formats.layout import Layout, find_roles, times_in_rows
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import QUANTITIES, Unit
from stochroute.text import Json

_LABELLED = ("DataFrame", "Parquet", "JSON records")  # forms whose header is never in doubt

TIDY_COLUMNS = ("station", "time", "interval_s", *QUANTITIES.values())
_SUMMARY = re.compile(r"(?i)(grand |sub)?totals?\b|(sum|average|mean)\b")
_ONE_LANE = re.compile(r"(?i)(lane|ln|l)?[ _]?\d+")


def with_times(table: Table, options: Options) -> Table:
    """`table` with a time column that counts from `options.start`, if that is given."""
    if options.start is None or options.interval_s is None:
        return table
    table = _with_headers(table)
    roles = find_roles(table, options)
    kept = list(range(len(table.headers)))
    for role in roles.keys() & {"time", "end", "date"}:
        if not _counts_rows(table, roles[role]):
            raise InputError(f"{table.name} has times of its own. Leave out --start.")
        kept.remove(roles[role])
    if "station" in roles:
        keys = [table.text(roles[role]) for role in roles.keys() & {"station", "lane", "direction"}]
        steps = table.cells.groupby(keys).cumcount().to_numpy()
    else:
        lines = table.cells.index.to_numpy()
        steps = (lines - lines[0]) // max(np.gcd.reduce(np.diff(lines)), 1)
        if empty := steps[-1] + 1 - len(steps):
            message = f"{table.name} has {empty:,} empty rows, each of which counts as an interval."
            warnings.warn(message, StochrouteWarning, stacklevel=6)
    times = to_datetimes(_start_s(options) + steps * options.interval_s)
    return replace(
        table,
        headers=(*(table.headers[column] for column in kept), "time"),
        units=tuple(map(table.unit, kept)),
        cells=table.cells.iloc[:, kept]
        .set_axis(range(len(kept)), axis=1)
        .copy()
        .assign(time=times),
    )


def _start_s(options: Options) -> float:
    given = read_table(pd.DataFrame({"start": [str(options.start)]}))
    try:
        start = read_times(given, 0, day_first=options.day_first)
    except (InputError, ValueError):
        start = None
    if start is None or np.isnan(start.wall_s[0]):
        raise InputError(f"Cannot read --start {options.start!r}. Write it like 2026-03-02 08:00.")
    return float((start.in_zone(options.zone) if options.zone else start).wall_s[0])


def _counts_rows(table: Table, column: int) -> bool:
    numbers = table.numbers(column, errors="coerce")
    return bool(numbers[0] <= 1 and (np.diff(numbers) == 1).all())


def _with_headers(table: Table) -> Table:
    """Numbers can be ids too. Columns without any are numbered from 0."""
    if any(table.headers):
        _, are_words = parse_numbers(np.array(table.headers, object), table.decimal or ".")
        if are_words.any() or table.form in _LABELLED:
            return table
        # A first row of numbers passes for a header if its first cell is blank.
        first_row = pd.DataFrame([table.headers], [table.cells.index[0] - 1], table.cells.columns)
        table = replace(table, cells=pd.concat([first_row, table.cells]))
    filled = np.flatnonzero((table.cells != "").any())[-1] + 1
    table = replace(table, headers=("",) * filled, cells=table.cells.iloc[:, :filled])
    first = replace(table, cells=table.cells.iloc[:1])
    rest = replace(table, cells=table.cells.iloc[1:])
    if len(rest) and _are_ids(first, rest):
        ids = (cell_text(cell).removesuffix(".0") for cell in first.cells.iloc[0])
        return replace(rest, headers=tuple(ids))
    return replace(table, headers=tuple(map(str, range(filled))))


def _are_ids(first: Table, rest: Table) -> bool:
    """Whether the `first` row holds distinct whole numbers that are unlike the readings below."""
    columns = range(len(first.headers))
    numbers = np.array([first.numbers(column, errors="coerce")[0] for column in columns])
    if np.isnan(numbers[0]) and _counts_rows(rest, 0):  # how pandas writes its index
        return True
    if len(set(numbers)) < len(numbers) or not (numbers % 1 == 0).all():
        return False
    if len(numbers) > 1 and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return True
    below = np.array([rest.numbers(column, errors="coerce") for column in columns])
    whole_share = 1 - (below % 1 > 0).mean()
    return bool(
        any(re.match(r"0\d", str(cell)) for cell in first.cells.iloc[0])
        or numbers.max() > 3 * np.nanmax(below, initial=0)
        or whole_share ** len(numbers) < 0.01  # readings would hardly all be whole by chance
    )


def read_rows(
    table: Table, options: Options, lanes_of: Mapping[str, float]
) -> tuple[pd.DataFrame, Json]:
    """Rows as `merging.merge_rows` takes them, with a `direction`, and how the table was read."""
    if not len(table):
        raise InputError(f"{table.name} has no rows of readings. Export it again.")
    tidy = set(map(header_key, TIDY_COLUMNS)) == set(table.keys)
    if tidy and table.form == "DataFrame":
        # Read before: the options that it took then must not convert it twice.
        options = Options(units={"occupancy": "fraction"}, zone=options.zone)
    table = with_times(times_in_rows(table, options), options)
    layout = find_layout(table, options)
    if len(body := _without_footers(table, layout)) < len(table):
        table, layout = body, find_layout(body, options)
    role = "time" if "time" in layout.roles else "end"
    stamp = options.stamp or layout.stamp or ("start" if role == "time" else "end")
    times = timing.read_stamps(table, layout, options, role)
    rows = _stack(table, layout, options, times)
    interval = _interval(table, layout, options, rows, times, stamp)
    hourly = interval is not None and bool((interval[0] == 3600).all())
    if layout.travel_times:
        options = replace(options, units={})
    units = find_units(table, layout.measures, options, hourly=hourly)
    if INFERRED_PERCENT in units.values() or (INFERRED_FRACTION in units.values() and not tidy):
        warnings.warn(
            f"{table.name} does not state the unit of its occupancy, which is read as "
            f"{'percent' if INFERRED_PERCENT in units.values() else 'a fraction'}, going by the "
            "values. Pass --occupancy-unit to settle it.",
            StochrouteWarning,
            stacklevel=5,
        )
    if interval is None and (stamp != "start" or any(u.factor is None for u in units.values())):
        raise InputError(
            f"{table.name} does not show how long its intervals are. Pass --interval 5min, "
            "or whatever the length is."
        )
    interval_s, origin = interval or (np.full(len(rows), timing.USUAL_INTERVAL_S), "assumed")
    stamps = Times(rows.time_s.to_numpy(), rows.offset_s.to_numpy())
    starts = timing.interval_starts(stamps, interval_s, stamp, options)
    rows = rows.assign(time_s=starts.wall_s, offset_s=starts.offset_s, interval_s=interval_s)
    rows["lanes"] = rows.lanes.where(rows.lanes > 0, _listed_lanes(rows, lanes_of))
    _convert(rows, table, layout, units)
    finish_segment_rows(rows, table, layout, options)

    how = _describe(table, layout, units)
    how["time"] = ", ".join(
        filter(None, (times.spelling, f"stamped at the {stamp.replace('-', ' ')}"))
    )
    if options.zone and np.isfinite(times.offset_s).any():
        how["time"] += f", moved to {options.zone}"
    lengths = dict.fromkeys(f"{end(interval_s):g}" for end in (np.nanmin, np.nanmax))
    how["interval"] = f"{' to '.join(lengths)} s, {origin}"
    if "station" not in layout.roles and layout.kind != "wide table":
        how["station"] = rows.station.iloc[0]
    return rows, how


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


def _stack(table: Table, layout: Layout, options: Options, times: Times) -> pd.DataFrame:
    """A block of rows, as written, for each station or lane that has columns of its own."""
    roles = layout.roles
    station = str(options.station or layout.station or "station")
    shared: dict[str, Floats | Texts | float | str] = {
        "station": table.ids(roles["station"]) if "station" in roles else station,
        "direction": table.text(roles["direction"]) if "direction" in roles else "",
        "lane": _lanes(table, roles["lane"]) if "lane" in roles else "",
        "time_s": times.wall_s,
        "offset_s": times.offset_s,
        "lanes": table.numbers(roles["lanes"]) if "lanes" in roles else np.nan,
        **dict.fromkeys(QUANTITIES.values(), np.nan),
    }
    observed = _observed(table, layout)
    blocks = []
    for (owner, lane), columns in _blocks(layout).items():
        block = shared | {name: table.numbers(column) for name, column in columns.items()}
        labels = {"direction" if layout.by_direction else "station": owner, "lane": lane}
        block |= {name: text for name, text in labels.items() if text}
        flags = [flag.percent for flag in layout.flags.values() if flag.station in ("", owner)]
        blocks.append(block | {"observed": np.fmin.reduce([observed, *flags])})
    stacked = {}
    for name in blocks[0]:
        dtype = object if name in ("station", "direction", "lane") else float
        parts = [np.broadcast_to(np.asarray(block[name], dtype), len(table)) for block in blocks]
        stacked[name] = pd.Series(np.concatenate(parts), dtype=dtype)
    rows = pd.DataFrame(stacked)
    single = [lane for lane in rows.lane.unique() if _ONE_LANE.fullmatch(lane)]
    return rows.assign(one_lane=rows.lane.isin(single).astype(float))


def _blocks(layout: Layout) -> dict[tuple[str, str], dict[str, int]]:
    """For each station and lane that the headers name, the column of each quantity."""
    blocks: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for column, measure in layout.measures.items():
        blocks[measure.station, measure.lane][QUANTITIES[measure.quantity]] = column
    return blocks


def _lanes(table: Table, column: int) -> Texts:
    codes, texts = table.distinct(column)
    texts[[header_key(text) in ("all", "alllanes", "total", "sum") for text in texts]] = ""
    return texts[codes]


def _observed(table: Table, layout: Layout) -> Floats:
    percent = None
    if (column := layout.roles.get("observed")) is not None:
        if layout.fully_observed:
            return table.numbers(column) * 100 / layout.fully_observed
        percent = percent_observed(table, column, table.keys[column], named=True)
    return np.full(len(table), np.nan) if percent is None else percent


def _interval(
    table: Table, layout: Layout, options: Options, rows: pd.DataFrame, times: Times, stamp: str
) -> tuple[Floats, str] | None:
    """The interval of each of the stacked `rows`, and where it came from."""
    if stated := timing.stated_interval(table, layout, options, times):
        return np.tile(stated[0], len(rows) // len(table)), stated[1]
    if layout.skips_rows and (step_s := feed_interval_s(rows)):
        return np.full(len(rows), step_s), "from the spacing of the times"
    flows = {c: measure for c, measure in layout.measures.items() if measure.quantity == "flow"}
    units = [unit for c, flow in flows.items() if (unit := stated_unit(table, c, flow, options))]
    period_s = next((3600 / unit.factor for unit in units if unit.factor), 0)
    counts = rows.flow_vph.to_numpy() if units and not period_s else np.full(len(rows), np.nan)
    if len(rows) > len(table):
        # Where stations share the rows, one that reports less often leaves cells empty.
        empty = rows[list(QUANTITIES.values())].isna().all(axis=1)
        rows = rows.assign(time_s=rows.time_s.mask(empty & ~empty.all()))
    return timing.inferred_interval(rows, counts, stamp, period_s, table.name)


def _listed_lanes(rows: pd.DataFrame, lanes_of: Mapping[str, float]) -> Floats:
    """Each row's lanes in the stations file, where a spreadsheet may have cut leading zeros."""
    if not lanes_of:
        return np.full(len(rows), np.nan)
    known = {name.lstrip("0"): lanes for name, lanes in lanes_of.items()} | dict(lanes_of)
    groups = rows.groupby(["station", "direction"], sort=False)
    spellings = ((f"{name}_{side}", name, name.lstrip("0")) for name, side in groups.size().index)
    lanes = [next((known[one] for one in names if one in known), np.nan) for names in spellings]
    return np.array(lanes, float)[groups.ngroup()]


def _convert(rows: pd.DataFrame, table: Table, layout: Layout, units: dict[int, Unit]) -> None:
    """Turn the values of each block into veh/h over all lanes, km/h and fractions, in place."""
    factors = {name: np.ones(len(rows)) for name in QUANTITIES.values()}
    interval_s, lanes = rows.interval_s.to_numpy(), rows.lanes.to_numpy()
    for number, ((_, lane), columns) in enumerate(_blocks(layout).items()):
        own = slice(number * len(table), (number + 1) * len(table))
        for name, column in columns.items():
            factors[name][own] = units[column].factor or 3600 / interval_s[own]
            if units[column].per_lane and not lane and "lane" not in layout.roles:
                stations = rows.station.iloc[own]
                if len(unknown := stations[~(lanes[own] > 0) & (stations != "")]):
                    raise InputError(
                        f"{table.name} gives flow per lane, but not the lanes of station "
                        f"{unknown.iloc[0]!r}. Add a column 'lanes', or pass --stations FILE."
                    )
                factors[name][own] *= lanes[own]
    for name, factor in factors.items():
        rows[name] *= factor


def _describe(table: Table, layout: Layout, units: dict[int, Unit]) -> Json:
    def label(column: int) -> str:
        return table.headers[column] or f"column {column + 1}"

    columns = {role: label(column) for role, column in layout.roles.items()}
    if layout.flags:
        columns.setdefault("observed", label(min(layout.flags)))
    unit_names = {}
    for quantity in QUANTITIES:
        if own := [c for c, measure in layout.measures.items() if measure.quantity == quantity]:
            role = "travel_time" if layout.travel_times else quantity
            columns[role] = label(own[0]) + f" and {len(own) - 1} more" * (len(own) > 1)
            unit_names[role] = ", ".join(dict.fromkeys(units[column].name for column in own))
    used = {*layout.roles.values(), *layout.measures, *layout.flags}
    return {
        "file": table.name,
        "format": f"{layout.kind} ({table.form})",
        "rows": len(table),
        "columns": columns,
        "units": unit_names,
        "unused": [text for i, text in enumerate(table.headers) if text and i not in used],
    }
