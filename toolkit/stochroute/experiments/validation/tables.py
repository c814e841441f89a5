"""From the outcomes of simulations to the tables of a validation."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from stochroute.experiments.validation.runs import Heat, Outcome, Study
from stochroute.microsim.drive.world import Errand
from stochroute.networks.network import Network


def tabulate(study: Study, results: Sequence[tuple[Heat, Outcome]]) -> dict[str, pd.DataFrame]:
    """The `trips`, `drives`, `routes` and `incidents` of a `Validation`."""
    ids = study.model.network.link_ids
    trips, drives, routes = [], [], []
    for heat, outcome in results:
        for errand, car in zip(heat.errands, outcome["cars"], strict=True):
            who = (heat.run.number, errand.id, heat.name)
            trips.append(_trip_row(study, heat, errand, car))
            drives += [(*who, *step) for step in zip(car["links"], car["entered_s"], strict=True)]
            routes += [(*who, time_s, tuple(links)) for time_s, links in car["routes"]]
    by_run = {heat.run.number: outcome["incidents"] for heat, outcome in results}
    incidents = [
        {"run": run, **incident, "link": ids[incident["link"]]}
        for run, scheduled in by_run.items()
        for incident in scheduled
    ]
    return {
        "trips": pd.DataFrame(trips),
        "drives": pd.DataFrame(drives, columns=["run", "trip", "planner", "link", "entered_s"]),
        "routes": pd.DataFrame(routes, columns=["run", "trip", "planner", "time_s", "links"]),
        "incidents": pd.DataFrame(
            incidents, columns=["run", "link", "lane", "start_s", "duration_s"]
        ),
    }


def _trip_row(study: Study, heat: Heat, errand: Errand, car: dict[str, Any]) -> dict[str, Any]:
    network, limit_s = study.model.network, study.limit_s
    time_s, wait_s = (
        limit_s if car[event] is None else car[event] - errand.depart_s
        for event in ("arrived_s", "departed_s")
    )
    decision_s = car["decision_s"]
    return {
        "scenario": study.background.scenario.name,
        "run": heat.run.number,
        "demand": heat.run.demand,
        "trip": errand.id,
        "planner": heat.name,
        "from": network.link_ids[errand.origin.link],
        "to": network.link_ids[errand.destination.link],
        "depart_s": errand.depart_s,
        "time_s": time_s,
        "wait_s": wait_s,
        "length_m": _length_m(network, errand, car),
        "arrived": car["arrived_s"] is not None,
        "teleports": car["teleports"],
        "refused_routes": car["refused_routes"],
        "reroutes": max(0, len(car["routes"]) - 1),
        **dict(
            zip(
                ("predicted_s", "predicted_p10_s", "predicted_p90_s"),
                car["predicted_s"],
                strict=True,
            )
        ),
        "decisions": len(decision_s),
        "decision_ms": 1000 * sum(decision_s) / len(decision_s) if decision_s else math.nan,
    }


def _length_m(network: Network, errand: Errand, car: dict[str, Any]) -> float:
    """Along the links driven, without the junctions between them."""
    if car["arrived_s"] is None:
        return math.nan
    links = [network.link_index[edge] for edge in car["links"][:-1] if edge in network.link_index]
    between_m = network.length_m[links].sum()
    return round(float(between_m - errand.origin.offset_m + errand.destination.offset_m), 1)
