"""A share of the vehicles, seen as their GPS traces would show them once matched to the map."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, row_starts
from stochroute.errors import InputError
from stochroute.microsim.observe.observer import INTERVAL_S
from stochroute.microsim.process import Sumo
from stochroute.networks.network import Network
from stochroute.networks.turns import turns_between
from stochroute.observations.vehicles.spans import Spans, route_spans
from stochroute.seeds import is_drawn

_MOVED_M = 3.0  # a position cannot show less
_SHORTEST_SPAN_S = 30.0


class _Point(NamedTuple):
    place: int  # in the vehicle's route
    offset_m: float
    time_s: float


class Sighting(NamedTuple):
    """The spans that probes have just completed, and how long one has stood on each link."""

    spans: Spans | None
    standing_s: Floats


def check_probes(share: object) -> None:
    """Refuse anything but a share, or None."""
    if share is not None and not (isinstance(share, int | float) and 0 <= share <= 1):
        raise InputError(f"probes must be a share from 0 to 1, such as 0.05, not {share!r}.")


class Probes:
    """Reads each probe's position once an interval. Of its route it reads only what lies behind."""

    def __init__(self, sumo: Sumo, network: Network, share: float, seed: int) -> None:
        self._sumo, self._network, self._share, self._seed = sumo, network, share, seed
        self.seen_s: float = sumo.simulation.getTime()
        self._is_probe: dict[str, bool] = {}
        # Where each probe's open span began, and where it last moved.
        self._tracks: dict[str, tuple[_Point, _Point]] = {}

    def look(self) -> Sighting | None:
        """None until an interval has passed."""
        vehicle, now_s = self._sumo.vehicle, self._sumo.simulation.getTime()
        if now_s < self.seen_s + INTERVAL_S - 1e-6:
            return None
        self.seen_s, known = now_s, self._is_probe
        self._is_probe = {
            name: known[name] if name in known else self._reports(name)
            for name in vehicle.getIDList()
        }
        tracks = {name: self._tracks.get(name) for name, on in self._is_probe.items() if on}
        self._tracks = {}
        driven, standing_s = [], np.zeros(self._network.n_links)
        for name, track in tracks.items():
            road = vehicle.getRoadID(name)
            if road not in self._network.link_index:  # a junction; a teleport has no road
                self._tracks |= {name: track} if track and road else {}
                continue
            link = self._network.link_index[road]
            offset_m = min(vehicle.getLanePosition(name), self._network.length_m[link])
            point = _Point(vehicle.getRouteIndex(name), offset_m, now_s)
            start, stop = track or (point, point)
            # A span that ended within a wait would show the wait without any road to put it on.
            if point.place > stop.place and now_s - start.time_s >= _SHORTEST_SPAN_S:
                edges = vehicle.getRoute(name)[start.place : point.place + 1]
                links = [self._network.link_index.get(edge, -1) for edge in edges]
                driven += [(links, start, point)] * (-1 not in links)
                start = point
            if point.place != stop.place or offset_m - stop.offset_m >= _MOVED_M:
                stop = point
            standing_s[link] = max(standing_s[link], now_s - stop.time_s)
            self._tracks[name] = start, stop
        return Sighting(self._spans(driven) if driven else None, standing_s)

    def _reports(self, name: str) -> bool:
        """A bus at its stop would pass for a queue."""
        drawn = is_drawn(self._seed, "probe", name, self._share)
        return drawn and not self._sumo.vehicle.getStops(name, 1)

    def _spans(self, driven: list[tuple[list[int], _Point, _Point]]) -> Spans:
        routes, firsts, lasts = zip(*driven, strict=True)
        start, link = row_starts(np.array([*map(len, routes)])), np.concatenate(routes)
        turn = np.append(turns_between(self._network, link[:-1], link[1:]), -1)
        turn[start[1:] - 1] = -1
        (_, start_m, depart_s), (_, end_m, end_s) = np.array(firsts).T, np.array(lasts).T
        return route_spans(
            self._network,
            start,
            link,
            turn,
            start_m=start_m,
            end_m=end_m,
            depart_s=depart_s,
            duration_s=end_s - depart_s,
            trip=np.arange(len(routes)),
        )
