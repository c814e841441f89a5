"""The learnt corrections to a station's estimate and range, and what they see of it.

A linear filter cannot know that a jam which began early will also end late, or that slow traffic
is harder to foresee. A small network learns such things from the calibration's readings. It only
sets the state: forecasts are still the sampler's.

A jam either lasts or clears. Gaussian deviations, whose shocks are the same in every state, cannot
widen as fast as that does.
"""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.special import expit, logit

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S
from stochroute.estimation.deviations import filter_links
from stochroute.estimation.perceptron import Ensemble, Weights
from stochroute.traffic.fitted import RangeTable
from stochroute.traffic.model import Model
from stochroute.traffic.usual import standardised

MEMORY_S = 3 * 3600.0  # no older reading is used
LOOK_AHEAD_S = (-1800.0, 900.0, 1800.0, 3600.0, 7200.0)  # where the usual day is consulted
_RINGS = ((0, 1), (1, 2), (2, 4), (4, 8))  # neighbours, from the nearest, that are averaged
NEIGHBOURS = _RINGS[-1][1]  # on each side
_FARTHEST_M = 10_000.0

MOST_SD = 5.0  # features further than this from their mean are cut off

SPEED_BANDS = (0.42, 0.54)  # of the top speed; the range must hold in each band by itself


class Window(NamedTuple):
    """Consecutive intervals as (times, stations), with NaN where there is no reading."""

    interval_s: float
    middles_s: Floats  # (times,)
    speed_mps: Floats
    flow_vps: Floats
    occupancy: Floats
    usual_speed_mps: Floats
    usual_volume: Floats
    spread: Floats

    def deviation(self, top_speed_mps: Floats) -> Floats:
        """Each speed's standardised deviation from the usual day."""
        return standardised(self.speed_mps, self.usual_speed_mps, self.spread, top_speed_mps)


def station_neighbours(model: Model, links: Ints) -> Ints:
    """The nearest stations downstream and upstream, as (2, stations, 8); -1 where none is."""
    network, count = model.network, NEIGHBOURS
    metres = (network.length_m[network.turn_from] + network.length_m[network.turn_to]) / 2
    shape = (network.n_links, network.n_links)
    # Unlikely turns count as long, which keeps neighbours on the same road.
    cost = metres - 500 * np.log(np.clip(model.flow.share, 1e-6, 1))
    graph = sparse.csr_array((cost, (network.turn_from, network.turn_to)), shape=shape)
    distance = np.full((len(links), len(links) + count), np.inf)
    for row, link in enumerate(links):
        distance[row, : len(links)] = dijkstra(graph, indices=link, limit=_FARTHEST_M)[links]
    np.fill_diagonal(distance, np.inf)
    backward = distance.copy()
    backward[:, : len(links)] = distance[:, : len(links)].T
    both = np.stack([distance, backward])
    nearest = np.argsort(both, axis=2, kind="stable")[..., :count]
    return np.where(np.isfinite(np.take_along_axis(both, nearest, 2)), nearest, -1)


def station_features(
    model: Model,
    links: Ints,
    neighbours: Ints,
    window: Window,
    rows: Ints,
    around: tuple[Floats, Floats],
    depth: Ints | None = None,
) -> Floats:
    """The features after each of the intervals `rows`, as (rows, stations, features).

    None depends on a later interval, or on one more than `depth` (rows,) earlier. `around` gives
    the usual speed and the spread at `LOOK_AHEAD_S` from `rows`, as (offsets, rows, stations).
    """
    top, spread = model.flow.top_speed_mps[links], window.spread
    level, usual = window.speed_mps / top, window.usual_speed_mps / top
    per_lane = 2 / model.network.lanes[links]  # a full lane carries about half a vehicle a second
    usual_flow = window.usual_volume * window.usual_speed_mps / model.effective_length_m[links]
    surplus = (window.flow_vps - usual_flow) * per_lane
    z = window.deviation(top)
    volatility = np.sqrt(np.abs(np.diff(z, axis=0, prepend=np.nan)))
    series = np.stack([z, level - usual, surplus, volatility])
    seen = np.isfinite(series)
    sums, counts = (
        np.pad(np.cumsum(part, axis=1), ((0, 0), (1, 0), (0, 0)))
        for part in (np.where(seen, series, 0), seen)
    )

    oldest = np.maximum(rows - (rows if depth is None else depth), 0)

    def mean(first: int, last: int, fallback: Floats | float) -> Floats:
        """Over the intervals from `first` to `last` ago."""
        low, high = np.maximum(rows - last, oldest), np.maximum(rows - first + 1, oldest)
        count = counts[:, high] - counts[:, low]
        return np.where(count > 0, (sums[:, high] - sums[:, low]) / np.maximum(count, 1), fallback)

    now = mean(0, 0, 0.0)
    before = mean(1, 1, now)
    spans = (math.ceil(seconds / window.interval_s) - 1 for seconds in (900, 1800, 3600, MEMORY_S))
    quarter, half, hour, memory = (mean(0, span, now) for span in spans)
    present = seen[0, rows]
    speed = np.where(present, level[rows], usual[rows])
    shared = [speed, now[0], now[1], (now - before)[1], (now - half)[1], quarter[2]]
    shown = np.stack([*shared, hour[1], half[3], memory[3]])  # neighbours show the first six
    nearby = []
    for side in neighbours:
        for first, last in _RINGS:
            ring = side[:, first:last]
            there = present[:, ring] & (ring >= 0)
            count = there.sum(axis=-1)
            average = (shown[:6, :, ring] * there).sum(axis=-1) / np.maximum(count, 1)
            nearby.append(np.where(count > 0, average, shown[:6]))
    overall = (shown * present).sum(axis=-1) / np.maximum(present.sum(axis=-1), 1)
    angle = 2 * np.pi * window.middles_s[rows] / DAY_S
    common = [*overall, np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
    flow = np.where(np.isfinite(window.flow_vps), window.flow_vps, usual_flow)[rows] * per_lane
    only_reading = counts[0, rows + 1] - counts[0, np.maximum(rows - 2, oldest)] == 1
    recent = [now, now - before, now - quarter, half, hour, memory]
    usual_ahead = [around[0] / top - usual[rows], np.log(around[1] / spread[rows])]
    everywhere = np.broadcast_to(np.array(common)[..., None], (len(common), *speed.shape))
    own = [speed, usual[rows], np.log(spread[rows]), flow, only_reading, window.occupancy[rows]]
    groups = [*recent, *nearby, *usual_ahead, everywhere, np.array(own)]
    return np.moveaxis(np.concatenate(groups, dtype=np.float32), 0, -1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Learnt:
    """Everything that the correction needs, as arrays that a model file can hold."""

    interval_s: float
    links: Ints  # (stations,)
    neighbours: Ints
    centre: Floats  # of the `Ensemble`, as are the next two
    scale: Floats
    weights: Weights
    trust: float  # 0 to 1: the shrinkage factor on the correction of the mean, from unseen days
    widening: Floats  # (2, components); added to the log of the uncertainty: always, and in a jam

    @cached_property
    def _ensemble(self) -> Ensemble:
        # Format 1 calls the first layer's bias "station".
        weights = {{"station": "first_bias"}.get(name, name): w for name, w in self.weights.items()}
        return Ensemble(centre=self.centre, scale=self.scale, **weights)

    def refine(
        self,
        model: Model,
        readings: tuple[Floats, Floats, Floats],
        end_s: float,
        weekday: int,
        deviation: Floats,
        deviation_sd: Floats,
    ) -> None:
        """Overwrite the estimate of stations whose last interval has a speed.

        `readings` are speeds, flows and occupancies as (intervals, stations), up to `end_s`.
        """
        usual, links, last = model.usual, self.links, len(readings[0]) - 1
        middles_s = end_s - (np.arange(last, -1, -1) + 0.5) * self.interval_s
        tables = (usual.speed_mps, usual.volume, usual.spread)
        usually = (usual.over(table, middles_s, weekday, links) for table in tables)
        window = Window(self.interval_s, middles_s, *readings, *usually)
        around_s = middles_s[-1] + self.interval_s * look_ahead(self.interval_s)
        speed, spread = (
            usual.over(table, around_s, weekday, links)[:, None] for table in tables[::2]
        )
        rows = np.array([last])
        features = station_features(model, links, self.neighbours, window, rows, (speed, spread))
        mean, variance = corrected(
            self._ensemble.outputs(features[0], most_sd=MOST_SD).mean(axis=0),
            plain_means(model, links, window)[-1],
            model.deviations.prior_sd[:, links].T ** 2,
            self.trust,
        )
        level = window.speed_mps[-1] / model.flow.top_speed_mps[links]
        fresh = np.isfinite(level)
        deviation[:, links[fresh]] = mean[fresh].T
        deviation_sd[:, links[fresh]] = np.sqrt(widened(variance, level, self.widening))[fresh].T


def look_ahead(interval_s: float) -> Ints:
    """`LOOK_AHEAD_S` in whole intervals."""
    return np.round(np.array(LOOK_AHEAD_S) / interval_s).astype(int)


def plain_means(model: Model, links: Ints, window: Window) -> Floats:
    """Each station's own Kalman estimate after each interval, as (times, stations, components)."""
    parts = model.deviations
    kept = (parts.keep + parts.downstream + parts.upstream)[:, links]
    decay = kept ** (window.interval_s / model.flow.frame_s)
    z = window.deviation(model.flow.top_speed_mps[links])
    means, _ = filter_links(z, np.isfinite(z), parts.prior_sd[:, links] ** 2, decay)
    return (means * np.sqrt(decay)).swapaxes(1, 2)


def corrected(
    outputs: Floats, plain: Floats, prior_variance: Floats, trust: float = 1.0
) -> tuple[Floats, Floats]:
    """The means and variances, as (..., stations, components), that a network's outputs give."""
    shift, log_sd = np.split(outputs, 2, axis=-1)
    return plain + trust * shift, prior_variance * np.exp(np.minimum(2 * log_sd - 1, 5))


def slowness(level: Floats) -> Floats:
    """From 0 in free flow to 1 in a jam, for speeds as shares of the top speed."""
    return np.clip((0.62 - level) / 0.25, 0, 1)


def widened(variance: Floats, level: Floats, widening: Floats) -> Floats:
    """`variance` after the widening that unseen days called for."""
    return variance * np.exp(2 * (widening[0] + slowness(level)[..., None] * widening[1]))


@dataclass(frozen=True, eq=False, kw_only=True)
class RangeFactors:
    """Factors on a range's width in the log of the delay, as in split conformal prediction."""

    links: Ints  # that were fitted; the others keep their ranges
    horizons_s: Floats
    factor: Floats  # (bands of the present speed, horizons)
    adaptive: bool = False  # forecasts are scaled further by the errors of recent ones

    @property
    def table(self) -> RangeTable:
        """As a model stores it."""
        return cast("RangeTable", asdict(self))

    def apply(self, ends: Floats, links: Ints, level: Floats, horizons_s: Floats) -> Floats:
        """`ends` are (2, horizons, links). They and `level` are shares of the top speed."""
        by_band = np.array([np.interp(horizons_s, self.horizons_s, row) for row in self.factor])
        factor = by_band[np.digitize(level, SPEED_BANDS)].T
        logits = logit(ends.clip(1e-6, 1 - 1e-6))
        scaled = expit(logits.mean(axis=0) + factor * (logits - logits.mean(axis=0)))
        return np.where(np.isin(links, self.links), scaled, ends)
