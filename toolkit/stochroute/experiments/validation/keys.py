"""The keys under which finished simulations are stored, so that an interrupted study resumes."""

import hashlib
import inspect
import pickle
import sys
from functools import cache
from pathlib import Path

import stochroute
from stochroute.io.files import scratch_folder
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
