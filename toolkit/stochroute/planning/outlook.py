"""The futures of one traffic state, which all trips that start from it can share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.planning.search.router import MEAN_DELAYS, NO_TABLE, router_for
from stochroute.planning.search.travel_kernels import Junctions
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import Futures
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.state import TrafficState, knot_weights

SMALL_NETWORK_LINKS = 1000  # simulated whole and stored every frame
LOOK_AHEAD = 1.1  # futures first reach this many times a trip's likely time, and then as needed


@dataclass(frozen=True)
class Shortcuts:
    """What a large network leaves out to be quick. docs/results/speed.md has what that costs."""

    # A trip considers the links on any route up to `stretch` times its usual time and `margin_s`.
    stretch: float = 1.08
    margin_s: float = 45.0
    slot_s: float = 60.0  # speeds are stored as means over this long
    per_trip: bool = True  # simulate only those links; or else all, once for every trip


EXACT = Shortcuts(stretch=np.inf, slot_s=0.0, per_trip=False)
SHARED = Shortcuts(stretch=np.inf, slot_s=30.0, per_trip=False)  # for many trips from one state


def default_shortcuts(model: Model) -> Shortcuts:
    """`EXACT` on a small network, and without the anchor, which a region needs at its edge."""
    small = model.network.n_links <= SMALL_NETWORK_LINKS
    return EXACT if small or not model.flow.anchored else Shortcuts()


class Outlook:
    """Draws the futures of one traffic state, and knows what their turns will take."""

    def __init__(
        self,
        model: Model,
        state: TrafficState,
        seed: int,
        *,
        shortcuts: Shortcuts | None = None,
        whole: Region | None = None,
        reserve_s: float = 0.0,
    ) -> None:
        """`whole` is the model's whole region, for a caller that makes many outlooks.

        Futures have room for `reserve_s` from the start, which spares copying large ones.
        """
        self.model, self.state, self.seed = model, state, seed
        self.router = router_for(model)
        self.shortcuts = shortcuts or default_shortcuts(model)
        self._reserve_s = reserve_s
        self.whole = whole
        self._shared: dict[tuple[str, int], Futures] = {}

    @cached_property
    def present_speed(self) -> Floats:
        """Each link's speed now, within the range that sampled speeds keep to."""
        speeds = np.minimum(self.model.present_speed(self.state), self.model.flow.top_speed_mps)
        return speeds.astype(np.float32, copy=False)

    def usual_speed(self, time_s: float) -> Floats:
        """Each link's speed on the usual day, within that range too."""
        if time_s == self.state.time_s and self.state.speed_mps is None:
            return self.present_speed
        usual = self.model.usual
        speeds = usual.at(usual.speed_mps, time_s, self.state.weekday)
        return np.minimum(speeds, self.model.flow.top_speed_mps)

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

    def region(self, links: Ints | None) -> Region:
        """The links to simulate for a trip that considers `links`."""
        if links is not None and self.shortcuts.per_trip:
            return Region(self.model, links)
        if self.whole is None:
            self.whole = Region(self.model)
        return self.whole

    def sample(self, region: Region, purpose: str, samples: int) -> Futures:
        """Futures that nobody else holds. Each purpose has random numbers of its own."""
        return Futures(
            region,
            self.state,
            samples=samples,
            seed=derive_seed(self.seed, purpose),
            frames_per_slot=max(1, round(self.shortcuts.slot_s / self.model.flow.frame_s)),
            reserve_s=self._reserve_s,
            elsewhere=self.present_speed,
        )

    def shared(self, region: Region, purpose: str, samples: int) -> Futures:
        """As `sample`, but futures of the whole network are kept for the next trip."""
        if region is not self.whole:
            return self.sample(region, purpose, samples)
        if (purpose, samples) not in self._shared:
            self._shared[purpose, samples] = self.sample(region, purpose, samples)
        return self._shared[purpose, samples]
