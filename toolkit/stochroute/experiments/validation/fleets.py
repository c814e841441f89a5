"""Validating fleets: each method guides each share of a scenario's cars through each run."""

import copy
import dataclasses
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from stochroute.errors import InputError
from stochroute.experiments.statistics import compare_all, paired_difference
from stochroute.experiments.validation import study as keys
from stochroute.experiments.validation.result import Validation, tabulate_drives
from stochroute.experiments.validation.study import Study, run_kept, simulating
from stochroute.loading.events import as_reported
from stochroute.microsim.drive.peers.catalogue import FleetPeer
from stochroute.microsim.drive.peers.device import Device, Fitter
from stochroute.microsim.drive.peers.equilibrium import Assigned, Assignment, Equilibrium, Unguided
from stochroute.microsim.drive.pilot import Pilot
from stochroute.microsim.drive.shares import Census, Guidance, OwnCar, guide_share, is_guided
from stochroute.microsim.runs import Run, Running
from stochroute.planning.situation import Planner
from stochroute.seeds import derive_seed
from stochroute.text import Json

FleetMethod: TypeAlias = Planner | FleetPeer

DEFAULT_PLANNERS = ("k-beam-greedy", "none", "sumo-device", "dua-iterate")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FleetValidation(Validation):
    """All vehicles' times when a share of them is guided. Get one from `validate(share=...)`.

    `trips` has a row for each of the scenario's vehicles, with `share` and `guided`. `drives` and
    `routes` are empty.
    """

    def __repr__(self) -> str:
        made = self.settings
        return (
            f"<Validation of fleets on {made['scenario']!r}: {self.trips.planner.nunique()} "
            f"planners, {len(made['shares'])} shares, {made['runs']:,} runs>"
        )

    @cached_property
    def fleets(self) -> pd.DataFrame:
        """One row per planner and share. Counts are of vehicles, over all runs."""
        return pd.DataFrame(
            {
                "planner": planner,
                "share": share,
                "all_mean_s": cars.time_s.mean(),
                "guided_mean_s": cars.time_s[cars.guided].mean(),
                "unguided_mean_s": cars.time_s[~cars.guided].mean(),
                "all_p90_s": cars.time_s.quantile(0.9),
                "wait_s": cars.wait_s.mean(),
                "vehicles": len(cars),
                "guided": int(cars.guided.sum()),
                "teleported": int((cars.teleports > 0).sum()),
                "unfinished": int((~cars.arrived).sum()),
            }
            for (share, planner), cars in self.trips.groupby(["share", "planner"], sort=False)
        )

    @cached_property
    def planners(self) -> pd.DataFrame:
        """The rows of `fleets` for the largest share."""
        largest = self.fleets[self.fleets.share == self.fleets.share.max()]
        return largest.set_index("planner")

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        """For each share, paired differences from the peers over all vehicles."""
        by_share = self.trips.groupby("share", sort=False)
        return pd.concat(
            [compare_all(own).assign(share=s) for s, own in by_share], ignore_index=True
        )

    def compare(self, planner: str, baseline: str, share: float | None = None) -> Json:
        """The row of `comparisons` for any two of the planners; by default at the largest share."""
        shares = self.settings["shares"]
        share = max(shares) if share is None else share
        if share not in shares:
            raise InputError(f"No fleet had the share {share!r}. Use one of {shares}.")
        own = self.trips[self.trips.share == share]
        return paired_difference(own, planner, baseline) | {"share": share}

    def to_dict(self) -> Json:
        """The settings and the summaries, as `stochroute validate --share --json` prints them."""
        return {**super().to_dict(), "fleets": self.fleets.to_dict("records")}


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


def _guide(study: Study, fleet: FleetRun, on: Running) -> Guidance | None:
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


def check_shares(share: float | Iterable[float]) -> list[float]:
    """The shares in rising order, each once."""
    shares = list(share) if isinstance(share, Iterable) else [share]
    if not shares or not all(isinstance(one, Real) and 0 < float(one) <= 1 for one in shares):
        raise InputError(
            f"Give shares of the cars above 0 and up to 1, such as 0.1,0.5,1, not {share!r}."
        )
    return sorted(set(map(float, shares)))


def validate_fleets(
    study: Study, methods: Mapping[str, FleetMethod], shares: Sequence[float], runs: int
) -> FleetValidation:
    """Guide each share of the scenario's own cars with each method."""
    design, network = study.design(runs, "validate"), study.model.network
    outcomes, equilibria = run_fleets(study, methods, shares, design)
    parts, cpu_s = [], []
    for share in shares:
        for name, method in methods.items():
            for run in design:
                outcome = outcomes[name, 1.0 if isinstance(method, Unguided) else share, run.number]
                labels = {"run": run.number, "demand": run.demand, "planner": name, "share": share}
                parts.append(_trips(study, outcome, labels))
                cpu_s.append({**labels, "cpu_s": round(outcome["cpu_s"], 1)})
    trips = pd.concat(parts, ignore_index=True)
    if not trips.guided.any():
        raise InputError(
            "No car was guided. Only passenger cars without stops can be: raise the share, or use "
            "a scenario that has some."
        )
    incidents = study.incident_rows({run: o["incidents"] for (*_, run), o in outcomes.items()})
    tables = tabulate_drives(network, [], study.limit_s, incidents) | {"trips": trips}
    settings = study.settings(design, methods) | {"shares": list(shares), "simulations": cpu_s}
    settings["equilibria"] = equilibria
    return FleetValidation(**tables, settings=settings, _network=network)


def _trips(study: Study, outcome: Json, labels: Json) -> pd.DataFrame:
    """A trip that lasts `limit_s` is unfinished, and counts with that time."""
    names, limit_s, seed = list(outcome["cars"]), study.limit_s, drawing_seed(study)
    cars = pd.DataFrame(outcome["cars"].values(), columns=list(OwnCar.__annotations__), dtype=float)
    time_s, wait_s = (cars[event] - cars.due_s for event in ("arrived_s", "departed_s"))
    drawn = np.array([is_guided(seed, name, labels["share"]) for name in names], bool)
    columns = {
        "scenario": study.background.scenario.name,
        **labels,
        "trip": names,
        "guided": drawn & (cars.guided > 0),
        "depart_s": cars.due_s,
        "time_s": np.fmin(time_s, limit_s),
        "wait_s": np.fmin(wait_s, limit_s),
        "arrived": time_s < limit_s,
        "teleports": cars.teleports.astype(int),
    }
    return pd.DataFrame(columns)
