"""The length of each reading, from the spacing of one detector's times.

A long step is either a long reading or a gap after a short one. The likeliest choice for the whole
series is found by the Viterbi algorithm. Its states are a few regular intervals, and one in which
every reading lasts until the next. Gaps and changes of state have costs, and so have jumps in the
flow, because a count over three intervals is about three times as high as its neighbours.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Bools, Floats, Ints
from stochroute.clock import DAY_S

_USUAL_S = np.array([10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600, DAY_S])
_JITTER = 0.15  # of an interval, by which a stamp may be early or late
_MOST_REGULAR = 3
_OUTAGE_STEPS = 6  # of the median; a longer step is never one reading in an uneven series

# Costs, as negative log-likelihoods.
_GAP, _SAME_GAP_AGAIN, _JITTERED, _OFF_GRID = 1.0, 0.5, 0.8, 3.0
_UNEVEN, _UNEVEN_CHANGE = 0.15, 1.0
_SWITCH, _UNLIKE_OTHERS = 3.0, 1.2


class Spacing(NamedTuple):
    """Each row's length in seconds, and whether it is part of an uneven series."""

    length_s: Floats
    uneven: Bools


def find_spacing(time_s: Floats, series: Ints, counts: Floats) -> Spacing | None:
    """Lengths of readings that start at `time_s`; None if no series has two times.

    `series` numbers the detectors, and `counts` holds vehicles per reading, or NaN.
    """
    order = np.lexsort((time_s, series))
    order = order[np.isfinite(time_s[order])]
    is_first = np.diff(series[order], prepend=-1) != 0
    is_new = is_first | (np.diff(time_s[order], prepend=np.nan) != 0)
    rows, is_first = order[is_new], is_first[is_new]
    steps_s = np.diff(time_s[rows], append=np.nan).round(3)
    steps_s[np.roll(is_first, -1)] = np.nan
    if not (usual_s := _commonest(steps_s)):
        return None
    lengths_s, uneven = np.full(len(rows), usual_s[0]), np.zeros(len(rows), bool)
    bounds = np.append(np.flatnonzero(is_first), len(rows))
    irregular = np.isfinite(steps_s) & (steps_s != usual_s[0])
    for number in np.unique(is_first.cumsum()[irregular]):
        own = slice(bounds[number - 1], bounds[number])
        lengths_s[own], uneven[own] = _decode(steps_s[own], counts[rows[own]], usual_s[0])
    spacing = Spacing(np.full(len(time_s), usual_s[0]), np.zeros(len(time_s), bool))
    place = is_new.cumsum() - 1
    spacing.length_s[order], spacing.uneven[order] = lengths_s[place], uneven[place]
    return spacing


def _commonest(steps_s: Floats) -> list[float]:
    """The likeliest regular intervals, the commonest first."""
    shares = pd.Series(steps_s[steps_s <= DAY_S * (1 + _JITTER)]).value_counts(normalize=True)
    steps = shares.index.to_numpy()
    nearest = _USUAL_S[np.abs(np.log(steps[:, None] / _USUAL_S)).argmin(axis=1)]
    jittered = (np.abs(steps / nearest - 1) <= _JITTER) & (shares.to_numpy() <= 0.5)
    shares = shares.groupby(np.where(jittered, nearest, steps)).sum()
    return shares.sort_values(ascending=False, kind="stable").index[:_MOST_REGULAR].tolist()


def _decode(steps_s: Floats, counts: Floats, usual_s: float) -> tuple[Floats, Bools]:
    """The lengths of one detector's readings. `usual_s` is the commonest in the file."""
    from stochroute.observations.detectors.formats.viterbi_kernels import cheapest_states

    regular_s = np.array(list(dict.fromkeys([usual_s, *_commonest(steps_s)])), float)
    steps, repeated = steps_s[:, None], steps_s == np.roll(steps_s, 1)
    multiple = np.maximum(np.round(steps / regular_s), 1)
    off = np.abs(steps / regular_s - multiple)
    costs = np.where(off > _JITTER, _OFF_GRID, _JITTERED * np.minimum(3 * off / _JITTER, 1))
    gap_costs = np.where(repeated, _SAME_GAP_AGAIN, _GAP)[:, None]
    costs = np.where(multiple > 1, gap_costs + np.minimum(costs, _JITTERED), costs)
    costs = np.column_stack([np.nan_to_num(costs), _UNEVEN + _UNEVEN_CHANGE * ~repeated])
    costs[0, 1:] += _UNLIKE_OTHERS
    lengths_s = np.where(steps < (1 - _JITTER) * regular_s, steps, regular_s)
    lengths_s = np.column_stack([lengths_s, _until_next(steps_s, counts)])

    # The spread of a change in log flow: counting noise, and traffic that varies with time.
    smoothed = np.maximum(counts, 0) + 0.5
    variance = 1 / np.minimum(smoothed, np.roll(smoothed, 1)) + 0.05**2
    weights = np.nan_to_num((variance + (0.3 * np.roll(steps_s, 1) / 3600) ** 2) ** -0.5)
    log_flows = np.nan_to_num(np.log(smoothed[:, None] / lengths_s))
    states = np.empty(len(steps_s), np.int64)
    cheapest_states(costs, log_flows, weights, _SWITCH, np.empty(costs.shape, np.int64), states)
    return lengths_s[np.arange(len(states)), states], states == len(regular_s)


def _until_next(steps_s: Floats, counts: Floats) -> Floats:
    """Each step. Before an outage or the end, the usual one that best continues the flow."""
    is_known = steps_s <= min(_OUTAGE_STEPS * float(np.nanmedian(steps_s)), DAY_S)
    seen_s = pd.Series(steps_s[is_known]).value_counts().index[:8].to_numpy()
    lengths_s = np.where(is_known, steps_s, seen_s[0] if len(seen_s) else DAY_S)
    rows = np.flatnonzero(~is_known & (counts > 0) & (np.roll(counts, 1) > 0))
    if len(seen_s):
        expected_s = lengths_s[rows - 1] * counts[rows] / counts[rows - 1]
        lengths_s[rows] = seen_s[np.abs(np.log(expected_s[:, None] / seen_s)).argmin(axis=1)]
    return lengths_s
