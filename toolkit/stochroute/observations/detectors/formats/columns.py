"""What a column of readings goes by, its unit, and the direction of travel that it names."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.errors import InputError
from stochroute.io.tables import Table, header_key
from stochroute.io.tables.table import IsKnown, cell_text, with_units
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

_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw")
_IN_HEADER = re.compile(r"(?i:direction|richtung|direzione|direcci|richting)")
_HEADER_WORDS = {"dir", "bound", "heading", "bearing", "carriageway", "approach", "sens", "sentido"}
_OTHER_SIDES = re.compile(r"(in|out)bound|(anti|counter)?clockwise|(up|down)(stream|town)")
_MOST_DIRECTIONS = 16

INFERRED_PERCENT = PERCENT._replace(name="percent, going by the values")
INFERRED_FRACTION = FRACTION._replace(name="fraction, going by the values")
_TIME_OR_NUMBER = re.compile(r".*\d:\d\d.*|.*\d{4}.*|[-+]?[\d.,]+")


def _combined(words: str, *suffixes: str) -> tuple[str, ...]:
    return tuple(word + suffix for suffix in ("", *suffixes) for word in words.split())


_STATION_WORDS = ("station", "vds", "site", "detector", "sensor", "loop", "counter", "det")
STATION_NAMES = (
    *(name for word in _STATION_WORDS for name in _combined(word, "id", "no", "number", "code")),
    *_combined("id stationname sitename"),
)
SEGMENT_NAMES = (
    *_combined("segment tmc xdseg pair", "id", "code"),
    *("xdid", "reportid"),
)
LINK_NAMES = ("linkid", "link", "edgeid", "edge")
LANES_NAMES = ("lanes", "nlanes", "numlanes", "numberoflanes", "lanecount")
DIRECTION_NAMES = ("direction", "dir", "directionoftravel")
_STARTS = (
    "timestamp datetime time localtime starttime intervalstart periodstart start begin timeofday "
    "measurementtime measurementtstamp 5minutes 15minutes 30seconds hour ts t"
)
_ENDS = "end endtime intervalend periodend timeend timeperiodending"
_TIME_SUFFIXES = ("utc", "local", "s", "sec", "min")

# For each role, the likeliest name first.
NAMES = {
    "station": (*STATION_NAMES, *LINK_NAMES, *SEGMENT_NAMES),
    "time": _combined(_STARTS, *_TIME_SUFFIXES),
    "end": _combined(_ENDS, *_TIME_SUFFIXES),
    "date": ("date", "localdate", "reportdate", "day"),
    "lane": ("lane", "laneid", "laneno", "lanenumber", "laneindex"),
    "lanes": LANES_NAMES,
    "direction": DIRECTION_NAMES,
    "observed": ("pctobserved", "observedpct", "percentobserved", "pctobs"),
    "interval": tuple(
        word + unit
        for word in ("interval", "duration", "period", "intervallength")
        for unit in ("s", "sec", "seconds", "min", "mins", "minutes")
    ),
}
ALL_NAMES = frozenset(name for names in NAMES.values() for name in names)


def bearing_deg(text: str) -> float:
    """Degrees clockwise from north, from a number or from text such as `NB` or `south-west`."""
    if number := re.fullmatch(r"(-?\d{1,3}(?:[.,]\d+)?) ?°?", text):
        return float(number[1].replace(",", ".")) % 360
    point = re.sub("bound$|b$|orth|outh|ast|est", "", header_key(text))
    return 45.0 * _COMPASS.index(point) if point in _COMPASS else np.nan


def is_direction(text: str) -> bool:
    """Whether a word names a direction of travel, as `NB` and `inbound` do."""
    is_compass_point = text[:1].isalpha() and not np.isnan(bearing_deg(text))
    return is_compass_point or bool(_OTHER_SIDES.fullmatch(header_key(text)))


def find_direction(table: Table, free: list[int]) -> int | None:
    """Which of the `free` columns holds directions, going by its header or else by its values."""
    by_values = None
    for column in free:
        header = table.headers[column]
        words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", header)}
        named = _IN_HEADER.search(header) or words & _HEADER_WORDS
        if "wind" in header.lower() or not (named or _starts_with_direction(table, column)):
            continue
        values = [text for text in table.distinct(column)[1] if text]
        # Towns may name the directions, but a column of many numbers is some measurement.
        if named and (len(values) <= _MOST_DIRECTIONS or not any(v[0].isdigit() for v in values)):
            return column
        if by_values is None and len(values) > 1 and all(map(is_direction, values)):
            by_values = column
    return by_values


def _starts_with_direction(table: Table, column: int) -> bool:
    return any(is_direction(str(cell)) for cell in table.cells.iloc[:20, column])


def split_directions(rows: pd.DataFrame) -> None:
    """Add the `direction` to the name of each station that has several, and drop that column."""
    directions = rows.pop("direction").fillna("").to_numpy(object)
    stated = (directions != "") & (rows.station.to_numpy() != "")
    pairs = pd.DataFrame({"station": rows.station[stated], "text": directions[stated]})
    seen = pairs.drop_duplicates()
    # N, North and northbound are one direction, named as it was first spelled.
    sides = [str(bearing_deg(text)).replace("nan", text.casefold()) for text in seen.text]
    by_side = seen.assign(side=sides).groupby(["station", "side"]).text
    seen = seen.assign(name=by_side.transform("first"))
    seen = seen[seen.groupby("station").name.transform("nunique") > 1]
    if len(seen):
        names = pairs.merge(seen, how="left").set_axis(pairs.index).dropna()
        rows.loc[names.index, "station"] = names.station + "_" + names.name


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
