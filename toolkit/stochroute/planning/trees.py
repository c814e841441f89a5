"""Times from one origin to many destinations, in futures that all origins share."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.networks.network import Position
from stochroute.planning.future import Outlook
from stochroute.planning.search import backward_kernels, tree_kernels
from stochroute.planning.search.hierarchy import has_hierarchy, metric_for
from stochroute.planning.search.hierarchy_kernels import PER_S, Metric
from stochroute.planning.search.open_roads import open_roads
from stochroute.planning.search.path_kernels import Ends
from stochroute.planning.search.router import Router
from stochroute.planning.search.travel_kernels import AnyTrajectory, Junctions, Scatter
from stochroute.planning.search.tree_kernels import ACCESS_PENALTY, Arrivals, Rows, Targets, Tree
from stochroute.seeds import derive_seed
from stochroute.traffic.sampling.futures import frozen
from stochroute.traffic.sampling.simd_kernels import WIDE
from stochroute.traffic.whole_trips import TripFacts, spaced_normals

# The hierarchy chooses routes by the usual times of the half hour from a rounded departure.
_ROUNDED_S, _CHOSEN_AT_S = 900.0, (0.0, 600.0, 1200.0, 1800.0)
_REUSED_CELLS = 1 << 22


class Reached(NamedTuple):
    """For each destination; NaN where there is no route."""

    length_m: Floats
    times_s: Floats  # (destinations, samples); of the whole trip


def targets_of(destinations: Sequence[Sequence[Position]]) -> Targets:
    """From the positions of each destination, of which it may have none."""
    positions = np.array([p for own in destinations for p in own], float).reshape(-1, 2)
    start = row_starts(np.array([*map(len, destinations)], int))
    return Targets(start, positions[:, 0].astype(np.int32), positions[:, 1].copy())


class Trees:
    """Each route is the fastest in the futures' mean, and is then timed in every future."""

    def __init__(self, outlook: Outlook, depart_s: float, samples: int, ahead_s: float) -> None:
        """Stepped futures reach `ahead_s` past the departure, and then keep their last speeds."""
        self.outlook, self.depart_s, self.samples = outlook, float(depart_s), samples
        self._ahead_s, self._roads = ahead_s, open_roads(outlook.model, outlook.state)
        # Before Python 3.12, `cached_property` would let only one `Trees` at a time sample.
        self._traffic: tuple[AnyTrajectory, AnyTrajectory] | None = None
        whole = outlook.model.whole_trips
        self._exposure = whole.exposure if whole else np.zeros(outlook.router.n_links, np.float32)

    @property
    def traffic(self) -> tuple[AnyTrajectory, AnyTrajectory]:
        """The futures, and their mean. Ask for it before any thread does: sampling has its own."""
        if self._traffic is None:
            futures = self.outlook.sample("report", self.samples)
            futures.extend_to(self.depart_s + self._ahead_s)
            self._traffic = futures.trajectory(range(self.samples)), futures.mean()
        return self._traffic

    def router(self, origins: Sequence[Position]) -> Router:
        """The router that goes round the closures that count for a car from `origins`."""
        return self._roads.for_trip(origins, self.depart_s)

    def first_guess(
        self, origins: Sequence[Position], within_s: float = math.inf
    ) -> tuple[Ints, Floats]:
        """The links that a car enters in time and when, without sampling any future."""
        outlook, router = self.outlook, self.router(origins)
        mean = self.traffic[1] if outlook.is_drawn else frozen(outlook.present_speed)
        tree, ends = _tree(router), _ends(router, origins)
        settled = tree_kernels.settle(
            router.outward_from(origins),
            outlook.junctions,
            mean,
            ends,
            self._span_s(within_s),
            tree,
        )
        links = tree.order[:settled].copy()
        return np.r_[ends.link, links], np.r_[0 * ends.offset_m, tree.search.paid[links]]

    def reach(
        self,
        origins: Sequence[Position],
        targets: Targets,
        within_s: float = math.inf,
        *,
        scores: Floats | None = None,
    ) -> Reached:
        """The search stops after `within_s` in the mean traffic. Any thread may call this.

        `scores` are those of the drivers, as (destinations, samples). Without them, a column of the
        result is not one future.
        """
        (futures, mean), outlook, router = self.traffic, self.outlook, self.router(origins)
        found, tree, ends = self._arrivals(targets), _tree(router), _ends(router, origins)
        asked = outlook.junctions, mean, ends, self._span_s(within_s), targets, tree, found
        if within_s == math.inf and outlook.is_usual and has_hierarchy(outlook.model.network):
            access = outlook.model.network.access_only
            kept = tree_kernels.trace_tree(router.streets, *asked, self._metric(router), access)
        else:
            kept = tree_kernels.grow_tree(router.outward_from(origins), *asked)
        rows = _rows(router, kept + 1, found.driving_s.shape[1])
        walked = self._exposure, ends, self.depart_s, targets, tree, rows, found
        tree_kernels.walk_tree(router.streets, self._each_turn, futures, *walked)
        return self._whole_trips(found, ends, targets, scores)

    def links_toward(self, destinations: Sequence[Position], times_s: tuple[float, float]) -> Ints:
        """Those from which a car gets there. `times_s` is when it is due, and the longest trip."""
        router, ends, tree = self._toward(destinations, times_s)
        streets = router.streets._replace(stage=router.stages.around(destinations))
        asked = self.outlook.junctions, self.traffic[1], ends, (self.depart_s, *times_s), tree
        return tree.order[: backward_kernels.settle_backward(streets, *asked)].copy()

    def reach_toward(
        self, destinations: Sequence[Position], targets: Targets, times_s: tuple[float, float]
    ) -> Reached:
        """As `reach`, from each target to the nearest of the `destinations`."""
        kept, found = len(self.links_toward(destinations, times_s)), self._arrivals(targets)
        router, ends, tree = self._toward(destinations, times_s)
        rows = _rows(router, kept + 1, found.driving_s.shape[1])
        walked = self._exposure, ends, (self.depart_s, *times_s), targets, tree, rows, found
        backward_kernels.walk_backward(router.streets, self._each_turn, self.traffic[0], *walked)
        return self._whole_trips(found, ends, targets, None, backward=True)

    def _toward(
        self, destinations: Sequence[Position], times_s: tuple[float, float]
    ) -> tuple[Router, Ends, Tree]:
        router = self._roads.during(self.depart_s, times_s[0], destinations)
        return router, _ends(router, destinations, "destination"), _tree(router)

    @property
    def _each_turn(self) -> Junctions:
        seed = derive_seed(self.outlook.seed, "report")
        return self.outlook.junctions._replace(
            single=True, scatter=int(Scatter.INDEPENDENT), seed=seed, tabled=self.outlook.is_drawn
        )

    def _arrivals(self, targets: Targets) -> Arrivals:
        count, lanes = len(targets.start) - 1, WIDE * math.ceil(self.samples / WIDE)
        via, target = np.zeros((2, count), np.int32)
        return Arrivals(via, target, np.empty((count, lanes), np.float32), np.zeros((count, 5)))

    def _whole_trips(
        self,
        found: Arrivals,
        ends: Ends,
        targets: Targets,
        scores: Floats | None,
        *,
        backward: bool = False,
    ) -> Reached:
        reached, count = np.flatnonzero(found.via != tree_kernels.UNREACHED), len(found.via)
        result = Reached(np.full(count, np.nan), np.full((count, self.samples), np.nan, np.float32))
        length_m, least_s, exposed_s, arrival_s, origin = found.sums[reached].T[..., None]
        times_s = found.driving_s[reached, : self.samples]
        if (whole := self.outlook.model.whole_trips) and (drivers := self.outlook.drivers()):
            links = ends.link[origin.astype(int)], targets.link[found.target[reached], None]
            ends_s = whole.start_s[links[backward]] + whole.end_s[links[not backward]]
            usual_s, depart_s = arrival_s - self.depart_s, np.full_like(least_s, self.depart_s)
            facts = usual_s, least_s, ends_s, depart_s, exposed_s / (least_s + 1e-9)
            own = spaced_normals(self.samples).astype(np.float32)
            # Sorted samples get the drivers that `sample` would deal them, and much sooner.
            times_s, own = (np.sort(times_s), own) if scores is None else (times_s, scores[reached])
            times_s = drivers.sample(TripFacts(*np.array(facts, np.float32)), times_s, own)
        result.length_m[reached], result.times_s[reached] = length_m[:, 0], times_s
        return result

    def _span_s(self, within_s: float) -> tuple[float, float]:
        return self.depart_s, self.depart_s + within_s

    def _metric(self, router: Router) -> Metric:
        start_s, weekday = self.depart_s // _ROUNDED_S * _ROUNDED_S, self.outlook.state.weekday
        make = partial(self._usual_metric, router, start_s)
        return self.outlook.router.metrics.get((router, start_s, weekday), make)

    def _usual_metric(self, router: Router, start_s: float) -> Metric:
        """Turning onto a road for access costs more than any detour."""
        network, usual = self.outlook.model.network, self.outlook.model.usual
        when = ((start_s + ahead_s, self.outlook.state.weekday) for ahead_s in _CHOSEN_AT_S)
        pace = np.mean([1 / usual.at(usual.speed_mps, *own) for own in when], axis=0)
        entering = network.access_only[network.turn_to] & ~network.access_only[network.turn_from]
        return metric_for(
            network, router.turn_times_s(1 / pace) + entering * ACCESS_PENALTY / PER_S
        )


def _ends(router: Router, positions: Sequence[Position], role: str = "origin") -> Ends:
    return Ends(*targets_of([router.open_ends(positions, role)])[1:])


def _tree(router: Router) -> Tree:
    order, row = router.scratch("tree", lambda: np.full((2, router.n_links), -1, np.int32))
    return Tree(router.workspace(), router.distances(), order, row)


def _rows(router: Router, count: int, lanes: int) -> Rows:
    """Small ones are reused, since first touching new memory is slow."""
    reused = router.scratch("rows", lambda: np.empty(_REUSED_CELLS, np.float32))
    entry_s = reused if count * lanes <= len(reused) else np.empty(count * lanes, np.float32)
    return Rows(entry_s, np.empty((count, 5)))
