"""Fitting the usual day: smooth profiles over the time of day, for each kind of day.

A link's own readings are smoothed over time. Where they are thin they are shrunk toward the
link's road class, and a single weekday toward all days of its kind. The bandwidth and the shrinkage
are chosen by leave-one-day-out cross-validation.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import RoadClass
from stochroute.observations.history import History
from stochroute.text import Json
from stochroute.traffic.model import Model
from stochroute.traffic.usual import LEAST_DELAY, UsualDay, log_delay

_WIDTHS_S = (600.0, 150.0, 300.0, 1200.0, 2400.0, 4800.0)  # the first wins a tie
_CLASS_READINGS = (1.0, 5.0, 25.0)  # the class counts for this many of the link's own readings
_POOL_DAYS = (1.0, 2.0, 4.0, 8.0)  # the pool counts for this many of the weekday's own days
_THIN = 2.0  # readings of a link, or links of a class, that count as much as the level above

_TABLE_CELLS = 8_000_000  # a large map gets fewer knots, so that its model stays quick to load
_DAY_TYPES = {1: "one", 2: "working day and weekend", 7: "each weekday"}
_FEWEST_KNOTS = 24
_LEAST_SPREAD = 0.05
_LEAST_VOLUME = 1e-3
_SPREAD_WIDTH_S = 4800.0  # a spread that jumps about would make a lasting deviation jump too


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """A fitted mean. The first axis of `mean` and `class_factor` is Monday to Sunday."""

    mean: Floats  # (7, times, columns)
    held_out: Floats  # (days, times, columns); each day's mean, fitted without that day
    class_factor: Floats  # (7, times, classes); on the prior, for links that have no readings
    width_s: float
    by_weekday: bool


def day_kinds(history: History) -> tuple[Ints, Ints]:
    """Working day (0) or weekend (1), for each day of `history` and for Monday to Sunday."""
    if history.weekday is None:
        return np.zeros(len(history.speed_mps), int), np.zeros(7, int)
    week = (np.arange(7) >= 5).astype(int)
    return week[history.weekday], week


def fit_profile(
    history: History,
    values: Floats,
    weight: Floats,
    prior: Floats,
    road_class: Ints,
    *,
    by_weekday: bool = False,
    width_s: float | None = None,
) -> Profile:
    """Fit `values` (days, times, columns) around a positive `prior` (7, times, columns).

    `by_weekday` lets single weekdays differ, and `width_s` fixes the smoothing.
    """
    widths = [w for w in _WIDTHS_S if w >= min(history.interval_s / 2, _WIDTHS_S[-1])]
    weight = np.where(np.isfinite(values), weight, 0).astype(np.float32)
    values = np.nan_to_num(values).astype(np.float32)
    kinds, week = day_kinds(history)
    # Row d of what follows is fitted without day d; the last seven rows are the week's days.
    row_kind = np.concatenate([kinds, week])
    alike = _training_days(kinds, row_kind)
    row_prior = prior[[*np.where(kinds, 5, 0), *range(7)]].astype(np.float32)
    expected, class_factor = _from_class(history, values, weight, row_prior, alike, road_class)
    days = len(values)

    def loss(mean: Floats) -> float:
        # The gamma deviance is least at the mean, and does not depend on a link's scale.
        return float(np.sum(weight * (values / mean[:days] + np.log(mean[:days])), dtype=float))

    totals, counts = _mix(alike, weight * values), _mix(alike, weight)
    best = (np.inf, expected, 0.0)
    for trial_s in [width_s] if width_s else widths:
        total, count = _smooth(totals, history, trial_s), _smooth(counts, history, trial_s)
        for borrowed in _CLASS_READINGS:
            mean = (total + borrowed * expected) / (count + borrowed)
            best = min(best, (loss(mean), mean, trial_s), key=lambda entry: entry[0])
    pooled_loss, pooled, width_s = best
    if by_weekday and history.weekday is not None:
        same = _training_days(
            history.weekday, np.concatenate([history.weekday, np.arange(7)]), lone=0
        )
        counts = _mix(same, weight)
        totals = _mix(same, weight * values) / pooled
        for wider, pool_days in product((1, 2, 4, 8), _POOL_DAYS):
            borrowed = pool_days * _readings_in(history, wider * width_s)
            total, count = (_smooth(sums, history, wider * width_s) for sums in (totals, counts))
            mean = pooled * (total + borrowed) / (count + borrowed)
            best = min(best, (loss(mean), mean, width_s), key=lambda entry: entry[0])
    return Profile(
        mean=best[1][days:],
        held_out=best[1][:days],
        class_factor=class_factor[days:],
        width_s=width_s,
        by_weekday=best[0] < pooled_loss,
    )


def _training_days(day_group: Ints, row_group: Ints, lone: int = 1) -> Floats:
    """Which days each row is fitted on: its group's others, or with `lone` itself if none."""
    training = (row_group[:, None] == day_group).astype(np.float32)
    own = np.arange(len(day_group))
    training[own, own] = lone * (training[own].sum(axis=1) == 1)
    return training


def _mix(training: Floats, by_day: Floats) -> Floats:
    return np.tensordot(training, by_day, 1)


def _readings_in(history: History, width_s: float) -> float:
    return max(width_s / history.interval_s * (2 * np.pi) ** 0.5, 1.0)


def _smooth(sums: Floats, history: History, width_s: float) -> Floats:
    """Sums over a Gaussian window in time whose peak is 1."""
    mode = "wrap" if history.whole_day else "constant"
    smooth = gaussian_filter1d(sums, width_s / history.interval_s, axis=1, mode=mode, truncate=3)
    return smooth * _readings_in(history, width_s)


def _from_class(
    history: History, values: Floats, weight: Floats, prior: Floats, alike: Floats, classes: Ints
) -> tuple[Floats, Floats]:
    """The prior times each link's level and its class's shape; and the factor of each class."""
    member = np.eye(len(RoadClass), dtype=np.float32)[classes]
    ratios, counts = _mix(alike, weight * values / prior[: len(values)]), _mix(alike, weight)
    total, count = ratios.sum(axis=1), counts.sum(axis=1)
    credibility = count / (count + _THIN)
    logs = credibility * np.log(np.maximum(total / np.maximum(count, 1e-9), 0.01))
    overall = logs.sum(axis=1, keepdims=True) / (credibility.sum(axis=1, keepdims=True) + 5 * _THIN)
    links = credibility @ member
    class_level = np.exp((logs @ member + _THIN * overall) / (links + _THIN))
    level = ((total + _THIN * class_level[:, classes]) / (count + _THIN))[:, None]
    width_s = max(_WIDTHS_S[0], history.interval_s)
    class_count = _smooth(counts @ member, history, width_s)
    shape = (_smooth((ratios / level) @ member, history, width_s) + _THIN) / (class_count + _THIN)
    # Hours in which nothing at all was observed stay with the prior.
    seen = np.minimum(class_count.sum(axis=2, keepdims=True), 1)
    class_factor = class_level[:, None] * shape ** (links / (links + _THIN))[:, None]
    return prior * (level * shape[..., classes]) ** seen, class_factor**seen


@dataclass(frozen=True, eq=False, kw_only=True)
class UsualFit:
    """The usual day, and how each day of the history differed from it.

    The arrays are (days, times, columns). Each day is set against a usual day that was fitted
    without it, as a day to be forecast will be.
    """

    usual: UsualDay
    deviation: Floats  # z, with unit variance; NaN where there is no speed
    speed_mps: Floats
    spread: Floats
    volume: Floats
    account: Json


def top_speeds(history: History, prior: Model, *, headroom: float = 1.06) -> Floats:
    """The prior's top speeds, moved to just above the quickest readings where there are any."""
    top = prior.flow.top_speed_mps.copy()
    speeds = history.speed_mps.reshape(-1, len(history.links))
    counts = np.isfinite(speeds).sum(axis=0)
    seen = counts > 0
    links = history.links[seen]
    if seen.any():
        top[links] = np.maximum(top[links], headroom * np.nanquantile(speeds[:, seen], 0.999, 0))
    return top


def fit_usual(history: History, prior: Model, top_speed_mps: Floats) -> UsualFit:
    """Fit the usual day of every link of `prior`'s network.

    Parameters
    ----------
    history
        Readings on some links or all. The usual day goes round the clock if they do.
    prior
        Assumed traffic. Links without readings keep it, scaled by what their class showed.
    top_speed_mps
        That of the model to be built, for all links: deviations act on the delay over it.
    """
    network, links = prior.network, history.links
    top, classes = top_speed_mps[links], network.road_class[links]
    times = len(history.middles_s)
    roomy = 7 * times * network.n_links <= _TABLE_CELLS

    def assumed(table: Floats) -> Floats:
        days = range(7) if history.weekday is not None else [0] * 7
        return np.stack([prior.usual.over(table, history.middles_s, d, links) for d in days])

    def profile(values: Floats, weight: Floats, around: Floats) -> Profile:
        return fit_profile(history, values, weight, around, classes, by_weekday=roomy)

    # Averaging the time to cross, not the speed, makes the mean trip come out right.
    delay = log_delay(history.speed_mps, top)
    weight = history.speed_weight
    pace = profile(1 + np.exp(delay), weight, top / assumed(prior.usual.speed_mps))
    held_out_speed = top / np.maximum(pace.held_out, 1 + LEAST_DELAY)
    residual = delay - log_delay(held_out_speed, top)
    width_s = min(_SPREAD_WIDTH_S, times * history.interval_s / 12)
    around = _square(assumed(prior.usual.spread))
    square = fit_profile(history, residual**2 + 1e-4, weight, around, classes, width_s=width_s)
    volumes = np.full_like(delay, np.nan) if history.volume is None else history.volume
    around = assumed(prior.usual.volume) + _LEAST_VOLUME
    volume = profile(volumes + _LEAST_VOLUME, np.ones_like(weight), around)

    by_weekday = pace.by_weekday or volume.by_weekday
    week = np.arange(7) if by_weekday else day_kinds(history)[1]
    type_days = np.unique(week, return_index=True)[1]
    knots = max(_TABLE_CELLS // (len(type_days) * network.n_links), _FEWEST_KNOTS)
    firsts = np.arange(0, times, math.ceil(times / knots))
    knot_s = _block_means(history.middles_s[:, None], firsts)[:, 0]
    everywhere = np.arange(network.n_links)

    def table(fitted: Profile, assumed_table: Floats) -> Floats:
        days = []
        for day in type_days:
            rows = prior.usual.over(assumed_table, knot_s, day, everywhere)
            rows *= _block_means(fitted.class_factor[day], firsts)[:, network.road_class]
            rows[:, links] = _block_means(fitted.mean[day], firsts)
            days.append(rows)
        return np.concatenate(days)

    paces = table(pace, top_speed_mps / prior.usual.speed_mps)
    spread = _spread(square.held_out)
    return UsualFit(
        usual=UsualDay(
            knot_s=knot_s,
            row=np.arange(len(type_days) * len(knot_s)).reshape(len(type_days), -1),
            weekday_type=tuple(week.tolist()),
            wraps=history.whole_day,
            volume=table(volume, prior.usual.volume + _LEAST_VOLUME),
            speed_mps=top_speed_mps / np.maximum(paces, 1 + LEAST_DELAY),
            spread=_spread(table(square, _square(prior.usual.spread))),
        ),
        deviation=residual / spread + spread / 2,
        speed_mps=held_out_speed,
        spread=spread,
        volume=volume.held_out,
        account={
            "day_types": _DAY_TYPES[len(type_days)],
            "speed_smoothing_s": pace.width_s,
            "links_with_speeds": int(weight.any(axis=(0, 1)).sum()),
        },
    )


def _square(spread: Floats) -> Floats:
    """The mean square of ``s z - s² / 2``, which is how far the log delay is from the usual."""
    return np.maximum(spread, _LEAST_SPREAD) ** 2 + spread**4 / 4


def _spread(square: Floats) -> Floats:
    return np.maximum(np.sqrt(2 * (np.sqrt(1 + square) - 1)), _LEAST_SPREAD)


def _block_means(values: Floats, firsts: Ints) -> Floats:
    return np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))[:, None]
