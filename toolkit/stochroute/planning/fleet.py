"""Guiding a fleet: the routes handed out as future flows, and each round's costs and changes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, Ints, path_to, row_starts
from stochroute.loading.steady import SteadyQueues
from stochroute.networks.supply import Supply
from stochroute.traffic.model import Model
from stochroute.traffic.state import EXTRA_KNOTS_S, TrafficState

LEADS_S = np.array(EXTRA_KNOTS_S)
LIVE_ESTIMATE_DECAY = np.exp(-LEADS_S / 300)  # what is left of it as it fades into the usual day

_BLUR_S = 100.0  # a car counts toward the queues this long before and after it is expected
_MEMORY_S = 300.0  # of the guided cars' recent flow
# The weight of the delay that a car causes others, against its own, by the guided share. A lone car
# ignores it. A small fleet must move most of its cars to drain a queue, and a large one need not.
_SHARES, _CARES = (0.0, 0.1, 0.3), (0.0, 3.0, 0.8)

# Every change of route moves load that other cars have planned around, so it must gain this much.
_LEAST_GAIN_S = 10.0
_LEAST_GAIN = 0.05  # of the cost that is left
_MARGIN_SHARES, _MARGIN_SCALES = (
    (0.1, 0.3),
    (0.4, 1.0),
)  # a small fleet moves little load, and needs less
_ORDINARY_WAIT_S = 120.0  # beyond the mean, as for two red lights
_CLOSED_S = 1e5  # the cost of a closed link
_SCREENING_LEADS = slice(1, 3)  # the costs a minute or two from now


class ExpectedTurns(NamedTuple):
    """Turns that cars are expected to take, and how long from now."""

    turn: Ints
    lead_s: Floats


def usual_turn_flow(model: Model, times_s: Floats) -> Floats:
    """Vehicles per second on the usual day, as (turns, times)."""
    return model.usual_flow_vps(times_s).T[model.network.turn_from] * model.flow.share[:, None]


class Bookings:
    """Each turn's coming flow: the guided cars' routes, and the usual traffic of the others.

    Cars that have yet to leave hold no route. They are taken to go as the guided cars have lately
    gone, so a turn's guided flow is its recent one, and what is booked beyond its recent bookings.
    """

    def __init__(self, model: Model, supply: Supply) -> None:
        self._model = model
        usual_vps = usual_turn_flow(model, model.usual.knot_s)
        network = model.network
        pace = np.median(1 / model.usual.speed_mps, axis=0) - 1 / network.free_speed_mps
        lost_s = (network.length_m * pace)[network.turn_from] + model.turns.delay_s
        self._steady = SteadyQueues(network, supply, model.flow.share, usual_vps, lost_s)
        self._booked_vps: Floats = np.zeros((model.network.n_turns, len(LEADS_S)))
        self._mean_booked_vps: Floats = np.zeros_like(self._booked_vps)
        self._recent_vps: Floats = np.zeros((model.network.n_turns, 1))
        self._others_vps: Floats = np.zeros_like(self._booked_vps)
        self._known_s: Floats = np.zeros_like(self._booked_vps)
        self._time_s: float | None = None
        self._lasting: Floats = np.ones_like(self._booked_vps)
        self._care = 0.0

    def renew(
        self, time_s: float, ahead: ExpectedTurns, taken: Ints, share: float, lost_s: Floats
    ) -> None:
        """Start a round with all bookings, and the turns `taken` since the last round.

        `share` of the vehicles on the road are guided. `lost_s` is the live estimate of the time
        lost before each turn, as (turns, leads).
        """
        usual_vps = usual_turn_flow(self._model, time_s + np.append(-_MEMORY_S / 2, LEADS_S))
        self._booked_vps = self._flow_of(ahead)
        if self._time_s is None:
            self._recent_vps = share * usual_vps[:, :1]
            self._mean_booked_vps = self._booked_vps.copy()
        elif (passed_s := time_s - self._time_s) > 0:
            weight = 1 - np.exp(-passed_s / _MEMORY_S)
            counts = np.bincount(taken, minlength=len(usual_vps))[:, None]
            self._recent_vps += weight * (counts / passed_s - self._recent_vps)
            self._mean_booked_vps += weight * (self._booked_vps - self._mean_booked_vps)
        self._time_s, self._care = time_s, float(np.interp(share, _SHARES, _CARES))
        self._others_vps = (1 - share) * usual_vps[:, 1:]
        # The live estimate already holds the queues of the recent flows, and then the usual ones.
        lately_vps = self._others_vps + self._recent_vps
        known_vps = LIVE_ESTIMATE_DECAY * lately_vps + (1 - LIVE_ESTIMATE_DECAY) * usual_vps[:, 1:]
        known = self._steady.queues(known_vps)
        self._known_s, self._lasting = known.delay_s, self._steady.lasting(lost_s, known)

    def move(self, old: ExpectedTurns, new: ExpectedTurns) -> None:
        """One car changes its route."""
        np.subtract.at(self._booked_vps, old.turn, _blurred(old.lead_s))
        np.add.at(self._booked_vps, new.turn, _blurred(new.lead_s))

    def flow_vps(self) -> Floats:
        """Of all traffic, as (turns, leads)."""
        unbooked_vps = np.maximum(self._recent_vps - self._mean_booked_vps, 0)
        return self._others_vps + np.maximum(self._booked_vps + unbooked_vps, 0)

    def prices_s(self) -> tuple[Floats, Floats]:
        """The time that the change of flow adds, and the further cost; each (turns, leads)."""
        queues = self._steady.queues(self.flow_vps(), self._lasting)
        cost_s = self._steady.untried_penalty_s + self._care * queues.imposed_s
        return queues.delay_s - self._known_s, cost_s

    def _flow_of(self, passages: ExpectedTurns) -> Floats:
        turns = len(self._booked_vps)
        weights = _blurred(passages.lead_s).T
        return np.column_stack([np.bincount(passages.turn, w, turns) for w in weights]).astype(
            float
        )


def _blurred(lead_s: Floats) -> Floats:
    """Each car as a flow at each of the leads, by a Laplace kernel."""
    return np.exp(-np.abs(lead_s[:, None] - LEADS_S) / _BLUR_S) / (2 * _BLUR_S)


class Progress(NamedTuple):
    """Where a car is on its route."""

    turns: Ints  # those that lie ahead
    to_turn_s: float  # until the first of them
    spent_s: float = 0.0  # so far, on the link before it


class Round:
    """The costs of one traffic state with the fleet's own load, which change with each new route.

    A turn's cost runs from the end of its first link to the end of its second.
    """

    def __init__(
        self,
        model: Model,
        live: TrafficState,
        bookings: Bookings,
        cars: Sequence[Progress],
        *,
        taken: Ints,
        share: float,
    ) -> None:
        network = self._network = model.network
        self._bookings = bookings
        self._margin_scale = float(np.interp(share, _MARGIN_SHARES, _MARGIN_SCALES))
        shape = network.n_turns, len(LEADS_S)
        self._live_s = np.zeros(shape) if live.turn_extra_s is None else live.turn_extra_s
        self._extra_s, self._surcharge_s = np.zeros((2, *shape), np.float32)
        # Planners keep this state and its futures for the round, and see each new price in it.
        self._state = replace(live, turn_extra_s=self._extra_s, turn_cost_s=self._surcharge_s)
        link_s = model.mean_times_s(live, LEADS_S, np.arange(network.n_links))
        delay_s = model.turns.delay_s[:, None] + _event_delays_s(live, network.n_turns)
        self._plain_s = link_s[network.turn_to] + delay_s
        self._shut = np.isin(network.turn_to, live.closed_links(live.time_s, live.time_s))[:, None]
        expected_s = (link_s[network.turn_from] + delay_s + self._live_s)[:, 0]
        overdue_s = np.maximum(_spent_s(cars, network.n_turns) - expected_s - _ORDINARY_WAIT_S, 0)
        self._live_s = self._live_s + overdue_s[:, None] * LIVE_ESTIMATE_DECAY
        lost_s = (link_s - (network.length_m / network.free_speed_mps)[:, None])[network.turn_from]
        self._least_s = model.least_s[network.turn_to, None]
        times_s = np.maximum(self._plain_s + self._live_s, self._least_s)
        self._time_s = times_s[:, _SCREENING_LEADS].mean(axis=1)
        bookings.renew(
            live.time_s, self._passages(cars), taken, share, lost_s + delay_s + self._live_s
        )
        self._is_priced = False
        self._price()
        self._screening_s = self._cost_s[:, _SCREENING_LEADS].mean(axis=1)
        first, turn = network.incoming
        size = network.n_links, network.n_links
        self._backward = csr_array((self._screening_s[turn], network.turn_from[turn], first), size)
        self._trees: dict[int, tuple[Floats, Ints]] = {}

    @property
    def state(self) -> TrafficState:
        """The live state, with the cost of all routes given so far."""
        self._price()
        return self._state

    def better_routes(self, cars: Sequence[Progress]) -> dict[int, tuple[int, ...]]:
        """A route that looks clearly better, for the cars that have one; the largest gain first.

        One backward search at fixed costs serves all cars with the same destination.
        """
        network = self._network
        turns = np.concatenate([car.turns for car in cars])
        start = row_starts(np.array([len(car.turns) for car in cars]))
        cost_s = np.add.reduceat(self._screening_s[turns], start[:-1])
        here = network.turn_from[turns[start[:-1]]].tolist()
        goals = network.turn_to[turns[start[1:] - 1]].tolist()
        if new := sorted(set(goals) - self._trees.keys()):
            trees = dijkstra(self._backward, indices=new, return_predecessors=True)
            self._trees.update(zip(new, zip(*trees, strict=True), strict=True))
        best_s = [self._trees[goal][0][link] for link, goal in zip(here, goals, strict=True)]
        clear_s = cost_s - best_s - self._margin_s(cost_s)
        order = np.argsort(-clear_s, kind="stable")[: np.count_nonzero(clear_s > 0)].tolist()
        return {car: path_to(here[car], self._trees[goals[car]][1])[::-1] for car in order}

    def gains(self, car: Progress, turns: Ints) -> bool:
        """Whether `turns` cost the car clearly less than its own, with all routes given so far."""
        own_s, other_s = (self._cost_of(car._replace(turns=way)) for way in (car.turns, turns))
        return bool(own_s - other_s > self._margin_s(own_s))

    def add(self, cars: Sequence[Progress]) -> None:
        """Book the routes of cars that have just left."""
        self._bookings.move(self._passages([]), self._passages(cars))
        self._is_priced = False

    def move(self, car: Progress, turns: Ints) -> None:
        """Book `turns` in place of the car's own."""
        self._bookings.move(self._passages([car]), self._passages([car._replace(turns=turns)]))
        self._is_priced = False

    def _margin_s(self, cost_s: Floats | float) -> Floats:
        return self._margin_scale * np.maximum(_LEAST_GAIN * np.asarray(cost_s), _LEAST_GAIN_S)

    def _price(self) -> None:
        """Only on demand: most cars that leave have no better route, and need no prices."""
        if self._is_priced:
            return
        self._is_priced = True
        added_s, cost_s = self._bookings.prices_s()
        # Nothing may fade faster than time passes, or a car would gain by coming later.
        self._extra_s[:], priced_s = (
            np.maximum.accumulate(self._live_s + own_s + LEADS_S, axis=1) - LEADS_S
            for own_s in (added_s, added_s + cost_s)
        )
        self._surcharge_s[:] = np.maximum(priced_s - self._extra_s, 0)
        self._cost_s = np.maximum(self._plain_s + self._extra_s, self._least_s) + self._surcharge_s
        self._cost_s += _CLOSED_S * self._shut

    def _cost_of(self, car: Progress) -> float:
        self._price()
        turn, lead_s = self._passages([car])
        place = np.interp(lead_s, LEADS_S, range(len(LEADS_S)))
        knot = np.minimum(place.astype(int), len(LEADS_S) - 2)
        early_s, late_s = self._cost_s[turn, knot], self._cost_s[turn, knot + 1]
        return float((early_s + (place - knot) * (late_s - early_s)).sum())

    def _passages(self, cars: Sequence[Progress]) -> ExpectedTurns:
        turns = np.concatenate([np.zeros(0, int), *(car.turns for car in cars)])
        counts = np.array([len(car.turns) for car in cars], int)
        before_s = np.append(0, np.cumsum(self._time_s[turns]))
        shift_s = np.array([car.to_turn_s for car in cars]) - before_s[row_starts(counts)[:-1]]
        return ExpectedTurns(turns, before_s[:-1] + np.repeat(shift_s, counts))


def _spent_s(cars: Sequence[Progress], n_turns: int) -> Floats:
    """How long each turn's link takes, by the cars that are on it.

    The estimator has learnt that a standstill on a quiet street soon ends, so it misses a lasting
    queue there. In such a queue the mean car has done half of its wait.
    """
    turn = np.array([car.turns[0] for car in cars if len(car.turns)], int)
    spent_s = np.array([car.spent_s for car in cars if len(car.turns)])
    longest_s = np.zeros(n_turns)
    np.maximum.at(longest_s, turn, spent_s)
    mean_s = np.bincount(turn, spent_s, n_turns) / np.maximum(np.bincount(turn, None, n_turns), 1)
    return np.minimum(2 * mean_s, longest_s)


def _event_delays_s(state: TrafficState, n_turns: int) -> Floats:
    """The mean of what reported events add to each turn, as (turns, leads)."""
    if (delays := state.event_delays) is None:
        return np.zeros((n_turns, 1))
    turns, mean = np.arange(n_turns), slice(-1, None)
    return np.hstack([delays.between(turns, t, t, mean) for t in state.time_s + LEADS_S])
