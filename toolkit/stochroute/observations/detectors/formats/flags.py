"""Columns that say how much of a reading was measured, and how much filled in."""

import re
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats
from stochroute.io.tables import Table, header_key

_MEASURED = "observed|obs|measured|valid|actual"
_FILLED = "imputed|interpolated|estimated|filled|synthetic|invalid"
_FLAG = re.compile(
    r"(?:is|was)?(?:speed|flow|count|volume|data|value)?(?:is)?(?:pct|percent|frac|fraction|share)?"
    rf"(?:{_MEASURED}|(?P<inverted>{_FILLED})|(?P<status>status|quality|source|origin))"
    r"(?:flag|pct|percent|frac|fraction|share|yn|01)?"
)
_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("false", "f", "no", "n"), 0.0),
}


class Flag(NamedTuple):
    """Each row's percentage observed, NaN if it is not stated."""

    percent: Floats
    station: str = ""  # in a wide table


def find_flags(table: Table, free: list[int]) -> dict[int, Flag]:
    """Those of the `free` columns whose header and values are a flag's."""
    flags = {}
    for column in free:
        header = table.headers[column]
        station, _, last_word = header.rpartition("_")
        for owner, name in (("", header), (station, last_word)):
            if _FLAG.fullmatch(key := header_key(name)):
                if (percent := percent_observed(table, column, key)) is not None:
                    flags[column] = Flag(percent, owner)
                break
    return flags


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
