"""From what vehicles or loops show, interval by interval, to a traffic state."""

from collections import deque
from typing import Any

import numpy as np

from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

SNAPSHOT_S = 180.0


class StateTracker:
    """Feed it every interval of `microsim.recording.Observations` once, in order."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._recent: deque[Any] = deque()

    def update(self, observations: Any) -> None:
        """Take in one or more further intervals."""
        for volume, speed in zip(observations.volume, observations.speed_mps, strict=True):
            self._recent.append((np.nan_to_num(volume), np.nan_to_num(volume * speed)))
        while len(self._recent) * observations.interval_s > SNAPSHOT_S:
            self._recent.popleft()

    def state(self, time_s: float) -> TrafficState:
        """The state at `time_s`, from the intervals so far."""
        model, usual = self.model, self.model.usual
        if not self._recent:
            return TrafficState(time_s=time_s)
        spent, driven = np.sum(self._recent, axis=0)
        usual_speed, top = usual.at(usual.speed_mps, time_s), model.flow.top_speed_mps
        speed = np.clip((driven + usual_speed) / (spent + 1), 0.05, 0.99 * top)
        ratio = (top / speed - 1) / np.maximum(top / usual_speed - 1, 1e-3)
        deviation = np.zeros_like(model.deviations.keep)
        deviation[:1] = np.log(ratio) / np.maximum(usual.at(usual.spread, time_s), 0.1)
        return TrafficState(time_s=time_s, speed_mps=speed, deviation=deviation)
