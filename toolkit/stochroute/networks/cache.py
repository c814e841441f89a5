"""Parsed maps on disk. The cache only ever saves time: no fault in it reaches the user."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from stochroute.errors import InputError
from stochroute.io.archive import read_archive, write_archive
from stochroute.io.files import cache_folder
from stochroute.networks.network import Network

MAX_ENTRIES = 32
_LARGE_LINKS = 100_000


def content_key(path: Path) -> str:
    """A key that changes whenever the file's bytes do."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def cached(key: str, load: Callable[[], Network], *, refresh: bool) -> Network:
    """The network stored under `key`; or that from `load`, which is then stored."""
    folder = cache_folder("networks")
    if folder is None:
        return load()
    digest = hashlib.sha256(_loader_version() + key.encode(errors="replace")).hexdigest()
    entry = folder / f"{digest[:32]}.model"
    if not refresh:
        with suppress(InputError, OSError):
            network = read_archive(entry).part("network", Network)
            entry.touch()
            return network
    network, is_stored = load(), False
    with suppress(InputError, OSError):
        write_archive(entry, {"network": network})
        is_stored = True
        by_last_use = sorted(folder.glob("*.model"), key=lambda file: file.stat().st_mtime)
        for stale in by_last_use[:-MAX_ENTRIES]:
            stale.unlink()
    if network.n_links > _LARGE_LINKS and is_stored:
        # Its names lie scattered among the parser's objects, and would pin all of their memory.
        del network
        with suppress(InputError, OSError):
            return read_archive(entry).part("network", Network)
        return load()
    return network


@cache
def _loader_version() -> bytes:
    """The loaders' own source, so that no change to a rule can meet an entry made before it."""
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).digest()
