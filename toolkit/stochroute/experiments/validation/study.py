"""What the simulations of a validation share, and keeping finished ones so that a study resumes."""

import dataclasses
import hashlib
import inspect
import math
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TypeVar

from stochroute import limits
from stochroute.clock import DurationLike, parse_duration
from stochroute.errors import InputError
from stochroute.io.files import Store, atomic_path, scratch_folder, writable_folder
from stochroute.loading.events import Event
from stochroute.microsim.drive.peers.catalogue import FleetPeer, Peer
from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.drive.peers.hindsight import Hindsight
from stochroute.microsim.observe.observer import LoopsLike
from stochroute.microsim.process import sumo_version
from stochroute.microsim.runs import Run, Running, design_runs, start_run
from stochroute.microsim.scenario.background import Background
from stochroute.microsim.scenario.config import OUTPUT_FOLDER
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.situation import Planner
from stochroute.progress import track
from stochroute.seeds import derive_seed
from stochroute.text import Json
from stochroute.traffic.disruption import drawn_futures
from stochroute.traffic.model import Model
from stochroute.version import __version__

Task = TypeVar("Task")

_PACKAGE = Path(__file__).parents[2]


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What all simulations of a study share."""

    model: Model
    background: Background
    seed: int
    limit_s: float
    incidents: int = 0
    surprise: str = "breakdown"
    events: tuple[Event, ...] = ()  # in every run
    announce: bool = False
    demand: float | tuple[float, float] = (0.75, 1.0)
    loops: LoopsLike | None = None
    probes: float | None = None
    gui: bool = False
    outputs: Path | None = None
    resume: bool = True
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False

    def design(self, runs: int, purpose: str) -> list[Run]:
        """The seed, demand and incidents of each run."""
        design = design_runs(
            runs=runs,
            seed=self.seed,
            purpose=purpose,
            incidents=self.incidents,
            demand=self.demand,
            surprise=self.surprise,
        )
        seed = derive_seed(self.seed, purpose, "events")
        futures = drawn_futures(self.model, self.events, -math.inf, seed, runs)
        return [replace(run, events=own) for run, own in zip(design, futures, strict=True)]

    def settings(self, design: Sequence[Run], methods: Mapping[str, object]) -> Json:
        """What it takes to repeat the study."""
        return {
            "world": "sumo",
            "scenario": self.background.scenario.name,
            "calibrated": self.model.calibrated,
            "seed": self.seed,
            "runs": len(design),
            "incidents": self.incidents,
            "surprise": self.surprise,
            "events": len(self.events),
            "announce": self.announce,
            "demand": [run.demand for run in design],
            "limit_s": self.limit_s,
            "loops": self.loops,
            "probes": self.probes,
            "devices": {n: m.settings for n, m in methods.items() if isinstance(m, Device)},
            "versions": versions(),
        }

    def incident_rows(self, by_run: Mapping[int, Sequence[Json]]) -> list[Json]:
        """The rows of `Validation.incidents`."""
        ids = self.model.network.link_ids
        return [{"run": r, **i, "link": ids[i["link"]]} for r, own in by_run.items() for i in own]


def check_limit_of_trips(limit: DurationLike) -> float:
    """The seconds after which a trip is unfinished."""
    limit_s = parse_duration(limit, "limit")
    if not 1 <= limit_s <= limits.MAX_HORIZON_S:
        raise InputError(f"The limit must be from 1 s to {limits.MAX_HORIZON_S // 3600} h.")
    return limit_s


def versions() -> dict[str, str]:
    """Which stochroute and which SUMO do the work."""
    return {"stochroute": __version__, "sumo": sumo_version()}


@contextmanager
def simulating(
    study: Study, background: Background, run: Run
) -> Iterator[tuple[Running, dict[str, bytes]]]:
    """One run. After the block, the dictionary holds the scenario's outputs if they are wanted."""
    options = background.scenario.output_options if study.outputs else {}
    files: dict[str, bytes] = {}
    network = study.model.network
    with scratch_folder() as folder:
        with start_run(background, network, run, folder, options=options, gui=study.gui) as on:
            yield on, files
            if study.outputs:  # so that they cover the whole scenario
                on.finish(background.end_s)
        written = (folder / OUTPUT_FOLDER).iterdir() if study.outputs else ()
        files.update({file.name: file.read_bytes() for file in written})


def run_kept(
    study: Study,
    simulate: Callable[[Study, Task], tuple[Json, dict[str, bytes]]],
    tasks: Sequence[Task],
    keys: Sequence[str | None],
    folders: Sequence[str],
    label: str,
) -> list[Json]:
    """Each task's outcome: from the cache if it is there, and else simulated, in order.

    `folders` name each task's outputs, and `label` is for the progress bar.
    """
    store = Store("validation")
    stored = map(store.get, keys) if study.resume and not (study.gui or study.outputs) else ()
    outcomes = {i: document for i, document in enumerate(stored) if document}
    todo = [i for i in range(len(tasks)) if i not in outcomes]
    results = run_tasks(
        simulate,
        [tasks[i] for i in todo],
        shared=study,
        workers=1 if study.gui else study.workers,
        scheduler=study.scheduler,
    )
    label += f" ({len(outcomes)} kept)" if outcomes else ""
    show = study.progress and bool(todo)
    for index, (outcome, files) in track(results, label, total=len(todo), show=show):
        outcomes[todo[index]] = outcome
        store.put(keys[todo[index]], outcome)
        if study.outputs:
            _keep(study.outputs / re.sub(r"[^A-Za-z0-9_-]", "_", folders[todo[index]]), files)
    return [outcomes[i] for i in range(len(tasks))]


def _keep(folder: Path, files: Mapping[str, bytes]) -> None:
    if not writable_folder(folder):
        raise InputError(f"Cannot write to {folder}. Choose another folder for SUMO's outputs.")
    for name, content in files.items():
        with atomic_path(folder / name) as path:
            path.write_bytes(content)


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
