"""The model file: what is saved comes back, and nothing else is believed."""

import dataclasses
import io
import json
import os
import pickle
import random
import time
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest

import stochroute
from stochroute import InputError, limits
from stochroute.io import archive
from support.roads import build_network
from support.traffic import changed

ENDS = "link:in", "link:out"


@pytest.fixture(scope="module")
def model():
    links = [
        ("in", 0, 1, 300, 14),
        ("Straße", 1, 2, 200, 14),
        ("<b>", 1, 2, 90, 8),
        ("out", 2, 3, 99, 14),
    ]
    model = stochroute.load_model(build_network(links))
    signals = {"cycle_s": 60, "green_start": np.arange(5), "green_s": np.tile([10.0, 40], (4, 1))}
    tables = {
        "a/b": np.arange(3),
        "a": {"b": np.ones((2, 3)).T},
        "list": ["x", np.array(2.5), None],
    }
    return dataclasses.replace(changed(model, turns=signals), tables=tables)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "my tôwn.model")
    return tmp_path / "my tôwn.model"


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def write(path, contents, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as file:
        for name, data in contents.items():
            file.writestr(name, data)
    return path


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def with_header(path, **changes):
    contents = members(path)
    header = json.loads(contents["header.json"]) | changes
    return write(path, contents | {"header.json": json.dumps(header)})


def test_everything_comes_back(model, saved):
    loaded = stochroute.load_model(saved)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(model))
    before, after = (stochroute.plan(m, *ENDS, seed=1).travel_time.samples for m in (model, loaded))
    assert np.array_equal(before, after)
    assert stochroute.load_network(saved).link_ids == model.network.link_ids


def test_equal_models_give_equal_bytes(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 2e9)
    stochroute.load_model(saved).save(tmp_path / "again.model")
    assert (tmp_path / "again.model").read_bytes() == saved.read_bytes()


def test_a_file_that_was_zipped_again_still_loads(saved):
    assert (
        stochroute.load_model(write(saved, members(saved), zipfile.ZIP_DEFLATED)).network.n_links
        == 4
    )


def test_a_newer_file_is_refused_by_name(saved):
    with pytest.raises(InputError, match=r"my tôwn\.model has format version 99.*Upgrade"):
        stochroute.load_model(with_header(saved, version=99))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(pickle.dumps({"weights": 1})),
        lambda path: path.write_text("id,speed\n"),
        lambda path: write(path, {"data.pkl": b"."}),
        lambda path: with_header(path, format="another"),
    ],
)
def test_a_foreign_file_is_refused_by_name(saved, spoil):
    spoil(saved)
    with pytest.raises(InputError, match=r"my tôwn\.model is not a stochroute model"):
        stochroute.load_model(saved)


@pytest.mark.parametrize("flip", [False, True], ids=["truncated", "one bit"])
def test_a_damaged_file_is_refused_by_name(model, saved, flip):
    data = bytearray(saved.read_bytes())
    place = data.index(model.usual.speed_mps.tobytes())
    data[place] ^= 1
    saved.write_bytes(data if flip else data[:place])
    with pytest.raises(InputError, match=r"my tôwn\.model is damaged"):
        stochroute.load_model(saved)


def test_a_pickle_inside_is_never_run(saved, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    write(saved, members(saved) | {"flow/share.npy": npy(np.array([Trap()]))})
    with pytest.raises(InputError, match="not an array of numbers"):
        stochroute.load_model(saved)
    assert not (tmp_path / "ran").exists()


def test_an_array_that_could_not_be_read_is_not_written(tmp_path):
    with pytest.raises(TypeError, match="could not be read back"):
        archive.write_archive(tmp_path / "x.model", {"names": np.array(["a"])})


def test_the_size_after_unpacking_is_limited(saved, monkeypatch):
    write(saved, members(saved) | {"tables/a/b.npy": npy(np.zeros(200_000))}, zipfile.ZIP_DEFLATED)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1_000_000)
    assert saved.stat().st_size < 100_000
    with pytest.raises(InputError, match=r"my tôwn\.model is over the limit"):
        stochroute.load_model(saved)


ODD_VALUES = [None, True, -1, 0, 0.01, 3, 2**31, 10**30, 1e300, float("nan"), "", "x", [], [1], {}]


def mutate_array(array, chance):
    if chance.random() < 0.6 and array.size:
        array = array.astype(float)
        value = chance.choice(
            [0, -1, 1e-30, 0.01, 3, 5, 1e6, 2**31 - 1, 3e38, -3e38, np.inf, np.nan]
        )
        array.flat[chance.choice([slice(None), chance.randrange(array.size)])] = value
        return array
    flat = array.ravel()
    return chance.choice([
        flat, flat[1:], array[None], array.T, flat[::-1].reshape(array.shape), np.tile(array, 2),
        flat[:0], np.zeros((10**9, 0)), np.array(1), array.astype(bool), array.astype(">f2"),
    ])  # fmt: skip


def mutate_header(header, chance):
    owner, key = header, "parts"
    while isinstance(owner[key], dict | list) and owner[key] and chance.random() < 0.9:
        owner = owner[key]
        key = chance.choice(list(owner) if isinstance(owner, dict) else range(len(owner)))
    if chance.random() < 0.2:
        del owner[key]
    else:
        owner[key] = chance.choice([*ODD_VALUES, {"$array": "tables/a/b.npy"}])
    return header


def mutate_bytes(data, chance):
    data = bytearray(data)
    for _ in range(chance.randint(1, 4)):
        data[chance.randrange(len(data))] = chance.randrange(256)
    return data


def test_a_mutated_file_gives_a_plan_or_our_own_error(saved, tmp_path):
    path, contents, outcomes = tmp_path / "mutated.model", members(saved), set()
    stochroute.plan(saved, *ENDS)
    for seed in range(int(os.environ.get("STOCHROUTE_FUZZ", "250"))):
        chance = random.Random(seed)
        name = chance.choice(sorted(set(contents) - {"header.json"}))
        with warnings.catch_warnings(action="ignore"):
            if seed % 10 == 0:
                path.write_bytes(mutate_bytes(saved.read_bytes(), chance))
            elif seed % 10 == 1:
                write(path, contents | {name: bytes(mutate_bytes(contents[name], chance))})
            elif seed % 10 < 5:
                header = mutate_header(json.loads(contents["header.json"]), chance)
                write(path, contents | {"header.json": json.dumps(header)})
            else:
                array = mutate_array(np.load(io.BytesIO(contents[name])), chance)
                write(path, contents | {name: npy(array)})
            try:
                plan = stochroute.plan(path, *ENDS, samples=8, seed=1)
            except InputError:
                outcomes.add("refused")
            else:
                assert np.isfinite(plan.travel_time.samples).all(), seed
                outcomes.add("planned")
    assert outcomes == {"refused", "planned"}


@pytest.mark.parametrize("shape", [(10**9, 0), (10**9, 4)])
def test_a_stated_shape_allocates_nothing(saved, shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    write(saved, members(saved) | {"deviations/keep.npy": stream.getvalue()})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="damaged"):
            stochroute.load_model(saved)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_full_disk_leaves_the_earlier_file(model, saved):
    resource = pytest.importorskip("resource")
    before, usual = saved.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, usual[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write.*free space"):
            model.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
