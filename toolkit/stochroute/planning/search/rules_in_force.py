"""Which of a map's timed rules a trip meets, going by when it can get to each."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from stochroute.arrays import Bools, Floats, row_owners
from stochroute.clock import DAY_S, weekday_of
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Position
from stochroute.networks.timed_rules import ALLOWED, RuleKind, TimedRules, values_around
from stochroute.planning.search.router import Query, router_for
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_FASTEST_MPS, _SLOWEST_MPS, _START_S = 35.0, 4.0, 120.0  # as the crow flies
_LUCKY_DAY, _SLOW_DAY = 0.7, 1.3  # on the usual time to a rule
_DETOUR, _DETOUR_M = 1.6, 1500.0  # a route passes no place that lies further out of its way
_MOST_SEARCHES, _SMALL_LINKS = 16, 2000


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
        times_s = np.array([_LUCKY_DAY * np.where(at_s <= past_s, at_s, 0), _SLOW_DAY * past_s])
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
