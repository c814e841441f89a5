"""Checks on parameters. Compiled kernels test no bounds, so nothing reaches them unchecked."""

import math

import numpy as np

from stochroute.errors import InputError


def require(holds: object, rule: str) -> None:
    """Refuse parameters that break `rule`."""
    if not holds:
        raise InputError(f"Inconsistent traffic parameters: {rule}.")


def check_array(
    owner: object,
    name: str,
    shape: tuple[int, ...],
    low: float = -math.inf,
    high: float = math.inf,
    dtype: type = np.float32,
) -> None:
    """Make a frozen dataclass's field a packed array of `shape`, finite and from `low` to `high`.

    A single number is repeated to fill the shape.
    """
    array: np.ndarray = np.asarray(getattr(owner, name), dtype=dtype)
    if array.ndim == 0:
        array = np.full(shape, array)
    require(array.shape == shape, f"{name} must have the shape {shape}, not {array.shape}")
    if array.size:
        least, most = array.min(), array.max()
        require(np.isfinite([least, most]).all(), f"{name} must be finite")
        require(low <= least and most <= high, f"{name} must lie from {low:g} to {high:g}")
    object.__setattr__(owner, name, np.require(array, requirements=["C", "W"]))


def check_rows(owner: object, name: str, rows: int, entries: int, least: int = 0) -> None:
    """Make a field the offsets of `rows` rows, each with at least `least` of all the `entries`."""
    check_array(owner, name, (rows + 1,), 0, entries, np.int32)
    start = getattr(owner, name)
    covers = start[0] == 0 and start[-1] == entries and (np.diff(start) >= least).all()
    require(covers, f"{name} must rise from 0 to {entries}")
