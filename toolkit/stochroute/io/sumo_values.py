"""Times and numbers as SUMO's files spell them."""

import math

CAR_LENGTH_M = 5.0  # of SUMO's default car
_LARGEST = 4e9


def sumo_time(text: str) -> float:
    """Seconds from SUMO's `54000` or `[D:]HH:MM:SS`; NaN for words such as `triggered`."""
    try:
        parts = [float(part) for part in reversed(text.split(":"))]
    except ValueError:
        return math.nan
    return sum(part * unit for part, unit in zip(parts, (1, 60, 3600, 86_400), strict=False))


def amount(text: str) -> float:
    """A count, speed or time from an output file. Inside `parse_xml`, a bad one gets its line."""
    value = sumo_time(text)
    if not 0 <= value < _LARGEST:
        raise ValueError(f"{text[:40]!r} is not a number from 0 to {_LARGEST:g}")
    return value
