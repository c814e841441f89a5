"""Journeys, turn counts and observations from users' vehroute and turn-count files."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from stochroute.arrays import Floats
from stochroute.io.safe_xml import parse_xml
from stochroute.io.sumo_values import CAR_LENGTH_M, amount
from stochroute.microsim.outputs.intervals import (
    check_grid,
    observations_from_totals,
    wrong_network,
)
from stochroute.microsim.outputs.journeys import RouteOutput
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Journeys, Movements, Observations

# Exit times show only a car's mean speed over a link, so shorter intervals would add no detail.
_JOURNEY_INTERVAL_S = 60.0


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
