"""Fundamental diagrams from readings of density and speed.

Readings are summed into density bins, and a bin counts as the square root of its readings, so
that the few congested ones shape the diagram. Each road class is fitted first, then each link.
Where a fit has no readings it follows the level above: its class, or the assumed diagram.
"""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.network import Network, RoadClass
from stochroute.traffic.assumed import class_diagrams
from stochroute.traffic.fitted import DiagramPoints
from stochroute.traffic.parameters import Diagrams

LEAST_READINGS = 30
JAM_DENSITY_RANGE = (0.09, 0.2)  # vehicles per metre and lane

_BINS = 48  # evenly spaced in the square root of density, up to the highest jam density
_BIN_MIDDLES = JAM_DENSITY_RANGE[1] * ((np.arange(_BINS) + 0.5) / _BINS) ** 2
_JAM_SPEED = 0.02  # of the free speed: a jam creeps, so that every link can be crossed
_NARROWEST_PIECE = 0.003
_KNOT_MOVES = (1.6, 1.6, 1.3, 1.3, 1.15, 1.15, 1.07, 1.07, 1.03, 1.03, 1.015)
_PRIOR_READINGS = 10
_BLOCKS = 16  # of consecutive readings, which the bootstrap takes whole
_REPLICATES = 16
_REPLICATE_MOVES = (1.15, 1.07, 1.03)


class DiagramFit(NamedTuple):
    """The diagrams, and per link how far the readings carry them."""

    diagrams: Diagrams
    undetermined: Bools  # too few readings: the link uses its class's diagram
    congestion_undetermined: Bools  # too few past capacity: the falling branch is borrowed
    speed_error: Floats  # of `diagrams.speed_mps`; NaN at knots that the readings do not reach
    observations: Floats  # likewise; the readings that lie nearest to each knot


class _Curves(NamedTuple):
    """Diagrams as (rows, knots), with speeds as shares of the free speed."""

    density: Floats
    speed: Floats
    noise: Floats


def fit_diagrams(
    network: Network,
    density: Floats,
    speed_mps: Floats,
    *,
    links: Ints | None = None,
    weight: Floats | None = None,
) -> DiagramFit:
    """Fit a falling, piecewise-linear diagram for every link.

    Parameters
    ----------
    density, speed_mps
        Readings as (..., columns), NaN where there is none. Density is in vehicles per metre and
        lane, on the model's effective length.
    links
        The link of each column. By default the columns are all links.
    weight
        Of each reading; 1 is a full one.
    """
    links = np.arange(network.n_links) if links is None else np.asarray(links)
    seen, column_row = np.unique(links, return_inverse=True)
    relative = speed_mps / network.free_speed_mps[links]
    weight = np.broadcast_to(1.0 if weight is None else weight, relative.shape)
    parts = (
        np.array_split(v.reshape(-1, len(links)), _BLOCKS) for v in (density, relative, weight)
    )
    blocks = np.array(
        [_bin_sums(column_row, len(seen), *part) for part in zip(*parts, strict=True)]
    )
    sums = blocks.sum(axis=0)
    class_sums = np.eye(len(RoadClass))[:, network.road_class[seen]] @ sums

    assumed = class_diagrams(network)
    by_class = _Curves(
        *(table.astype(float) for table in (assumed.density, assumed.speed_mps, assumed.noise_mps))
    )
    has_data = np.flatnonzero(class_sums[0].sum(axis=1) > 0)
    fitted = _fit(class_sums[:, has_data], _Curves(*(table[has_data] for table in by_class)))
    for table, rows in zip(by_class, fitted, strict=True):
        table[has_data] = rows

    enough = sums[0].sum(axis=1) >= LEAST_READINGS
    own, sums = seen[enough], sums[:, enough]
    prior = _Curves(*(table[network.road_class[own]] for table in by_class))
    by_link = _fit(sums, prior)
    error = (
        np.full_like(by_class.speed, np.nan),
        _speed_errors(blocks[:, :, enough], prior, by_link),
    )
    row = network.road_class.copy()
    row[own] = len(RoadClass) + np.arange(len(own))
    knots, speed, noise = map(np.vstack, zip(by_class, by_link, strict=True))
    diagrams = Diagrams(
        row=row, scale=network.free_speed_mps, density=knots, speed_mps=speed, noise_mps=noise
    )
    congested = np.zeros(network.n_links)
    congested[own] = (sums[0] * (capacities(diagrams)[1][own, None] < _BIN_MIDDLES)).sum(axis=1)
    nearest = np.abs(by_link.density[..., None] - _BIN_MIDDLES).argmin(axis=1)
    readings = np.einsum("lb,lbk->lk", sums[0], np.eye(knots.shape[1])[nearest])
    thin = row < len(RoadClass), congested < LEAST_READINGS
    return DiagramFit(diagrams, *thin, np.vstack(error), np.vstack([0 * by_class.speed, readings]))


def diagram_points(links: Ints, density: Floats, speed_mps: Floats, most: int) -> DiagramPoints:
    """A random sample of the readings (..., links), for the report to draw under the diagrams."""
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(density + speed_mps)))
    density, speed_mps = (v.ravel()[chosen[:most]].astype(np.float32) for v in (density, speed_mps))
    return {"link": links[chosen[:most] % len(links)], "density": density, "speed_mps": speed_mps}


def capacities(diagrams: Diagrams) -> tuple[Floats, Floats]:
    """Each link's highest flow in vehicles per second and lane, and the density there."""
    knots, speeds = diagrams.density.astype(float), diagrams.speed_mps.astype(float)
    slope = np.minimum(np.diff(speeds) / np.diff(knots), -1e-9)
    # On each piece flow is a parabola.
    density = np.clip((knots[:, :-1] - speeds[:, :-1] / slope) / 2, knots[:, :-1], knots[:, 1:])
    flow = density * (speeds[:, :-1] + slope * (density - knots[:, :-1]))
    best = diagrams.row, flow.argmax(axis=1)[diagrams.row]
    return diagrams.scale * flow[best], density[best]


def _bin_of(density: Floats) -> Ints:
    return np.minimum(np.sqrt(density / JAM_DENSITY_RANGE[1]) * _BINS, _BINS - 1).astype(int)


def _bin_sums(row: Ints, n_rows: int, density: Floats, speed: Floats, weights: Floats) -> Floats:
    """Weighted sums of 1, k, v, k², kv and v², as (6, rows, bins)."""
    valid = np.isfinite(density) & np.isfinite(speed) & (density >= 0) & (speed >= 0)
    valid &= np.isfinite(weights) & (weights > 0)
    k = np.minimum(density[valid], JAM_DENSITY_RANGE[1], dtype=float)
    v, w = speed[valid], weights[valid]
    place = np.broadcast_to(row, valid.shape)[valid] * _BINS + _bin_of(k)
    terms = ((1, 1), (k, 1), (v, 1), (k, k), (k, v), (v, v))
    sums = [np.bincount(place, w * first * second, n_rows * _BINS) for first, second in terms]
    return np.reshape(sums, (len(terms), n_rows, _BINS)).astype(float)


def _speed_errors(blocks: Floats, prior: _Curves, fitted: _Curves) -> Floats:
    """The standard error of the speed at each knot's density, by a Bayesian block bootstrap."""
    weights = _BLOCKS * np.random.default_rng(0).dirichlet(np.ones(_BLOCKS), _REPLICATES)
    refits = (_fit(np.tensordot(weight, blocks, 1), prior, fitted.density) for weight in weights)
    error = np.std([_speeds_at(refit, fitted.density) for refit in refits], axis=0, ddof=1)
    count = blocks[:, 0].sum(axis=0)[:, None]
    beyond = (count * (fitted.density[..., None] < _BIN_MIDDLES)).sum(axis=-1)
    before = count.sum(axis=-1) - beyond
    before[:, 0] = before[:, 1]  # the free speed extends the first piece
    beyond[:, -1] = 0  # the speed in a jam is assumed
    return np.where(np.minimum(before, beyond) >= LEAST_READINGS, error, np.nan)


def _fit(sums: Floats, prior: _Curves, near: Floats | None = None) -> _Curves:
    """With `near`, knots are sought only around those, which is quicker."""
    count = sums[0]
    means = sums / np.maximum(count, 1e-12)
    density = np.where(count > 0, means[1], _BIN_MIDDLES)
    expected = _speeds_at(prior, density)
    # The prior lends its shape; the readings set its level.
    level = (sums[2].sum(axis=1) + _PRIOR_READINGS) / (
        (count * expected).sum(axis=1) + _PRIOR_READINGS
    )
    surrounding = np.minimum(count.cumsum(axis=1), count[:, ::-1].cumsum(axis=1)[:, ::-1])
    prior_weight = 0.5 / (1 + surrounding / _PRIOR_READINGS) ** 2
    data_weight = count / np.sqrt(count + _PRIOR_READINGS)
    weight = data_weight + prior_weight
    target = (data_weight * means[2] + prior_weight * level[:, None] * expected) / weight

    start, moves = (prior.density, _KNOT_MOVES) if near is None else (near, _REPLICATE_MOVES)
    knots = _search_knots(start, moves, density, target, weight)
    drops, _ = _falling_fit(knots, density, target, weight)
    speed = _JAM_SPEED + np.pad(drops[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
    curves = _Curves(knots, speed, prior.noise)
    return curves._replace(noise=_piece_noise(curves, count, density, means))


def _uncovered(knots: Floats, density: Floats) -> Floats:
    """How much of each piece lies beyond each density, as (rows, pieces, bins)."""
    return np.clip((knots[:, 1:, None] - density[:, None]) / np.diff(knots)[..., None], 0, 1)


def _speeds_at(curves: _Curves, density: Floats) -> Floats:
    drops = -np.diff(curves.speed)[:, None]
    return curves.speed[:, -1:] + (drops @ _uncovered(curves.density, density))[:, 0]


def _falling_fit(
    knots: Floats, density: Floats, target: Floats, weight: Floats
) -> tuple[Floats, Floats]:
    """The speed that each piece loses, by non-negative least squares, and each row's error."""
    basis, above_jam = _uncovered(knots, density), target - _JAM_SPEED
    weighted = basis * weight[:, None]
    gram, moment = weighted @ basis.mT, weighted @ above_jam[..., None]
    free = np.ones_like(moment, dtype=bool)
    for _ in range(basis.shape[1]):
        drops = np.linalg.solve(
            gram * free * free.mT + 1e-9 * np.eye(basis.shape[1]), moment * free
        )
        if (drops >= 0).all():
            break
        free &= (drops >= 0) | (drops > drops.min(axis=1, keepdims=True))
    drops = np.maximum(drops, 0)
    return drops[..., 0], (weight * ((drops.mT @ basis)[:, 0] - above_jam) ** 2).sum(axis=1)


def _search_knots(
    start: Floats, moves: tuple[float, ...], density: Floats, target: Floats, weight: Floats
) -> Floats:
    """Move one knot at a time, in shrinking steps, on all rows at once."""
    knots = start.copy()
    _, error = _falling_fit(knots, density, target, weight)
    for move in moves:
        for knot in range(1, knots.shape[1]):
            for factor in (move, 1 / move):
                trial = knots.copy()
                trial[:, knot] *= factor
                trial[:, -1] = np.clip(trial[:, -1], *JAM_DENSITY_RANGE)
                crowded = (np.diff(trial) < _NARROWEST_PIECE).any(axis=1)
                trial[crowded] = knots[crowded]
                _, trial_error = _falling_fit(trial, density, target, weight)
                better = trial_error < error * (1 - 1e-4)
                knots[better], error[better] = trial[better], trial_error[better]
    return knots


def _piece_noise(curves: _Curves, count: Floats, density: Floats, means: Floats) -> Floats:
    """The scatter of readings around each piece, shrunk toward `curves.noise`."""
    _, k, v, kk, kv, vv = means
    piece = (density[..., None] > curves.density[:, None, 1:-1]).sum(axis=-1)
    slope = np.take_along_axis(np.diff(curves.speed) / np.diff(curves.density), piece, axis=1)
    slope *= density < curves.density[:, -1:]
    within = vv - v * v - 2 * slope * (kv - k * v) + slope**2 * (kk - k * k)
    squares = np.maximum(within, 0) + (v - _speeds_at(curves, density)) ** 2
    # A bin that holds a knot mixes two pieces, so it counts only where there is little else.
    mixed = (_bin_of(curves.density[:, None, 1:-1]) == np.arange(_BINS)[:, None]).any(axis=-1)
    count = np.where(mixed, np.minimum(count, _PRIOR_READINGS), count)
    counts = count[..., None] * (piece[..., None] == np.arange(curves.noise.shape[1]))
    total = (counts * squares[..., None]).sum(axis=1) + _PRIOR_READINGS * curves.noise**2
    return np.sqrt(total / (counts.sum(axis=1) + _PRIOR_READINGS))
