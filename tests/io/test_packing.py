"""The filters of the model file."""

import numpy as np
import pytest

from stochroute.io.archive import packed, read_archive, write_archive

RANDOM = np.random.default_rng(0)
ARRAYS = {
    "steps": np.cumsum(RANDOM.integers(-3, 9, 100_000)),
    "degrees": np.cumsum(RANDOM.integers(-900, 900, (50_000, 2)), axis=0) / 1e7,
    "columns": RANDOM.random((10, 30), np.float32)[:, RANDOM.integers(30, size=20_000)],
    "plain": RANDOM.random(5)[RANDOM.integers(5, size=50_000)] * np.array([1, np.nan] * 25_000),
    None: RANDOM.integers(2**31, size=100_000, dtype=np.int32),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_each_kind_of_array_gets_its_filter_and_comes_back_whole(name, tmp_path):
    array = ARRAYS[name]
    assert packed(array)[0] == name
    write_archive(file := tmp_path / "a.model", {"part": {"array": array}})
    again = read_archive(file).part("part", dict)["array"]
    assert (again.dtype, again.shape, again.tobytes()) == (
        array.dtype,
        array.shape,
        array.tobytes(),
    )
    assert (file.stat().st_size < array.nbytes / 2) == (name is not None)
