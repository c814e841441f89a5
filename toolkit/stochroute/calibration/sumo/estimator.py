"""Fitting the state estimator of SUMO models on the times of the cars that came later."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.sumo.run_tables import LinkTimes, RunTables
from stochroute.estimation.perceptron import Ensemble, Minibatch, initial_weights, train
from stochroute.estimation.vehicles.estimator import (
    ASSUMED_STANDSTILLS,
    HORIZONS_S,
    OFFSET_S,
    Standstills,
    factor_of,
    plain_forecast,
    standstill_class,
    standstill_s,
)
from stochroute.estimation.vehicles.features import LiveFeatures, SeenObstacles
from stochroute.traffic.model import Model

_EDGES_S = np.array([0.0, 30, 100, 220, 430, 800])  # around `HORIZONS_S`
_FORECAST_EVERY_S = 45.0
_MOST_ROWS = 200_000
_FEWEST_ROWS = 5_000
_LASTING_S = 45.0  # a standstill that ends sooner is no obstacle
_PRIOR_SIGHTINGS = 12.0

_MEMBERS = 4
_HIDDEN = 32
_STEPS = 1200
_BATCH = 384
_RATE = 6e-3
_JITTER = 0.2  # noise on the standardised inputs keeps the networks from memorising links
_LARGEST_ERROR_S = 80.0


class _TurnExamples(NamedTuple):
    """One row for each turn and forecast origin; all but the inputs are (rows, horizons)."""

    inputs: Floats
    plain_s: Floats
    cars: Floats
    lost_s: Floats  # their mean


def fit_estimator(
    model: Model, tables: RunTables, times: LinkTimes, usual_lost_s: Floats
) -> tuple[Standstills] | tuple[Standstills, Ensemble]:
    """How long standstills last, and, given enough passes, the correction of the plain forecast.

    `usual_lost_s` is (runs, bins, links), and each run's comes from the other runs.
    """
    standstills = _fit_standstills(model, tables)
    random = np.random.default_rng(0)
    by_run = []
    for number in range(len(tables.runs)):
        rows = _rows(model, tables, times, usual_lost_s[number], standstills, number)
        kept = random.permutation(len(rows.cars))[: _MOST_ROWS // len(tables.runs)]
        by_run.append([part[kept] for part in rows])
    rows = _TurnExamples(*map(np.concatenate, zip(*by_run, strict=True)))
    if len(rows.cars) < _FEWEST_ROWS:
        return (standstills,)
    return standstills, _train(rows, random)


def _fit_standstills(model: Model, tables: RunTables) -> Standstills:
    prior = ASSUMED_STANDSTILLS
    seen, lasted, total_s = np.zeros((3, *prior.chance.shape))
    features = LiveFeatures(model, tables.norms())
    for run, obstacles in zip(tables.runs, tables.obstacles, strict=True):
        left_s = np.zeros(model.network.n_links)
        for row in range(len(obstacles.road) - 2, -1, -1):
            left_s = obstacles.road[row + 1] * (left_s + run.interval_s)
            if (links := obstacles.road[row]).any():
                features.obstacles = SeenObstacles(*(part[row] for part in obstacles))
                kind = tuple(index[links] for index in standstill_class(features))
                lasting = left_s[links] >= _LASTING_S
                np.add.at(seen, kind, 1)
                np.add.at(lasted, kind, lasting)
                np.add.at(total_s, kind, lasting * left_s[links])
    return Standstills(
        chance=(lasted + _PRIOR_SIGHTINGS * prior.chance) / (seen + _PRIOR_SIGHTINGS),
        left_s=(total_s + _PRIOR_SIGHTINGS * prior.left_s) / (lasted + _PRIOR_SIGHTINGS),
    )


def _rows(
    model: Model,
    tables: RunTables,
    times: LinkTimes,
    usual_lost_s: Floats,
    standstills: Standstills,
    number: int,
) -> _TurnExamples:
    run, passes = tables.runs[number], times.passes
    own = np.flatnonzero(passes.run == number)
    own = own[np.argsort(times.entry_s[own])]
    entry_s, turn = times.entry_s[own], passes.turn_out[own]
    lost_s = times.time_s[own] + model.turns.delay_s[turn] - model.least_s[passes.link[own]]
    lost_s = np.maximum(lost_s + OFFSET_S, 0)
    features = LiveFeatures(model, tables.norms(without=number))
    every = max(1, round(_FORECAST_EVERY_S / run.interval_s))
    shape = model.network.n_turns, len(HORIZONS_S)
    parts: list[list[Floats]] = []
    for row in range(len(run.volume)):
        features.add(run, row)
        time_s = run.start_s + (row + 1) * run.interval_s
        later = slice(*np.searchsorted(entry_s, time_s + _EDGES_S[[0, -1]]))
        if row % every or (parts and later.start == later.stop):
            continue
        horizon = np.searchsorted(_EDGES_S[1:], entry_s[later] - time_s, "right")
        cell = turn[later] * shape[1] + horizon
        cars, total_s = (
            np.bincount(cell, values, np.prod(shape)).reshape(shape)
            for values in (None, lost_s[later])
        )
        usual_s = usual_lost_s[tables.bin_of(time_s + HORIZONS_S)].T
        plain_s, inputs = plain_forecast(
            model, features, time_s, usual_s, standstill_s(features, standstills)
        )
        used = cars[:, :3].any(axis=1)
        columns = inputs, plain_s, cars, total_s / np.maximum(cars, 1)
        parts.append([column[used].astype(np.float32) for column in columns])
    return _TurnExamples(*map(np.concatenate, zip(*parts, strict=True)))


def _train(rows: _TurnExamples, random: np.random.Generator) -> Ensemble:
    """Poisson regression, which fits the mean and weighs an error by its seconds.

    Very large errors count only up to a limit. They come from standstills that had not begun, and
    would only teach where the few training incidents fell. Sampled incidents stand for them.
    """
    centre, scale = rows.inputs.mean(axis=0), np.maximum(rows.inputs.std(axis=0), 0.3)
    inputs = (rows.inputs - centre) / scale
    weight = rows.cars / np.diff(_EDGES_S).astype(np.float32) ** 0.75
    weights = initial_weights(random, len(centre), _HIDDEN, len(HORIZONS_S), members=_MEMBERS)
    # Rows with long delays are few and decide the error, so importance sampling favours them.
    chance = np.sqrt((weight * (rows.plain_s + rows.lost_s)).sum(axis=1), dtype=float)
    weight /= chance[:, None].astype(np.float32)
    noise = _JITTER * random.standard_normal((4096, len(centre)), np.float32)

    def batch(chosen: Ints) -> Minibatch:
        def loss_gradient(outputs: Floats) -> Floats:
            error_s = rows.plain_s[chosen] * factor_of(outputs) - rows.lost_s[chosen]
            return weight[chosen] * np.clip(error_s, -_LARGEST_ERROR_S, _LARGEST_ERROR_S)

        return inputs[chosen] + noise[random.integers(len(noise), size=chosen.shape)], loss_gradient

    draws = random.choice(len(inputs), (_STEPS, _MEMBERS, _BATCH), p=chance / chance.sum())
    train(weights, map(batch, draws), steps=_STEPS, top_rate=_RATE)
    return Ensemble(centre=centre, scale=scale, **weights)
