"""Driving each planner through each run, in parallel, and keeping what is finished."""

import copy
import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stochroute.errors import InputError
from stochroute.experiments.validation import store as keys
from stochroute.io.files import atomic_path, scratch_folder, writable_folder
from stochroute.microsim.drive.peers import Device, Duarouter
from stochroute.microsim.drive.steering import LiveTraffic
from stochroute.microsim.drive.world import Errand, SumoWorld
from stochroute.microsim.observe.loops import LoopObserver
from stochroute.microsim.observe.observer import Observer
from stochroute.microsim.record import observed_through
from stochroute.microsim.runs import Run, start_run
from stochroute.microsim.scenario.background import Background
from stochroute.microsim.scenario.config import OUTPUT_FOLDER
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.driving import Driver, Log, drive
from stochroute.planning.planner import Planner
from stochroute.progress import track
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model

Entrant: TypeAlias = Planner | Device | Duarouter
Outcome: TypeAlias = dict[str, Any]  # JSON: the "incidents" and "cars" of one simulation

_PREDICTION_SAMPLES = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What all simulations of a study share."""

    model: Model
    background: Background
    seed: int
    limit_s: float
    loops: Any = None
    gui: bool = False
    outputs: Path | None = None


class Heat(NamedTuple):
    """One planner on the trips of one run."""

    run: Run
    name: str
    entrant: Entrant
    errands: Sequence[Errand]


def run_heats(
    study: Study,
    entrants: Mapping[str, Entrant],
    schedule: Sequence[tuple[Run, Sequence[Errand]]],
    *,
    resume: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: str | None = None,
) -> list[tuple[Heat, Outcome]]:
    """Every entrant in every run, planner after planner. `progress` labels a bar."""
    heats = [
        Heat(run, name, entrant, errands)
        for name, entrant in entrants.items()
        for run, errands in _with_routes(study, entrant, schedule)
    ]
    store, heat_keys = keys.Store(), _keys(study, heats)
    reuse = resume and not (study.gui or study.outputs)
    outcomes = [store.get(key) if reuse else None for key in heat_keys]
    # Run after run, so that an interrupted study has whole runs to show.
    todo = sorted(
        (i for i, done in enumerate(outcomes) if not done), key=lambda i: heats[i].run.number
    )
    results = run_tasks(
        _drive, [heats[i] for i in todo], shared=study, workers=workers, scheduler=scheduler
    )
    label = f"{progress} ({len(heats) - len(todo)} kept)" if len(todo) < len(heats) else progress
    for index, (outcome, files) in track(
        results, label or "", total=len(todo), show=bool(label and progress and todo)
    ):
        outcomes[todo[index]] = outcome
        store.put(heat_keys[todo[index]], outcome)
        if study.outputs:
            _keep_outputs(study.outputs, heats[todo[index]], files)
    # A user's planner may rest on code and files that no key covers: keep it only to resume.
    store.remove(
        k for k, heat in zip(heat_keys, heats, strict=True) if not keys.is_built_in(heat.entrant)
    )
    return list(zip(heats, outcomes, strict=True))  # type: ignore[arg-type]


def _with_routes(
    study: Study, entrant: Entrant, schedule: Sequence[tuple[Run, Sequence[Errand]]]
) -> Sequence[tuple[Run, Sequence[Errand]]]:
    if not isinstance(entrant, Duarouter):
        return schedule
    together = [errand for _, errands in schedule for errand in errands]
    routed = iter(entrant.route(study.background, study.model, together, limit_s=study.limit_s))
    return [(run, [next(routed) for _ in errands]) for run, errands in schedule]


def _keys(study: Study, heats: Sequence[Heat]) -> list[str | None]:
    """SUMO's routers know nothing of the model, so their results outlast a change to it."""
    background, network = study.background, study.model.network
    common = keys.digest(
        keys.versions(), keys.code_digest(), background.scenario.digest, study.limit_s,
        network.link_ids, network.length_m.tobytes(),
    )  # fmt: skip
    planning = keys.digest(keys.model_digest(study.model), study.seed, study.loops)

    def key(heat: Heat) -> str | None:
        if not isinstance(heat.entrant, Planner):
            own = keys.digest(dataclasses.replace(heat.entrant, name=""))
        elif code := keys.planner_digest(heat.entrant):
            own = keys.digest(planning, code)
        else:
            return None
        return keys.digest(common, own, heat.run, heat.errands)

    return [key(heat) for heat in heats]


def _drive(study: Study, heat: Heat) -> tuple[Outcome, dict[str, bytes]]:
    network, background, entrant = study.model.network, study.background, heat.entrant
    if isinstance(entrant, Device):
        background = entrant.equip(background)
    elif isinstance(entrant, Planner):
        background = observed_through(background, network, study.loops)
    options = background.scenario.output_options if study.outputs else {}
    with scratch_folder() as folder:
        with start_run(background, network, heat.run, folder, options=options, gui=study.gui) as on:
            traffic = None
            if isinstance(entrant, Planner):
                sensor = (Observer if study.loops is None else LoopObserver)(
                    on.sumo, network, on.lanes
                )
                traffic = LiveTraffic(study.model, sensor, background.scenario.begin_s)
            world = SumoWorld(
                on.sumo, network, on.lanes, heat.errands, limit_s=study.limit_s, traffic=traffic,
                online=getattr(entrant, "online", False), gui=study.gui,
            )  # fmt: skip
            logs = _race(study, heat, world)
        written = (folder / OUTPUT_FOLDER).iterdir() if study.outputs else ()
        files = {file.name: file.read_bytes() for file in written}
    cars = [vars(done) | _planning(logs.get(car, Log())) for car, done in world.drives.items()]
    return {"incidents": [vars(incident) for incident in on.incidents], "cars": cars}, files


def _race(study: Study, heat: Heat, world: SumoWorld) -> dict[str, Log]:
    if not isinstance(heat.entrant, Planner):
        world.advance()
        return {}
    # Its own copy, so that a planner with a memory drives alike on any number of workers.
    driver = Driver(
        study.model,
        copy.deepcopy(heat.entrant),
        seed=derive_seed(study.seed, "planning", heat.run.number),
        predictions=_PREDICTION_SAMPLES,
    )
    drive(world, driver)
    return driver.logs


def _planning(log: Log) -> dict[str, Any]:
    predicted_s = [math.nan] * 3
    if log.predicted_s is not None:
        low_s, high_s = np.quantile(log.predicted_s, (0.1, 0.9), method="weibull")
        predicted_s = [float(np.mean(log.predicted_s)), float(low_s), float(high_s)]
    return {"decision_s": log.decision_s, "predicted_s": predicted_s}


def _keep_outputs(outputs: Path, heat: Heat, files: Mapping[str, bytes]) -> None:
    folder = outputs / f"run-{heat.run.number}-{re.sub(r'[^A-Za-z0-9_-]', '_', heat.name)}"
    if not writable_folder(folder):
        raise InputError(f"Cannot write to {folder}. Choose another folder for SUMO's outputs.")
    for name, content in files.items():
        with atomic_path(folder / name) as path:
            path.write_bytes(content)
