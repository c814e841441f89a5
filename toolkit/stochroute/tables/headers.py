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
    if known[best]:
        return best, best + 1
    first = next((i for i in full if filled[i] >= usual[0] - 1), full[0])
    corner = rows[first][0].strip()
    n_values = sum(bool(_VALUE.fullmatch(cell.strip())) for cell in rows[first])
    if _VALUE.fullmatch(corner) and 2 * n_values > filled[first]:
        return None, first
    return first, first + 1
