"""Tables with a row for each interval and no times, the form of many benchmark data sets."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import Table, read_table
from stochroute.io.tables.numbers import parse_numbers
from stochroute.io.tables.table import cell_text
from stochroute.io.tables.times import read_times, to_datetimes
from stochroute.observations.detectors.formats.layout import find_roles
from stochroute.observations.detectors.options import Options

_LABELLED = ("DataFrame", "Parquet", "JSON records")  # forms whose header is never in doubt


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
        cells=table.cells.iloc[:, kept].set_axis(range(len(kept)), axis=1).assign(time=times),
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
