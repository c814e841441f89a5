"""From the spans of probe vehicles in a running simulation to a traffic state."""

from collections import deque
from dataclasses import replace

import numpy as np

from stochroute.arrays import Floats
from stochroute.estimation.vehicles.estimator import stored_parts
from stochroute.estimation.vehicles.regression import OVERDUE_EDGES_S
from stochroute.estimation.vehicles.span_kriging import kriged_state
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.model import Model
from stochroute.traffic.state import EXTRA_KNOTS_S, TrafficState

_INTERVALS_KEPT = 24


class ProbeEstimator:
    """The kriging that GPS traces get, and a wait wherever a probe has stood for unusually long.

    Recorded traces go without that wait, since a real vehicle that stands has most likely parked.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        norms, self._standstills, _ = stored_parts(model)
        self._limit_s = norms.standing_limit_s
        self._overdue_s = -self._limit_s
        self._spans: deque[Spans | None] = deque(maxlen=_INTERVALS_KEPT)

    def update(self, spans: Spans | None, standing_s: Floats) -> None:
        """Take in one interval, with the longest time that a probe has stood on each link."""
        self._spans.append(spans)
        self._overdue_s = standing_s - self._limit_s

    def state(self, time_s: float) -> TrafficState:
        """The state at the end of the last interval."""
        state = TrafficState(time_s=time_s)
        if seen := [spans for spans in self._spans if spans]:
            state = kriged_state(self._model, Spans.joined(seen), time_s, state)
        return replace(state, turn_extra_s=self._waits_s()[self._model.network.turn_from])

    def _waits_s(self) -> Floats:
        """As (links, knots). Only a queue's head waits, or a route would wait on each link."""
        network, blocked = self._model.network, self._overdue_s > 0
        ahead = self._model.flow.share * blocked[network.turn_to]
        heads = blocked & (np.bincount(network.turn_from, ahead, network.n_links) < 0.3)
        kind = np.searchsorted(OVERDUE_EDGES_S, self._overdue_s)
        left_s = np.maximum(self._standstills.left_s[1, kind, None] - EXTRA_KNOTS_S, 0)
        return (heads * self._standstills.chance[1, kind])[:, None] * left_s
