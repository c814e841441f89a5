"""The routes that have been handed out, as future flows on each turn."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.loading.steady import SteadyQueues
from stochroute.networks.supply import Supply
from stochroute.traffic.model import Model
from stochroute.traffic.state import EXTRA_KNOTS_S

LEADS_S = np.array(EXTRA_KNOTS_S)
LIVE_ESTIMATE_DECAY = np.exp(-LEADS_S / 300)  # what is left of it as it fades into the usual day

_BLUR_S = 100.0  # a car counts toward the queues this long before and after it is expected
_MEMORY_S = 300.0  # of the guided cars' recent flow
# The weight of the delay that a car causes others, against its own, by the guided share. A lone car
# ignores it. A small fleet must move most of its cars to drain a queue, and a large one need not.
_SHARES, _CARES = (0.0, 0.1, 0.3), (0.0, 3.0, 0.8)


class Passages(NamedTuple):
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
        self, time_s: float, ahead: Passages, taken: Ints, share: float, lost_s: Floats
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

    def move(self, old: Passages, new: Passages) -> None:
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

    def _flow_of(self, passages: Passages) -> Floats:
        turns = len(self._booked_vps)
        weights = _blurred(passages.lead_s).T
        return np.column_stack([np.bincount(passages.turn, w, turns) for w in weights]).astype(
            float
        )


def _blurred(lead_s: Floats) -> Floats:
    """Each car as a flow at each of the leads, by a Laplace kernel."""
    return np.exp(-np.abs(lead_s[:, None] - LEADS_S) / _BLUR_S) / (2 * _BLUR_S)
