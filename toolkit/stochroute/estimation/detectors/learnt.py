"""A learnt correction to the estimated deviations of links that have a fresh reading.

A linear filter cannot know that a jam which began early will also end late, or that slow traffic
is harder to foresee. A small network learns such things from the calibration's readings. It only
sets the state: forecasts are still the sampler's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.estimation.detectors.features import LOOK_AHEAD_S, Window, station_features
from stochroute.estimation.deviations import filter_links
from stochroute.estimation.perceptron import Ensemble, Weights
from stochroute.traffic.model import Model

MOST_SD = 5.0  # features further than this from their mean are cut off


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
