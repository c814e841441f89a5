"""From a study of fleets to its tables."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from stochroute.errors import InputError
from stochroute.experiments.validation.fleets.result import FleetValidation
from stochroute.experiments.validation.fleets.simulate import FleetMethod, drawing_seed, run_fleets
from stochroute.experiments.validation.study import Study
from stochroute.experiments.validation.tables import tabulate_drives
from stochroute.microsim.drive.peers.equilibrium import Unguided
from stochroute.microsim.drive.shares import OwnCar, is_guided
from stochroute.text import Json

DEFAULT_PLANNERS = ("k-beam-greedy", "none", "sumo-device", "dua-iterate")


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
