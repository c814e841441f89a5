"""Driving each planner through each run, in parallel, and keeping what is finished."""

import copy
import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from stochroute.errors import InputError
from stochroute.experiments.validation import keys
from stochroute.experiments.validation.tables import Driven, forecast_of, tabulate_drives
from stochroute.io.files import atomic_path, scratch_folder, writable_folder
from stochroute.io.store import Store
from stochroute.microsim.drive.peers import Device, Duarouter
from stochroute.microsim.drive.steering import LiveTraffic
from stochroute.microsim.drive.world import Drive, ScheduledTrip, SumoWorld
from stochroute.microsim.observe.loops import LoopObserver, LoopsLike
from stochroute.microsim.observe.observer import Observer
from stochroute.microsim.record import observed_through
from stochroute.microsim.runs import Run, design_runs, start_run
from stochroute.microsim.scenario.background import Background
from stochroute.microsim.scenario.config import OUTPUT_FOLDER
from stochroute.observations.vehicles.recording import Incident
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.driving import Driver, drive
from stochroute.planning.planner import Planner
from stochroute.progress import track
from stochroute.seeds import derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model

Method: TypeAlias = Planner | Device | Duarouter
Schedule: TypeAlias = Sequence[tuple[Run, Sequence[ScheduledTrip]]]

_PREDICTION_SAMPLES = 40


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What all simulations of a study share."""

    model: Model
    background: Background
    seed: int
    limit_s: float
    incidents: int = 0
    demand: float | tuple[float, float] = (0.75, 1.0)
    loops: LoopsLike | None = None
    gui: bool = False
    outputs: Path | None = None
    resume: bool = True
    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False

    def design(self, runs: int, purpose: str) -> list[Run]:
        """The seed, demand and incidents of each run."""
        return design_runs(
            runs=runs, seed=self.seed, purpose=purpose, incidents=self.incidents, demand=self.demand
        )


class Simulation(NamedTuple):
    """One routing method on the trips of one run."""

    run: Run
    name: str
    method: Method
    trips: Sequence[ScheduledTrip]


@dataclass(frozen=True)
class Outcome:
    """What happened in one simulation: its incidents, and a drive for each of its trips."""

    incidents: Sequence[Incident]
    drives: Sequence[Drive]

    @classmethod
    def from_json(cls, stored: Json) -> "Outcome":
        """The inverse of `dataclasses.asdict`."""
        incidents = [Incident(**fields) for fields in stored["incidents"]]
        return cls(incidents, [Drive(**fields) for fields in stored["drives"]])


def run_simulations(
    study: Study, methods: Mapping[str, Method], schedule: Schedule, label: str
) -> list[tuple[Simulation, Outcome]]:
    """Every method in every run, one method after the other. `label` is for the progress bar."""
    simulations = [
        Simulation(run, name, method, trips)
        for name, method in methods.items()
        for run, trips in _with_routes(study, method, schedule)
    ]
    store, key_of = Store("validation"), _keys(study, simulations)
    stored = map(store.get, key_of) if study.resume and not (study.gui or study.outputs) else ()
    outcomes = {i: Outcome.from_json(document) for i, document in enumerate(stored) if document}
    # Run after run, so that an interrupted study has whole runs to show.
    todo = [i for i in range(len(simulations)) if i not in outcomes]
    todo.sort(key=lambda i: simulations[i].run.number)
    tasks, workers = [simulations[i] for i in todo], 1 if study.gui else study.workers
    results = run_tasks(_simulate, tasks, shared=study, workers=workers, scheduler=study.scheduler)
    label += f" ({len(outcomes)} kept)" if outcomes else ""
    show = study.progress and bool(todo)
    for index, (outcome, files) in track(results, label, total=len(todo), show=show):
        outcomes[todo[index]] = outcome
        store.put(key_of[todo[index]], dataclasses.asdict(outcome))
        if study.outputs:
            _keep_outputs(study.outputs, tasks[index], files)
    # A user's planner may rest on code and files that no key covers: keep it only to resume.
    store.remove(key_of[i] for i, one in enumerate(simulations) if not keys.is_built_in(one.method))
    return [(simulation, outcomes[i]) for i, simulation in enumerate(simulations)]


def tabulate(
    study: Study, results: Sequence[tuple[Simulation, Outcome]]
) -> dict[str, pd.DataFrame]:
    """The tables of a `Validation`."""
    network, driven = study.model.network, []
    for (run, name, _, trips), outcome in results:
        labels = {
            "scenario": study.background.scenario.name,
            "run": run.number,
            "demand": run.demand,
        }
        for trip, car in zip(trips, outcome.drives, strict=True):
            own = labels | {"trip": trip.id, "planner": name}
            driven.append(Driven(own, trip.depart_s, trip.origin, trip.destination, car))
    by_run = {simulation.run.number: outcome.incidents for simulation, outcome in results}
    incidents = [
        {"run": run, **vars(incident), "link": network.link_ids[incident.link]}
        for run, scheduled in by_run.items()
        for incident in scheduled
    ]
    return tabulate_drives(network, driven, study.limit_s, incidents)


def _with_routes(study: Study, method: Method, schedule: Schedule) -> Schedule:
    if not isinstance(method, Duarouter):
        return schedule
    together = [trip for _, trips in schedule for trip in trips]
    routed = iter(method.route(study.background, study.model, together, limit_s=study.limit_s))
    return [(run, [next(routed) for _ in trips]) for run, trips in schedule]


def _keys(study: Study, simulations: Sequence[Simulation]) -> list[str | None]:
    """SUMO's routers know nothing of the model, so their results outlast a change to it."""
    background, network = study.background, study.model.network
    roads = keys.digest(network.link_ids, network.length_m.tobytes(), background.scenario.digest)
    common = keys.digest(keys.versions(), keys.code_digest(), roads, study.limit_s)
    planning = keys.digest(keys.model_digest(study.model), study.seed, study.loops)

    def key(simulation: Simulation) -> str | None:
        if not isinstance(simulation.method, Planner):
            own = keys.digest(dataclasses.replace(simulation.method, name=""))
        elif code := keys.planner_digest(simulation.method):
            own = keys.digest(planning, code)
        else:
            return None
        return keys.digest(common, own, simulation.run, simulation.trips)

    return [key(simulation) for simulation in simulations]


def _simulate(study: Study, simulation: Simulation) -> tuple[Outcome, dict[str, bytes]]:
    network, background = study.model.network, study.background
    run, _, method, trips = simulation
    if isinstance(method, Device):
        background = method.equip(background)
    elif isinstance(method, Planner):
        background = observed_through(background, network, study.loops)
    options = background.scenario.output_options if study.outputs else {}
    with scratch_folder() as folder:
        with start_run(background, network, run, folder, options=options, gui=study.gui) as on:
            world = partial(SumoWorld, on, network, trips, limit_s=study.limit_s)
            if isinstance(method, Planner):
                observer = Observer if study.loops is None else LoopObserver
                sensor = observer(on.sumo, network, on.lanes)
                traffic = LiveTraffic(study.model, sensor, background.scenario.begin_s)
                cars = world(traffic=traffic, online=method.online, gui=study.gui)
                _steer(cars, study.model, method, derive_seed(study.seed, "planning", run.number))
            else:
                cars = world(gui=study.gui)
                cars.advance()
            if study.outputs:  # so that they cover the whole scenario
                on.finish(background.end_s)
        written = (folder / OUTPUT_FOLDER).iterdir() if study.outputs else ()
        files = {file.name: file.read_bytes() for file in written}
    return Outcome(on.incidents, list(cars.drives.values())), files


def _steer(world: SumoWorld, model: Model, planner: Planner, seed: int) -> None:
    # Its own copy, so that a planner with a memory drives alike on any number of workers.
    driver = Driver(model, copy.deepcopy(planner), seed=seed, predictions=_PREDICTION_SAMPLES)
    drive(world, driver)
    for car, log in driver.logs.items():
        world.drives[car].decision_s = log.decision_s
        if log.predicted_s is not None:
            world.drives[car].predicted_s = forecast_of(log.predicted_s)


def _keep_outputs(outputs: Path, simulation: Simulation, files: Mapping[str, bytes]) -> None:
    folder = (
        outputs / f"run-{simulation.run.number}-{re.sub(r'[^A-Za-z0-9_-]', '_', simulation.name)}"
    )
    if not writable_folder(folder):
        raise InputError(f"Cannot write to {folder}. Choose another folder for SUMO's outputs.")
    for name, content in files.items():
        with atomic_path(folder / name) as path:
            path.write_bytes(content)
