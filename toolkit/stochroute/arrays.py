"""Array type names, and the few operations on compressed sparse rows that many modules need."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = NDArray[np.object_]  # of str
Datetimes: TypeAlias = NDArray[np.datetime64]


def row_starts(counts: Ints) -> Ints:
    """Offsets of consecutive rows with these lengths; one longer than `counts`."""
    return np.concatenate(([0], np.cumsum(counts))).astype(np.int32)


def row_entries(starts: Ints, rows: Ints) -> Ints:
    """Indices of all entries of the given rows, row after row."""
    counts = starts[rows + 1] - starts[rows]
    shifts = starts[rows] - row_starts(counts)[:-1]
    return np.repeat(shifts, counts) + np.arange(counts.sum())


def row_owners(starts: Ints) -> Ints:
    """The row of each entry."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


def path_to(end: int, predecessors: Ints) -> tuple[int, ...]:
    """The path from the root of one of SciPy's shortest-path trees to `end`."""
    path = [end]
    while predecessors[path[-1]] >= 0:
        path.append(int(predecessors[path[-1]]))
    return tuple(reversed(path))
