"""The futures of one traffic state, which all trips that start from it can share."""

from functools import cached_property

import numpy as np

from stochroute.arrays import Floats
from stochroute.planning.search.path_kernels import Speeds
from stochroute.planning.search.router import MEAN_DELAYS, NO_TABLE, router_for
from stochroute.planning.search.travel_kernels import Junctions
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.drawn import AnyFutures, DrawnFutures
from stochroute.traffic.sampling.futures import Futures
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.state import TrafficState, knot_weights
from stochroute.traffic.whole_trips import Drivers

SMALL_NETWORK_LINKS = 1000


class Outlook:
    """The one source of futures. The same state and seed give the same ones to every question.

    A small network is stepped whole, under Equation 2. A larger one is drawn, link by link.
    """

    def __init__(
        self,
        model: Model,
        state: TrafficState,
        seed: int,
        *,
        drawn: bool | None = None,
        whole: Region | None = None,
        driving_only: bool = False,
    ) -> None:
        """`whole` is the model's whole region, for a caller that makes many outlooks."""
        self.model, self.state, self.seed = model, state, seed
        self.router, self.whole, self.driving_only = router_for(model), whole, driving_only
        # Only with the anchor is there a usual day to draw around.
        is_large = model.network.n_links > SMALL_NETWORK_LINKS and model.flow.anchored
        self.is_drawn = is_large if drawn is None else drawn
        self._kept: dict[tuple[str, int], AnyFutures] = {}

    def from_state(self, state: TrafficState) -> "Outlook":
        """The same, from another state."""
        options = {"drawn": self.is_drawn, "driving_only": self.driving_only}
        return Outlook(self.model, state, self.seed, whole=self.whole, **options)

    def drivers(self, *, known_route: bool = False) -> Drivers | None:
        """How whole trips differ from the time of their route, if they do."""
        if (whole := self.model.whole_trips) is None:
            return None
        if self.driving_only:
            return whole.driving_only
        return whole.known if known_route else whole.planned

    @property
    def is_usual(self) -> bool:
        """Whether no measurement and no event's queue bears on the futures."""
        state = self.state
        parts = state.speed_mps, state.deviation, state.turn_extra_s, state.event_delays
        return all(part is None for part in parts)

    @cached_property
    def present_speed(self) -> Floats:
        """Each link's speed now, within the range that sampled speeds keep to."""
        speeds = np.minimum(self.model.present_speed(self.state), self.model.flow.top_speed_mps)
        return speeds.astype(np.float32, copy=False)

    def usual_speeds(self, time_s: float) -> Speeds:
        """Each link's speed on the usual day."""
        return self.router.usual_speeds(time_s, self.state.weekday)

    def speed_with_events(self, time_s: float) -> Floats:
        """`present_speed`, with the queues that events cause at `time_s`."""
        return self.model.with_event_delays(self.present_speed, self.state, time_s)

    @cached_property
    def junctions(self) -> Junctions:
        """Mean turn delays, with what measurements and events add, and with any costs."""
        state = self.state
        extra_s, cost_s = (
            NO_TABLE if table is None else np.ascontiguousarray(table, np.float32)
            for table in (state.turn_extra_s, state.turn_cost_s)
        )
        junctions = MEAN_DELAYS._replace(
            extra_s=extra_s, cost_s=cost_s, observed_s=float(state.time_s)
        )
        if (delays := state.event_delays) is None:
            return junctions
        return junctions._replace(
            event_row=delays.row,
            event_s=delays.delay_s,
            least_event_s=delays.least_s,
            event_start_s=delays.start_s,
            event_knot_s=delays.knot_s,
        )

    def added_s(self, time_s: float) -> Floats | None:
        """The mean of all that `junctions` adds to each turn at a time; None if it adds nothing."""
        state, tables = self.state, (self.state.turn_extra_s, self.state.turn_cost_s)
        parts = [
            (table * knot_weights(np.array(time_s - state.time_s))).sum(axis=1)
            for table in tables
            if table is not None
        ]
        if delays := state.event_delays:
            turns = np.arange(self.model.network.n_turns)
            parts.append(delays.between(turns, time_s, time_s, slice(-1, None))[:, 0])
        return np.sum(parts, axis=0) if parts else None

    def sample(self, purpose: str, samples: int, *, keep: bool = True) -> AnyFutures:
        """Each purpose has random numbers of its own. Futures are kept for the next trip."""
        futures = self._kept.get((purpose, samples))
        seed = derive_seed(self.seed, purpose)
        if futures is None and self.is_drawn:
            futures = DrawnFutures(self.model, self.state, samples=samples, seed=seed)
        elif futures is None:
            self.whole = self.whole or Region(self.model)
            futures = Futures(self.whole, self.state, samples=samples, seed=seed)
        if keep:
            self._kept[purpose, samples] = futures
        return futures
