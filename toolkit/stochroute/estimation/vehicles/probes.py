"""Simple kriging of the present deviations, from the times of some vehicles over spans.

Each component of a link's deviation is the sum of its own term, its zone's and its district's. A
span's delay is exponential in those, so their posterior mode is found by Gauss-Newton steps, each
of which is a sparse ridge regression. A span says less about the present the older it is.
"""

import warnings
from collections import deque
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from stochroute.arrays import Floats
from stochroute.errors import StochrouteWarning
from stochroute.estimation.vehicles.estimator import OVERDUE_EDGES_S, stored_parts
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.model import Model
from stochroute.traffic.state import EXTRA_KNOTS_S, TrafficState

_VEHICLE_VARIANCE_S = 15.0  # of one vehicle's time per second driven, where it was not fitted
_ALIKE = 2.0  # a vehicle's spans share its driver, so each counts as less than one observation
_MOST_STEPS = 20
# In the log delay. A full step toward a jam would overshoot, since delays are exponential in it.
_LONGEST_STEP, _CONVERGED = 1.0, 0.05
_DRAWS = 16

_INTERVALS_KEPT = 24


def kriged_state(model: Model, spans: Spans, at_s: float, now: TrafficState) -> TrafficState:
    """`now`, which other measurements may have shaped, updated with what the spans show.

    `at_s` is that moment on the spans' clock.
    """
    if not len(model.deviations.keep):
        return now
    mean, sd = krige_spans(model, spans, at_s, now)
    usual, when = model.usual, (now.time_s, now.weekday)
    spread, top = usual.at(usual.spread, *when), model.flow.top_speed_mps
    delay = np.maximum(top / usual.at(usual.speed_mps, *when) - 1, 0)
    delay *= np.exp(spread * mean.sum(axis=0) + spread**2 * ((sd**2).sum(axis=0) - 1) / 2)
    return replace(
        now,
        speed_mps=(top / (1 + delay)).astype(np.float32),
        deviation=mean.astype(np.float32),
        deviation_sd=sd.astype(np.float32),
    )


def krige_spans(
    model: Model, spans: Spans, at_s: float, prior: TrafficState | None = None
) -> tuple[Floats, Floats]:
    """The posterior mean and standard deviation at `at_s`, each as (components, links)."""
    usual, parts, counts = model.usual, model.deviations, np.diff(spans.start)
    prior_mean, prior_sd, sharing = 0 * parts.prior_sd, parts.prior_sd, 1.0
    if prior and prior.deviation is not None and prior.deviation_sd is not None:
        prior_mean, prior_sd, sharing = prior.deviation, prior.deviation_sd, prior.sharing
    mixing = _mixing(model, prior_sd, sharing)
    frames = np.repeat(at_s - spans.depart_s - spans.duration_s / 2, counts) / model.flow.frame_s
    kept = np.clip(parts.keep + parts.downstream + parts.upstream, 1e-6, 1)[:, spans.link] ** frames
    # From the terms to the log delay of each entry, and from the entries to their spans.
    loads = kept * spans.on_entries(usual.spread, usual)
    on_entries = sum(
        sparse.diags_array(w) @ m[spans.link] for w, m in zip(loads, mixing, strict=True)
    )
    seen = np.unique(sparse.csr_array(on_entries).indices)
    on_entries = sparse.csr_array(on_entries)[:, seen]

    least_s = spans.link_share * model.least_s[spans.link]
    link_s = (
        least_s * model.flow.top_speed_mps[spans.link] / spans.on_entries(usual.speed_mps, usual)
    )
    fixed_s = spans.total(least_s + spans.turn_share * model.turns.delay_s[spans.turn])
    fitted = model.tables.get("vehicle_noise", {"variance_s": _VEHICLE_VARIANCE_S, "factor": 1.0})
    terms, known = np.zeros(len(seen)), (loads * prior_mean[:, spans.link]).sum(axis=0)
    for _ in range(_MOST_STEPS):
        delay_s = np.maximum(link_s - least_s, 0) * np.exp(
            np.minimum(known + on_entries @ terms, 4)
        )
        # A turn that passes its link's queue has a negative delay, which can exceed that queue.
        expected_s = fitted["factor"] * np.maximum(fixed_s + spans.total(delay_s), 0)
        noise_s = np.sqrt(_ALIKE * fitted["variance_s"] * (expected_s + 10))
        weights = delay_s / np.repeat(noise_s, counts)
        design = sparse.csr_array((weights, np.arange(len(weights)), spans.start)) @ on_entries
        precision = splu((design.T @ design + sparse.eye_array(len(seen))).tocsc(), "MMD_AT_PLUS_A")
        step = precision.solve(design.T @ (spans.residuals_s(expected_s) / noise_s) - terms)
        change = np.abs(on_entries @ step).max()
        terms += step / max(change / _LONGEST_STEP, 1)
        if change < _CONVERGED:
            break
    else:
        warnings.warn(
            "The estimate from the vehicles has not converged, so the present speeds are rough.",
            StochrouteWarning,
            stacklevel=2,
        )

    # The same solve with random data and priors gives draws of the posterior's error.
    random = np.random.default_rng(0)
    priors = random.standard_normal((len(seen), _DRAWS))
    errors = precision.solve(design.T @ random.standard_normal((len(spans), _DRAWS)) + priors)
    variance = np.ones(mixing[0].shape[1])
    variance[seen] = np.minimum((errors**2).sum(axis=1) / (priors**2).sum(axis=1), 1)
    mean = prior_mean + np.array([matrix[:, seen] @ terms for matrix in mixing])
    return mean, np.sqrt([matrix.power(2) @ variance for matrix in mixing])


def _mixing(model: Model, prior_sd: Floats, sharing: float) -> list[sparse.csr_array]:
    """For each component, the (links, terms) matrix from unit terms to its deviations."""
    parts, size = model.deviations, model.network.n_links
    first_district = size + parts.zone.max() + 1
    per_component = first_district + parts.district.max() + 1
    own = np.column_stack([np.arange(size), size + parts.zone, first_district + parts.district])
    matrices = []
    for component, sd in enumerate(prior_sd):
        shared = sharing * parts.zone_share[component], sharing * parts.network_share[component]
        weights = np.outer(sd, np.sqrt([max(1 - sum(shared), 0), *shared]))
        layout = (own + component * per_component).ravel(), 3 * np.arange(size + 1)
        shape = size, len(parts.keep) * per_component
        matrices.append(sparse.csr_array((weights.ravel(), *layout), shape))
    return matrices


class ProbeEstimator:
    """The kriging that GPS traces get, and a wait wherever a probe has stood for unusually long.

    Recorded traces go without that wait, since a real vehicle that stands has most likely parked.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        norms, self._standstills, _ = stored_parts(model)
        self._limit_s = norms.standing_limit_s
        self._overdue_s = -self._limit_s
        self._spans: deque[Spans | None] = deque(maxlen=_INTERVALS_KEPT)

    def update(self, spans: Spans | None, standing_s: Floats) -> None:
        """Take in one interval, with the longest time that a probe has stood on each link."""
        self._spans.append(spans)
        self._overdue_s = standing_s - self._limit_s

    def state(self, time_s: float) -> TrafficState:
        """The state at the end of the last interval."""
        state = TrafficState(time_s=time_s)
        if seen := [spans for spans in self._spans if spans]:
            state = kriged_state(self._model, Spans.joined(seen), time_s, state)
        return replace(state, turn_extra_s=self._waits_s()[self._model.network.turn_from])

    def _waits_s(self) -> Floats:
        """As (links, knots). Only a queue's head waits, or a route would wait on each link."""
        network, blocked = self._model.network, self._overdue_s > 0
        ahead = self._model.flow.share * blocked[network.turn_to]
        heads = blocked & (np.bincount(network.turn_from, ahead, network.n_links) < 0.3)
        kind = np.searchsorted(OVERDUE_EDGES_S, self._overdue_s)
        left_s = np.maximum(self._standstills.left_s[1, kind, None] - EXTRA_KNOTS_S, 0)
        return (heads * self._standstills.chance[1, kind])[:, None] * left_s
