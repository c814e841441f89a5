"""Text that leaves the program: JSON, and names from files kept as plain text."""

import math
import re
from typing import Any, TypeAlias

Json: TypeAlias = dict[str, Any]  # a JSON object, as it is printed or stored

_CONTROL = re.compile(
    "[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
# SUMO's and editors' ids, such as -12#0, and lists of them. With no bracket, bar, quote or
# exclamation mark, a spreadsheet finds no function, program or other file in them.
_PLAIN_IDS = re.compile(r"-[A-Za-z0-9_#.\- ]*")


def printable(text: str) -> str:
    """`text` without the characters that steer a terminal or that XML forbids."""
    return _CONTROL.sub("\ufffd", text)


def spreadsheet_cell(text: str) -> str:
    """`text` with a leading apostrophe where a spreadsheet would run it as a formula."""
    if text[:1] in tuple("=+-@\t\r") and not (
        _NUMBER.fullmatch(text) or _PLAIN_IDS.fullmatch(text)
    ):
        return "'" + text
    return text


def counted(count: int, noun: str) -> str:
    """As in "1 run" and "1,200 trips"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_figure(value: float, form: str, missing: str = "-") -> str:
    """`value` in the format `form`, or `missing` for NaN."""
    return missing if math.isnan(value) else format(value, form)
