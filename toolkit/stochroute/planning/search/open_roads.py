"""Which closures and timed rules a trip must obey, and the router that does so."""

from collections.abc import Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.loading.events import Event
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Position
from stochroute.planning.search.router import MEAN_DELAYS, Router, router_for
from stochroute.planning.search.rules_in_force import RulesInForce
from stochroute.recent import Recent
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_SLOW_DAY = 1.5
_LONGEST_TRIP_S = 12 * 3600.0

_RECENT: WeakKeyDictionary[Model, tuple[Recent, Recent]] = WeakKeyDictionary()


class OpenRoads:
    """The routers that keep off some of a question's closures. Get them from `open_roads`.

    A timed closure applies to every trip that might reach it while it lasts: no sooner than at top
    speed, and no later than on a slow day in the slowest hour. No car waits for a road to open.
    """

    def __init__(self, model: Model, closures: Sequence[Event], state: TrafficState) -> None:
        self._model, self.closures, self._open = model, closures, router_for(model)
        rules = model.network.timed_rules
        self._in_force = rules and RulesInForce(model, rules, state)
        if closures or rules:
            self._routers, self._reaches = _RECENT.setdefault(model, (Recent(32), Recent(64)))

    def _router(self, closures: Sequence[Event], values: Floats | None) -> Router:
        """It keeps off these closures, and obeys the map's timed rules at these values."""
        model, router = self._model, self._open
        key = tuple(dict.fromkeys((one.name, one.links.tobytes()) for one in closures))
        if closures:
            router = self._routers.get(key, lambda: self._open.without(model.network, closures))
        if values is None or (rules := model.network.timed_rules) is None:
            return router
        return self._routers.get(
            (key, values.tobytes()), partial(router.under, model, rules, values)
        )

    def during(self, start_s: float, end_s: float, origins: Sequence[Position] = ()) -> Router:
        """The router that keeps off whatever is closed at any time in between."""
        closures = [one for one in self.closures if one.overlaps(start_s, end_s)]
        rules = self._in_force
        return self._router(closures, rules.during(origins, start_s, end_s) if rules else None)

    def for_trip(
        self, origins: Sequence[Position], depart_s: float, destinations: Sequence[Position] = ()
    ) -> Router:
        """The router for a car that leaves one of `origins` at `depart_s`."""

        def counts(closure: Event) -> bool:
            if not closure.overlaps(depart_s, depart_s + _LONGEST_TRIP_S):
                return False
            if closure.start_s <= depart_s and closure.end_s == np.inf:
                return True
            links, offsets_m = map(list, zip(*origins, strict=True))
            reach_s = self._reaches.get(closure.links.tobytes(), lambda: self._reach(closure.links))
            soonest_s, latest_s = reach_s[:, links]
            soonest_s = np.maximum(soonest_s - offsets_m / self._open.streets.top_speed[links], 0)
            if not (reached := np.isfinite(latest_s)).any():
                return False
            return closure.overlaps(depart_s + soonest_s.min(), depart_s + latest_s[reached].max())

        rules = self._in_force
        values = rules.for_trip(origins, destinations, depart_s) if rules else None
        return self._router([*filter(counts, self.closures)], values)

    def _reach(self, links: Ints) -> Floats:
        """From each link, the least time to some links and a long time past them: (2, links)."""
        model, network = self._model, self._model.network
        ends, slowest = [Position(link, 0.0) for link in links], model.usual.speed_mps.min(axis=0)
        quickest = MEAN_DELAYS._replace(single=True)
        soonest_s = self._open.times_to_go(
            model.flow.top_speed_mps, ends, junctions=quickest
        ).to_go_s
        bounds = network.link_bounds[:, links]
        corners = bounds[:2].min(axis=1), bounds[2:].max(axis=1)
        across_m = np.abs(displacement_m(*corners, geographic=network.geographic)).sum()
        latest_s = self._open.times_to_go(slowest, ends).to_go_s + across_m / slowest[links].mean()
        return np.array([soonest_s, _SLOW_DAY * latest_s], np.float32)


def open_roads(model: Model, state: TrafficState) -> OpenRoads:
    """The roads that the trips from a state may use."""
    closed = state.disruption
    return OpenRoads(model, (*closed.closures, *closed.avoided) if closed else (), state)
