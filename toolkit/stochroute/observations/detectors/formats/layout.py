"""Which column of a table of readings is which."""

import re
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path

import numpy as np

from stochroute.errors import InputError
from stochroute.io.tables import Table, header_key
from stochroute.observations.detectors.formats.columns import (
    ALL_NAMES,
    NAMES,
    find_direction,
    is_direction,
    quantity_of_unit,
)
from stochroute.observations.detectors.formats.flags import Flag, find_flags, is_code
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.units import (
    QUANTITIES,
    Measure,
    Unit,
    parse_measure,
    parse_unit,
    parse_wide_measure,
)


@dataclass(frozen=True)
class Layout:
    """Where a table keeps what, and what its format fixes that its headers do not say."""

    kind: str
    roles: dict[str, int]  # from a key of NAMES to its column
    measures: dict[int, Measure]
    station: str = ""  # for a table of one station that does not list it
    stamp: str | None = None
    interval_s: float | None = None
    day_first: bool | None = None
    time_unit: str | None = None
    fully_observed: float | None = None  # what `observed` reads when nothing was imputed
    flags: dict[int, Flag] = field(default_factory=dict)
    by_direction: bool = False  # each measure's `station` is a direction of the row's station
    skips_rows: bool = False  # it may leave out intervals, so a long gap is no long interval
    travel_times: bool = False  # the column of speeds holds times over segments
    stated_speed: tuple[int, Unit] | None = None  # a column of speeds beside such times


def is_known(header: str, options: Options) -> bool:
    """Whether a cell could be the header of a column of readings."""
    key = header_key(header)
    named = map(header_key, options.columns.values())
    return key in ALL_NAMES or key in named or parse_measure(header) is not None


def find_roles(table: Table, options: Options) -> dict[str, int]:
    """The columns that say where and when, as the user named them or else by their headers."""
    named = {role: table.require(str(name)) for role, name in options.columns.items()}
    roles = {role: column for role, column in named.items() if role not in QUANTITIES}
    for role, names in NAMES.items():
        column = None if role in roles else table.find(*(n for n in names if n in table.keys))
        if column is not None and column not in named.values():
            roles[role] = column
    if not {"time", "end"} & roles.keys():
        if "date" in roles:
            roles["time"] = roles.pop("date")
        elif table.keys and table.keys[0] in ("", "unnamed0", "index") and any(table.keys):
            roles["time"] = 0  # how pandas writes an index of times
    return roles


def plain_layout(table: Table, options: Options) -> Layout:
    """The layout of a long or a wide table, from its headers."""
    roles = find_roles(table, options)
    if not {"time", "end"} & roles.keys():
        remedy = "Name it with --column time=NAME, or give the times with --start and --interval."
        raise table.lacks("time column", remedy)
    columns = [c for c, header in enumerate(table.headers) if header and c not in roles.values()]
    named = {table.require(str(name)) for name in options.columns.values()}
    others = [c for c in columns if c not in named and not parse_measure(table.headers[c])]
    flags = find_flags(table, others)
    # count_direction_1 is a measure, whereas flow_direction is none.
    others = [c for c in others if c not in flags and not is_code(table.headers[c])]
    others = [c for c in others if not re.search(r"\d", table.headers[c])]
    if "direction" not in roles and (column := find_direction(table, others)) is not None:
        roles["direction"] = column
    free = {c: table.headers[c] for c in columns if c not in flags and c != roles.get("direction")}
    if measures := _long_measures(table, free, options):
        per_lane = "lane" in roles or any(measure.lane for measure in measures.values())
        station = "" if "station" in roles else _only_station(table)
        return Layout("long table" + ", per lane" * per_lane, roles, measures, station, flags=flags)
    measures = _wide_measures(table, free, options)
    if measures and "station" not in roles:
        return Layout("wide table", roles, measures, flags=flags)
    if measures := {c: m for c, m in measures.items() if is_direction(m.station)}:
        return Layout("long table, per direction", roles, measures, flags=flags, by_direction=True)
    raise table.lacks(
        "flow, speed or occupancy column",
        "Name one with --column speed=NAME, or pass --quantity if each column is a station.",
    )


def _long_measures(table: Table, free: dict[int, str], options: Options) -> dict[int, Measure]:
    found = {column: parse_measure(header) for column, header in free.items()}
    measures = {c: m for c, m in found.items() if m and m.quantity not in options.columns}
    for quantity in QUANTITIES.keys() & options.columns.keys():
        column = table.require(str(options.columns[quantity]))
        measures[column] = Measure(quantity, _unit_in(quantity, table.headers[column]))
    # Lane columns are needed only where some quantity has no total.
    totals = {measure.quantity for measure in measures.values() if not measure.lane}
    if totals == {measure.quantity for measure in measures.values()}:
        measures = {column: measure for column, measure in measures.items() if not measure.lane}
    seen: dict[tuple[str, str], int] = {}
    for column, measure in measures.items():
        if (first := seen.setdefault((measure.quantity, measure.lane), column)) != column:
            raise InputError(
                f"{table.name} gives {measure.quantity} in both {table.headers[first]!r} and "
                f"{table.headers[column]!r}. Choose one with --column {measure.quantity}=NAME."
            )
    return measures


def _wide_measures(table: Table, free: dict[int, str], options: Options) -> dict[int, Measure]:
    joined = {column: parse_wide_measure(header) for column, header in free.items()}
    if measures := {column: measure for column, measure in joined.items() if measure}:
        return measures
    by_unit = {column: quantity_of_unit(table.unit(column)) for column in free}
    measure = _sole_measure(table, options)
    if measure and (options.quantity or set(by_unit.values()) <= {None, measure.quantity}):
        return {column: measure._replace(station=header) for column, header in free.items()}
    return {c: Measure(quantity, station=free[c]) for c, quantity in by_unit.items() if quantity}


def times_in_rows(table: Table, options: Options) -> Table:
    """A table with one column for each time as a long one; any other table as it is."""
    is_time = np.array(
        [bool(re.fullmatch(r"[\d/.\-T ]*\d:\d\d[\d:+\-Z APM]*", h)) for h in table.headers]
    )
    if is_time.sum() < 2:
        return table
    if not (measure := _sole_measure(table, options)):
        raise InputError(
            f"{table.name} has a column for each time. Say what they hold with --quantity."
        )
    rows = np.repeat(np.arange(len(table)), is_time.sum())
    cells = table.cells.iloc[rows, ~is_time].set_axis(range((~is_time).sum()), axis=1)
    cells["time"] = np.tile(np.array(table.headers, dtype=object)[is_time], len(table))
    cells["value"] = table.cells.iloc[:, is_time].to_numpy().ravel()
    value = f"{measure.quantity} {measure.unit.name}" if measure.unit else measure.quantity
    headers = (*compress(table.headers, ~is_time), "time", value)
    return replace(table, headers=headers, cells=cells, units=(), ends_mid_row=False)


def _sole_measure(table: Table, options: Options) -> Measure | None:
    """What all values are, going by the options or the file's name."""
    words = re.split(r"[\W_]+", Path(table.name).name)
    named = {measure.quantity for word in words if (measure := parse_measure(word))}
    with_unit = {quantity for quantity, unit in options.units.items() if unit}
    hints = {options.quantity} if options.quantity else named or with_unit
    if len(hints) != 1:
        return None
    quantity = hints.pop()
    return Measure(quantity, _unit_in(quantity, Path(table.name).name.split(".")[0]))


def _unit_in(quantity: str, text: str) -> Unit | None:
    """The unit among the words of a header or a file's name, the longest spelling first."""
    words = re.findall(r"[^\W_]+|%", text)[-12:]
    for size in range(min(len(words), 5), 0, -1):
        for start in range(len(words) - size + 1):
            spelled = "".join(words[start : start + size])
            # In a name, a lone letter is no unit, and "5min" may be only the spacing.
            telling = spelled == "%" or (len(spelled) > 1 and not spelled[0].isdigit())
            if telling and (unit := parse_unit(quantity, spelled)):
                return unit
    return None


def _only_station(table: Table) -> str:
    for row in table.titles:
        if described := re.search(r"\bVDS (\d+)", " ".join(row)):
            return described[1]
    if table.form == "DataFrame":
        return "station"
    stem = re.sub(r"(\.[A-Za-z][A-Za-z0-9]{1,6})+$", "", Path(table.name).name)
    numbers = [n for n in re.findall(r"\d{5,}", stem) if not re.fullmatch(r"20\d\d[01]\d{3}", n)]
    if len(numbers) == 1 and not re.search(rf"[A-Za-z]{numbers[0]}", stem):
        return numbers[0]
    measure = parse_wide_measure(stem)  # so that a_flow.csv and a_speed.csv are one station
    return measure.station if measure else "station" if parse_measure(stem) else stem
