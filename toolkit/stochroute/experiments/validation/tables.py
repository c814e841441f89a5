"""From the outcomes of simulations to the tables of a validation."""

import math
from collections.abc import Sequence

import pandas as pd

from stochroute.experiments.validation.runs import Outcome, Simulation, Study
from stochroute.microsim.drive.world import Drive, ScheduledTrip
from stochroute.networks.network import Network


def tabulate(
    study: Study, results: Sequence[tuple[Simulation, Outcome]]
) -> dict[str, pd.DataFrame]:
    """The `trips`, `drives`, `routes` and `incidents` of a `Validation`."""
    ids = study.model.network.link_ids
    rows, drives, routes = [], [], []
    for simulation, outcome in results:
        for trip, car in zip(simulation.trips, outcome.drives, strict=True):
            who = (simulation.run.number, trip.id, simulation.name)
            rows.append(_trip_row(study, simulation, trip, car))
            drives += [(*who, *step) for step in zip(car.links, car.entered_s, strict=True)]
            routes += [(*who, time_s, tuple(links)) for time_s, links in car.routes]
    by_run = {simulation.run.number: outcome.incidents for simulation, outcome in results}
    incidents = [
        {"run": run, **vars(incident), "link": ids[incident.link]}
        for run, scheduled in by_run.items()
        for incident in scheduled
    ]
    return {
        "trips": pd.DataFrame(rows),
        "drives": pd.DataFrame(drives, columns=["run", "trip", "planner", "link", "entered_s"]),
        "routes": pd.DataFrame(routes, columns=["run", "trip", "planner", "time_s", "links"]),
        "incidents": pd.DataFrame(
            incidents, columns=["run", "link", "lane", "start_s", "duration_s"]
        ),
    }


def _trip_row(
    study: Study, simulation: Simulation, trip: ScheduledTrip, car: Drive
) -> dict[str, object]:
    network, limit_s = study.model.network, study.limit_s
    time_s, wait_s = (
        limit_s if event_s is None else event_s - trip.depart_s
        for event_s in (car.arrived_s, car.departed_s)
    )
    decision_s = car.decision_s
    return {
        "scenario": study.background.scenario.name,
        "run": simulation.run.number,
        "demand": simulation.run.demand,
        "trip": trip.id,
        "planner": simulation.name,
        "from": network.link_ids[trip.origin.link],
        "to": network.link_ids[trip.destination.link],
        "depart_s": trip.depart_s,
        "time_s": time_s,
        "wait_s": wait_s,
        "length_m": _length_m(network, trip, car),
        "arrived": car.arrived_s is not None,
        "teleports": car.teleports,
        "refused_routes": car.refused_routes,
        "reroutes": max(0, len(car.routes) - 1),
        "predicted_s": car.predicted_s[0],
        "predicted_p10_s": car.predicted_s[1],
        "predicted_p90_s": car.predicted_s[2],
        "decisions": len(decision_s),
        "decision_ms": 1000 * sum(decision_s) / len(decision_s) if decision_s else math.nan,
        "removed": car.removed,
        "diverted": car.diverted,
    }


def _length_m(network: Network, trip: ScheduledTrip, car: Drive) -> float:
    """Along the links driven, without the junctions between them."""
    if car.arrived_s is None:
        return math.nan
    links = [network.link_index[edge] for edge in car.links[:-1] if edge in network.link_index]
    between_m = network.length_m[links].sum()
    return round(float(between_m - trip.origin.offset_m + trip.destination.offset_m), 1)
