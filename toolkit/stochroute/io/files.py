"""Paths, writing files whole or not at all, and the cache."""

import bz2
import gzip
import io
import json
import os
import secrets
import shutil
import stat
import tempfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from stochroute import limits
from stochroute.errors import InputError, refusing
from stochroute.text import Json

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

PathLike: TypeAlias = str | os.PathLike[str]

TABLE_FORMATS = (".csv", ".csv.gz", ".tsv", ".parquet", ".xlsx", ".json")
_FULL_BYTES = 1 << 20  # a disk with less room than this counts as full


def user_path(path: PathLike) -> Path:
    """`path` with `~` expanded. Unlike Path.expanduser, it takes names such as `~$book.xlsx`."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def existing_file(path: PathLike, what: str) -> Path:
    """`path` as a readable, non-empty file; `what` names its role in the error."""
    file = user_path(path)
    try:
        if file.is_dir():
            raise InputError(f"{file} is a folder. Give the {what} itself.")
        if not stat.S_ISREG(file.stat().st_mode):
            raise InputError(f"{file} is a pipe or a device. Save the {what} as a file first.")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise InputError(f"The {what} {file} is empty. Export or download it again.")
    except FileNotFoundError:
        raise InputError(f"The {what} {file} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read the {what} {file}: {error.strerror}. Check its path and permissions."
        ) from None
    return file


class _LimitedReader(io.RawIOBase):
    """Counts decompressed bytes, and turns a broken archive into our own error."""

    def __init__(self, stream: io.BufferedIOBase, path: Path, limit: int) -> None:
        self._stream, self._path, self._limit, self._count = stream, path, limit, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        with refusing(f"{self._path} is truncated or damaged", "Copy or download it again."):
            size = self._stream.readinto(buffer)
        self._count += size
        _check_size(self._count, self._limit, self._path)
        return size


def _check_size(size: int, limit: int, path: Path) -> None:
    limits.check_limit(size, limit, f"bytes in {path}", "Cut the file down to what you need.")


@contextmanager
def open_decompressed(path: Path, *, limit: int | None = None) -> Iterator[io.BufferedReader]:
    """Read a plain, gzip or bzip2 file, told apart by content, up to `limit` bytes."""
    limit = limit or limits.MAX_FILE_BYTES
    _check_size(path.stat().st_size, limit, path)
    with path.open("rb") as raw:
        magic = raw.read(3)
        raw.seek(0)
        stream: io.BufferedIOBase = raw
        if magic[:2] == b"\x1f\x8b":
            stream = gzip.GzipFile(fileobj=raw)
        elif magic == b"BZh":
            stream = bz2.BZ2File(raw)
        yield io.BufferedReader(_LimitedReader(stream, path, limit), 1 << 20)


def output_format(path: PathLike, formats: Collection[str]) -> str:
    """Which of `formats` (such as ".rou.xml") `path` ends in. Call it before the long work."""
    file = user_path(path)
    matches = [ending for ending in formats if file.name.lower().endswith(ending)]
    if not matches:
        raise InputError(
            f"Cannot tell the format of {file} from its extension. "
            f"Use one of: {', '.join(formats)}."
        )
    try:
        _check_writable(file)
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}. Write elsewhere.") from None
    return max(matches, key=len)


def _check_writable(file: Path) -> None:
    if file.is_dir():
        raise InputError(f"{file} is a folder. Give the name of a file to write.")
    if not file.parent.is_dir():
        raise InputError(f"The folder {file.parent} does not exist. Create it, or write elsewhere.")
    if not os.access(file.parent, os.W_OK):
        raise InputError(f"The folder {file.parent} is read-only. Write elsewhere.")
    if file.exists() and not os.access(file, os.W_OK):
        raise InputError(f"{file} is read-only. Make it writable, or give another name.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same ending, which replaces `path` only if the block succeeds."""
    target = user_path(path).resolve()
    # Shortened, since the target's name may already be as long as names can be.
    scratch = target.with_name(f".{secrets.token_hex(4)}.{target.name[-50:]}")
    try:
        yield scratch
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Check the folder, its permissions "
            "and the free space. Any earlier file of that name is unchanged."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder. If the block fails and has left it full, that is named as the cause."""
    with tempfile.TemporaryDirectory(prefix="stochroute-") as name:
        folder = Path(name)
        try:
            yield folder
        except Exception as error:
            # SUMO does not notice a full disk: it leaves cut-off files, which fail in any way.
            if shutil.disk_usage(folder).free >= _FULL_BYTES:
                raise
            raise InputError(
                f"The temporary folder {folder.parent} is full. Free some space there, or set "
                "TMPDIR to another folder."
            ) from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def writable_folder(folder: Path) -> bool:
    """Create `folder` if need be, and say whether files can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def cache_folder(topic: str) -> Path | None:
    """A folder under $STOCHROUTE_CACHE or the user's cache; None where it cannot be written."""
    from platformdirs import user_cache_dir

    folder = user_path(os.environ.get("STOCHROUTE_CACHE") or user_cache_dir("stochroute")) / topic
    return folder if writable_folder(folder) else None


class Store:
    """JSON documents by key. A missing or damaged one is simply not there."""

    def __init__(self, topic: str) -> None:
        self._folder = cache_folder(topic)

    def get(self, key: str | None) -> Json:
        """The document, or an empty one."""
        if self._folder and key:
            with suppress(OSError, EOFError, ValueError, zlib.error):
                return json.loads(gzip.decompress((self._folder / f"{key}.json.gz").read_bytes()))
        return {}

    def put(self, key: str | None, document: Json) -> None:
        """Keep the document if there is room; nothing fails for want of a cache."""
        if self._folder and key:
            with suppress(InputError), atomic_path(self._folder / f"{key}.json.gz") as path:
                path.write_bytes(gzip.compress(json.dumps(document).encode()))

    def remove(self, keys: Iterable[str | None]) -> None:
        """Forget these documents."""
        for key in keys:
            if self._folder and key:
                with suppress(OSError):
                    (self._folder / f"{key}.json.gz").unlink()
