"""The mean of a positive quantity by day type, time and link, smoothed as far as the data ask.

A link's own readings are smoothed over time. Where they are thin they are shrunk toward the
link's road class, and a single weekday toward all days of its kind. The bandwidth and the shrinkage
are chosen by leave-one-day-out cross-validation.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import RoadClass
from stochroute.observations.history import History

_WIDTHS_S = (600.0, 150.0, 300.0, 1200.0, 2400.0, 4800.0)  # the first wins a tie
_CLASS_READINGS = (1.0, 5.0, 25.0)  # the class counts for this many of the link's own readings
_POOL_DAYS = (1.0, 2.0, 4.0, 8.0)  # the pool counts for this many of the weekday's own days
_THIN = 2.0  # readings of a link, or links of a class, that count as much as the level above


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
