"""What one SUMO run leaves behind for calibration and scoring, and its cars' passes of links."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.loading.events import ALL_LANES, Event
from stochroute.networks.network import Network
from stochroute.networks.right_of_way import RightOfWay
from stochroute.networks.turns import turns_between

_AT_THE_START_M = 10.0  # SUMO sets a car down with its rear at the start of the link


@dataclass(frozen=True, eq=False, kw_only=True)
class Observations:
    """Traffic over consecutive intervals, from vehicles or loops. NaN is "not observed".

    Link arrays are (intervals, links) and turn arrays (intervals, turns), in float32. A turn's
    figures cover the lanes of its first link from which it can be taken. Sources that cannot see
    lanes leave them None.
    """

    start_s: float  # of the first interval, in simulation time
    interval_s: float
    volume: Floats  # mean number of vehicles; 0 on an empty link
    speed_mps: Floats  # distance driven over time spent; NaN on an empty link
    flow_vps: Floats  # vehicles that left the link, per second
    standing_s: Floats | None = None  # the longest that any vehicle has stood, at the end
    turn_volume: Floats | None = None  # mean number of vehicles per lane
    turn_speed_mps: Floats | None = None
    turn_standing_s: Floats | None = None  # `standing_s` of the turn's least blocked lane


@dataclass(frozen=True, eq=False, kw_only=True)
class Journeys:
    """Cars' whole trips, link by link, as compressed sparse rows."""

    start: Ints  # (journeys + 1,); journey `i` owns the entries `start[i]` to `start[i + 1]`
    link: Ints  # per entry
    exit_s: Floats  # when the car left that link; the last entry is its arrival
    depart_s: Floats  # per journey, as are the rest
    depart_offset_m: Floats
    arrival_offset_m: Floats
    disturbed: Bools  # teleported, stopped on purpose or unfinished: not a fair trip time


@dataclass(frozen=True, eq=False, kw_only=True)
class Movements:
    """All vehicles on the roads for cars, as compressed sparse rows of links.

    A vehicle that leaves those roads and comes back has a row for each stretch.
    """

    start: Ints
    link: Ints
    entry_s: Floats  # per entry, junction before it included; NaN if it never got there
    exit_s: Floats
    due_s: Floats  # per row; when it wanted to start
    size: Floats  # its length, in cars
    names: tuple[str, ...]  # the vehicle's

    @cached_property
    def span_s(self) -> tuple[float, float]:
        """From the first departure to the last time that was recorded."""
        return float(self.due_s.min()), float(np.nanmax(np.r_[self.entry_s, self.exit_s])) + 1


@dataclass(frozen=True)
class Incident:
    """A broken-down vehicle that blocked one lane, or with lane -1 another surprise."""

    link: int
    lane: int
    start_s: float
    duration_s: float

    def event(self) -> Event:
        """The blockage, as the engine takes it."""
        return Event(
            name="an incident",
            kind="incident",
            links=np.array([self.link]),
            start_s=self.start_s,
            end_s=self.start_s + self.duration_s,
            lanes_closed=ALL_LANES if self.lane < 0 else 1,
        )


@dataclass(frozen=True)
class SignalTiming:
    """When a turn under a fixed-time signal may go."""

    turn: int
    cycle_s: float
    green_s: tuple[tuple[float, float], ...]  # (from, to) in simulation time modulo the cycle


@dataclass(frozen=True, eq=False, kw_only=True)
class Recording:
    """One run. Parts that its source did not hold are None or empty."""

    seed: int | None
    demand: float  # as a share of the scenario's
    observations: Observations | None
    journeys: Journeys | None = None
    movements: Movements | None = None
    right_of_way: RightOfWay | None = None
    turn_counts: Floats | None = None  # vehicles per turn over the run
    incidents: tuple[Incident, ...] = ()
    signals: tuple[SignalTiming, ...] = ()
    teleports: int = 0
    # The vehicles that events took out: True if a closure left one no way, False if it stayed home.
    removed: Mapping[str, bool] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Passes:
    """One entry for each link that a car drove from end to end, junction before it included."""

    run: Ints  # which of the recordings it is from
    link: Ints
    turn_in: Ints  # the turn onto the link; -1 for a car that set out at its start
    turn_out: Ints  # the turn by which the car left it
    start_s: Floats  # when the car left the link before
    end_s: Floats  # when it left this link

    def __len__(self) -> int:
        return len(self.link)

    def where(self, chosen: Bools) -> "Passes":
        """Some of these passes."""
        return Passes(**{field.name: getattr(self, field.name)[chosen] for field in fields(self)})


def collect_passes(network: Network, recordings: Sequence[Recording]) -> Passes:
    """The passes of all undisturbed journeys. A journey's last link makes none.

    Its first does if it set out at the start: on the roads into a scenario, no other car passes.
    """
    indices, times_s = [np.zeros((4, 0), np.int64)], [np.zeros((2, 0))]
    for run, recording in enumerate(recordings):
        if (journeys := recording.journeys) is None or not network.n_turns * len(journeys.link):
            continue
        link, counts = journeys.link, np.diff(journeys.start)
        journey = np.repeat(np.arange(len(counts)), counts)
        turn = turns_between(network, link[:-1], link[1:])
        driven = (turn >= 0) & (journey[:-1] == journey[1:])
        turn_in, start_s = np.r_[-1, np.where(driven, turn, -1)], np.r_[0, journeys.exit_s[:-1]]
        entered, first = turn_in >= 0, journeys.start[:-1]
        entered[first] = journeys.depart_offset_m <= _AT_THE_START_M
        start_s[first] = journeys.depart_s
        at = np.flatnonzero(entered[:-1] & driven & ~journeys.disturbed[journey[:-1]])
        indices.append(np.array([np.full(len(at), run), link[at], turn_in[at], turn[at]]))
        times_s.append(np.array([start_s[at], journeys.exit_s[at]]))
    return Passes(*np.hstack(indices), *np.hstack(times_s))


def turn_index(network: Network) -> dict[tuple[int, int], int]:
    """Each turn by its two links. For many short routes it is quicker than `turns_between`."""
    pairs = zip(network.turn_from.tolist(), network.turn_to.tolist(), strict=True)
    return {pair: turn for turn, pair in enumerate(pairs)}
