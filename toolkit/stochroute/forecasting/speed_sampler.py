"""Sampling the speeds that detectors would read, with ranges adapted to recent errors.

Some weeks are calm and others are not, which no fit to earlier weeks can know. This is weighted
conformal prediction, with weights that fade by age.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from stochroute.arrays import Bools, Floats, Ints
from stochroute.clock import DAY_S
from stochroute.estimation.detectors import learnt as ranges
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.estimation.estimator import Estimator
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState

SAMPLES = 256
_AT_ONCE = 32  # samples, which bounds the memory on a whole city
_MARGIN_TURNS = 6  # links within this many turns of a forecast link are simulated too

_HORIZONS_S = np.array([300.0, 900.0, 1800.0, 3600.0])
_EVERY_S = 900.0  # forecasts closer together than this err alike
_SAMPLES = 128
_FADE_S = 3600.0
_LASTING_WEIGHT = 0.1  # what an outcome keeps for a day, beside the 1 that fades
_PRIOR_OUTCOMES = 10.0  # the fitted range counts as this many fresh ones
# The scores of Gaussian errors under a range that is right. Their 80th percentile is 1.
_PRIOR_SCORES = ndtri(0.5 + np.arange(1, 200) / 400) / ndtri(0.9)
_LEAST_FACTOR, _MOST_FACTOR = 0.5, 2.5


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


class _Outcome(NamedTuple):
    """How the forecast from one moment turned out."""

    known_s: Floats  # (horizons,); when each reading ended
    score: Floats  # (horizons, links); the factor that would just have held it, or NaN
    jammed: Bools  # (links,); when the forecast was issued


class RecentErrors:
    """Makes the forecasts of the day before a moment again, and sets ranges by their errors."""

    def __init__(self, estimator: DetectorEstimator) -> None:
        self._estimator, self._links = estimator, estimator.stations.links
        self._sampler = SpeedSampler(estimator.model, self._links, samples=_SAMPLES, seed=0)
        ends_s = estimator.readings.end_s[np.isfinite(estimator.readings.values[0])]
        self._issued_s = ends_s[np.unique(ends_s // _EVERY_S, return_index=True)[1]]
        self._outcomes: dict[float, _Outcome] = {}

    @classmethod
    def of(cls, estimator: Estimator) -> "RecentErrors | None":
        """None unless the model's ranges adapt, and the measurements are detector readings."""
        adaptive = estimator.model.tables.get("range_factors", {}).get("adaptive")
        return cls(estimator) if adaptive and isinstance(estimator, DetectorEstimator) else None

    def factors(self, at_s: float) -> ranges.RangeFactors | None:
        """From the outcomes known by `at_s`, in jams and out of them; None if there are none."""
        issued_s = self._issued_s[slice(*np.searchsorted(self._issued_s, [at_s - DAY_S, at_s]))]
        self._outcomes = {t: self._outcomes.get(t) or self._outcome(t) for t in issued_s.tolist()}
        if not self._outcomes:
            return None
        known_s, score, jammed = map(np.array, zip(*self._outcomes.values(), strict=True))
        age_s = np.broadcast_to(at_s - known_s[..., None], score.shape)
        usable = np.isfinite(score) & (age_s >= 0)
        factor = np.ones((2, len(_HORIZONS_S)))
        for band, horizon in np.ndindex(factor.shape):
            own = usable[:, horizon] & (jammed != band)
            factor[band, horizon] = conformal_factor(score[:, horizon][own], age_s[:, horizon][own])
        return ranges.RangeFactors(
            links=self._links, horizons_s=_HORIZONS_S, factor=factor[[0, 0, 1]]
        )

    def _outcome(self, issued_s: float) -> _Outcome:
        estimator, model = self._estimator, self._estimator.model
        interval_s, state = estimator.interval_s(issued_s), estimator.state(issued_s)
        horizons_s = interval_s * np.ceil(_HORIZONS_S / interval_s)
        top = model.flow.top_speed_mps[self._links]
        _, low, high = self._sampler.speeds(state, issued_s, horizons_s, interval_s)
        now, *later = (self._read(issued_s + ahead_s, interval_s) for ahead_s in (0, *horizons_s))
        low, high, read = logit(np.clip(np.array([low, high, later]) / top, 1e-3, 0.99))
        score = np.abs(2 * read - low - high) / np.maximum(high - low, 1e-6)
        jammed = model.present_speed(state)[self._links] / top < ranges.SPEED_BANDS[-1]
        return _Outcome(issued_s + horizons_s, np.where(np.isnan(now), np.nan, score), jammed)

    def _read(self, end_s: float, interval_s: float) -> Floats:
        """Each link's speed in the interval that ends then."""
        readings = self._estimator.readings
        first, last = np.searchsorted(readings.end_s, [end_s - interval_s, end_s], "right")
        return readings.binned(slice(first, last), np.zeros(last - first, int), 1, self._links)[0][
            0
        ]


def conformal_factor(score: Floats, age_s: Floats) -> float:
    """The factor on a range that would have held 80% of these outcomes, weighted by their age."""
    prior = np.full(len(_PRIOR_SCORES), _PRIOR_OUTCOMES / len(_PRIOR_SCORES))
    weights = np.append(prior, np.exp(-age_s / _FADE_S) + _LASTING_WEIGHT)
    needed = np.quantile(
        np.append(_PRIOR_SCORES, score), 0.8, weights=weights, method="inverted_cdf"
    )
    return float(np.clip(needed, _LEAST_FACTOR, _MOST_FACTOR))
