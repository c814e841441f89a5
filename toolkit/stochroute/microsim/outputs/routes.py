"""Journeys, turn counts and observations from users' vehroute and turn-count files."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from stochroute.arrays import Floats
from stochroute.io.safe_xml import parse_xml
from stochroute.microsim.outputs.intervals import (
    check_grid,
    observations_from_totals,
    wrong_network,
)
from stochroute.microsim.outputs.journeys import Tally
from stochroute.microsim.outputs.kinds import amount
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Journeys, Observations

# Exit times show only a car's mean speed over a link, so shorter intervals would add no detail.
_JOURNEY_INTERVAL_S = 60.0
_CAR_LENGTH_M = 5.0


def read_turn_counts(path: Path, network: Network) -> Floats:
    """Vehicles per turn over all intervals; NaN on links none of whose turns is listed."""
    counts = np.zeros(network.n_turns)
    listed = np.zeros(network.n_links, bool)

    def on_start(tag: str, at: dict[str, str]) -> None:
        if tag != "edgeRelation":
            return
        link, following = (network.link_index.get(at[end], -1) for end in ("from", "to"))
        if link >= 0 and (turn := network.turn_between(link, following)) is not None:
            counts[turn] += amount(at["count"])
            listed[link] = True

    parse_xml(path, on_start)
    if not listed.any():
        raise wrong_network(path, network)
    return np.where(listed[network.turn_from], counts, np.nan)


def read_vehicle_routes(
    path: Path, network: Network, other_types: Collection[str]
) -> tuple[Journeys | None, Floats]:
    """The cars' journeys, if the file has exit times, and the turn counts of all vehicles."""
    tally = Tally(network)
    reader = _RouteReader(tally, other_types)
    parse_xml(path, reader.on_start, reader.on_end)
    journeys = tally.journeys()
    has_journeys = len(journeys.depart_s) > 0
    if not (has_journeys or tally.turn_counts.any()):
        raise wrong_network(path, network)
    return journeys if has_journeys else None, tally.turn_counts


class _RouteReader:
    """Checks each vehicle, and passes on its last route without the edges inside junctions."""

    def __init__(self, tally: Tally, other_types: Collection[str]) -> None:
        self._tally, self._other_types = tally, other_types
        self._vehicle: dict[str, str] = {}
        self._route: dict[str, str] = {}
        self._stopped = False

    def on_start(self, tag: str, at: dict[str, str]) -> None:
        if tag == "vehicle":
            self._vehicle, self._route, self._stopped = at, {}, False
        elif tag == "route":
            self._route = at  # the last is the one driven
        elif tag == "stop":
            self._stopped = True

    def on_end(self, tag: str) -> None:
        vehicle, route = self._vehicle, self._route
        if tag != "vehicle" or not route or not ("exitTimes" in route or "arrival" in vehicle):
            return
        edges = route["edges"].split()[int(amount(vehicle.get("departEdge", "0"))) :]
        is_car = "exitTimes" in route and "line" not in vehicle
        is_car &= vehicle.get("type", "").partition("@")[0] not in self._other_types
        times = (
            route["exitTimes"].split()
            if "exitTimes" in route
            else [vehicle["arrival"]] * len(edges)
        )
        exits_s = [amount(time) for time in times if not time.startswith("-")]
        # Someone who waited for a passenger has no departure time, and no fair trip time.
        is_car &= vehicle["depart"][:1].isdigit()
        depart_s = amount(vehicle["depart"]) if is_car else 0.0
        if [depart_s, *exits_s] != sorted([depart_s, *exits_s]):
            raise ValueError("a vehicle's exit times must rise from its departure")
        roads = [edge for edge in edges if not edge.startswith(":")]
        exits_s = [s for edge, s in zip(edges, exits_s, strict=False) if not edge.startswith(":")]
        if roads:
            length_m = _CAR_LENGTH_M if is_car else None
            self._tally.add(vehicle, roads, exits_s, car_length_m=length_m, disturbed=self._stopped)


def observe_journeys(journeys: Journeys, network: Network) -> Observations:
    """The traffic that these journeys make, if each car keeps one speed along each link.

    A link's time includes the junction before it, as exit times do.
    """
    first, last, link = journeys.start[:-1], journeys.start[1:] - 1, journeys.link
    enter_s = np.roll(journeys.exit_s, 1)
    enter_s[first] = journeys.depart_s
    driven_m = network.length_m[link]
    driven_m[last] = journeys.arrival_offset_m
    driven_m[first] = np.maximum(driven_m[first] - journeys.depart_offset_m, 0)
    start_s = enter_s.min() // _JOURNEY_INTERVAL_S * _JOURNEY_INTERVAL_S
    enter, leave = (
        (time_s - start_s) / _JOURNEY_INTERVAL_S for time_s in (enter_s, journeys.exit_s)
    )
    rows, _ = check_grid(max(int(np.ceil(leave.max())), 1), network)

    def while_present(rate: Floats) -> Floats:
        """The integral of each passage's rate over each interval, summed by link."""
        change = np.zeros((rows + 2, network.n_links))
        for moment, sign in ((enter, 1), (leave, -1)):
            row, late = moment.astype(int), moment % 1
            np.add.at(change, (row, link), sign * rate * (1 - late))
            np.add.at(change, (row + 1, link), sign * rate * late)
        return change.cumsum(axis=0)[:rows]

    # A link crossed within one step of SUMO's shows no time, and counts only in the flow.
    pace = np.divide(driven_m, leave - enter, out=np.zeros(len(link)), where=leave > enter)
    left = np.zeros((rows, network.n_links))
    np.add.at(left, (np.clip(np.ceil(leave).astype(int) - 1, 0, None), link), 1)
    return observations_from_totals(
        float(start_s),
        _JOURNEY_INTERVAL_S,
        np.full(left.shape, _JOURNEY_INTERVAL_S),
        while_present(np.ones(len(link))) * _JOURNEY_INTERVAL_S,
        while_present(pace),
        left,
    )
