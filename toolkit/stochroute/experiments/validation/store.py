"""Finished simulations on disk, so that an interrupted study resumes."""

import gzip
import hashlib
import inspect
import json
import pickle
import sys
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import stochroute
from stochroute.errors import InputError
from stochroute.io.files import atomic_path, cache_folder, scratch_folder
from stochroute.microsim.process.installation import run_tool
from stochroute.planning.planner import Planner
from stochroute.traffic.model import Model

_PACKAGE = Path(stochroute.__file__).parent


def digest(*parts: object) -> str:
    """A key for these values, by their bytes or their repr."""
    total = hashlib.blake2b(digest_size=20)
    for part in parts:
        total.update(
            hashlib.blake2b(part if isinstance(part, bytes) else repr(part).encode()).digest()
        )
    return total.hexdigest()


def versions() -> dict[str, str]:
    """Which stochroute and which SUMO do the work."""
    with scratch_folder() as folder:
        banner = run_tool("sumo", ["--version"], cwd=folder)
    return {"stochroute": stochroute.__version__, "sumo": banner.splitlines()[0].split()[-1]}


def model_digest(model: Model) -> str:
    """Changes with any of the model's numbers."""
    with scratch_folder() as folder:
        model.save(folder / "key.model")
        return digest((folder / "key.model").read_bytes())


@cache
def code_digest(package: Path = _PACKAGE) -> str:
    """Changes with any line of the package, since nearly all of it can change a drive."""
    return digest(*(file.read_bytes() for file in sorted(package.rglob("*.py"))))


def is_built_in(planner: object) -> bool:
    """Whether all of the planner's code is ours."""
    return type(planner).__module__.startswith("stochroute.")


def planner_digest(planner: Planner) -> str | None:
    """Changes with the planner's attributes and its modules' source; None if those are hidden."""
    if is_built_in(planner):
        return digest(planner)
    modules = {kind.__module__ for kind in type(planner).__mro__} - {"builtins", "abc"}
    try:
        sources = [
            Path(inspect.getfile(sys.modules[name])).read_bytes() for name in sorted(modules)
        ]
        return digest(pickle.dumps(planner), *sources)
    except (OSError, TypeError, KeyError, AttributeError, pickle.PicklingError):
        return None


class Store:
    """JSON documents by key. A missing or damaged one is simply not there."""

    def __init__(self) -> None:
        self._folder = cache_folder("validation")

    def get(self, key: str | None) -> Any:
        """The document, or None."""
        if self._folder and key:
            with suppress(OSError, EOFError, ValueError, zlib.error):
                return json.loads(gzip.decompress((self._folder / f"{key}.json.gz").read_bytes()))
        return None

    def put(self, key: str | None, document: Any) -> None:
        """Keep the document if there is room; a study does not fail for want of a cache."""
        if self._folder and key:
            with suppress(InputError), atomic_path(self._folder / f"{key}.json.gz") as path:
                path.write_bytes(gzip.compress(json.dumps(document).encode()))

    def remove(self, keys: Iterable[str | None]) -> None:
        """Forget these documents."""
        for key in keys:
            if self._folder and key:
                with suppress(OSError):
                    (self._folder / f"{key}.json.gz").unlink()
