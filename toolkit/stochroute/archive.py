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

from stochroute import __version__, limits
from stochroute.errors import InputError
from stochroute.files import PathLike, atomic_path, existing_file

FORMAT = "stochroute-model"
VERSION = 1
_HEADER = "header.json"
_ARRAY = "$array"

Part = TypeVar("Part")


def write_archive(path: PathLike, parts: Mapping[str, Any]) -> None:
    """Write dataclasses and JSON values under their names. Equal parts give equal bytes."""
    arrays: dict[str, Any] = {}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "parts": {name: _encode(part, name, arrays) for name, part in parts.items()},
    }
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as file:
        file.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header), zipfile.ZIP_DEFLATED)
        # Arrays are stored as they are: inflating a city would cost more than planning on it.
        for name, array in arrays.items():
            with file.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[f"{name}.npy"] = np.ascontiguousarray(value)
        return {_ARRAY: f"{name}.npy"}
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}/{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple) and value and not isinstance(value[0], str):
        return [_encode(item, f"{name}/{index}", arrays) for index, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class Archive:
    """A model file whose header has been read and checked."""

    path: Path
    parts: dict[str, Any]

    def __contains__(self, name: str) -> bool:
        return name in self.parts

    def part(self, name: str, kind: type[Part]) -> Part:
        """Rebuild one part as `kind`. The types come from the caller, never from the file."""
        with refusing_damage(self.path), zipfile.ZipFile(self.path) as file:
            return _decode(self.parts[name], kind, file)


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
        size = sum(member.file_size for member in file.infolist())
        limits.check_limit(size, limits.MAX_FILE_BYTES, "bytes", "No model is that large.")
        header = json.loads(file.read(_HEADER)) if _HEADER in file.namelist() else None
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
    except (
        zipfile.BadZipFile, zlib.error, ArithmeticError, AttributeError, EOFError, LookupError,
        OSError, RuntimeError, SyntaxError, TypeError, ValueError,
    ) as error:  # fmt: skip
        raise InputError(
            f"The model file {path} is damaged ({str(error)[:200]}). Copy or make it again."
        ) from None


def _decode(value: Any, kind: Any, file: zipfile.ZipFile) -> Any:
    if isinstance(value, dict) and _ARRAY in value:
        return _read_array(file, value[_ARRAY])
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _decode(value, arguments[0], file)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decode(item, hints[name], file) for name, item in value.items()})
    if origin is tuple and arguments[0] is not str:
        return tuple(_decode(item, arguments[0], file) for item in value)
    if origin is tuple:
        "".join(value)  # the quickest check that all are text
        return tuple(value)
    if isinstance(value, dict):
        return {key: _decode(item, Any, file) for key, item in value.items()}
    if kind in (str, bool, int, float) and not isinstance(value, kind | int):
        raise TypeError(f"{value!r} is no {kind.__name__}")
    return value


def _read_array(file: zipfile.ZipFile, name: str) -> Any:
    with file.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        size = math.prod(shape) * dtype.itemsize
        if dtype.kind not in "biuf" or size != file.getinfo(name).file_size - member.tell():
            raise ValueError(f"{name} is not an array of numbers of its stated size")
        return np.frombuffer(bytearray(member.read()), dtype).reshape(shape)
