"""Journeys, turn counts and observations from SUMO's route and turn-count outputs."""

import math
from collections.abc import Callable, Collection, Mapping
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from stochroute.arrays import Floats, row_starts
from stochroute.io.safe_xml import CAR_LENGTH_M, amount, parse_xml, sumo_time
from stochroute.microsim.outputs.intervals import (
    check_grid,
    observations_from_totals,
    wrong_network,
)
from stochroute.microsim.scenario.background import BREAKDOWN_TYPE
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Journeys, Movements, Observations, turn_index

_FASTEST = 3.0  # times the speed limit
ROUTE_OUTPUT: Mapping[str, object] = {
    "vehroute-output": "driven.xml",
    "vehroute-output.exit-times": True,
    "vehroute-output.last-route": True,
    "vehroute-output.write-unfinished": True,
    "device.vehroute.probability": 1,
}

# Exit times show only a car's mean speed over a link, so shorter intervals would add no detail.
_JOURNEY_INTERVAL_S = 60.0


class RouteOutput:
    """The turn counts of all vehicles in a vehroute file, and the journeys of its cars.

    `car_length_m` gives the length of a vehicle type, or None if it is no passenger car. Those
    others have their `sizes` in cars, by default 2. `waited_s` is each vehicle's wait to depart.
    """

    def __init__(
        self,
        path: Path,
        network: Network,
        car_length_m: Callable[[str], float | None],
        teleported: Collection[str] = (),
        *,
        sizes: Mapping[str, float] | None = None,
        waited_s: Mapping[str, float] | None = None,
    ) -> None:
        self.turn_counts = np.zeros(network.n_turns)
        self.departures_s: dict[str, float] = {}  # by the vehicle's id
        self._network, self._car_length_m, self._teleported = network, car_length_m, teleported
        self._turn_index = turn_index(network)
        self._sizes, self._waited_s = sizes or {}, waited_s or {}
        self._stretches: list[tuple[list[int], list[float], float, float, str]] = []
        self._links: list[int] = []
        self._exits_s: list[float] = []
        self._rows: list[tuple[float, ...]] = []
        self._elements: dict[str, dict[str, str]] = {}  # the vehicle, and its last of each child
        parse_xml(path, self._on_start, self._on_end)

    def _on_start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "vehicle":
            self._elements = {}
        self._elements[tag] = attributes

    def _on_end(self, tag: str) -> None:
        if tag != "vehicle" or "route" not in self._elements:
            return
        vehicle, route = self._elements["vehicle"], self._elements["route"]
        self.departures_s[vehicle.get("id", "")] = depart_s = sumo_time(vehicle["depart"])
        edges = route["edges"].split()[int(amount(vehicle.get("departEdge", "0"))) :]
        if "exitTimes" in route:
            exits_s = [amount(time) for time in route["exitTimes"].split() if time[0] != "-"]
        else:
            exits_s = [amount(vehicle["arrival"])] * len(edges) if "arrival" in vehicle else []
        # Someone who waited for a passenger has no departure time, and no fair trip time.
        is_timed = "exitTimes" in route and "line" not in vehicle and depart_s >= 0
        times_s = [amount(vehicle["depart"]), *exits_s] if is_timed else exits_s
        if times_s != sorted(times_s):
            raise ValueError("a vehicle's exit times must rise from its departure")
        # The ids of edges inside junctions start with a colon.
        exits_s = [time_s for edge, time_s in zip(edges, exits_s, strict=False) if edge[0] != ":"]
        links = [self._network.link_index.get(edge, -1) for edge in edges if edge[0] != ":"]
        turns = [self._turn_index.get(pair, -1) for pair in pairwise(links[: len(exits_s) + 1])]
        np.add.at(self.turn_counts, [turn for turn in turns if turn >= 0], 1)
        kind = vehicle.get("type", "DEFAULT_VEHTYPE").partition("@")[0]
        length_m = self._car_length_m(kind)
        if depart_s >= 0 and kind != BREAKDOWN_TYPE:
            size = self._sizes.get(kind, 2.0 if length_m is None else 1.0)
            times_s = [depart_s, *(exits_s if "exitTimes" in route else ())]
            self._add_stretches(vehicle.get("id", ""), links, times_s, size)
        if is_timed and length_m is not None and exits_s and -1 not in (*links, *turns):
            self._add_journey(vehicle, links, exits_s[: len(links)], length_m)

    def _add_stretches(
        self, name: str, links: list[int], times_s: list[float], size: float
    ) -> None:
        """`times_s` starts with the departure, and goes on with the exits that are known."""
        times_s = times_s + [math.nan] * (len(links) + 1 - len(times_s))
        breaks = [n + 1 for n, pair in enumerate(pairwise(links)) if pair not in self._turn_index]
        for first, end in pairwise([0, *breaks, len(links)]):
            due_s = times_s[first] - self._waited_s.get(name, 0) * (first == 0)
            if first < end and links[first] >= 0 and not math.isnan(due_s):
                self._stretches.append(
                    (links[first:end], times_s[first : end + 1], due_s, size, name)
                )

    def movements(self, without: Collection[str] = ()) -> Movements | None:
        """Of the vehicles but those named, if any drove on the roads for cars."""
        if not (kept := [stretch for stretch in self._stretches if stretch[-1] not in without]):
            return None
        links, times_s, due_s, size, names = zip(*kept, strict=True)
        return Movements(
            start=row_starts(np.array([*map(len, links)])),
            link=np.fromiter(chain.from_iterable(links), np.int32),
            entry_s=np.fromiter(chain.from_iterable(own[:-1] for own in times_s), float),
            exit_s=np.fromiter(chain.from_iterable(own[1:] for own in times_s), float),
            due_s=np.array(due_s),
            size=np.array(size),
            names=names,
        )

    def _add_journey(
        self, vehicle: Mapping[str, str], links: list[int], exits_s: list[float], length_m: float
    ) -> None:
        # SUMO also writes an arrival for a car that it removes on the way.
        arrived = "arrival" in vehicle and len(exits_s) == len(links)
        links = links[: len(exits_s)]
        first_m, last_m = self._network.length_m[[links[0], links[-1]]]
        self._links += links
        self._exits_s += exits_s
        depart_m = _offset_m(vehicle.get("departPos"), first_m, default_m=length_m)
        end_m = _offset_m(vehicle.get("arrivalPos") if arrived else None, last_m, default_m=last_m)
        if len(links) > 1:  # or as it enters its last link
            fastest_mps = _FASTEST * self._network.free_speed_mps[links[-1]]
            arrived &= end_m <= fastest_mps * (exits_s[-1] - exits_s[-2] + 1)
        disturbed = not arrived or "stop" in self._elements or vehicle.get("id") in self._teleported
        self._rows.append((len(links), sumo_time(vehicle["depart"]), depart_m, end_m, disturbed))

    def journeys(self) -> Journeys:
        """In the order of the file."""
        counts, depart_s, depart_m, arrival_m, disturbed = np.array(self._rows).reshape(-1, 5).T
        return Journeys(
            start=row_starts(counts.astype(int)),
            link=np.array(self._links, dtype=np.int32),
            exit_s=np.array(self._exits_s),
            depart_s=depart_s,
            depart_offset_m=depart_m,
            arrival_offset_m=arrival_m,
            disturbed=disturbed.astype(bool),
        )


def _offset_m(text: str | None, length_m: float, *, default_m: float) -> float:
    """A SUMO position as metres from the start; negative ones count from the end."""
    offset_m = sumo_time(text or "")
    if math.isnan(offset_m):
        offset_m = default_m
    return float(np.clip(offset_m + length_m * (offset_m < 0), 0, length_m))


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
) -> tuple[Journeys | None, Floats, Movements | None]:
    """The cars' journeys, if the file has exit times, and all vehicles' turn counts and routes."""
    output = RouteOutput(path, network, lambda kind: None if kind in other_types else CAR_LENGTH_M)
    journeys = output.journeys()
    has_journeys = len(journeys.depart_s) > 0
    if not (has_journeys or output.turn_counts.any()):
        raise wrong_network(path, network)
    return journeys if has_journeys else None, output.turn_counts, output.movements()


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
