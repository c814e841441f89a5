"""Which closures a trip must go round, and the router that does so."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats
from stochroute.clock import DAY_S
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Position
from stochroute.planning.search.router import MEAN_DELAYS, Router, router_for
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Closure

_SLOW_DAY = 1.5


class OpenRoads:
    """A model's routers, one for each set of its closures. Get it from `open_roads`.

    A closure with a time span counts for a trip that could come to it during that span: no sooner
    than at top speed, and no later than on a slow day in the slowest hour. No car waits for it.
    """

    def __init__(self, model: Model) -> None:
        self._network, self._closures = model.network, model.closures
        self._open = router_for(model)
        self._routers: dict[tuple[Closure, ...], Router] = {(): self._open}
        self._reach_s = {
            closure: self._reach(model, closure)
            for closure in model.closures
            if closure.for_s < DAY_S
        }

    def without(self, closures: Sequence[Closure]) -> Router:
        """The router that keeps off these."""
        if (key := tuple(closures)) not in self._routers:
            self._routers[key] = self._open.without(self._network, key)
        return self._routers[key]

    def during(self, start_s: float, end_s: float) -> Router:
        """The router that keeps off whatever is closed at any time in between."""
        return self.without([one for one in self._closures if one.overlaps(start_s, end_s)])

    def for_trip(self, origins: Sequence[Position], depart_s: float) -> Router:
        """The router for a car that leaves one of `origins` at `depart_s`."""

        def counts(closure: Closure) -> bool:
            if closure not in self._reach_s:
                return True
            links, offsets_m = map(list, zip(*origins, strict=True))
            soonest_s, latest_s = self._reach_s[closure][:, links]
            soonest_s = np.maximum(soonest_s - offsets_m / self._open.streets.top_speed[links], 0)
            if not (reached := np.isfinite(latest_s)).any():
                return False
            return closure.overlaps(depart_s + soonest_s.min(), depart_s + latest_s[reached].max())

        return self.without([*filter(counts, self._closures)])

    def _reach(self, model: Model, closure: Closure) -> Floats:
        """From each link, the least time to the closure and a long time past it: (2, links)."""
        network, links = model.network, closure.links
        ends, slowest = [Position(link, 0.0) for link in links], model.usual.speed_mps.min(axis=0)
        quickest = MEAN_DELAYS._replace(signals=True)
        soonest_s = self._open.times_to_go(model.flow.top_speed_mps, ends, junctions=quickest)
        bounds = network.link_bounds[:, links]
        corners = bounds[:2].min(axis=1), bounds[2:].max(axis=1)
        across_m = np.abs(displacement_m(*corners, geographic=network.geographic)).sum()
        latest_s = self._open.times_to_go(slowest, ends) + across_m / slowest[links].mean()
        return np.array([soonest_s, _SLOW_DAY * latest_s])


_KNOWN: WeakKeyDictionary[Model, OpenRoads] = WeakKeyDictionary()


def open_roads(model: Model) -> OpenRoads:
    """Those of a model, built once."""
    if model not in _KNOWN:
        _KNOWN[model] = OpenRoads(model)
    return _KNOWN[model]
