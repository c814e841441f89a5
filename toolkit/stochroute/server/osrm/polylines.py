"""Google's encoded polylines. In NumPy, since a loop would cost a fifth of a long plan's time."""

import re

import numpy as np

from stochroute.arrays import Floats
from stochroute.server.query import RequestError

_SHIFTS = 5 * np.arange(7)  # each character holds five bits of a number
_MORE, _FIRST_CHARACTER = 32, 63
_POINTS = re.compile(r"(?:(?:[_-~]{0,6}[?-^]){2})+")


def encode(lon_lat: Floats, digits: int) -> str:
    """Points as text, which has the latitude first."""
    whole = np.rint(lon_lat[:, ::-1] * 10**digits).astype(np.int64)
    whole[1:] -= whole[:-1].copy()
    rest = ((whole << 1) ^ (whole >> 63)).reshape(-1, 1) >> _SHIFTS
    codes = (rest % _MORE) + _MORE * (rest >= _MORE) + _FIRST_CHARACTER
    return codes[(rest > 0) | (_SHIFTS == 0)].astype(np.uint8).tobytes().decode()


def decode(text: str, digits: int) -> Floats:
    """Longitudes and latitudes."""
    if not _POINTS.fullmatch(text):
        raise RequestError("InvalidQuery", "The polyline is damaged. Percent-encode all of it.")
    codes = np.frombuffer(text.encode(), np.uint8).astype(np.int64) - _FIRST_CHARACTER
    ends = np.flatnonzero(codes < _MORE) + 1
    starts = np.append(0, ends[:-1])
    place = np.arange(len(codes)) - np.repeat(starts, ends - starts)
    numbers = np.add.reduceat((codes % _MORE) << _SHIFTS[place], starts)
    steps = (numbers >> 1) ^ -(numbers & 1)
    return steps.reshape(-1, 2).cumsum(axis=0)[:, ::-1] / 10**digits
