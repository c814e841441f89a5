"""What makes a day unusual: incidents, works and surges of demand."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal, TypeAlias

import numpy as np

from stochroute.arrays import Bools, Floats, Ints

Kind: TypeAlias = Literal["incident", "works", "demand"]

ALL_LANES = 64  # no link has more
# Of the incidents whose lanes are not known: the shares that block one lane, and up to two.
_LANES_BLOCKED = (0.8, 0.95)
_NORMAL = NormalDist()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Event:
    """One event on some links. Times are on the clock of the question that it belongs to.

    Drivers know of works, and choose their routes again. An incident takes them by surprise.
    """

    name: str  # for messages
    kind: Kind
    links: Ints  # copies included; for demand, where the trips end, and none for everywhere
    start_s: float = -math.inf
    end_s: float | None = math.inf  # None if it is not known
    lanes_closed: int | None = ALL_LANES  # None if they are not known
    speed_mps: float = math.inf  # a lower limit
    site: float = 0.5  # how far along its links the lanes are blocked, from 0 to 1
    factor: float = 1.0  # on the trips
    vehicles: float = 0.0  # further trips
    sudden: bool = False  # a change of demand that nobody expected
    reach_m: float = math.inf  # how far from its links its effects are followed

    def __repr__(self) -> str:
        return f"Event{self.key}"

    @property
    def key(self) -> tuple[object, ...]:
        """Equal for events that have the same effect."""
        return tuple(v.tobytes() if k == "links" else v for k, v in vars(self).items())

    @property
    def is_certain(self) -> bool:
        """Whether it is the same in every future."""
        return self.end_s is not None and self.lanes_closed is not None

    def overlaps(self, start_s: float, end_s: float) -> bool:
        """Whether it may be in force at any time from `start_s` to `end_s`."""
        return self.start_s <= end_s and (self.end_s is None or start_s < self.end_s)

    def shifted(self, by_s: float) -> "Event":
        """The same event, `by_s` later."""
        end_s = None if self.end_s is None else self.end_s + by_s
        return replace(self, start_s=self.start_s + by_s, end_s=end_s)

    def closes(self, lanes: Ints) -> Bools:
        """Which of its links no route may use, given the lanes of all links."""
        return (self.kind == "works") & (lanes[self.links] <= (self.lanes_closed or 0))


def as_reported(events: Iterable[Event], now_s: float, *, announce: bool) -> list[Event]:
    """What a planner knows at `now_s`: planned events, and with `announce` sudden ones so far."""
    return [
        replace(event, end_s=None) if sudden else event
        for event in events
        if not (sudden := event.kind == "incident" or event.sudden)
        or (announce and event.start_s <= now_s)
    ]


@dataclass(frozen=True)
class Durations:
    """How long incidents last: a log-normal distribution."""

    mean_s: float
    spread: float  # the standard deviation of the log

    def quantile(self, level: float, lasted_s: float) -> float:
        """Of the whole duration of an incident that has already lasted `lasted_s`."""
        middle = math.log(self.mean_s) - self.spread**2 / 2
        # Past its 99th percentile, the distribution would have an incident end at any moment.
        overdue = math.log(max(lasted_s, 1e-3)) - middle - 2.33 * self.spread
        middle += max(overdue, 0)
        over = _NORMAL.cdf((math.log(max(lasted_s, 1e-3)) - middle) / self.spread)
        return math.exp(middle + self.spread * _NORMAL.inv_cdf(over + level * (1 - over)))


def draw_events(
    events: tuple[Event, ...],
    durations: Durations,
    now_s: float,
    count: int,
    random: np.random.Generator,
) -> list[tuple[Event, ...]]:
    """The events of `count` futures, with what is not known drawn as a Latin hypercube.

    An incident that began before `now_s` is taken to be still there.
    """

    def levels() -> Floats:
        return (random.permutation(count) + 0.5) / count

    def drawn(event: Event, end_level: float, lanes_level: float) -> Event:
        end_s, lanes = event.end_s, event.lanes_closed
        if end_s is None:
            end_s = event.start_s + durations.quantile(end_level, now_s - event.start_s)
        if lanes is None:
            lanes = (1, 2, ALL_LANES)[np.searchsorted(_LANES_BLOCKED, lanes_level)]
        return replace(event, end_s=end_s, lanes_closed=lanes)

    each = [
        [event] * count if event.is_certain else [*map(drawn, [event] * count, levels(), levels())]
        for event in events
    ]
    return [tuple(own[future] for own in each) for future in range(count)]
