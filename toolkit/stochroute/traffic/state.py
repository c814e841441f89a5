"""What is known of the traffic at one moment."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.loading.events import Event

EXTRA_KNOTS_S = (15.0, 65.0, 160.0, 325.0, 615.0, 1500.0)


def knot_weights(ahead_s: Floats) -> Floats:
    """(knots, times): interpolates a table at `EXTRA_KNOTS_S` to these times from now."""
    return np.array([np.interp(ahead_s, EXTRA_KNOTS_S, at) for at in np.eye(len(EXTRA_KNOTS_S))])


class EventDelays(NamedTuple):
    """The time that events add, by when a car enters a link. Past its ends the table is level."""

    # By turn, for a car that leaves by it; then by link, for one that ends there. -1 for no delay.
    row: Ints
    delay_s: Floats  # (rows, knots, futures + 1); the last is the futures' mean
    least_s: Floats  # (rows,)
    start_s: float
    knot_s: float
    links: Ints  # those that were loaded
    added_vps: Floats  # (those links, knots); the mean change of flow

    @classmethod
    def of(
        cls, row: Ints, added_s: Floats, start_s: float, knot_s: float, links: Ints, vps: Floats
    ) -> "EventDelays":
        """From delays as (futures, rows, knots)."""
        # A delay may fade no faster than time passes, or a later car would overtake.
        clock_s = knot_s * np.arange(added_s.shape[2], dtype=np.float32)
        added_s = np.maximum.accumulate(added_s + clock_s, axis=2) - clock_s
        table = np.stack([*added_s, added_s.mean(axis=0)], axis=2, dtype=np.float32)
        return cls(row, table, table.min(axis=(1, 2)), float(start_s), knot_s, links, vps)

    def knots(self, start_s: float, end_s: float) -> slice:
        """The knots nearest to two times, and those between them."""
        places = (np.array([start_s, end_s]) - self.start_s) / self.knot_s
        first, last = np.clip(places.round(), 0, self.added_vps.shape[1] - 1).astype(int)
        return slice(first, last + 1)

    def between(
        self, rows: Ints, start_s: float, end_s: float, futures: slice = slice(None)
    ) -> Floats:
        """The mean delay of some entries of `row` between two times, as (rows, futures + 1)."""
        means_s = self.delay_s[:, self.knots(start_s, end_s), futures].mean(axis=1)
        return np.vstack([means_s, np.zeros_like(means_s, shape=means_s.shape[1])])[self.row[rows]]


@dataclass(frozen=True, eq=False)
class Disruption:
    """A question's events, and what they do to its trips."""

    events: tuple[Event, ...]
    closures: tuple[Event, ...]  # on the links that works leave no lane of
    avoided: tuple[Event, ...]  # open, but not to these trips
    delays: EventDelays | None

    def shifted(self, by_s: float) -> "Disruption":
        """On a clock that shows `by_s` more."""
        events, closures = (
            tuple(event.shifted(by_s) for event in own) for own in (self.events, self.closures)
        )
        delays = self.delays and self.delays._replace(start_s=self.delays.start_s + by_s)
        return replace(self, events=events, closures=closures, delays=delays)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrafficState:
    """The start of every sampled future. A part that is None is as on the usual day."""

    time_s: float  # after midnight
    weekday: int = 0  # 0 is Monday
    date: int | None = None  # in days since 1970, if it is known
    speed_mps: Floats | None = None  # (links,); the present speeds, which `snapshot` freezes
    volume: Floats | None = None  # (links,)
    deviation: Floats | None = None  # (components, links); the mean, given what was observed
    deviation_sd: Floats | None = None  # (components, links); and its uncertainty
    # The factor on the parts of that uncertainty that zones and the network share.
    sharing: float = 1.0
    incident_chance: Floats | None = None  # (links,); that one is under way
    incident_left_s: Floats | None = None  # (links,); how much longer it would last, on average
    # (turns, knots); the delay beyond the usual one, for a car that gets to the turn
    # `EXTRA_KNOTS_S` from now. It may fall no faster than time passes.
    turn_extra_s: Floats | None = None
    # (turns, knots), likewise: what a turn costs beyond its time, such as the delay that a guided
    # car causes others. Planners count it, and no reported time does.
    turn_cost_s: Floats | None = None
    disruption: Disruption | None = None
    suspected: tuple[Event, ...] = ()  # incidents that nobody reported, but that readings show

    @property
    def event_delays(self) -> EventDelays | None:
        """The time that events add, if any do."""
        return self.disruption.delays if self.disruption else None

    def closed_links(self, start_s: float, end_s: float) -> Ints:
        """Those that are closed to all cars at some time from `start_s` to `end_s`."""
        closures = self.disruption.closures if self.disruption else ()
        closed = [one.links for one in closures if one.overlaps(start_s, end_s)]
        return np.unique(np.concatenate([np.zeros(0, int), *closed]))
