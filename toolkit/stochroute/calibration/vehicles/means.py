"""Usual link times, turn delays and end times from timed spans: a penalised regression.

The log of a link's delay is a sum of terms for the groups that it belongs to, from the whole map
down to the link itself. A road that nobody drove so takes after its class and its neighbourhood.
The priors' standard deviations were tuned on training days of taxis in San Francisco and Porto.

A span's expected time is the sum of its links' times and its turns' delays, and each of those is a
prior value times the exponential of its terms (see `terms`). Short spans have a quasi-Poisson loss,
whose estimates are means. Whole trips have a pseudo-Huber loss on the log scale, because meters are
left running and drivers make detours. L-BFGS minimises the sum of both and the priors,
which are pseudo-Huber too: most streets are like their neighbours, and a few are far slower.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from stochroute.arrays import Floats, Ints, row_entries
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import STRAIGHT_DEG, U_TURN_DEG
from stochroute.observations.vehicles.span_kernels import TimedSpans, add_up, share_out
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.assumed import zones
from stochroute.traffic.usual import UsualDay

Target = Literal["link", "turn", "start", "end"]

HOURS = 24
_SHARED = 0.25  # of a pattern of working days holds at weekends too, and the reverse
_DAY_STARTS_H = 4  # the small hours go with the evening before

# A vehicle's short spans are alike, and its whole trip is counted too, so each counts for less.
_ALIKE = 4.0
_ASSUMED_SPANS = 20  # the assumed noise counts as this many spans against the measured one
_PRIOR_KNEE = 1.0  # beyond this many standard deviations a prior's pull stops growing
_LEAST_SPAN_S = 1.0
_MOST_LOG = 6.0
_MOST_DETOUR = 0.3


class TermBlock(NamedTuple):
    """Terms that change over the week in the same ways. Their sum is `member @ values @ basis`."""

    target: Target
    member: sparse.csr_array  # (links or turns, groups); the prior's standard deviation, or 0
    basis: Floats  # (patterns, rows of the usual day); (1, 1) for terms that never change
    reach: Floats  # (groups,); about how much of a span that touches the group lies in it


def build_terms(
    network: Network, weekday_type: tuple[int, ...], passes: Ints, fixed: Ints
) -> list[TermBlock]:
    """The terms for a usual day with hourly rows.

    `passes` counts the vehicles on each link. Ferries and the links of `fixed` keep their times.
    """
    everywhere, link = np.zeros(network.n_links, int), network.original
    kind = np.where(network.access_only, len(RoadClass), network.road_class)
    district, block = zones(network, 1500.0), zones(network, 300.0)
    limit = np.round(np.log(network.free_speed_mps) / 0.15)
    street = _pairs(np.unique(network.street_names, return_inverse=True)[1], _pairs(district, kind))
    # Drivers know which streets are slow, so a street that they avoid is likely to be one.
    use = _pairs(np.floor(np.log2(1 + passes) / 2), kind > 3)
    busy = np.where(passes >= 20, link, -1)
    constant, week = np.ones((1, 1), np.float32), _Week(weekday_type)

    source, target = network.turn_from, network.turn_to
    angle = np.digitize(
        network.turn_angle_deg, [-U_TURN_DEG, -STRAIGHT_DEG, STRAIGHT_DEG, U_TURN_DEG]
    )
    control = _pairs(network.turn_signalled, network.turn_yields)
    # The highest class among the other streets that lead onto the same link.
    turns = row_entries(network.incoming[0], target)
    rival, own = (
        source[network.incoming[1][turns]],
        np.repeat(np.arange(len(target)), np.diff(network.incoming[0])[target]),
    )
    crossed = np.full(len(target), len(RoadClass))
    np.minimum.at(
        crossed, own, np.where(link[rival] == link[source[own]], len(RoadClass), kind[rival])
    )
    turn_levels = [
        (everywhere[source], 0.5),
        (_pairs(angle, control), 0.4),
        (_pairs(_pairs(kind[source], crossed), control), 0.3),
        (district[source], 0.2),
        (link[source], 0.4),
        (_pairs(link[source], link[target]), 0.4),
    ]
    end_levels = [
        (everywhere, 1.0),
        (kind, 0.2),
        (district, 0.15),
        (block, 0.15),
        (link, 0.25),
    ]
    static = [(everywhere, 1.0), (kind, 0.45), (limit, 0.2), (use, 0.15), (district, 0.18)]
    static += [(block, 0.15), (street, 0.15), (link, 0.3)]
    blocks = [
        _block("link", static, constant),
        _block("link", [(everywhere, 0.35), (kind, 0.09), (district, 0.09)], week.by_day_type(1)),
        _block("link", [(block, 0.07), (street, 0.07), (busy, 0.15)], week.by_day_type(2)),
        _block("link", [(everywhere, 0.06), (district, 0.03)], week.by_weekday(2)),
        _block("turn", turn_levels, constant),
        _block("start", end_levels, constant),
        _block("end", end_levels, constant),
    ]
    held = {"link": np.isin(link, fixed) | network.ferry, "turn": network.ferry[target]}
    for number, one in enumerate(blocks):
        if one.target in held:
            free = sparse.diags_array(~held[one.target], dtype=np.float32)
            blocks[number] = one._replace(member=(free @ one.member).tocsr())
    return blocks


class _Week:
    """Smooth patterns over the hours of the week, averaged into the rows of a usual day."""

    def __init__(self, weekday_type: tuple[int, ...]) -> None:
        self._hour = np.arange(7 * HOURS)
        row = np.array(weekday_type)[self._hour // HOURS] * HOURS + self._hour % HOURS
        self._rows = np.eye(row.max() + 1)[row] / np.bincount(row)

    def by_weekday(self, width_h: int) -> Floats:
        """Bumps every `width_h` hours of the week."""
        return (self._bumps(7 * HOURS, width_h) @ self._rows).astype(np.float32)

    def by_day_type(self, width_h: int) -> Floats:
        """Bumps every `width_h` hours of the day: of working days, and of weekends."""
        day = (self._hour - _DAY_STARTS_H) // HOURS % 7
        friday_night = (day == 4) & ((self._hour - _DAY_STARTS_H) % HOURS >= 17)
        sunday_night = (day == 6) & ((self._hour - _DAY_STARTS_H) % HOURS >= 17)
        weekend = ((day >= 5) | friday_night) & ~sunday_night
        bumps = self._bumps(HOURS, width_h)
        own = [bumps * np.where(chosen, 1, _SHARED) for chosen in (~weekend, weekend)]
        return (np.vstack(own) @ self._rows).astype(np.float32)

    def _bumps(self, period_h: int, width_h: int) -> Floats:
        """Gaussian bumps whose squares sum to 1 at every hour."""
        apart_h = (self._hour - np.arange(0, period_h, width_h)[:, None]) % period_h
        bumps = np.exp(-((np.minimum(apart_h, period_h - apart_h) / width_h) ** 2))
        return bumps / np.linalg.norm(bumps, axis=0)


def _pairs(first: np.ndarray, second: np.ndarray) -> Ints:
    """A number for each distinct pair of whole numbers from 0 up."""
    return np.unique(
        first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second, return_inverse=True
    )[1]


def _block(target: Target, levels: list[tuple[np.ndarray, float]], basis: Floats) -> TermBlock:
    """A level is each item's group, or -1 for none, and the prior's standard deviation."""
    members, reach = [], []
    for group, sd in levels:
        items = np.flatnonzero(group >= 0)
        names, column = np.unique(group[items], return_inverse=True)
        values = np.full(len(items), sd, np.float32)
        members.append(sparse.csr_array((values, (items, column)), (len(group), len(names))))
        reach.append(np.maximum((np.bincount(column) / 3000) ** 0.3, 0.1).clip(max=1))
    return TermBlock(target, sparse.hstack(members, format="csr"), basis, np.concatenate(reach))


class FittedTimes(NamedTuple):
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
        self, blocks: Sequence[TermBlock], prior: FittedTimes, least_s: Floats, usual: UsualDay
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

    def times(self) -> FittedTimes:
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


def _times(
    blocks: Sequence[TermBlock], values: Sequence[Floats], prior: FittedTimes
) -> FittedTimes:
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
    return FittedTimes(*times)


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
        self.prior = FittedTimes(*(np.compress(used[n], s, -1) for n, s in prior._asdict().items()))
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

    def _predict(self, packed: Floats) -> tuple[FittedTimes, Floats, Floats, float]:
        times = _times(self.blocks, self.unpack(packed), self.prior)
        driving_s = times.driving_s(self.spans) + self.least_s
        detour = self.detour(packed)
        span_s = driving_s + _LEAST_SPAN_S
        ends_s = times.start[self.ends[0]] + times.end[self.ends[1]]
        span_s[self.is_trip] = driving_s[self.is_trip] * detour + ends_s + 1e-3
        return times, driving_s, span_s, detour

    def _to_terms(
        self, times: FittedTimes, per_span: Floats, detour: float, *, squared: bool
    ) -> Floats:
        """The chain rule, from each span's time back to the values."""
        sums = FittedTimes(*map(np.zeros_like, times))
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
