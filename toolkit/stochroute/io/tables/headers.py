"""Comparing column names, and finding the header under title rows."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

IsKnown: TypeAlias = Callable[[str], bool]  # takes a header as written
Rows: TypeAlias = Sequence[Sequence[str]]

HEAD_ROWS = 100  # the header must be among these
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/+\-eET]*")
_UNIT = re.compile(
    r"(?i)\[.*\]|\(.*\)|[a-z]{1,8}/\d*\s?[a-z/]{1,12}(?<!n/a)|%|[mk]ph|vph|km|mi|deg|°"
    r"|kmh|kmph|percent|(vehicles|veh|vehs|miles|kilomet\w+)( per .*)?"
)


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
