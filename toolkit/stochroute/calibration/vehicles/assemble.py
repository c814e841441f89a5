"""From fitted times to the parts of a `Model`, with the size and lifetime of its deviations.

One vehicle's residual is mostly its driver and its luck at signals. What two different vehicles
share is the traffic. So the products of their residuals are regressed on the delay that they have
in common, on links, in zones and anywhere, times an AR(1) decay: an empirical covariogram.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from stochroute.arrays import Floats, Ints
from stochroute.calibration.regressions.turning_shares import shares_from_turn_counts
from stochroute.calibration.vehicles.means import HOURS, FittedTimes
from stochroute.clock import DAY_S
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.assumed import unshifted
from stochroute.traffic.fitted import evidence_for, with_evidence
from stochroute.traffic.model import Model, effective_length
from stochroute.traffic.parameters import Deviations, Turns
from stochroute.traffic.usual import MIN_SPEED_MPS, UsualDay

LIFETIMES_S = (300.0, 900.0, 2700.0, 8100.0, 24_300.0)
LEAST_PAIRS = 20_000  # on common links; fewer leave the covariances to chance
_LAGS_S = (60.0, 4 * 3600.0)
_MOST_PAIRS = 1_500_000  # of each kind

# A large map gets fewer types of day, so that its model stays quick to load.
_WEEKS = ((0, 1, 2, 3, 4, 5, 6), (0, 0, 0, 0, 0, 1, 2), (0, 0, 0, 0, 0, 1, 1))
_TABLE_CELLS = 8_000_000
_LEAST_TURN_S, _LEAST_END_S = 0.5, 5.0  # the terms are factors, which could not raise a zero
_HEADROOM = 1.05
_TURN_SPREAD = 0.8  # a turn's standard deviation between cars, over its mean
# Half the assumed spread of a busy road; drivers are fitted to make up the rest. With less, a jam
# that traces show on a quiet road would be too unlikely to be believed.
_UNMEASURED_SPREAD = 0.3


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


def hourly_prior(assumed: Model, detectors: Model | None) -> tuple[Model, FittedTimes, Ints]:
    """The model to start from with hourly rows, its times, and the links that detectors timed."""
    model, network = detectors or assumed, assumed.network
    fitting = (week for week in _WEEKS if (week[-1] + 1) * HOURS * network.n_links <= _TABLE_CELLS)
    week, knot_s = next(fitting, _WEEKS[-1]), (np.arange(HOURS) + 0.5) * 3600
    usual = resampled(assumed.usual, knot_s, week)
    fixed = np.zeros(0, int)
    if detectors is not None:
        measured = resampled(detectors.usual, knot_s, week)
        if detectors.fit["links_with_speeds"]:
            fixed = np.unique(detectors.tables["stations"]["link"])
        usual.speed_mps[:, fixed] = measured.speed_mps[:, fixed]
        usual = replace(measured, speed_mps=usual.speed_mps)
    assert assumed.whole_trips is not None
    end_s = np.maximum(assumed.whole_trips.end_s, _LEAST_END_S)
    link_s = network.length_m.astype(np.float32) / usual.speed_mps
    times = FittedTimes(link_s, np.maximum(assumed.turns.delay_s, _LEAST_TURN_S), end_s, end_s)
    return replace(model, usual=usual, whole_trips=unshifted(assumed.whole_trips)), times, fixed


def resampled(usual: UsualDay, knot_s: Floats, week: tuple[int, ...]) -> UsualDay:
    """The same day, with a row for each of these knots and types of day."""
    links, days = np.arange(usual.volume.shape[1]), np.unique(week, return_index=True)[1]
    return UsualDay(
        knot_s=knot_s,
        row=np.arange(len(days) * len(knot_s)).reshape(len(days), -1),
        weekday_type=week,
        wraps=True,
        **{
            name: np.vstack([usual.over(getattr(usual, name), knot_s, day, links) for day in days])
            for name in ("volume", "speed_mps", "spread")
        },
    )


def with_times(prior: Model, times: FittedTimes, detectors: Model | None, fixed: Ints) -> Model:
    """The usual day, the turns and the ends. Measured times already hold volume and incidents."""
    network, flow = prior.network, prior.flow
    usual = replace(prior.usual, speed_mps=np.maximum(network.length_m / times.link, MIN_SPEED_MPS))
    if detectors is not None and len(fixed):
        # The detectors' own day is finer, and their state estimator was trained on it.
        knot_s = detectors.usual.knot_s
        roomy = 7 * len(knot_s) * network.n_links <= _TABLE_CELLS
        week = _WEEKS[0] if roomy else detectors.usual.weekday_type
        fitted, usual = (resampled(day, knot_s, week) for day in (usual, detectors.usual))
        others = np.setdiff1d(np.arange(network.n_links), fixed)
        usual.speed_mps[:, others] = fitted.speed_mps[:, others]
    top_speed = np.maximum(flow.top_speed_mps, _HEADROOM * usual.speed_mps.max(axis=0))
    top_speed[fixed] = flow.top_speed_mps[fixed]
    length_m = effective_length(network, top_speed, flow.step_s)
    usual = replace(usual, volume=usual.volume * (length_m / prior.effective_length_m))
    # Speeds give no volumes, so the diagrams are scaled to pass through the usual traffic.
    density = usual.volume.mean(axis=0) / (length_m * network.lanes)
    scale = prior.diagrams.scale * usual.speed_mps.mean(axis=0)
    scale /= np.maximum(prior.diagrams.mean_speed(density), MIN_SPEED_MPS)
    scale[fixed] = prior.diagrams.scale[fixed]
    assert prior.whole_trips is not None
    return replace(
        prior,
        usual=usual,
        flow=replace(flow, top_speed_mps=top_speed, diagram_weight=0.0),
        diagrams=replace(prior.diagrams, scale=scale),
        incidents=replace(prior.incidents, rate_per_s=np.zeros(network.n_links)),
        turns=Turns(delay_s=times.turn, spread_s=_TURN_SPREAD * times.turn),
        whole_trips=replace(
            prior.whole_trips,
            start_s=times.start,
            end_s=times.end,
            exposure=np.ones_like(times.end),
        ),
    )


def with_shares(model: Model, pieces: Spans | None) -> Model:
    """θ from the matched turns, on the links that any vehicle left."""
    if pieces is None:
        return model
    network = model.network
    counts = np.bincount(pieces.turn, pieces.turn_share, network.n_turns)[: network.n_turns] * 1.0
    left = np.bincount(pieces.link, minlength=network.n_links).astype(float)
    speed_mps = model.usual.speed_mps.mean(axis=0)
    fitted = shares_from_turn_counts(network, counts, left=left, speed_mps=speed_mps)
    driven = left[network.turn_from] > 0
    share = np.where(driven, fitted.share, model.flow.share)
    own = fitted.standard_error, fitted.observations
    evidence = np.where(driven, own, evidence_for(model.tables, "share", share))
    tables = with_evidence(model.tables, "share", *evidence)
    return replace(model, flow=replace(model.flow, share=share), tables=tables)


def with_persistence(model: Model, persistence: Persistence | None, fixed: Ints) -> Model:
    """The fitted deviations, or the prior's at a size that leaves the drivers room."""
    spread = np.full_like(model.usual.spread, _UNMEASURED_SPREAD)
    spread[:, fixed] = model.usual.spread[:, fixed]
    if persistence is not None:
        spread[:] = persistence.spread
        deviations = persistence.deviations(model.deviations.zone, model.flow.frame_s)
        model = replace(model, deviations=deviations)
    return replace(model, usual=replace(model.usual, spread=spread))
