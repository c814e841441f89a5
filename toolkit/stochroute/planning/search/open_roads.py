"""Which closures and timed rules a trip must obey, and the router that does so."""

import datetime as dt
from collections.abc import Sequence
from copy import copy
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_owners
from stochroute.clock import DAY_S, weekday_of
from stochroute.loading.events import Event
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network, Position
from stochroute.networks.timed_rules import ALLOWED, BANNED, RuleKind, TimedRules, values_around
from stochroute.planning.search.router import MEAN_DELAYS, Query, Router, router_for
from stochroute.planning.search.stages import StageFinder
from stochroute.recent import Recent
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_FASTEST_MPS, _SLOWEST_MPS, _START_S = 35.0, 4.0, 120.0  # as the crow flies
_LUCKY_DAY, _SLOWEST_WAY = 0.7, 1.3  # on the usual time to a rule
_DETOUR, _DETOUR_M = 1.6, 1500.0  # a route passes no place that lies further out of its way
_MOST_SEARCHES, _SMALL_LINKS = 16, 2000

_SLOW_DAY = 1.5
_LONGEST_TRIP_S = 12 * 3600.0

_RECENT: WeakKeyDictionary[Model, tuple[Recent, Recent]] = WeakKeyDictionary()


class RulesInForce:
    """A model's timed rules on one state's day. With no date, that is the next such weekday."""

    def __init__(self, model: Model, rules: TimedRules, state: TrafficState) -> None:
        self._model, self._rules, self._weekday = model, rules, state.weekday
        today = (dt.date.today() - dt.date(1970, 1, 1)).days
        date = today + (state.weekday - weekday_of(today * DAY_S)) % 7
        lon, lat = model.network.node_xy[0].tolist()
        self._changes_s, self._values = values_around(
            rules.schedules, state.date or date, (lon, lat), holidays=state.date is not None
        )

    def during(
        self, origins: Sequence[Position], start_s: Floats | float, end_s: Floats | float
    ) -> Floats:
        """Each rule's strictest value between two times. A car may leave a closed street."""
        rules = self._rules
        values = self._between(start_s, end_s).min(axis=1, initial=ALLOWED)
        at_origin = row_owners(rules.link_start)[np.isin(rules.link, [o.link for o in origins])]
        values[at_origin[rules.kind[at_origin] == RuleKind.ACCESS]] = ALLOWED
        return values

    def for_trip(
        self, origins: Sequence[Position], destinations: Sequence[Position], depart_s: float
    ) -> Floats:
        """As `during`, for the times at which a car might get to each rule."""
        network, rules = self._model.network, self._rules
        links = rules.link[rules.link_start[:-1]]

        def apart_m(place: Position, links: np.ndarray) -> Floats:
            ends = (network.node_xy[network.link_from[own]] for own in ([place.link], links))
            return np.hypot(*displacement_m(*ends, geographic=network.geographic).T)

        away_m = apart_m(origins[0], links)
        own_m = np.add.reduceat(network.length_m[rules.link], rules.link_start[:-1])
        own_m += network.length_m[origins[0].link]
        soonest_s = np.maximum(away_m - own_m, 0) / _FASTEST_MPS
        latest_s = (away_m + own_m) / _SLOWEST_MPS + _START_S
        if destinations:
            trip_m = apart_m(origins[0], np.array([destinations[0].link])) + 2 * own_m
            aside = away_m + apart_m(destinations[0], links) > _DETOUR * trip_m + _DETOUR_M
            soonest_s[aside] = latest_s[aside] = 0
        doubtful = np.flatnonzero(self._changes(depart_s + soonest_s, depart_s + latest_s))
        if 0 < len(doubtful) <= _MOST_SEARCHES and (destinations or network.n_links < _SMALL_LINKS):
            soonest_s[doubtful], latest_s[doubtful] = self._times_to(origins, doubtful, depart_s)
        return self.during(origins, depart_s + soonest_s, depart_s + latest_s)

    def _times_to(self, origins: Sequence[Position], which: np.ndarray, depart_s: float) -> Floats:
        """How soon a car can be at some rules, and how late it can be past them; (2, rules)."""
        model, rules, length_m = self._model, self._rules, self._model.network.length_m
        speeds = router_for(model).usual_speeds(depart_s, self._weekday)
        owns = [rules.link[slice(*rules.link_start[rule : rule + 2])] for rule in which]
        queries = (
            Query(origins, [Position(n, float(length_m[n] * past)) for n in own.tolist()], 0)
            for past in (False, True)
            for own in owns
        )
        found = [router_for(model).quickest(speeds, query)[0] for query in queries]
        at_s, past_s = np.reshape([one.arrival_s for one in found], (2, -1))
        at_s = np.where(rules.kind[which] == RuleKind.TURN, past_s, at_s)
        # A car that starts on a rule's link never comes to that link's start.
        times_s = np.array([_LUCKY_DAY * np.where(at_s <= past_s, at_s, 0), _SLOWEST_WAY * past_s])
        return np.nan_to_num(times_s, posinf=0)

    def _between(self, start_s: Floats | float, end_s: Floats | float) -> Floats:
        """Each rule's values in the periods that overlap its times, and `ALLOWED` in the rest."""
        return np.where(self._periods(start_s, end_s), self._values[self._rules.schedule], ALLOWED)

    def _changes(self, start_s: Floats, end_s: Floats) -> Bools:
        values, periods = self._values[self._rules.schedule], self._periods(start_s, end_s)
        most = np.where(periods, values, 0).max(axis=1)
        return most > self._between(start_s, end_s).min(axis=1)

    def _periods(self, start_s: Floats | float, end_s: Floats | float) -> Bools:
        first, last = (
            np.reshape(np.searchsorted(self._changes_s[1:], time_s, "right"), (-1, 1))
            for time_s in (start_s, end_s)
        )
        period = np.arange(len(self._changes_s))
        return (period >= first) & (period <= last)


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
            router = self._routers.get(key, partial(_without, router, model.network, closures))
        if values is None or (rules := model.network.timed_rules) is None:
            return router
        return self._routers.get(
            (key, values.tobytes()), partial(_under, router, model, rules, values)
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


def _without(router: Router, network: Network, closures: Sequence[Event]) -> Router:
    """The same streets, with no turn onto a closed link or off one."""
    other = copy(router)
    other.closed = closed = np.zeros(router.n_links, bool)
    for closure in closures:
        closed[closure.links] = True
    other.closed_as = " and ".join(dict.fromkeys(closure.name for closure in closures))
    delay_s = router.streets.delay_s.copy()
    delay_s[closed[network.turn_from] | closed[network.turn_to]] = np.inf
    other.streets = router.streets._replace(delay_s=delay_s)
    other.stages = StageFinder(network, closed=closed)
    return other


def _under(router: Router, model: Model, rules: TimedRules, values: Floats) -> Router:
    """The same streets, with each of the map's timed rules at its value in `values`."""
    network, other = model.network, copy(router)
    delay_s, top_speed = router.streets.delay_s.copy(), router.streets.top_speed.copy()
    rule = row_owners(rules.link_start)
    limited = (rules.kind[rule] == RuleKind.SPEED) & np.isfinite(values[rule])
    link, limit_mps = rules.link[limited], np.maximum(values[rule[limited]], 0.1)
    factor = np.ones(network.n_links)
    factor[link] = limit_mps / network.free_speed_mps[link]
    top_speed *= factor.astype(top_speed.dtype)
    if not model.calibrated:  # measured speeds hold the limit's effect already
        turns = row_entries(network.turn_start, np.unique(link))
        before = network.turn_from[turns]
        free_s = network.length_m[before] / network.free_speed_mps[before]
        delay_s[turns] += free_s * (1 / factor[before] - 1)
    banned = rules.turn[values[row_owners(rules.turn_start)] == BANNED]
    delay_s[banned] = np.inf
    other.streets = router.streets._replace(delay_s=delay_s, top_speed=top_speed)
    other.has_timed_bans = len(banned) > 0
    return other


def open_roads(model: Model, state: TrafficState) -> OpenRoads:
    """The roads that the trips from a state may use."""
    closed = state.disruption
    return OpenRoads(model, (*closed.closures, *closed.avoided) if closed else (), state)
