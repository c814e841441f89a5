"""Sampling the speeds that detectors would read, from the futures that the planners use."""

import math

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.estimation.detectors import ranges
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.sampling.sampler import Sampler
from stochroute.traffic.state import TrafficState

SAMPLES = 256
_AT_ONCE = 32  # samples, which bounds the memory on a whole city
_MARGIN_TURNS = 6  # links within this many turns of a forecast link are simulated too


class SpeedSampler:
    """Draws the speeds that detectors on some links would read."""

    def __init__(self, model: Model, links: Ints, *, samples: int, seed: int | None) -> None:
        network, near = model.network, np.zeros(model.network.n_links, bool)
        near[links] = True
        for _ in range(_MARGIN_TURNS):
            touched = near[network.turn_from] | near[network.turn_to]
            near[network.turn_from[touched]] = near[network.turn_to[touched]] = True
        self._region = Region(model, np.flatnonzero(near))
        self._columns, self._frame_s = self._region.local[links], model.flow.frame_s
        self._samples = check_count(samples, "samples", least=10, most=MAX_SAMPLES)
        self._model, self._links = model, links
        table = model.tables.get("range_factors")
        self._factors = None if table is None else ranges.RangeFactors(**table)
        self._seed = choose_seed(0 if seed is None else seed)

    def paces(self, state: TrafficState, ahead_s: float, interval_s: float) -> Floats:
        """Seconds per metre in an interval that starts in `ahead_s`, as (links, samples)."""
        seed, parts = derive_seed(self._seed, "speeds"), []
        for first in range(0, self._samples, _AT_ONCE):
            count = min(_AT_ONCE, self._samples - first)
            sampler = Sampler(self._region, state, samples=count, seed=seed, first=first)
            if waiting := round(ahead_s / self._frame_s):
                sampler.advance(1, frames_per_slot=waiting)
            slot = sampler.advance(1, frames_per_slot=max(round(interval_s / self._frame_s), 1))
            parts.append(1 / np.hstack([*slot[:, 0]])[self._columns, :count])
        start_s = state.time_s + ahead_s
        return self._with_events(np.hstack(parts), state, start_s, start_s + interval_s)

    def _with_events(
        self, paces: Floats, state: TrafficState, start_s: float, end_s: float
    ) -> Floats:
        """Paces as (links, samples), with what events add between two times."""
        if state.event_delays is None:
            return paces
        model, links = self._model, self._links
        added_s = model.event_delay_s(state, start_s, end_s)[links, :-1]
        added = added_s[:, np.arange(paces.shape[1]) % added_s.shape[1]]
        added /= model.network.length_m[links, None]
        return np.maximum(paces + added, 1 / model.flow.top_speed_mps[links, None])

    def speeds(
        self,
        state: TrafficState,
        at_s: float,
        horizons_s: Floats,
        interval_s: float,
        recent: ranges.RangeFactors | None = None,
    ) -> Floats:
        """Mean, p10 and p90 over the interval that ends at each horizon: (3, horizons, links).

        The random numbers depend on `at_s` and the seed alone. `recent` scales the range further.
        """
        seed = derive_seed(self._seed, "forecast", round(at_s * 1000))
        sampler = Sampler(self._region, state, samples=self._samples, seed=seed)
        ends = np.maximum(np.round(horizons_s / self._frame_s), 1).astype(int)
        starts = np.maximum(ends - max(round(interval_s / self._frame_s), 1), 0)
        frames = math.gcd(*starts, *ends)
        slots = sampler.advance(ends.max() // frames, frames_per_slot=frames)
        means = [
            slots[:, start:end].mean(axis=1)[:, self._columns]
            for start, end in zip(starts // frames, ends // frames, strict=True)
        ]
        # The sampler works in blocks of samples, which become one axis here.
        drawn = np.swapaxes(means, 1, 2).reshape(len(ends), len(self._columns), -1)
        if state.event_delays is not None:
            spans_s = state.time_s + self._frame_s * np.column_stack([starts, ends])
            for speeds, span_s in zip(drawn, spans_s, strict=True):
                speeds[:] = 1 / self._with_events(1 / speeds, state, *span_s)
        drawn = np.sort(drawn[..., : self._samples])  # np.quantile is quicker on sorted rows
        # Weibull's plotting position, (n + 1) p, keeps few samples from narrowing the range.
        low, high = np.quantile(drawn, (0.1, 0.9), axis=-1, method="weibull")
        for factors in filter(None, (self._factors, recent)):
            top = self._model.flow.top_speed_mps[self._links]
            level = self._model.present_speed(state)[self._links] / top
            shares = np.array([low, high], float) / top
            low, high = top * factors.apply(shares, self._links, level, horizons_s)
        return np.array([drawn.mean(axis=-1), low, high], float)
