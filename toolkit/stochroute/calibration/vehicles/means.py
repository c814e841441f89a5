"""Usual link times, turn delays and end times from timed spans: a penalised regression.

A span's expected time is the sum of its links' times and its turns' delays, and each of those is a
prior value times the exponential of its terms (see `terms`). Short spans have a quasi-Poisson loss,
whose estimates are means. Whole trips have a pseudo-Huber loss on the log scale, because meters are
left running and drivers make detours. L-BFGS minimises the sum of both and the priors,
which are pseudo-Huber too: most streets are like their neighbours, and a few are far slower.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from stochroute.arrays import Floats
from stochroute.calibration.vehicles.terms import Block
from stochroute.observations.vehicles.span_kernels import TimedSpans, add_up, share_out
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.usual import UsualDay

# A vehicle's short spans are alike, and its whole trip is counted too, so each counts for less.
_ALIKE = 4.0
_ASSUMED_SPANS = 20  # the assumed noise counts as this many spans against the measured one
_PRIOR_KNEE = 1.0  # beyond this many standard deviations a prior's pull stops growing
_LEAST_SPAN_S = 1.0
_MOST_LOG = 6.0
_MOST_DETOUR = 0.3


class Times(NamedTuple):
    """Mean times in seconds, named as the targets of the terms are."""

    link: Floats  # (rows of the usual day, links)
    turn: Floats
    start: Floats  # (links,); lost by a trip that starts there
    end: Floats

    def driving_s(self, spans: TimedSpans) -> Floats:
        """Each span's time on its links and turns."""
        seconds = np.empty(len(spans.weight))
        add_up(spans, self.link, self.turn, seconds)
        return seconds


class Noise(NamedTuple):
    """How far single vehicles are from the mean. It is measured anew after each fit."""

    dispersion_s: float = 15.0  # a short span's variance over its mean
    trip_sd: float = 0.2  # of a whole trip's log time, without its outliers


class Regression:
    """The terms, and their values so far. Each fit starts from the one before."""

    def __init__(
        self, blocks: Sequence[Block], prior: Times, least_s: Floats, usual: UsualDay
    ) -> None:
        """The terms scale what links take beyond `least_s`. `usual` says which row holds when."""
        self.blocks, self.least_s, self.usual = blocks, least_s, usual
        self.prior = prior._replace(link=np.maximum(prior.link - least_s, 0.01 * least_s))
        self.values = [np.zeros((b.member.shape[1], len(b.basis)), np.float32) for b in blocks]
        # Trips take longer than the fastest route's links and turns, as not all drivers take it.
        self.detour, self.detour_logit = 1.0, -1.0
        self.noise, self._keeps_detour = Noise(), False

    def take_after(self, other: "Regression") -> None:
        """Start from another fit's noise, and keep its detour, so that their ends compare."""
        self.noise, self.detour_logit, self._keeps_detour = other.noise, other.detour_logit, True

    def times(self) -> Times:
        """The times of the whole network."""
        times = _times(self.blocks, self.values, self.prior)
        return times._replace(link=times.link + self.least_s)

    def fit(self, gaps: Spans | None, trips: Spans | None, iterations: int) -> None:
        """Fit to short spans on known routes, and to whole trips on the fastest routes."""
        if not (gaps or trips):
            return
        problem = _Problem(self, gaps, trips)
        scale = problem.scale()
        start = problem.start_values / scale

        def loss(scaled: Floats) -> tuple[float, Floats]:
            value, gradient = problem.loss(scaled * scale)
            gradient[-1] *= not self._keeps_detour
            return value, gradient * scale

        options = {"maxiter": iterations, "maxcor": 6, "ftol": 1e-8}
        best = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x * scale
        self.values = [np.zeros_like(values) for values in self.values]
        for values, groups, fitted in zip(
            self.values, problem.groups, problem.unpack(best), strict=True
        ):
            values[groups] = fitted
        self.detour, self.detour_logit = problem.detour(best), float(best[-1])
        self.noise = problem.measured_noise(best)


def _times(blocks: Sequence[Block], values: Sequence[Floats], prior: Times) -> Times:
    times = []
    for target, seconds in prior._asdict().items():
        own = [
            (b.basis, b.member @ v)
            for b, v in zip(blocks, values, strict=True)
            if b.target == target
        ]
        rows = len(seconds) if seconds.ndim > 1 else 1
        basis = np.vstack([np.broadcast_to(basis, (len(basis), rows)) for basis, _ in own])
        logs = (basis.T @ np.hstack([sums for _, sums in own]).T).reshape(seconds.shape)
        times.append(seconds * np.exp(logs.clip(-_MOST_LOG, _MOST_LOG)))
    return Times(*times)


def _pseudo_huber(values: Floats, knee: float) -> tuple[Floats, Floats]:
    """Half the square near zero and linear beyond the knee, with its slope."""
    root = np.sqrt(1 + (values / knee) ** 2)
    return knee**2 * (root - 1), values / root


class _Problem:
    """The loss, over only the links and turns that some span touches."""

    def __init__(self, regression: Regression, gaps: Spans | None, trips: Spans | None) -> None:
        spans = Spans.joined([part for part in (gaps, trips) if part])
        n_gaps, prior = len(gaps or ()), regression.prior
        # In the order of time, the spans read the table of link times row by row.
        order = np.argsort(spans.timed(regression.usual).before, kind="stable")
        spans, self.is_trip = spans.take(order), order >= n_gaps
        self.actual_s, self.noise = spans.duration_s, regression.noise
        self.least_s = spans.total(spans.link_share * regression.least_s[spans.link])
        # Only spans on known routes can tell a detour from slower links.
        self.most_detour = _MOST_DETOUR if 0 < n_gaps < len(spans) else 0.0

        driven = np.bincount(spans.link, minlength=len(prior.start)) > 0
        turned = np.bincount(spans.turn, minlength=len(prior.turn)) > 0
        link, turn = (np.cumsum(used, dtype=np.int32) - 1 for used in (driven, turned))
        timed = spans.timed(regression.usual)
        self.spans = timed._replace(link=link[spans.link], turn=turn[spans.turn])
        self.ends = link[spans.first_link[self.is_trip]], link[spans.last_link[self.is_trip]]
        used = {"link": driven, "turn": turned, "start": driven, "end": driven}
        self.prior = Times(*(np.compress(used[n], s, -1) for n, s in prior._asdict().items()))
        self.blocks, self.groups = [], []
        for block in regression.blocks:
            member = block.member[np.flatnonzero(used[block.target])]
            self.groups.append(groups := np.unique(member.indices))
            self.blocks.append(block._replace(member=member[:, groups], reach=block.reach[groups]))
        own = [
            part[groups].ravel()
            for part, groups in zip(regression.values, self.groups, strict=True)
        ]
        # All values in one vector, each in its prior's standard deviations.
        self.start_values = np.concatenate([*own, [regression.detour_logit]])

    def detour(self, packed: Floats) -> float:
        return 1 + self.most_detour * float(expit(packed[-1]))

    def unpack(self, packed: Floats) -> list[Floats]:
        sizes = [block.member.shape[1] * len(block.basis) for block in self.blocks]
        parts = np.split(packed.astype(np.float32), np.cumsum(sizes))
        return [p.reshape(-1, len(b.basis)) for p, b in zip(parts, self.blocks, strict=False)]

    def loss(self, packed: Floats) -> tuple[float, Floats]:
        """The negative log posterior, and its gradient."""
        times, driving_s, span_s, detour = self._predict(packed)
        ratio = self.actual_s / span_s
        log_ratio = np.log(ratio)
        dispersion_s, trip_sd = _ALIKE * self.noise.dispersion_s, self.noise.trip_sd
        loss = (self.actual_s * log_ratio - self.actual_s + span_s) / dispersion_s
        slope = (1 - ratio) / dispersion_s
        loss[self.is_trip], pull = _pseudo_huber(log_ratio[self.is_trip] / trip_sd, 1.0)
        slope[self.is_trip] = -pull / trip_sd / span_s[self.is_trip]
        on_detour = (slope * driving_s)[self.is_trip].sum() * (detour - 1) * expit(-packed[-1])
        gradient = np.append(self._to_terms(times, slope, detour, squared=False), on_detour)
        penalty, pull = _pseudo_huber(packed, _PRIOR_KNEE)
        return loss.sum() + penalty.sum(), gradient + pull

    def scale(self) -> Floats:
        """About each value's posterior standard deviation: a Jacobi preconditioner."""
        times, _, span_s, detour = self._predict(self.start_values)
        per_trip, per_gap = 0.5 / self.noise.trip_sd**2, 1 / (_ALIKE * self.noise.dispersion_s)
        information = np.where(self.is_trip, per_trip / span_s, per_gap)
        curvature = self._to_terms(times, information, detour, squared=True)
        on_detour = self.is_trip.sum() * per_trip * (self.most_detour / 4) ** 2
        return 1 / np.sqrt(1 + np.append(curvature, on_detour))

    def measured_noise(self, packed: Floats) -> Noise:
        """From the residuals: Pearson's dispersion, and the median absolute deviation."""
        span_s, assumed = self._predict(packed)[2], Noise()
        gap_s, fitted_s = self.actual_s[~self.is_trip], span_s[~self.is_trip]
        squares = ((gap_s - fitted_s) ** 2).sum() + _ASSUMED_SPANS * 30 * assumed.dispersion_s
        errors = np.abs(np.log(self.actual_s / span_s))[self.is_trip]
        errors = np.append(1.4826 * errors, np.full(_ASSUMED_SPANS, assumed.trip_sd))
        dispersion_s = squares / (fitted_s.sum() + _ASSUMED_SPANS * 30)
        return Noise(float(dispersion_s), max(float(np.median(errors)), 0.02))

    def _predict(self, packed: Floats) -> tuple[Times, Floats, Floats, float]:
        times = _times(self.blocks, self.unpack(packed), self.prior)
        driving_s = times.driving_s(self.spans) + self.least_s
        detour = self.detour(packed)
        span_s = driving_s + _LEAST_SPAN_S
        ends_s = times.start[self.ends[0]] + times.end[self.ends[1]]
        span_s[self.is_trip] = driving_s[self.is_trip] * detour + ends_s + 1e-3
        return times, driving_s, span_s, detour

    def _to_terms(self, times: Times, per_span: Floats, detour: float, *, squared: bool) -> Floats:
        """The chain rule, from each span's time back to the values."""
        sums = Times(*map(np.zeros_like, times))
        share_out(self.spans, per_span * np.where(self.is_trip, detour, 1), sums.link, sums.turn)
        for per_link, links in zip((sums.start, sums.end), self.ends, strict=True):
            per_link += np.bincount(links, per_span[self.is_trip], len(per_link))
        on_logs = {n: np.atleast_2d(s * getattr(times, n)) for n, s in sums._asdict().items()}
        parts = []
        for target, member, basis, reach in self.blocks:
            on_log = on_logs[target]
            if basis.size == 1:
                on_log = on_log.sum(axis=0, keepdims=True)
            if squared:
                parts.append(reach[:, None] * (member.power(2).T @ (basis**2 @ on_log).T))
            else:
                parts.append(member.T @ (basis @ on_log).T)
        return np.concatenate([part.ravel() for part in parts])
