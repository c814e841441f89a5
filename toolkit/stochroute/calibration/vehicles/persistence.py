"""How large traffic's deviations are, how far they reach and how long they last.

One vehicle's residual is mostly its driver and its luck at signals. What two different vehicles
share is the traffic. So the products of their residuals are regressed on the delay that they have
in common, on links, in zones and anywhere, times an AR(1) decay: an empirical covariogram.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.parameters import Deviations

LIFETIMES_S = (300.0, 900.0, 2700.0, 8100.0, 24_300.0)
LEAST_PAIRS = 20_000  # on common links; fewer leave the covariances to chance
_LAGS_S = (60.0, 4 * 3600.0)
_MOST_PAIRS = 1_500_000  # of each kind


class Persistence(NamedTuple):
    """Two AR(1) components of the log delay."""

    lifetime_s: Floats  # (components,)
    variance: Floats  # (components, 3): a link's own, its zone's and the network's

    @property
    def spread(self) -> float:
        """The standard deviation of the log delay."""
        return float(np.sqrt(self.variance.sum()))

    def deviations(self, zone: Ints, frame_s: float) -> Deviations:
        """With unit variance in all."""
        each = np.maximum(self.variance.sum(axis=1), 1e-12)
        sd, keep = np.sqrt(each / each.sum())[:, None], np.exp(-frame_s / self.lifetime_s)[:, None]
        links = np.ones(len(zone))
        return Deviations(
            keep=keep * links,
            shock=sd * np.sqrt(1 - keep**2) * links,
            prior_sd=sd * links,
            zone=zone,
            zone_share=self.variance[:, 1] / each,
            network_share=self.variance[:, 2] / each,
        )


def fit_persistence(
    spans: Spans, expected_s: Floats, delay_s: Floats, vehicle: Ints, zone: Ints, seed: int
) -> Persistence | None:
    """From spans that the means were not fitted to; None if too few vehicles meet.

    `delay_s` is each entry's usual time beyond that at top speed, and `vehicle` is per span.
    """
    residual_s = spans.residuals_s(expected_s)
    residual_s -= expected_s * residual_s.sum() / expected_s.sum()
    groups = np.arange(len(zone)), zone, np.zeros_like(zone)
    loads = [spans.by_group(delay_s, group) for group in groups]
    random = np.random.default_rng(seed)
    pairs = [_pairs(load, spans.depart_s, vehicle, random) for load in loads]
    if pairs[0].shape[1] < LEAST_PAIRS:
        return None
    lasting = len(pairs) * len(loads)
    scale_s, factor = (
        np.sqrt(expected_s + 10),
        np.zeros((0, lasting + len(LIFETIMES_S) * len(loads) + 1)),
    )
    for kind, own in zip(np.eye(len(pairs)), pairs, strict=True):
        for first, second in np.array_split(own, 16, axis=1):
            common = np.column_stack([load[first].multiply(load[second]).sum(1) for load in loads])
            lag_s = np.abs(spans.depart_s[first] - spans.depart_s[second])[:, None]
            design = [np.kron(kind, common), *(common * np.exp(-lag_s / s) for s in LIFETIMES_S)]
            rows = np.column_stack([*design, residual_s[first] * residual_s[second]])
            rows /= (scale_s[first] * scale_s[second])[:, None]
            # A QR factor stands for all pairs so far, so each choice of lifetimes is quick.
            factor = np.asarray(np.linalg.qr(np.vstack([factor, rows]), mode="r"))
    # What is still common days later is an error of the means, or of how the pairs were drawn.
    factor = factor[lasting:, lasting:]
    columns = np.arange(factor.shape[1] - 1).reshape(len(LIFETIMES_S), -1)
    fits = {
        chosen: nnls(factor[:, columns[list(chosen)].ravel()], factor[:, -1])
        for chosen in combinations(range(len(LIFETIMES_S)), 2)
    }
    best = min(fits, key=lambda chosen: fits[chosen][1])
    return Persistence(
        lifetime_s=np.take(LIFETIMES_S, best),
        variance=fits[best][0].reshape(2, -1),
    )


def _pairs(
    load: sparse.csr_array, depart_s: Floats, vehicle: Ints, random: np.random.Generator
) -> Ints:
    """Spans of two vehicles that share a group, as (2, pairs).

    Their lags are spread over `_LAGS_S`, and every third has some days more.
    """
    entries, apart_s = load.tocoo(), np.ptp(depart_s) + 9 * DAY_S
    key = entries.col * apart_s + (depart_s - depart_s.min())[entries.row]
    order = np.argsort(key)
    key, span = key[order], entries.row[order]
    one = np.sort(random.integers(len(key), size=min(4 * len(key), _MOST_PAIRS)))
    lag_s = _LAGS_S[0] * ((_LAGS_S[1] / _LAGS_S[0]) ** random.random(len(one)) - 1)
    later = key[one] + DAY_S * random.integers(1, 8, len(one)) * (random.random(len(one)) < 1 / 3)
    other = np.minimum(np.searchsorted(key, later + lag_s), len(key) - 1)
    fair = (np.abs(key[other] - later) <= _LAGS_S[1]) & (vehicle[span[one]] != vehicle[span[other]])
    both = np.unique(span[one[fair]].astype(np.int64) * len(vehicle) + span[other[fair]])
    return np.array(np.divmod(both, len(vehicle)))
