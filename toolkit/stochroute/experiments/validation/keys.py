"""The keys under which finished simulations are stored, so that an interrupted study resumes."""

import dataclasses
import hashlib
import inspect
import pickle
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import stochroute
from stochroute.experiments.validation.study import Study, versions
from stochroute.io.files import scratch_folder
from stochroute.io.store import Store
from stochroute.microsim.drive.peers.catalogue import FleetPeer, Peer
from stochroute.microsim.drive.peers.hindsight import Hindsight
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


class KeyMaker:
    """SUMO's routers know nothing of the model, so their results outlast a change to it."""

    def __init__(self, study: Study) -> None:
        scenario, network = study.background.scenario, study.model.network
        roads = digest(network.link_ids, network.length_m.tobytes(), scenario.digest)
        self._common = digest(versions(), code_digest(), roads, study.limit_s)
        self._model = model_digest(study.model)
        self._planning = digest(self._model, study.seed, study.loops, study.probes, study.announce)

    def __call__(self, method: Planner | Peer | FleetPeer, *inputs: object) -> str | None:
        """The key of one simulation; None if the method's code is hidden."""
        if not isinstance(method, Planner):
            model = self._model if isinstance(method, Hindsight) else ""
            own = digest(dataclasses.replace(method, name=""), model)
        elif code := planner_digest(method):
            own = digest(self._planning, code)
        else:
            return None
        return digest(self._common, own, *inputs)


def forget_users_planners(methods: Sequence[object], keys: Sequence[str | None]) -> None:
    """A user's planner may rest on code and files that no key covers: keep it only to resume."""
    pairs = zip(methods, keys, strict=True)
    Store("validation").remove(key for method, key in pairs if not is_built_in(method))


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
