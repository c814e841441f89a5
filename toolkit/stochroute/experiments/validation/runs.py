"""Driving test cars through SUMO runs: to judge each planner, or to tune SUMO's device."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import pandas as pd

from stochroute.experiments.validation import study as keys
from stochroute.experiments.validation.result import Driven, tabulate_drives
from stochroute.experiments.validation.study import Study, run_kept, simulating
from stochroute.experiments.validation.trips import draw_trips
from stochroute.io.files import scratch_folder
from stochroute.microsim.drive.peers.catalogue import Peer
from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.drive.peers.duarouter import Duarouter
from stochroute.microsim.drive.peers.hindsight import Hindsight
from stochroute.microsim.drive.traffic import watch
from stochroute.microsim.drive.world import ScheduledTrip, SumoWorld
from stochroute.microsim.outputs.journeys import ROUTE_OUTPUT, RouteOutput
from stochroute.microsim.record import observed_through, passenger_types
from stochroute.microsim.runs import Run, Running, start_run
from stochroute.observations.vehicles.recording import Journeys
from stochroute.planning.driving import Drive, judge
from stochroute.planning.situation import Planner
from stochroute.seeds import derive_seed
from stochroute.text import Json

Method: TypeAlias = Planner | Peer
TripsByRun: TypeAlias = Sequence[tuple[Run, Sequence[ScheduledTrip]]]

_PREDICTION_SAMPLES = 40

# Separate turns can do great harm, so half of the grid goes without.
GRID = (
    Device(),
    Device(tls_penalty=0.5),
    Device(tls_penalty=1.0, adaptation_steps=90),
    Device(tls_penalty=0.5, separate_turns=1.0),
    Device(tls_penalty=0.5, separate_turns=1.0, probes=True),
    Device(tls_penalty=0.5, separate_turns=0.5, probes=True),
)


class Simulation(NamedTuple):
    """One routing method on the trips of one run."""

    run: Run
    name: str
    method: Method
    trips: Sequence[ScheduledTrip]


def run_simulations(
    study: Study, methods: Mapping[str, Method], schedule: TripsByRun, label: str
) -> list[tuple[Simulation, Json]]:
    """Every method in every run, with its incidents and drives. `label` is for the progress bar."""
    simulations = [
        Simulation(run, name, method, trips)
        for name, method in methods.items()
        for run, trips in _with_routes(study, method, schedule)
    ]
    # Run after run, so that an interrupted study has whole runs to show.
    order = sorted(range(len(simulations)), key=lambda i: simulations[i].run.number)
    tasks, key_of = [simulations[i] for i in order], keys.KeyMaker(study)
    known = [key_of(one.method, one.run, one.trips) for one in tasks]
    folders = [f"run-{one.run.number}-{one.name}" for one in tasks]
    outcomes = dict(
        zip(order, run_kept(study, _simulate, tasks, known, folders, label), strict=True)
    )
    keys.forget_users_planners([one.method for one in tasks], known)
    return [(simulation, outcomes[i]) for i, simulation in enumerate(simulations)]


def tabulate(study: Study, results: Sequence[tuple[Simulation, Json]]) -> dict[str, pd.DataFrame]:
    """The tables of a `Validation`."""
    driven = []
    for (run, name, _, trips), outcome in results:
        labels = {
            "scenario": study.background.scenario.name,
            "run": run.number,
            "demand": run.demand,
        }
        for trip, fields in zip(trips, outcome["drives"], strict=True):
            own, ends = labels | {"trip": trip.id, "planner": name}, (trip.origin, trip.destination)
            driven.append(Driven(own, trip.depart_s, *ends, Drive(**fields), trip.deadline_s))
    incidents = study.incident_rows({one.run.number: o["incidents"] for one, o in results})
    return tabulate_drives(study.model.network, driven, study.limit_s, incidents)


def _with_routes(study: Study, method: Method, schedule: TripsByRun) -> TripsByRun:
    if not isinstance(method, Duarouter):
        return schedule
    together = [trip for _, trips in schedule for trip in trips]
    routed = iter(method.route(study.background, study.model, together, limit_s=study.limit_s))
    return [(run, [next(routed) for _ in trips]) for run, trips in schedule]


def _simulate(study: Study, simulation: Simulation) -> tuple[Json, dict[str, bytes]]:
    model, background = study.model, study.background
    run, _, method, trips = simulation
    if isinstance(method, Device):
        background = method.equip(background)
    elif isinstance(method, Hindsight):
        trips = method.route(model, _rehearse(study, simulation), trips, limit_s=study.limit_s)
    elif isinstance(method, Planner):
        background = observed_through(background, model.network, study.loops)
    with simulating(study, background, run) as (on, files):
        if isinstance(method, Planner):
            seed = derive_seed(study.seed, "planning", run.number)
            world = steered_world(study, on, trips, seed=seed, online=method.online)
            judge(world, model, method, seed=seed, predictions=_PREDICTION_SAMPLES)
        else:
            world = SumoWorld(on, model.network, trips, limit_s=study.limit_s, gui=study.gui)
            world.advance()
    drives = [dataclasses.asdict(one) for one in world.drives.values()]
    return {"incidents": [vars(incident) for incident in on.incidents], "drives": drives}, files


def _rehearse(study: Study, simulation: Simulation) -> Journeys:
    """The run's own cars. The test cars go too, since they change which others SUMO loads."""
    network = study.model.network
    with scratch_folder() as folder:
        with start_run(
            study.background, network, simulation.run, folder, options=ROUTE_OUTPUT
        ) as on:
            SumoWorld(on, network, simulation.trips, limit_s=study.limit_s).advance()
            lengths_m = passenger_types(on.sumo)
        routes_file = folder / str(ROUTE_OUTPUT["vehroute-output"])
        return RouteOutput(routes_file, network, lengths_m.get).journeys()


def steered_world(
    study: Study, on: Running, trips: Sequence[ScheduledTrip], *, seed: int, online: bool
) -> SumoWorld:
    """A simulation whose test cars ask for routes. `seed` draws the probes."""
    model, loops = study.model, study.loops is not None
    traffic = watch(model, on.sumo, on.lanes, seed=seed, loops=loops, probes=study.probes)
    traffic.hear(partial(on.staging.reports, announce=study.announce))
    return SumoWorld(
        on,
        model.network,
        trips,
        limit_s=study.limit_s,
        traffic=traffic,
        online=online,
        gui=study.gui,
    )


def tune_device(
    study: Study, *, runs: int, trips: int, grid: Sequence[Device] = GRID
) -> tuple[Device, pd.DataFrame]:
    """The device of `grid` with the least mean trip time, and each one's settings and mean."""
    design = study.design(runs, "tune")
    drawn = draw_trips(study.background, study.model.network, design, trips)
    results = run_simulations(
        dataclasses.replace(study, gui=False, outputs=None),
        {str(i): device for i, device in enumerate(grid)},
        list(zip(design, drawn, strict=True)),
        "Tuning SUMO's device",
    )
    means_s = tabulate(study, results)["trips"].groupby("planner", sort=False).time_s.mean()
    table = pd.DataFrame(device.settings for device in grid).assign(mean_s=means_s.to_numpy())
    return grid[table.mean_s.argmin()], table
