"""Rules of the road that hold only at certain times: closed streets, banned turns, other limits."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.checks import check_array, check_rows, require
from stochroute.clock import DAY_S

BANNED, ALLOWED = 0.0, np.inf  # as the values of rules other than limits

_DAYS = (-1, 3)  # that a question can reach, counted from its own
_NEEDS_A_PLACE = re.compile(r"(?i)PH|dawn|dusk|sunrise|sunset")


class RuleKind(IntEnum):
    """The numbers are stored in files."""

    ACCESS = 0  # no car passes through its links, but one may start or end there
    ONEWAY = 1  # no car enters or leaves its links
    TURN = 2  # no car takes its turns, at the end of its links
    SPEED = 3


class Schedule(NamedTuple):
    """A value that changes with time. Of the clauses whose hours hold, the last one counts."""

    default: float
    clauses: tuple[tuple[float, str], ...]  # a value, and its hours in the opening-hours syntax

    def __str__(self) -> str:
        return "\n".join([repr(self.default), *(f"{v!r}@{hours}" for v, hours in self.clauses)])

    @classmethod
    def parse(cls, text: str) -> "Schedule":
        """From what `str` gives."""
        default, *lines = text.split("\n")
        parts = (line.partition("@") for line in lines)
        return cls(float(default), tuple((float(value), hours) for value, _, hours in parts))


class Rule(NamedTuple):
    """One rule, as a map reader finds it. A limit's values are in m/s."""

    kind: RuleKind
    schedule: Schedule
    links: Ints  # where it applies; for a turn, the link before it
    turns: Ints  # those that it bans


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedRules:
    """All rules of a network, as compressed sparse rows."""

    schedules: tuple[str, ...]  # each one once
    schedule: Ints
    kind: Ints
    link_start: Ints
    link: Ints
    turn_start: Ints
    turn: Ints

    def __post_init__(self) -> None:
        rules = len(self.kind)
        check_array(self, "kind", (rules,), 0, max(RuleKind), np.int32)
        check_array(self, "schedule", (rules,), 0, len(self.schedules) - 1, np.int32)
        check_rows(self, "link_start", rules, len(self.link), least=1)
        check_rows(self, "turn_start", rules, len(self.turn))
        for name in ("link", "turn"):
            check_array(self, name, (len(getattr(self, name)),), 0, 2**31 - 1, np.int32)
        for default, clauses in map(Schedule.parse, self.schedules):
            values = [default, *(value for value, _ in clauses)]
            require(all(value >= 0 for value in values), "a rule's values cannot be negative")

    @classmethod
    def of(cls, rules: Sequence[Rule]) -> "TimedRules | None":
        """None if there are no rules."""
        if not rules:
            return None
        schedules, schedule = np.unique([str(rule.schedule) for rule in rules], return_inverse=True)
        return cls(
            schedules=tuple(schedules.tolist()),
            schedule=schedule,
            kind=np.array([rule.kind for rule in rules]),
            link_start=row_starts(np.array([len(rule.links) for rule in rules])),
            link=np.concatenate([rule.links for rule in rules]),
            turn_start=row_starts(np.array([len(rule.turns) for rule in rules])),
            turn=np.concatenate([rule.turns for rule in rules]),
        )


def readable_hours(hours: str) -> bool:
    """Whether a text is in OpenStreetMap's opening-hours syntax."""
    import opening_hours

    try:
        opening_hours.OpeningHours(hours)
    except (opening_hours.ParserError, ValueError):  # type: ignore[attr-defined]
        return False
    return True


@lru_cache(64)
def values_around(
    schedules: tuple[str, ...], date: int, lon_lat: tuple[float, float], *, holidays: bool
) -> tuple[Floats, Floats]:
    """The times at which any schedule changes, and all their values from each such time on.

    Times count from the midnight of `date`, which is in days since 1970. The place sets the
    sun's times and, if `holidays`, the country whose public holidays count.
    """
    midnight = dt.datetime(1970, 1, 1) + dt.timedelta(date)
    values = np.empty((len(schedules), (_DAYS[1] - _DAYS[0]) * DAY_S // 60))
    for row, (default, clauses) in zip(values, map(Schedule.parse, schedules), strict=True):
        row[:] = default
        for value, hours in clauses:
            for first, end in _minutes(hours, midnight, lon_lat, holidays):
                row[first:end] = value
    changes = np.flatnonzero(np.append(True, (values[:, 1:] != values[:, :-1]).any(axis=0)))
    return 60.0 * changes + _DAYS[0] * DAY_S, values[:, changes]


def _minutes(
    hours: str, midnight: dt.datetime, lon_lat: tuple[float, float], holidays: bool
) -> list[list[int]]:
    import opening_hours

    if not readable_hours(hours):  # as in a damaged file
        return []
    coords = lon_lat[::-1] if _NEEDS_A_PLACE.search(hours) else None
    parsed = opening_hours.OpeningHours(hours, coords=coords, auto_country=holidays)
    start, end = (midnight + dt.timedelta(days) for days in _DAYS)
    minute = dt.timedelta(minutes=1)
    return [
        [max(((time or end).replace(tzinfo=None) - start) // minute, 0) for time in (first, last)]
        for first, last, state, _ in parsed.intervals(start, end)
        if state == opening_hours.State.OPEN
    ]
