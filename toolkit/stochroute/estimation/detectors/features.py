"""What the learnt estimator sees of each station: its readings, its neighbours' and the hour."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S
from stochroute.traffic.delay import standardised
from stochroute.traffic.model import Model

MEMORY_S = 3 * 3600.0  # no older reading is used
LOOK_AHEAD_S = (-1800.0, 900.0, 1800.0, 3600.0, 7200.0)  # where the usual day is consulted
_RINGS = ((0, 1), (1, 2), (2, 4), (4, 8))  # neighbours, from the nearest, that are averaged
NEIGHBOURS = _RINGS[-1][1]  # on each side
_FARTHEST_M = 10_000.0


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
