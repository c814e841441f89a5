"""Columns that say how much of a reading was measured, or that it is faulty."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.errors import StochrouteWarning
from stochroute.io.tables import Table, header_key
from stochroute.io.tables.table import parse_numbers

_MEASURED = "observed|obs|measured|valid|actual"
_FILLED = "imputed|interpolated|estimated|filled|synthetic|invalid"
_FLAG = re.compile(
    r"(?:is|was)?(?:speed|flow|count|volume|data|value)?(?:is)?(?:pct|percent|frac|fraction|share)?"
    rf"(?:{_MEASURED}|(?P<inverted>{_FILLED})|(?P<status>status|quality|source|origin))"
    r"(?:flag|pct|percent|frac|fraction|share|yn|01)?"
)
FAULTY = -1.0  # as a percentage observed

_FAULTS = "error|err|fault|faulty|fail|failed|failure|bad|suspect|missing|malfunction|anomaly"
_ABOUT = "(?:is|has)?(?:detector|sensor|loop|station|data|speed|flow|count|volume|occupancy)?"
_FAULT_COLUMN = re.compile(rf"{_ABOUT}(?:{_FAULTS})(?:flag|code|ind|indicator)?")
_STATUS_COLUMN = re.compile(rf"{_ABOUT}(?:status|quality|qc|qa|flag|health|validity)(?:flag|code)?")
_FAULT_WORD = re.compile(rf"{_FAULTS}|offline|down|dead|nok|notok|nodata|poor|rejected|unreliable")
_NO_FAULT = ("", "0", "n", "no", "f", "false", "ok", "none", "noerror", "good", "valid", "normal")
_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n"), 0.0),
}


class Flag(NamedTuple):
    """Each row's percentage observed, NaN if it is not stated."""

    percent: Floats
    station: str = ""  # in a wide table


def is_code(header: str) -> bool:
    """Whether a column holds errors or status codes."""
    return any(kind.fullmatch(header_key(header)) for kind in (_FAULT_COLUMN, _STATUS_COLUMN))


def find_flags(table: Table, free: list[int]) -> dict[int, Flag]:
    """Those of the `free` columns whose header and values are a flag's."""
    flags = {}
    for column in free:
        header = table.headers[column]
        station, _, last_word = header.rpartition("_")
        for owner, name in (("", header), (station, last_word)):
            key, percent = header_key(name), None
            if _FLAG.fullmatch(key):
                percent = percent_observed(table, column, key)
            if is_code(name):
                percent = _with_faults(table, column, key, percent)
            elif not _FLAG.fullmatch(key):
                continue
            if percent is not None:
                flags[column] = Flag(percent, owner)
            break
    return flags


def _with_faults(table: Table, column: int, key: str, percent: Floats | None) -> Floats | None:
    """`percent` with the faults that a column of errors or of status codes shows."""
    codes, texts = pd.factorize(table.ids(column))
    words, numbers = [*map(header_key, texts)], parse_numbers(texts, ".")[0]
    fine = np.isin(words, _NO_FAULT)
    if _FAULT_COLUMN.fullmatch(key) and not (numbers % 1 > 0).any():  # else it is a margin of error
        faulty = ~fine
    else:
        faulty = (numbers < 0) | np.array([bool(_FAULT_WORD.fullmatch(word)) for word in words])
    others = [text for text in texts[~faulty] if text]
    if percent is None and len(others) > 1 and not fine[~faulty].all():
        message = (
            f"{table.name} has the codes {', '.join(others[:5])} in its column "
            f"{table.headers[column]!r}, whose meaning is not known, so all those readings are "
            "used. Remove the rows that it marks as bad."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=2)
    if percent is None and not faulty.any() and not _FAULT_COLUMN.fullmatch(key):
        return None
    return np.where(faulty[codes], FAULTY, np.nan if percent is None else percent)


def percent_observed(table: Table, column: int, key: str, *, named: bool = False) -> Floats | None:
    """From 0 and 1, yes and no, shares, percentages or words such as `imputed`; else None.

    `key` is the header. A column that the user has `named` must hold one of those.
    """
    match = _FLAG.fullmatch(key)
    codes, texts = table.distinct(column)
    words = [header_key(text) for text in texts]
    if any(re.fullmatch(_FILLED, word) or word in ("observed", "measured") for word in words):
        return np.array([0.0 if re.fullmatch(_FILLED, word) else 100 for word in words])[codes]
    if match and match["status"] and not named:  # its numbers are some agency's own codes
        return None
    if set(words) & _TRUTH.keys():
        values = np.array([_TRUTH.get(word, np.nan) for word in words])[codes]
    else:
        values = table.numbers(column, errors="raise" if named else "coerce")
    highest = np.nanmax(values, initial=-1)
    is_percent = named or highest == 100 or "pct" in key or "percent" in key
    if not (0 <= highest <= 1 or is_percent):
        return None
    percent = values * 100 if highest <= 1 else values
    return 100 - percent if match and match["inverted"] else percent
