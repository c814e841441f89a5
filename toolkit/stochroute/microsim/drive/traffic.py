"""What planners know of a running simulation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from stochroute.arrays import Floats
from stochroute.estimation.vehicles.estimator import LiveEstimator
from stochroute.estimation.vehicles.probes import ProbeEstimator
from stochroute.loading.events import Event
from stochroute.microsim.observe.lanes import SumoLanes
from stochroute.microsim.observe.observer import INTERVAL_S, LoopObserver, Observer, Sensor
from stochroute.microsim.observe.probes import Probes
from stochroute.microsim.process import Sumo
from stochroute.observations.vehicles.recording import Observations
from stochroute.traffic.disruption import disrupted
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_STOPPING_S = 45.0  # within this time of an incident's start, a vehicle stands there
_STRAY_CARS = 3  # may leave a blocked lane all the same, since SUMO teleports those that are stuck


class ObservedTraffic(ABC):
    """The traffic state, estimated at most once per observed interval and shared by all cars."""

    def __init__(self, model: Model, start_s: float) -> None:
        self._model = model
        self.known_s = start_s  # the end of the last interval observed
        self._state: TrafficState | None = None
        self._reports: Callable[[], list[Event]] = list
        self._standing_s: Floats | None = None  # the longest on each link, if all vehicles are seen
        self._cleared: set[tuple[object, ...]] = set()
        # By incident: how many more vehicles could leave its link if it blocked all lanes.
        self._could_leave: dict[tuple[object, ...], float] = {}

    def hear(self, reports: Callable[[], list[Event]]) -> None:
        """Put the events that `reports` gives into every state from now on."""
        self._reports = reports

    @abstractmethod
    def look(self) -> None:
        """Take in whatever has been observed. Call it after each step."""

    @abstractmethod
    def _estimate(self) -> TrafficState: ...

    def state(self) -> TrafficState:
        """The same object until more is known."""
        if self._state is None or self._state.time_s != self.known_s:
            events = [self._with_lanes(e) for e in self._reports() if self._still_there(e)]
            # Only a standing vehicle shows that an incident has lasted until now.
            seen = self._standing_s is not None and all(map(_stands, events))
            now_s = self.known_s if seen else -math.inf
            self._state = disrupted(self._model, self._estimate(), events, now_s=now_s)
        return self._state

    def _still_there(self, event: Event) -> bool:
        """A blockage has been cleared once no vehicle on its link has stood since it began."""
        if self._standing_s is not None and event.end_s is None and _stands(event):
            stood_s = self._standing_s[event.links].max()
            if stood_s + _STOPPING_S < self.known_s - event.start_s:
                self._cleared.add(event.key)
        return event.key not in self._cleared

    def _count_leaving(self, seen: Observations) -> None:
        for event in self._reports():
            if event.lanes_closed is None and len(event.links) == 1:
                (link,) = event.links
                held = seen.volume[0, link] + _STRAY_CARS * self._model.network.lanes[link]
                left = seen.flow_vps[:, link].sum() * seen.interval_s
                self._could_leave[event.key] = self._could_leave.get(event.key, held) - left

    def _with_lanes(self, event: Event) -> Event:
        """An incident that traffic is seen to get past is taken to block one lane."""
        passed = self._could_leave.get(event.key, 0) < 0
        return replace(event, lanes_closed=1) if passed else event


def _stands(event: Event) -> bool:
    """Whether it is planned, or else a vehicle stands there for as long as it lasts."""
    return event.end_s is not None or event.lanes_closed != 0


class LiveTraffic(ObservedTraffic):
    """From every vehicle, or from induction loops."""

    def __init__(self, model: Model, sensor: Sensor, start_s: float) -> None:
        super().__init__(model, start_s)
        self._sensor, self._estimator = sensor, LiveEstimator(model)

    def look(self) -> None:
        for observations in self._sensor.look():
            self._estimator.update(observations)
            self._count_leaving(observations)
            self.known_s = observations.start_s + INTERVAL_S
            self._standing_s = (
                None if observations.standing_s is None else observations.standing_s[-1]
            )

    def _estimate(self) -> TrafficState:
        return self._estimator.state(self.known_s)


class ProbeTraffic(ObservedTraffic):
    """From the positions of some vehicles."""

    def __init__(self, model: Model, probes: Probes) -> None:
        super().__init__(model, probes.seen_s)
        self._probes, self._estimator = probes, ProbeEstimator(model)

    def look(self) -> None:
        if sighting := self._probes.look():
            self._estimator.update(*sighting)
            self.known_s = self._probes.seen_s

    def _estimate(self) -> TrafficState:
        return self._estimator.state(self.known_s)


def watch(
    model: Model,
    sumo: Sumo,
    lanes: SumoLanes,
    *,
    seed: int,
    loops: bool = False,
    probes: float | None = None,
) -> ObservedTraffic:
    """Start to observe: through the loops that were laid, a share of `probes`, or everything."""
    if probes is not None:
        return ProbeTraffic(model, Probes(sumo, model.network, probes, seed))
    sensor = (LoopObserver if loops else Observer)(sumo, model.network, lanes)
    return LiveTraffic(model, sensor, sumo.simulation.getTime())
