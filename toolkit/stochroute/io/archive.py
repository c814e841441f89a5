"""The model file: a zip of one JSON header and plain arrays. Reading it can run no code."""

import dataclasses
import json
import math
import types
import typing
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from stochroute import limits
from stochroute.errors import InputError
from stochroute.io.files import PathLike, atomic_path, existing_file
from stochroute.text import Json
from stochroute.version import __version__

Array = NDArray[Any]  # of any kind of number

_PER_DEGREE = 1e7  # OpenStreetMap's precision
_LEAST_BYTES, _SAMPLE_BYTES = 1 << 18, 1 << 16
_LEAST_GAIN = 1.3  # less is not worth the time to inflate

FORMAT = "stochroute-model"
VERSION = 3
_HEADER = "header.json"
_ARRAY, _FILTER = "$array", "$filter"
_NUMBERS = "biuf"
_MAX_HEADER_BYTES = limits.GIB  # it holds every id and street name
_PARSED_BYTES_PER_BYTE = 10
_CHUNK_BYTES = 1 << 20

Part = TypeVar("Part")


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


def write_archive(path: PathLike, parts: Mapping[str, object]) -> None:
    """Write dataclasses and JSON values under their names. Equal parts give equal bytes."""
    arrays: dict[str, tuple[str | None, Array]] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "parts": {name: _encode(part, name, arrays) for name, part in parts.items()},
    }
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as file:
        file.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header), zipfile.ZIP_DEFLATED)
        for name, (filtered, array) in arrays.items():
            entry = zipfile.ZipInfo(name)
            entry.compress_type = zipfile.ZIP_DEFLATED if filtered else zipfile.ZIP_STORED
            with file.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def _encode(value: object, name: str, arrays: dict[str, tuple[str | None, Array]]) -> object:
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in _NUMBERS:
            raise TypeError(f"{name} is an array of {value.dtype}, which could not be read back")
        while f"{name}.npy" in arrays:  # keys may hold slashes
            name += "_"
        filtered, _ = arrays[f"{name}.npy"] = packed(np.asarray(value, order="C"))
        return {_ARRAY: f"{name}.npy"} | ({_FILTER: filtered} if filtered else {})
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}/{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple) and set(map(type, value)) != {str}:
        return [_encode(item, f"{name}/{index}", arrays) for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Archive:
    """A model file whose header has been read and checked."""

    path: Path
    parts: Json

    def __contains__(self, name: str) -> bool:
        return name in self.parts

    def part(self, name: str, kind: type[Part]) -> Part:
        """Rebuild one part as `kind`. The types come from the caller, never from the file."""
        with refusing_damage(self.path), zipfile.ZipFile(self.path) as file:
            return _decode(self.parts[name], kind, _Arrays(file))


def read_archive(path: PathLike) -> Archive:
    """Open a model file; refuse a foreign, damaged, oversized or newer one by name."""
    path = existing_file(path, "model file")
    foreign = InputError(
        f"{path} is not a stochroute model file. Make one with `stochroute calibrate` or "
        "`stochroute network -o NAME.model`."
    )
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise foreign
    with refusing_damage(path), zipfile.ZipFile(path) as file:
        sizes = {member.filename: member.file_size for member in file.infolist()}
    if _HEADER not in sizes:
        raise foreign
    total, remedy = sum(sizes.values()), "Make the model again, from a smaller map."
    limits.check_limit(total, limits.MAX_FILE_BYTES, f"bytes in {path}", remedy)
    limits.check_limit(sizes[_HEADER], _MAX_HEADER_BYTES, f"bytes of text in {path}", remedy)
    limits.check_memory(total + _PARSED_BYTES_PER_BYTE * sizes[_HEADER], str(path), remedy)
    with refusing_damage(path), zipfile.ZipFile(path) as file, file.open(_HEADER) as member:
        header = json.loads(member.read(sizes[_HEADER]))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise foreign
    with refusing_damage(path):
        version, parts = int(header["version"]), dict(header["parts"])
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this stochroute reads up to {VERSION}. "
            "Upgrade stochroute."
        )
    return Archive(path, parts)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever a broken file raises in this block into one clear error."""
    try:
        yield
    except Exception as error:  # noqa: BLE001 - zipfile, json and NumPy each have their own
        raise InputError(
            f"The model file {path} is damaged ({str(error)[:200]}). Copy or make it again."
        ) from None


class _Arrays:
    """Hands out each stored array once, so that a small file cannot unpack into a huge model."""

    def __init__(self, file: zipfile.ZipFile) -> None:
        self._file = file
        self._unread = {member.filename: member for member in file.infolist()}

    def take(self, name: str) -> Array:
        stored = self._unread.pop(name)
        with self._file.open(stored) as member:
            np.lib.format.read_magic(member)
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
            size = math.prod(shape) * dtype.itemsize
            if dtype.kind not in _NUMBERS or by_columns or size != stored.file_size - member.tell():
                raise ValueError(f"{name} is not an array of numbers of its stated size")
            if size == 0 and math.prod(filter(None, shape)) > limits.MAX_LINKS:
                raise ValueError(f"{name} is empty, but has the shape {shape}")
            data = np.empty(size, np.uint8)
            for start in range(0, size, _CHUNK_BYTES):
                chunk = data[start : start + _CHUNK_BYTES]
                if member.readinto(chunk) != len(chunk):  # type: ignore[attr-defined]
                    raise ValueError(f"{name} ends early")
            return data.view(dtype).reshape(shape)


def _decode(value: Any, kind: Any, arrays: _Arrays) -> Any:
    """JSON as the type hint `kind`, which is known only at run time."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _decode(value, arguments[0], arrays)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(item, hints[name], arrays) for name, item in value.items()})
    if origin is tuple and arguments[0] is not str:
        return tuple(_decode(item, arguments[0], arrays) for item in value)
    if origin is tuple:
        "".join(value)  # the quickest check that all are text
        return tuple(value)
    value = _with_arrays(value, arrays)
    if not _is_a(value, origin or kind, arguments):
        raise TypeError(f"{value!r} is no {getattr(kind, '__name__', kind)}")
    return value


def _with_arrays(value: object, arrays: _Arrays) -> object:
    if isinstance(value, list):
        return [_with_arrays(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if isinstance(value.get(_ARRAY), str) and value.keys() <= {_ARRAY, _FILTER}:
        return unpacked(value.get(_FILTER, "plain"), arrays.take(value[_ARRAY]))
    return {key: _with_arrays(item, arrays) for key, item in value.items()}


def _is_a(value: object, kind: type, arguments: tuple[object, ...]) -> bool:
    if kind is typing.Literal:  # type: ignore[comparison-overlap]
        return value in arguments
    if kind is float:
        return isinstance(value, int | float) and math.isfinite(value)
    return kind not in (str, bool, int, dict, np.ndarray) or isinstance(value, kind)
