"""Guiding each share with each method through each run, and keeping what is finished."""

import copy
import dataclasses
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

from stochroute.experiments.validation import keys
from stochroute.experiments.validation.study import Study, run_kept, simulating
from stochroute.loading.events import as_reported
from stochroute.microsim.drive.peers.catalogue import FleetPeer
from stochroute.microsim.drive.peers.device import Device, Fitter
from stochroute.microsim.drive.peers.equilibrium import Assigned, Assignment, Equilibrium, Unguided
from stochroute.microsim.drive.pilot import Pilot
from stochroute.microsim.drive.shares import Census, Guide, guide_share
from stochroute.microsim.runs import Run, Running
from stochroute.planning.planner import Planner
from stochroute.seeds import derive_seed
from stochroute.text import Json

FleetMethod: TypeAlias = Planner | FleetPeer


class FleetRun(NamedTuple):
    """One routing method on a share of the cars of one run."""

    run: Run
    name: str
    method: FleetMethod
    share: float
    assigned: Mapping[str, Assigned] | None = None  # the routes of an equilibrium


def run_fleets(
    study: Study, methods: Mapping[str, FleetMethod], shares: Sequence[float], runs: Sequence[Run]
) -> tuple[dict[tuple[str, float, int], Json], list[Json]]:
    """What happened, by method, share and run's number; and how near each equilibrium came."""
    key_of = keys.KeyMaker(study)
    equilibria = _equilibria(study, methods, shares, key_of)
    assigned = {
        key: {name: Assigned(*route) for name, route in found["routes"].items()}
        for key, found in equilibria.items()
    }
    fleets = [
        FleetRun(run, name, method, share, assigned.get((name, share)))
        for run in runs
        for name, method in methods.items()
        # Without guidance the traffic is the same for every share.
        for share in ([1.0] if isinstance(method, Unguided) else shares)
    ]
    known = [key_of(f.method, f.run, f.share, study.seed, f.assigned) for f in fleets]
    labels = [f"run-{f.run.number}-{f.name}-{100 * f.share:g}" for f in fleets]
    outcomes = run_kept(study, _simulate, fleets, known, labels, "Guiding fleets in SUMO")
    keys.forget_users_planners([fleet.method for fleet in fleets], known)
    gaps = [
        {"planner": name, "share": share, "gap": found["gap"], "iteration": found["iteration"]}
        for (name, share), found in equilibria.items()
    ]
    return {(f.name, f.share, f.run.number): o for f, o in zip(fleets, outcomes, strict=True)}, gaps


def drawing_seed(study: Study) -> int:
    """One draw of guided cars serves all runs, so that an equilibrium can be found for them."""
    return derive_seed(study.seed, "guided cars")


def _equilibria(
    study: Study, methods: Mapping[str, FleetMethod], shares: Sequence[float], key_of: keys.KeyMaker
) -> dict[tuple[str, float], Json]:
    """At the middle of the demand, without incidents, in a run of their own."""
    planned = tuple(as_reported(study.events, 0, announce=False))
    (run,) = dataclasses.replace(study, incidents=0, surprise="breakdown", events=planned).design(
        1, "equilibrium"
    )
    wanted = [
        FleetRun(run, name, method, share)
        for name, method in methods.items()
        if isinstance(method, Equilibrium)
        for share in shares
    ]
    study = dataclasses.replace(study, gui=False, outputs=None)
    known = [key_of(one.method, run, one.share, study.seed) for one in wanted]
    found = run_kept(study, _assign, wanted, known, [""] * len(wanted), "Finding equilibria")
    return {(one.name, one.share): own for one, own in zip(wanted, found, strict=True)}


def _assign(study: Study, fleet: FleetRun) -> tuple[Json, dict[str, bytes]]:
    assert isinstance(fleet.method, Equilibrium)
    place = study.background, study.model.network, fleet.run
    found = fleet.method.assign(*place, fleet.share, drawing_seed(study))
    routes = {name: [due_s, list(edges)] for name, (due_s, edges) in found.routes.items()}
    return {"routes": routes, "gap": found.gap, "iteration": found.number}, {}


@dataclass(frozen=True)
class _Piloted:
    pilot: Pilot
    planner: Planner

    def attach(self, vehicle: str) -> None:
        self.pilot.attach(vehicle, self.planner)

    def step(self) -> None:
        self.pilot.step()


def _guide(study: Study, fleet: FleetRun, on: Running) -> Guide | None:
    sumo = on.sumo
    if isinstance(fleet.method, Planner):
        seed = derive_seed(study.seed, "planning", fleet.run.number)
        pilot = Pilot(study.model, sumo, seed=seed, probes=study.probes)
        pilot._traffic.hear(partial(on.staging.reports, announce=study.announce))
        return _Piloted(pilot, copy.deepcopy(fleet.method))
    if isinstance(fleet.method, Device):
        return Fitter(sumo, fleet.method)
    return None if fleet.assigned is None else Assignment(sumo, fleet.assigned)


def _simulate(study: Study, fleet: FleetRun) -> tuple[Json, dict[str, bytes]]:
    background, started_s = study.background, time.process_time()
    if isinstance(fleet.method, Device):
        background = fleet.method.equip(background)
    with simulating(study, background, fleet.run) as (on, files):
        census = Census(on.sumo, study.model.network, fleet.share, drawing_seed(study))
        guide = _guide(study, fleet, on)
        cars = guide_share(on, census, guide, end_s=background.end_s, limit_s=study.limit_s)
    outcome = {
        "incidents": [vars(incident) for incident in on.incidents],
        "cars": {name: dataclasses.astuple(car) for name, car in cars.items()},
        "cpu_s": time.process_time() - started_s,
    }
    return outcome, files
