"""A table as it was written, from which each column is taken as text or as numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stochroute.arrays import Bools, Floats, Ints, Texts
from stochroute.errors import InputError

_BLANK = r"(?i)^(|na|n/a|n\.a\.|#n/a|#[a-z/0]+[!?]|<na>|nan|null|none|missing|-+|–|—|\.|\?|\\N)$"
_PLAIN = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)$"
_SPACERS = " '’\u00a0\u202f\u2009"  # noqa: RUF001

IsKnown: TypeAlias = Callable[[str], bool]  # takes a header as written
Rows: TypeAlias = Sequence[Sequence[str]]

HEAD_ROWS = 100  # the header must be among these
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+\-eET]*")
_UNIT = re.compile(
    r"(?i)\[.*\]|\(.*\)|[a-z]{1,8}/\d*\s?[a-z/]{1,12}(?<!n/a)|%|[mk]ph|vph|km|mi|deg|°"
    r"|kmh|kmph|percent|(vehicles|veh|vehs|miles|kilomet\w+)( per .*)?"
)

_GUARDED = re.compile(r"'+[=+\-@\t\r]")
_WHOLE = re.compile(r"^(-?\d+)\.0$")


def _matches(texts: Texts, pattern: str) -> Bools:
    matched = pc.match_substring_regex(pa.array(texts, pa.string()), pattern)
    return matched.to_numpy(zero_copy_only=False)


def _either_way(texts: Texts, marks: str) -> Bools:
    return _matches(texts, rf"^[-+]?[1-9]\d{{0,2}}[{marks}]\d{{3}}$")


def decimal_mark(texts: Texts) -> str | None:
    """The mark that most of the telling cells use; None if no cell tells."""
    telling = texts[~_either_way(texts, ".,")]
    commas, points = (
        _matches(telling, rf"^[-+−]?(\d+([{other}{_SPACERS}]\d{{3}})*)?[{mark}]\d+([eE].*| ?%)?$")
        for mark, other in (",.", ".,")
    )
    if not (commas.any() or points.any()):
        return None
    return "," if commas.sum() > points.sum() else "."


def is_ambiguous(texts: Texts, semicolons: bool) -> Bools:
    """Cells like `1,234`; with semicolons, also `1.234` beside whole numbers below 1,000."""
    doubt_points = semicolons and _matches(texts, r"^[1-9]\d\d$").any()
    return _either_way(texts, ".," if doubt_points else ",")


def parse_numbers(texts: Texts, mark: str) -> tuple[Floats, Bools]:
    """The values, and which cells are neither a number nor blank."""
    thousands = f"[{',' if mark == '.' else '.'}{_SPACERS}]"
    cells = pc.replace_substring(pa.array(texts, pa.string()), "−", "-")
    cells = pc.utf8_rtrim(cells, "% \u00a0")
    grouped = _matches(cells, rf"^[-+]?[1-9]\d{{0,2}}({thousands}\d{{3}})+([{mark}]\d*)?$")
    if grouped.any():
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, thousands, ""), cells)
    cells = pc.replace_substring(cells, mark, ".")
    readable = _matches(cells, _PLAIN)
    values = pc.cast(pc.if_else(readable, cells, "nan"), pa.float64()).to_numpy()
    return values, ~readable & ~_matches(texts, _BLANK)


def header_key(header: str) -> str:
    """Lower-case letters and digits alone: `Speed (km/h)` and `speed_kmh` give the same key."""
    text = unicodedata.normalize("NFKD", header.replace("%", "pct")).casefold()
    return "".join(filter(str.isalnum, text))


def n_filled(row: Sequence[str]) -> int:
    """How many cells are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def n_known(row: Sequence[str], is_known: IsKnown) -> int:
    """How many cells are names that the caller expects."""
    return sum(is_known(cell) for cell in row if len(cell) < 200 and not _VALUE.fullmatch(cell))


def find_header(rows: Rows, is_known: IsKnown) -> tuple[int | None, int]:
    """The index of the header row, or None if there is none, and that of the first data row."""
    filled = [n_filled(row) for row in rows]
    usual = max(Counter(filter(None, filled)).items(), key=lambda pair: pair[::-1], default=(0, 0))
    full = [i for i, count in enumerate(filled) if 2 * count > usual[0]]
    if not full:
        return None, len(rows)
    known = {i: n_known(rows[i], is_known) for i in full}
    best = max(full, key=lambda i: (known[i], filled[i]))
    # Units such as `mph` also pass for headers, and may outnumber the known names above them.
    if best - 1 in full and filled[best - 1] >= filled[best] and _names_units(rows[best], is_known):
        return best - 1, best
    if known[best]:
        return best, best + 1
    first = next(
        i for i, row in enumerate(rows) if filled[i] >= max(usual[0] - 1, 1) or _is_data(row)
    )
    return (None, first) if _is_data(rows[first]) else (first, first + 1)


def _names_units(row: Sequence[str], is_known: IsKnown) -> bool:
    known = [cell for cell in row if n_known([cell], is_known)]
    return bool(known) and all(_UNIT.fullmatch(cell) or cell.lower() == "count" for cell in known)


def _is_data(row: Sequence[str]) -> bool:
    n_values = sum(bool(_VALUE.fullmatch(cell)) for cell in row)
    return bool(_VALUE.fullmatch(row[0])) and n_values > max(n_filled(row) / 2, len(row) > 1)


def is_unit_row(row: Sequence[str]) -> bool:
    """Whether the row below the header holds units such as `km/h`."""
    return any(map(_UNIT.fullmatch, row)) and not any(map(_VALUE.fullmatch, row))


def with_units(
    headers: Sequence[str], units: Sequence[str], is_known: IsKnown
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The headers, each joined to its unit if that makes a known name, and the other units."""
    joined = [f"{header} {unit}".strip() for header, unit in zip(headers, units, strict=True)]
    pairs = [
        (both, "") if header and header_key(unit) and is_known(both) else (header, unit)
        for header, unit, both in zip(headers, units, joined, strict=True)
    ]
    return tuple(header for header, _ in pairs), tuple(unit for _, unit in pairs)


def unguard(text: str) -> str:
    """`text` without the apostrophe that keeps a spreadsheet from running it."""
    return text[1:] if _GUARDED.match(text) else text


def cell_text(value: object) -> str:
    """A cell as trimmed text: 7.0 is `7`, and a missing value is ""."""
    if isinstance(value, str):
        text = value.strip()
        return text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(value).removesuffix(".0")
    return str(value)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The rows under a header. Columns are addressed by position, as `find` returns it."""

    name: str  # for messages
    headers: tuple[str, ...]  # as written; all "" where the file has none
    cells: pd.DataFrame  # the index holds line numbers, from 1
    form: str  # how it was read, in words
    titles: tuple[tuple[str, ...], ...] = ()  # rows above the header, and descriptive sheets
    units: tuple[str, ...] = ()  # from a row under the header, those not joined to `headers`
    decimal: str | None = None  # the decimal mark, if the user stated it
    overlong: Bools | None = None  # rows with more cells than the header
    guarded: bool = False  # it may come from a CSV file that `write_table` wrote
    ends_mid_row: bool = False  # as a file does that is still being written
    crs: object = None  # of a GeoDataFrame's or a GeoParquet file's geometries

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def keys(self) -> tuple[str, ...]:
        """The headers as `header_key` gives them."""
        return tuple(map(header_key, self.headers))

    def unit(self, column: int) -> str:
        """What stands under a column's header in a row of units, if anything."""
        return self.units[column] if column < len(self.units) else ""

    def find(self, *names: str) -> int | None:
        """The column with the first of these names that occurs, whatever its case or spacing."""
        for key in map(header_key, names):
            if self.keys.count(key) > 1:
                header = self.headers[self.keys.index(key)]
                raise InputError(f"{self.name} has two columns named {header!r}. Remove one.")
            if key in self.keys:
                return self.keys.index(key)
        return None

    def require(self, *names: str) -> int:
        """As `find`, for a column that must be there. Without a header, its number will do."""
        column = self.find(*names)
        if column is None and not any(self.headers) and names[0].isdecimal():
            column = int(names[0]) - 1 if 0 < int(names[0]) <= len(self.headers) else None
        if column is None:
            raise self.lacks(f"column {names[0]!r}", "Add or rename it.")
        return column

    def lacks(self, what: str, remedy: str) -> InputError:
        """The error for a missing column, which lists those that are there."""
        shown = ", ".join(header[:40] for header in self.headers[:12] if header)
        more = ", ..." * (len(self.headers) > 12)
        found = f"Its columns are: {shown}{more}" if shown else "It has no header row"
        return InputError(f"{self.name} has no {what}. {found}. {remedy}")

    def fault(self, row: int, column: int, problem: str) -> InputError:
        """The error for one cell; `problem` continues the sentence after its value."""
        value = cell_text(self.cells.iloc[row, column])[:60]
        header = repr(self.headers[column]) if self.headers[column] else column + 1
        return InputError(
            f"{self.name}, row {self.cells.index[row]}, column {header}: {value!r} {problem}"
        )

    def distinct(self, column: int) -> tuple[Ints, Texts]:
        """Each row's index into the column's distinct texts, so that each is parsed once."""
        series = self.cells.iloc[:, column]
        try:
            codes, values = pd.factorize(series)
        except (TypeError, NotImplementedError):  # lists and other nested values
            codes, values = pd.factorize(series.map(str))
        texts = [cell_text(value) for value in values.tolist()] + [""] * bool((codes < 0).any())
        if self.guarded:
            texts = list(map(unguard, texts))
        return np.where(codes < 0, len(texts) - 1, codes), np.array(texts, dtype=object)

    def text(self, column: int) -> Texts:
        """Trimmed strings with their leading zeros; "" where a cell is blank."""
        codes, texts = self.distinct(column)
        return texts[codes]

    def ids(self, column: int) -> Texts:
        """As `text`, without the `.0` that pandas gives whole numbers in a column with a gap."""
        codes, texts = self.distinct(column)
        return np.array([_WHOLE.sub(r"\1", text) for text in texts], object)[codes]

    def numbers(self, column: int, *, errors: Literal["raise", "coerce"] = "raise") -> Floats:
        """Floats, NaN where blank. Any other text is an error, or NaN with `errors="coerce"`."""
        series = self.cells.iloc[:, column]
        if series.dtype.kind in "iuf":
            return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        codes, texts = self.distinct(column)
        mark = self.decimal or decimal_mark(texts) or self._decimal_elsewhere
        if not mark and (doubtful := is_ambiguous(texts, "semicolons" in self.form)).any():
            raise self.fault(
                int(doubtful[codes].argmax()),
                column,
                "may hold a decimal mark or a thousands mark. "
                "Save the numbers without thousands marks, or for readings and stations pass "
                "--decimal , or --decimal .",
            )
        values, unreadable = parse_numbers(texts, mark or ".")
        if errors == "raise" and unreadable.any():
            row = int(unreadable[codes].argmax())
            raise self.fault(row, column, "is not a number. Correct it, or leave the cell empty.")
        return values[codes]

    def degrees(self, column: int) -> Floats:
        """As `numbers`, with NaN for text. Degrees have no thousands, so a comma is a decimal."""
        if self.cells.iloc[:, column].dtype.kind in "iuf":
            return self.numbers(column)
        codes, texts = self.distinct(column)
        plain = (unicodedata.normalize("NFKC", t).replace(",", ".").rstrip("°") for t in texts)
        return parse_numbers(np.array(list(plain), object), ".")[0][codes]

    @cached_property
    def _decimal_elsewhere(self) -> str | None:
        sample = self.cells.iloc[:: 1 + self.cells.size // 50_000].to_numpy(dtype=object)
        return decimal_mark(np.array([c for c in sample.flat if isinstance(c, str)], dtype=object))
