"""Lossless filters that let a large array deflate well. docs/formats.md describes them."""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of any kind of number

_PER_DEGREE = 1e7  # OpenStreetMap's precision
_LEAST_BYTES, _SAMPLE_BYTES = 1 << 18, 1 << 16
_LEAST_GAIN = 1.3  # less is not worth the time to inflate


def packed(array: Array) -> tuple[str | None, Array]:
    """The best filter and the filtered array; None if the array had better be stored as it is."""
    if array.nbytes < _LEAST_BYTES:
        return None, array
    array = np.ascontiguousarray(array)
    filters = {"plain": array, "steps": _steps(array)}
    if array.ndim == 2:
        filters["columns"] = np.ascontiguousarray(array.T)
    if array.dtype == np.float64 and np.abs(array).max() <= 180:
        whole = np.round(array * _PER_DEGREE).astype(np.int32)
        if np.array_equal(whole / _PER_DEGREE, array):
            filters["degrees"] = _steps(whole)
    sizes = {name: _deflated_bytes(own) for name, own in filters.items()}
    best = min(sizes, key=sizes.__getitem__)
    return (best, filters[best]) if _LEAST_GAIN * sizes[best] < array.nbytes else (None, array)


def unpacked(name: str, array: Array) -> Array:
    """Undo a filter."""
    if name not in ("plain", "columns", "steps", "degrees"):
        raise ValueError(f"no filter is called {name!r}")
    if name == "plain":
        return array
    if name == "columns":
        return np.ascontiguousarray(array.T)
    planes = array.view(np.uint8).reshape(array.itemsize, -1)
    steps = np.column_stack([*planes]).view(f"u{array.itemsize}").reshape(array.shape)
    values = np.cumsum((steps >> 1) ^ -(steps & 1), axis=0, dtype=steps.dtype).view(array.dtype)
    return values / _PER_DEGREE if name == "degrees" else values


def _steps(array: Array) -> Array:
    """The differences between rows, with the sign as the lowest bit, and all first bytes first."""
    bits = array.view(f"i{array.itemsize}")
    steps = np.diff(bits, axis=0, prepend=np.zeros_like(bits[:1]))
    steps = (steps << 1) ^ (steps >> (8 * array.itemsize - 1))
    planes = np.ascontiguousarray(steps.view(np.uint8).reshape(-1, array.itemsize).T)
    return planes.reshape(-1).view(array.dtype).reshape(array.shape)


def _deflated_bytes(array: Array) -> float:
    """Estimated from eight parts of it."""
    parts = np.array_split(array.reshape(-1).view(np.uint8), 8)
    sample = b"".join(part[: _SAMPLE_BYTES // 2].tobytes() for part in parts)
    return array.nbytes * len(zlib.compress(sample, 1)) / len(sample)
