"""What planners know of a running simulation."""

from abc import ABC, abstractmethod

from stochroute.estimation.vehicles.estimator import LiveEstimator
from stochroute.estimation.vehicles.probes import ProbeEstimator
from stochroute.microsim.observe.lanes import Lanes
from stochroute.microsim.observe.loops import LoopObserver
from stochroute.microsim.observe.observer import INTERVAL_S, Observer, Sensor
from stochroute.microsim.observe.probes import Probes
from stochroute.microsim.process.session import Sumo
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState


class Traffic(ABC):
    """The traffic state, estimated at most once per observed interval and shared by all cars."""

    def __init__(self, start_s: float) -> None:
        self.known_s = start_s  # the end of the last interval observed
        self._state: TrafficState | None = None

    @abstractmethod
    def look(self) -> None:
        """Take in whatever has been observed. Call it after each step."""

    @abstractmethod
    def _estimate(self) -> TrafficState: ...

    def state(self) -> TrafficState:
        """The same object until more is known."""
        if self._state is None or self._state.time_s != self.known_s:
            self._state = self._estimate()
        return self._state


class LiveTraffic(Traffic):
    """From every vehicle, or from induction loops."""

    def __init__(self, model: Model, sensor: Sensor, start_s: float) -> None:
        super().__init__(start_s)
        self._sensor, self._estimator = sensor, LiveEstimator(model)

    def look(self) -> None:
        for observations in self._sensor.look():
            self._estimator.update(observations)
            self.known_s = observations.start_s + INTERVAL_S

    def _estimate(self) -> TrafficState:
        return self._estimator.state(self.known_s)


class ProbeTraffic(Traffic):
    """From the positions of some vehicles."""

    def __init__(self, model: Model, probes: Probes) -> None:
        super().__init__(probes.seen_s)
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
    lanes: Lanes,
    *,
    seed: int,
    loops: bool = False,
    probes: float | None = None,
) -> Traffic:
    """Start to observe: through the loops that were laid, a share of `probes`, or everything."""
    if probes is not None:
        return ProbeTraffic(model, Probes(sumo, model.network, probes, seed))
    sensor = (LoopObserver if loops else Observer)(sumo, model.network, lanes)
    return LiveTraffic(model, sensor, sumo.simulation.getTime())
