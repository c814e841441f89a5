"""The unit of each column of readings: from an option, a row of units, its header or its values."""

import re
from dataclasses import replace

import numpy as np

from stochroute.errors import InputError
from stochroute.io.tables import Table, header_key
from stochroute.io.tables.headers import IsKnown, with_units
from stochroute.io.tables.table import cell_text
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
    unit_in_row,
)

INFERRED_PERCENT = PERCENT._replace(name="percent, going by the values")
INFERRED_FRACTION = FRACTION._replace(name="fraction, going by the values")
_TIME_OR_NUMBER = re.compile(r".*\d:\d\d.*|.*\d{4}.*|[-+]?[\d.,]+")


def without_unit_row(table: Table, is_known: IsKnown) -> Table:
    """Take off a first row that holds units in words, or that came inside a DataFrame."""
    if len(table) < 2 or any(table.units):
        return table
    row = [cell_text(cell) for cell in table.cells.iloc[0]]
    names_unit = any(unit_in_row(quantity, cell) for quantity in QUANTITIES for cell in row)
    if not names_unit or any(map(_TIME_OR_NUMBER.fullmatch, row)):
        return table
    repeats = np.all([table.text(column) == cell for column, cell in enumerate(row)], axis=0)
    headers, units = with_units(table.headers, row, is_known)
    cells = table.cells[~repeats].infer_objects()
    return replace(table, headers=headers, units=units, cells=cells, overlong=None)


def quantity_of_unit(text: str) -> str | None:
    """The quantity that a cell in a row of units is a unit of."""
    return next((quantity for quantity in QUANTITIES if unit_in_row(quantity, text)), None)


def stated_unit(table: Table, column: int, measure: Measure, options: Options) -> Unit | None:
    """The unit that the user or the file gives. A file that contradicts itself is refused."""
    quantity, in_header, text = measure.quantity, measure.unit, table.unit(column)
    if given := options.units.get(quantity):
        return parse_unit(quantity, given)
    in_row = unit_in_row(quantity, text)
    if in_row is None and header_key(text) in ("", "na", "none"):
        return in_header
    # A column named "count" only suggests a unit, and "vehicles" under veh/5min agrees with it.
    if in_row and (in_header in (None, COUNT) or in_header[1:] == in_row[1:]):
        return in_row
    if in_row == COUNT and in_header and in_header.name.endswith("min"):
        return in_header
    problem = f"contradicts {in_header.name}" if in_row and in_header else "is not known"
    raise InputError(
        f"In {table.name}, the unit {text!r} under {table.headers[column]!r} {problem}. "
        f"Pass --{quantity}-unit with {unit_choices(quantity)}."
    )


def find_units(
    table: Table, measures: dict[int, Measure], options: Options, *, hourly: bool
) -> dict[int, Unit]:
    """The unit of each column. In `hourly` readings a count and a flow per hour are the same."""
    units: dict[int, Unit] = {}
    inferred = None
    for column, measure in measures.items():
        unit = stated_unit(table, column, measure, options)
        if unit is None and measure.quantity == "occupancy":
            unit = inferred = inferred or _occupancy_unit(table, measures)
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
        return INFERRED_PERCENT
    plainly_fraction = above_one <= 0.2 and (above_one == 0 or np.median(values) < 0.3)
    return INFERRED_FRACTION if plainly_fraction else None
