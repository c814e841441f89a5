"""From the cars' drives to the tables of a validation."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from stochroute.networks.network import Network, Position
from stochroute.planning.driving import Drive


class Driven(NamedTuple):
    """One car's trip. `labels` are its first columns, with `run`, `trip` and `planner`."""

    labels: Mapping[str, object]
    depart_s: float
    origin: Position
    destination: Position
    car: Drive
    deadline_s: float = math.inf


def tabulate_drives(
    network: Network,
    driven: Sequence[Driven],
    limit_s: float,
    incidents: Sequence[Mapping[str, object]] = (),
) -> dict[str, pd.DataFrame]:
    """The `trips`, `drives`, `routes` and `incidents` of a `Validation`."""
    drives, routes = [], []
    for trip in driven:
        labels, car = trip.labels, trip.car
        who = (labels["run"], labels["trip"], labels["planner"])
        drives += [(*who, *step) for step in zip(car.links, car.entered_s, strict=True)]
        routes += [(*who, time_s, tuple(links)) for time_s, links in car.routes]
    return {
        "trips": pd.DataFrame([_trip_row(network, trip, limit_s) for trip in driven]),
        "drives": pd.DataFrame(drives, columns=["run", "trip", "planner", "link", "entered_s"]),
        "routes": pd.DataFrame(routes, columns=["run", "trip", "planner", "time_s", "links"]),
        "incidents": pd.DataFrame(
            incidents, columns=["run", "link", "lane", "start_s", "duration_s"]
        ),
    }


def _trip_row(network: Network, trip: Driven, limit_s: float) -> dict[str, object]:
    car = trip.car
    time_s, wait_s = (
        limit_s if event_s is None else event_s - trip.depart_s
        for event_s in (car.arrived_s, car.departed_s)
    )
    decision_s = car.decision_s
    due = {"allowed_s": trip.deadline_s - trip.depart_s} if trip.deadline_s < math.inf else {}
    return {
        **trip.labels,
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
        **due,
    }


def _length_m(network: Network, trip: Driven, car: Drive) -> float:
    """Along the links driven, without the junctions between them."""
    if car.arrived_s is None:
        return math.nan
    links = [network.link_index[edge] for edge in car.links[:-1] if edge in network.link_index]
    between_m = network.length_m[links].sum()
    return round(float(between_m - trip.origin.offset_m + trip.destination.offset_m), 1)
