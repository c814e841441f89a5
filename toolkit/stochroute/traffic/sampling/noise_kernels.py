"""Random numbers keyed by (seed, sample, link, step), so that no result depends on order.

A Gaussian is the sum of one entry from each of two tables, at offsets that a hash of the key picks.
Sixteen samples read neighbouring entries, which makes a draw for all of them two vector loads.
"""

from enum import IntEnum
from functools import cache
from typing import TypeAlias

import numpy as np

from stochroute.arrays import Floats
from stochroute.compiled import inline
from stochroute.traffic.sampling.simd_kernels import WIDE, Lanes, load, load_wide

Key: TypeAlias = int | np.uint64

TABLE_BITS = 13
TABLE_SIZE = 1 << TABLE_BITS
_SECOND_TABLE = TABLE_SIZE + WIDE


class Stream(IntEnum):
    """Unrelated sequences of random numbers."""

    FLOW = 1
    SHOCK = 2
    INCIDENT = 3
    START = 4
    TURN = 5


@cache
def gaussian_tables() -> Floats:
    """Two tables of variance one half, each followed by its own first entries.

    A flat spectrum with random phases gives Gaussian values whose mean and whose correlation at
    every shift are exactly zero, so neighbouring samples are uncorrelated.
    """
    phases = np.random.PCG64(61144).random_raw((2, TABLE_SIZE // 2 + 1)) / 2.0**64
    spectrum = np.exp(2j * np.pi * phases)
    spectrum[:, [0, -1]] = 0
    tables = np.fft.irfft(spectrum)
    tables *= np.sqrt(0.5) / tables.std(axis=1, keepdims=True)
    return np.hstack([tables, tables[:, :WIDE]]).astype(np.float32).ravel()


@inline
def subkey(key: Key, index: int) -> Key:
    """The `index`th output of the SplitMix64 generator seeded with `key`."""
    bits = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(key: Key) -> float:
    """A number from 0 up to 1."""
    return np.int64(key >> np.uint64(11)) * 2.0**-53


@inline
def _places(key: Key, which: int) -> tuple[np.int64, np.int64]:
    bits = np.int64(key >> np.uint64(32 * which))
    return bits & (TABLE_SIZE - 1), _SECOND_TABLE + ((bits >> TABLE_BITS) & (TABLE_SIZE - 1))


@inline
def gaussians(tables: Floats, key: Key, which: int) -> Lanes:
    """Standard normal numbers for 16 samples. A key holds two draws: `which` is 0 or 1."""
    first, second = _places(key, which)
    return load(tables, first) + load(tables, second)


@inline
def wide_gaussians(tables: Floats, key: Key, which: int) -> Lanes:
    """Likewise, for 64."""
    first, second = _places(key, which)
    return load_wide(tables, first) + load_wide(tables, second)
