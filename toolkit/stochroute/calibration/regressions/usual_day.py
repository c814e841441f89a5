"""Fitting the usual day: each link's volume, harmonic-mean speed and spread."""

import math
from dataclasses import dataclass

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.regressions.profiles import Profile, day_kinds, fit_profile
from stochroute.observations.history import History
from stochroute.text import Json
from stochroute.traffic.delay import LEAST_DELAY, log_delay
from stochroute.traffic.model import Model
from stochroute.traffic.usual import UsualDay

_TABLE_CELLS = 8_000_000  # a large map gets fewer knots, so that its model stays quick to load
_DAY_TYPES = {1: "one", 2: "working day and weekend", 7: "each weekday"}
_FEWEST_KNOTS = 24
_LEAST_SPREAD = 0.05
_LEAST_VOLUME = 1e-3
_SPREAD_WIDTH_S = 4800.0  # a spread that jumps about would make a lasting deviation jump too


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
