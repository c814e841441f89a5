"""Events as they were given, and those that a question at one time and day meets."""

import math
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from stochroute.clock import DAY_S, parse_moment, parse_weekdays
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.files import PathLike
from stochroute.loading.events import Event
from stochroute.networks.network import Network, RoadClass
from stochroute.routing.events.sites import ShapesLike, find_site, is_file
from stochroute.traffic.disruption import disrupted, unexplained
from stochroute.traffic.experiments import has_own_demand
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    from stochroute.io.tables import TableLike

ClosedLike: TypeAlias = (
    PathLike | ShapesLike | Sequence[PathLike | ShapesLike | tuple[PathLike | ShapesLike, str]]
)

_AVOIDABLE = {"motorway": "motorways", "toll": "toll roads", "ferry": "ferries"}
_DAY = r"(?:mo|tu|we|th|fr|sa|su)[a-z]*"
_DAYS = rf"(?:{_DAY}|weekdays?|weekends?)(?:\s*[-–,]\s*{_DAY})*"
_SPAN = re.compile(rf"(?is)(.+)@\s*(\d[^@]*|[a-z]{{3,9}} \d+:[^@]*|{_DAYS}(?: +\d[^@]*)?)")
_WEEK_S = 7 * DAY_S


class Listing(NamedTuple):
    """An event whose times count from the midnight before it. With no day, that is any day's."""

    event: Event
    weekday: int | None = None
    date: int | None = None  # in days since 1970

    def around(self, state: TrafficState) -> list[Event]:
        """Its occurrences on the state's clock. An incident happens once, and works come again."""
        event = self.event
        if event.kind == "incident" and event.start_s == -math.inf:
            event = replace(event, start_s=min(state.time_s, event.end_s or math.inf))
        if self.date is not None and state.date is not None:
            return [event.shifted(DAY_S * (self.date - state.date))]
        period_s = DAY_S if self.weekday is None else _WEEK_S
        event = event.shifted(DAY_S * ((self.weekday or 0) - state.weekday) % period_s)
        times_s = [t for t in (event.start_s, event.end_s) if t is not None and math.isfinite(t)]
        if len(times_s) == 2 and event.kind != "incident":
            first = math.ceil((state.time_s - DAY_S - times_s[1]) / period_s)
            last = math.floor((state.time_s + DAY_S - times_s[0]) / period_s)
            return [event.shifted(period_s * n) for n in range(first, last + 1)]
        if not times_s or (self.weekday is None and event.kind != "incident"):
            return [event]
        return [event.shifted(period_s * round((state.time_s - times_s[0]) / period_s))]


@dataclass(frozen=True, eq=False)
class Calendar:
    """All the events of a question, and the roads that its own trips keep off."""

    listings: tuple[Listing, ...] = ()
    avoided: tuple[Event, ...] = ()
    known_at_s: float | None = None  # when incidents were last seen; by default at the departure

    @property
    def first_day(self) -> tuple[int | None, int | None]:
        """The weekday and date of the first event that names a day. A question may not."""
        days = ((one.weekday, one.date) for one in self.listings if one.weekday is not None)
        return next(days, (None, None))

    def around(self, state: TrafficState) -> list[Event]:
        """The events within a day of the state, on its clock."""
        return [event for listing in self.listings for event in listing.around(state)]

    def disrupt(
        self,
        model: Model,
        state: TrafficState,
        departures_s: tuple[float, float] | None = None,
        now_s: float | None = None,
    ) -> TrafficState:
        """The state with its events, and with the incidents that only its readings show."""
        events, avoided = self.around(state), self.avoided
        events += unexplained(model.network, state, events)
        now_s = now_s if self.known_at_s is None else self.known_at_s
        return disrupted(
            model, state, events, avoided=avoided, departures_s=departures_s, now_s=now_s
        )


def read_calendar(
    model: Model,
    events: "TableLike | Calendar | None" = None,
    closed: ClosedLike | None = None,
    avoid: Sequence[str] = (),
) -> Calendar:
    """From the arguments of those names. `avoid` must have been through `avoided_kinds`."""
    listings = (
        [] if closed is None else [own for one in _each(closed) for own in _closure(model, one)]
    )
    known = events if isinstance(events, Calendar) else Calendar()
    if events is not None and not isinstance(events, Calendar):
        from stochroute.routing.events.table import read_events

        listings += [Listing(*row) for row in read_events(model, events)]
    if listings and not has_own_demand(model) and model.counts is None:
        own = "only the routes of its traces" if model.demand else "no trips"
        warnings.warn(
            f"This model holds {own}, so events meet an assumed demand, fitted to its usual flows. "
            "Take their queues and detours as rough. `calibrate --sumo` stores real trips.",
            StochrouteWarning,
            stacklevel=3,
        )
    avoided = known.avoided + _avoided(model.network, avoid)
    return replace(known, listings=(*known.listings, *listings), avoided=avoided)


def avoided_kinds(avoid: str | Sequence[str] | None) -> list[str]:
    """The kinds of road in `avoid`, checked."""
    words = ",".join(map(str, avoid)) if isinstance(avoid, list | tuple | set) else avoid or ""
    kinds = [word.strip().lower() for word in str(words).split(",") if word.strip()]
    for kind in kinds:
        if kind not in _AVOIDABLE:
            raise InputError(f"Cannot avoid {kind!r}. Use any of: {', '.join(_AVOIDABLE)}.")
    return list(dict.fromkeys(kinds))


def _avoided(network: Network, kinds: Sequence[str]) -> tuple[Event, ...]:
    if not kinds:
        return ()
    if "toll" in kinds and not network.toll.any():
        warnings.warn(
            f"{network.name} marks no toll road, so none is avoided. SUMO networks and models "
            "from version 0.1 hold no tolls: load the map itself.",
            StochrouteWarning,
            stacklevel=4,
        )
    motorway = network.road_class == RoadClass.MOTORWAY
    marked = {"motorway": motorway, "toll": network.toll, "ferry": network.ferry}
    return tuple(
        Event(name=_AVOIDABLE[kind], kind="works", links=np.flatnonzero(marked[kind]))
        for kind in kinds
        if marked[kind].any()
    )


def _each(closed: ClosedLike) -> Iterable[object]:
    is_timed_area = (
        isinstance(closed, tuple) and len(closed) == 2 and not isinstance(closed[0], str)
    )
    is_one = isinstance(closed, str) or hasattr(closed, "geom_type") or is_timed_area
    return closed if isinstance(closed, Iterable) and not is_one else [closed]


def _closure(model: Model, what: object) -> list[Listing]:
    """Works on all lanes, perhaps only on some weekdays or for a span of the day."""
    span = None
    if isinstance(what, tuple) and len(what) == 2:
        what, span = what
    elif isinstance(what, str) and (match := _SPAN.fullmatch(what)):
        part_of_name = is_file(what) or what.removeprefix("link:") in model.network.link_index
        what, span = (what, None) if part_of_name else match.groups()
    name = str(what).strip() if isinstance(what, str | os.PathLike) else "area"
    event = Event(name=f"the closed {name}", kind="works", links=find_site(model, what).links)
    if span is None:
        return [Listing(event)]
    span = str(span).strip()
    wrong = InputError(
        f"Cannot read the time span {span!r} of {event.name}. Give two different times of day, "
        "days or both, as in way:12@08:00-09:30 or way:12@mon-fri, or none for all times."
    )
    days, times = re.fullmatch(rf"(?is)({_DAYS})?\s*(.*)", span).groups("")  # type: ignore[union-attr]
    start_s, for_s = 0.0, float(DAY_S)
    if times or not days:
        ends = [parse_moment(end, "time of a closure") for end in re.split("[-–]", times)]
        start_s, for_s = ends[0].time_s, (ends[-1].time_s - ends[0].time_s) % DAY_S
        if len(ends) != 2 or not for_s or any(end.weekday is not None for end in ends):
            raise wrong
    event = replace(event, name=f"{event.name} ({span})", start_s=start_s, end_s=start_s + for_s)
    try:
        return [Listing(event, day) for day in parse_weekdays(days)] if days else [Listing(event)]
    except ValueError:
        raise wrong from None
