"""Times from one origin to many destinations, in futures that all origins share."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, row_starts
from stochroute.limits import GIB
from stochroute.networks.heap_kernels import workspace
from stochroute.networks.network import Position
from stochroute.planning.outlook import EXACT, Outlook
from stochroute.planning.search import tree_kernels
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.path_kernels import Ends
from stochroute.planning.search.router import Router
from stochroute.planning.search.stages import StageFinder
from stochroute.planning.search.travel_kernels import Scatter
from stochroute.planning.search.tree_kernels import Arrivals, Targets, Tree
from stochroute.seeds import derive_seed
from stochroute.traffic.busy import busy_links
from stochroute.traffic.sampling.futures import Futures, Trajectory, frozen
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.sampling.simd_kernels import WIDTH
from stochroute.traffic.whole_trips import TripFacts

_FUTURES_BYTES = GIB // 2  # longer horizons get longer slots
_MEAN_SLOT_S = 300.0


class Reached(NamedTuple):
    """For each destination; NaN where there is no route."""

    length_m: Floats
    times_s: Floats  # (destinations, samples); of the whole trip


def targets_of(destinations: Sequence[Sequence[Position]]) -> Targets:
    """From the positions of each destination, of which it may have none."""
    positions = np.array([p for own in destinations for p in own], float).reshape(-1, 2)
    start = row_starts(np.array([*map(len, destinations)]))
    return Targets(start, positions[:, 0].astype(np.int32), positions[:, 1].copy())


class Trees:
    """Each route is the fastest in the futures' mean, and is then timed in every future."""

    def __init__(self, outlook: Outlook, depart_s: float, samples: int, ahead_s: float) -> None:
        """Futures reach `ahead_s` past the departure, and keep their last speeds after that."""
        self.outlook, self.depart_s, self.samples = outlook, float(depart_s), samples
        self._ahead_s = ahead_s
        self._stages: dict[StageFinder, StageFinder] = {}
        self._per_thread = threading.local()
        # Before Python 3.12, `cached_property` would let only one `Trees` at a time sample.
        self._traffic: tuple[Trajectory, Trajectory] | None = None
        whole = outlook.model.whole_trips
        self._exposure = whole.exposure if whole else np.zeros(outlook.router.n_links, np.float32)

    @property
    def traffic(self) -> tuple[Trajectory, Trajectory]:
        """The futures, and their mean. Ask for it before any thread does: sampling has its own."""
        if self._traffic is None:
            self._traffic = self._sample()
        return self._traffic

    def _sample(self) -> tuple[Trajectory, Trajectory]:
        outlook, model, state = self.outlook, self.outlook.model, self.outlook.state
        region = Region(model, None if outlook.shortcuts is EXACT else busy_links(model, state))
        horizon_s = self.depart_s - state.time_s + self._ahead_s
        room = _FUTURES_BYTES / (4 * WIDTH * math.ceil(self.samples / WIDTH) * len(region.links))
        slot_s = max(outlook.shortcuts.slot_s, horizon_s / max(room, 1))
        futures = Futures(
            region,
            state,
            samples=self.samples,
            seed=derive_seed(outlook.seed, "report"),
            frames_per_slot=max(1, math.ceil(slot_s / model.flow.frame_s)),
            reserve_s=horizon_s,
            elsewhere=outlook.present_speed,
        )
        futures.extend_to(state.time_s + horizon_s)
        return futures.trajectory(range(self.samples)), futures.mean(_MEAN_SLOT_S)

    def router(self, origins: Sequence[Position]) -> Router:
        """The router that goes round the closures that count for a car from `origins`."""
        return open_roads(self.outlook.model, self.outlook.state).for_trip(origins, self.depart_s)

    def mean_times_s(self, origins: Sequence[Position], targets: Targets) -> Floats:
        """A first guess at each destination's time, at the present speeds and without futures."""
        found = self._grow(frozen(self.outlook.present_speed), origins, targets, math.inf)[1]
        self._tree().row[:] = -1
        reached = found.via != tree_kernels.UNREACHED
        return np.where(reached, found.sums[:, tree_kernels.MEAN] - self.depart_s, np.nan)

    def reach(
        self, origins: Sequence[Position], targets: Targets, within_s: float = math.inf
    ) -> Reached:
        """The search stops after `within_s` in the mean traffic. Any thread may call this."""
        (futures, mean), outlook = self.traffic, self.outlook
        kept, found, ends = self._grow(mean, origins, targets, within_s)
        if len(self._tree().sums) <= kept:
            rows = kept + kept // 2 + 1
            room = np.zeros((rows, self.samples), np.float32), np.zeros((rows, 5))
            self._per_thread.tree = self._tree()._replace(entry_s=room[0], sums=room[1])
        junctions = outlook.junctions._replace(
            single=True, scatter=int(Scatter.INDEPENDENT), seed=derive_seed(outlook.seed, "report")
        )
        streets, start = self.router(origins).streets, (self.depart_s, kept)
        tree_kernels.walk_tree(
            streets, junctions, futures, self._exposure, ends, start, targets, self._tree(), found
        )
        reached = np.flatnonzero(found.via != tree_kernels.UNREACHED)
        result = Reached(np.full(len(found.via), np.nan), np.full(found.driving_s.shape, np.nan))
        length_m, least_s, exposed_s, arrival_s, origin = found.sums[reached].T[..., None]
        times_s = found.driving_s[reached]
        if whole := outlook.model.whole_trips:
            last = targets.link[found.target[reached], None]
            ends_s = whole.start_s[ends.link[origin.astype(int)]] + whole.end_s[last]
            usual_s, depart_s = arrival_s - self.depart_s, np.full_like(least_s, self.depart_s)
            facts = TripFacts(usual_s, least_s, ends_s, depart_s, exposed_s / (least_s + 1e-9))
            times_s = whole.planned.sample(facts, times_s)
        result.length_m[reached], result.times_s[reached] = length_m[:, 0], times_s
        return result

    def _tree(self) -> Tree:
        if not hasattr(self._per_thread, "tree"):
            network = self.outlook.model.network
            order, row = np.full((2, network.n_links), -1, np.int32)
            rows = np.zeros((1, self.samples), np.float32), np.zeros((1, 5))
            self._per_thread.tree = Tree(
                workspace(network.n_links, network.n_turns), order, row, *rows
            )
        return self._per_thread.tree

    def _grow(
        self, mean: Trajectory, origins: Sequence[Position], targets: Targets, within_s: float
    ) -> tuple[int, Arrivals, Ends]:
        count, outlook = len(targets.start) - 1, self.outlook
        via, target = np.zeros((2, count), np.int32)
        found = Arrivals(via, target, np.empty((count, self.samples)), np.zeros((count, 5)))
        router, network = self.router(origins), outlook.model.network
        if router.stages not in self._stages:
            self._stages[router.stages] = StageFinder(network, outward=True, closed=router.closed)
        origins = router.open_ends(origins, "origin")
        streets = router.streets._replace(stage=self._stages[router.stages].around(origins))
        ends, times_s = Ends(*targets_of([origins])[1:]), (self.depart_s, self.depart_s + within_s)
        kept = tree_kernels.grow_tree(
            streets, outlook.junctions, mean, ends, times_s, targets, self._tree(), found
        )
        return kept, found, ends
