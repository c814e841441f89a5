"""A day with events: those that really happen, and what planners are told of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochroute.arrays import Floats
from stochroute.loading.events import ALL_LANES, Event, as_reported
from stochroute.planning.day_world import Day, SampledDay
from stochroute.planning.fleet import LIVE_ESTIMATE_DECAY
from stochroute.planning.future import Outlook
from stochroute.planning.search.router import Found, Leg, Query
from stochroute.seeds import derive_seed
from stochroute.traffic.disruption import disrupted, drawn_futures
from stochroute.traffic.model import Model
from stochroute.traffic.state import EventDelays, TrafficState

DEPARTURES_S = 1800.0  # the span in which the cars of a sampled day leave
_BUSIEST = 0.1  # of the links; random incidents fall on these


class ReportedDay:
    """A day whose states also hold the planned events, and with `announce` the incidents so far."""

    def __init__(
        self,
        day: Day,
        events: Sequence[Event],
        *,
        announce: bool,
        queues: EventDelays | None = None,
    ) -> None:
        """`queues` are the true delays of a sampled day, whose present part anyone can see."""
        self.day, self.model, self.events = day, day.model, events
        self._announce, self._queues = announce, queues
        self._last: tuple[TrafficState, TrafficState] | None = None

    def times_s(self, leg: Leg) -> Floats:
        """See `Day`."""
        return self.day.times_s(leg)

    def omniscient(self, query: Query) -> Found:
        """See `Day`."""
        return self.day.omniscient(query)

    def state(self, time_s: float) -> TrafficState:
        """See `Day`."""
        plain = state = self.day.state(time_s)
        if self._last is None or self._last[0] is not plain:
            if self._queues is not None:
                turns, now_s = np.arange(self.model.network.n_turns), state.time_s
                seen_s = self._queues.between(turns, now_s, now_s, slice(1))
                state = replace(state, turn_extra_s=seen_s * LIVE_ESTIMATE_DECAY)
            known = as_reported(self.events, state.time_s, announce=self._announce)
            self._last = plain, disrupted(self.model, state, known, now_s=-math.inf)
        return self._last[1]


def sample_day(
    model: Model,
    start: TrafficState,
    events: Sequence[Event],
    *,
    incidents: int,
    announce: bool,
    seed: int,
    last_s: float,
) -> ReportedDay:
    """One future of the model, with `events` and random blockages, for trips until `last_s`."""
    random = np.random.default_rng(derive_seed(seed, "incidents"))
    volume = model.usual.at(model.usual.volume, start.time_s, start.weekday)
    flow = volume * model.present_speed(start) / model.network.length_m
    busiest = np.argsort(-flow, kind="stable")[: math.ceil(_BUSIEST * len(flow))]
    blockages = [
        Event(
            name=f"the incident on {model.network.link_ids[link]}",
            kind="incident",
            links=np.flatnonzero(model.network.original == model.network.original[link]),
            start_s=float(random.uniform(start.time_s, last_s)),
            end_s=None,
            lanes_closed=ALL_LANES,
        )
        for link in random.choice(busiest, incidents).tolist()
    ]
    # The middle of one slice would always be the median, so take one of many at random.
    endings = drawn_futures(model, [*events, *blockages], -math.inf, seed, 64)
    happening = endings[random.integers(len(endings))]
    span_s = start.time_s, last_s
    truth = disrupted(model, start, happening, departures_s=span_s, seed=seed)
    futures = Outlook(model, start, seed).sample("world", 1)
    day = SampledDay(model, futures, 0, truth)
    return ReportedDay(day, happening, announce=announce, queues=truth.event_delays)
