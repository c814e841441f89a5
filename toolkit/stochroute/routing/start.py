"""The state that a trip's futures start from: the usual day, or the latest measurements."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from stochroute.clock import DAY_S, Moment, TimeLike, format_time, parse_date, parse_moment
from stochroute.errors import InputError
from stochroute.networks.zones import clock_of
from stochroute.routing.events.calendar import Calendar
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike
    from stochroute.io.tables import TableLike

_READINGS_MATTER_S = 6 * 3600
_STILL_NOW_S = 900


def observe(
    model: Model, now: "NowLike | TrafficState | None", stations: "TableLike | None"
) -> TrafficState | None:
    """The state that the latest measurements show, if there are any."""
    if now is None:
        if stations is not None:
            raise InputError("Stations are only used with the latest readings. Give those too.")
        return None
    if isinstance(now, TrafficState):
        return now
    from stochroute.estimation.now import estimate_state

    return estimate_state(model, now, stations=stations)


def start_of(
    model: Model, observed: TrafficState | None, start: Moment | None, date: int | None = None
) -> tuple[TrafficState, float]:
    """The state that futures start from, and the departure on that state's clock.

    `date` is that of `start`, in days since 1970, if it names one.
    """
    if observed is None:
        time_s, weekday = start or Moment(model.default_depart_s)
        return TrafficState(time_s=time_s, weekday=weekday or 0), float(time_s)
    depart_s = observed.time_s
    if start is not None:
        # A time within the last reading's interval means "now".
        depart_s = max(depart_s, next_time(start.time_s, observed.time_s - _STILL_NOW_S))
    weekday = (observed.weekday + int(depart_s // DAY_S)) % 7
    other_day = start is not None and start.weekday not in (None, weekday)
    day = ""
    if date is not None and observed.date is not None:
        other_day |= date != observed.date + depart_s // DAY_S
        day = f" on {np.datetime64(observed.date, 'D')}"
    if other_day or depart_s - observed.time_s > _READINGS_MATTER_S:
        raise InputError(
            f"The readings end at {format_time(observed.time_s)}{day}, and the time must be within "
            f"the {_READINGS_MATTER_S // 3600} hours after that. Change it, or do without them."
        )
    return observed, depart_s


def dated_start(
    model: Model, observed: TrafficState | None, time: TimeLike | None, calendar: Calendar
) -> tuple[TrafficState, float]:
    """As `start_of`, with the day that `time` names, or else with that of the events."""
    zone = clock_of(model.network)
    moment = None if time is None else parse_moment(time, "departure", zone)
    date = parse_date(time, zone)
    state, depart_s = start_of(model, observed, moment, date)
    if observed is not None:
        return state, depart_s
    if moment is not None and moment.weekday is not None:
        return replace(state, date=date), depart_s
    weekday, date = calendar.first_day
    return replace(state, weekday=weekday or 0, date=date), depart_s


def start_with_events(
    model: Model, observed: TrafficState | None, time: TimeLike | None, calendar: Calendar
) -> tuple[TrafficState, float]:
    """As `dated_start`, with the events in the state."""
    state, depart_s = dated_start(model, observed, time, calendar)
    return calendar.disrupt(model, state, (depart_s, depart_s)), depart_s


def next_time(time_s: float, after_s: float) -> float:
    """The first time, from `after_s` on, that the clock shows `time_s`."""
    return after_s + (time_s - after_s) % DAY_S
