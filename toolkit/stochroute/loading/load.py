"""One loading: cars, capacities and events in; each car's time on each link out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_starts
from stochroute.demand.trips import Routes
from stochroute.limits import check_memory
from stochroute.loading.area import Area
from stochroute.loading.events import Event
from stochroute.loading.queue_kernels import Engine, move_cars
from stochroute.loading.state_kernels import (
    NONE,
    Cars,
    Passages,
    Paths,
    Queues,
    Restrictions,
    Roads,
)
from stochroute.loading.timing_kernels import Tallies, tally, time_rows
from stochroute.networks.heap_kernels import workspace

PACE_SD = 0.1  # between drivers, of the log of their running times

_PAST_WORKS = 0.85  # the share of their capacity that open lanes keep beside works
_BYTES_PER_PASSAGE = 48
_NEVER_S = -1e9


class Vehicles(NamedTuple):
    """The cars of one loading, in any order."""

    route: Ints
    depart_s: Floats
    size: Floats  # in cars
    pace: Floats  # the factor on its running times
    informed: Bools  # it hears of incidents before it sets out

    @classmethod
    def of(
        cls,
        route: Ints,
        depart_s: Floats,
        size: Floats,
        random: np.random.Generator,
        informed: float = 0.0,
    ) -> "Vehicles":
        """With random drivers, of whom the share `informed` hear of incidents."""
        pace = np.exp(random.normal(0, PACE_SD, len(route)))
        return cls(route, depart_s, size, pace, random.random(len(route)) < informed)

    def take(self, chosen: Ints | Bools) -> "Vehicles":
        """Some of these cars."""
        return Vehicles._make(values[chosen] for values in self)


class Itineraries(NamedTuple):
    """Routes in an area's own numbers, ready for any number of loadings."""

    start: Ints
    turn: Ints
    origin: Ints

    @classmethod
    def of(cls, area: Area, routes: Routes) -> "Itineraries":
        """From routes that lie within the area."""
        turn = area.local_turn[routes.turns(area.network)]
        return cls(routes.start, turn, area.local[routes.link[routes.start[:-1]]])


@dataclass(frozen=True, eq=False)
class Loading:
    """What happened. Times are on the caller's clock, and links and turns are the area's."""

    start_s: float
    end_s: float
    _run: Engine
    _order: Ints  # of the caller's cars, as the kernel holds them

    def _by_car(self, values: np.ndarray) -> np.ndarray:
        unsorted = np.empty_like(values)
        unsorted[self._order] = values
        return unsorted

    @property
    def arrive_s(self) -> Floats:
        """Of each car; infinite if it did not."""
        return self.start_s + self._by_car(self._run.cars.arrive_s)

    @property
    def fate(self) -> Ints:
        """Each car's `Fate`."""
        return self._by_car(self._run.cars.fate)

    def passages(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The car, the link, and the times of entry and exit. An exit may be infinite."""
        log, roads = self._run.log, self._run.roads
        done = slice(log.used[0])
        times_s = self.start_s + log.entry_s[done], self.start_s + log.exit_s[done]
        return self._order[log.car[done]], roads.lane_link[log.lane[done]], *times_s

    def cars_on_links(self, chosen: Bools) -> Floats:
        """How many of the `chosen` cars entered each link."""
        log, roads = self._run.log, self._run.roads
        done = slice(log.used[0])
        in_lane = np.bincount(
            log.lane[done], chosen[self._order][log.car[done]], len(roads.lane_link)
        )
        return np.add.reduceat(in_lane, roads.lane_start[:-1]).astype(float)

    @cached_property
    def tallies(self) -> Tallies:
        """Cars and their times, at knots from the start."""
        roads, knots = self._run.roads, self._run.queues.full.shape[1]
        rows = len(roads.length_m), len(roads.turn_to), len(roads.turn_to), len(roads.lane_link)
        tallies = Tallies(*(np.zeros((count, knots), np.float32) for count in rows))
        tally(self._run, tallies)
        return tallies

    def lost_s(self, rows: Ints) -> Floats:
        """The time that a car loses, by the knot at which it enters a link, as (rows, knots).

        A row is the turn by which it leaves, or the number of turns plus the link that it ends on.
        """
        lost_s = np.empty((len(rows), self.tallies.cars.shape[1]), np.float32)
        time_rows(self._run, self.tallies, rows.astype(np.int32), lost_s)
        return lost_s


def load(
    area: Area,
    roads: Roads,
    routes: Itineraries,
    vehicles: Vehicles,
    span_s: tuple[float, float],
    events: Sequence[Event] = (),
    *,
    knot_s: float = 30.0,
) -> Loading:
    """Move cars that leave within `span_s` through an empty area. Events must be certain."""
    start_s, seconds = span_s[0], math.ceil(span_s[1] - span_s[0])
    order = np.argsort(vehicles.depart_s, kind="stable")
    vehicles, count = vehicles.take(order), len(order)
    passages = int(np.diff(routes.start)[vehicles.route].sum()) + 1
    check_memory(_BYTES_PER_PASSAGE * passages, f"Loading {count:,} cars", "Ask about fewer.")
    spare = len(area.links) + 1 + bool(events) * passages  # for detours
    while True:
        room = passages + spare
        run = Engine(
            roads,
            Cars(
                depart_s=np.maximum(vehicles.depart_s - start_s, 0),
                origin=routes.origin[vehicles.route],
                route=vehicles.route.astype(np.int32),
                size=1 + roads.long_vehicles * (vehicles.size.astype(float) - 1).clip(0),
                pace=vehicles.pace,
                informed=vehicles.informed,
                place=np.empty(count, np.int32),
                behind=np.empty(count, np.int32),
                arrive_s=np.full(count, np.inf),
                fate=np.zeros(count, np.int8),
            ),
            _paths(routes, spare),
            _restrictions(area, roads, events, start_s),
            Passages(*np.empty((4, room), np.int32), *np.empty((4, room)), np.zeros(1, int)),  # type: ignore[call-arg]
            _empty_queues(roads, start_s, seconds, float(knot_s)),
            workspace(len(area.links), len(area.turns)),
        )
        if move_cars(run):
            return Loading(start_s, start_s + seconds, run, order)
        spare *= 4


def _paths(routes: Itineraries, spare: int) -> Paths:
    turn = np.empty(len(routes.turn) + spare, np.int32)
    turn[: len(routes.turn)] = routes.turn
    return Paths(
        start=routes.start,
        turn=turn,
        lanes=np.empty(len(turn), np.int64),
        used=np.array([len(routes.turn)]),
        detour=np.empty(len(routes.origin), np.int32),
        detour_s=np.full(len(routes.origin), _NEVER_S),
    )


def _restrictions(
    area: Area, roads: Roads, events: Sequence[Event], start_s: float
) -> Restrictions:
    parts = [np.zeros((7, 0))]
    for event in (event for event in events if event.kind != "demand"):
        assert event.end_s is not None
        assert event.lanes_closed is not None
        link = area.local[event.links]
        link, works = link[link != NONE], event.kind == "works"
        left = np.maximum(1 - event.lanes_closed / np.diff(roads.lane_start)[link], 0)
        if event.lanes_closed:
            left *= _PAST_WORKS if works else min(roads.past_incident, 1)
        slowing = np.maximum(roads.length_m[link] / event.speed_mps / roads.running_s[link], 1)
        times_s = event.start_s - start_s, event.end_s - start_s
        parts.append(
            np.array(np.broadcast_arrays(link, *times_s, left, slowing, event.site, works))
        )
    table = np.hstack(parts)
    link, *columns, announced = np.ascontiguousarray(table[:, np.lexsort(table[1::-1])])
    start = row_starts(np.bincount(link.astype(int), minlength=len(area.links)))
    return Restrictions(start, *columns, announced > 0, np.full(len(link), _NEVER_S))  # type: ignore[call-arg]


def _empty_queues(roads: Roads, start_s: float, seconds: int, knot_s: float) -> Queues:
    links, lanes, turns = len(roads.length_m), len(roads.lane_link), len(roads.turn_to)
    signals = len(roads.offset_s)
    cycle_s = np.diff(np.append(0, np.cumsum(roads.shortest_s))[roads.phase_start])
    next_due, head, tail, holding = np.full((4, lanes + links), NONE, np.int32)
    return Queues(
        due=np.full(seconds + 1, NONE, np.int32),
        next_due=next_due,
        head=head,
        tail=tail,
        holding=holding,
        left_s=np.full(lanes, _NEVER_S),
        entered_s=np.full(lanes, _NEVER_S),
        filled=np.zeros(lanes),
        passed_s=np.full(turns, _NEVER_S),
        held_s=np.full(turns, _NEVER_S),
        moving=np.ones(links),
        phase=np.zeros(signals, np.int32),
        changed_s=(roads.offset_s - start_s) % cycle_s - cycle_s,
        called_s=np.full(signals, _NEVER_S),
        phases=np.empty((signals, seconds), np.int16),
        full=np.zeros((links, int(seconds / knot_s + 0.5) + 1), bool),
        knot_s=knot_s,
    )
