"""Training the learnt estimator through the model's rollout, on the days of a history."""

from dataclasses import asdict, replace
from functools import partial
from typing import Literal, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.special import logit

from stochroute.arrays import Floats, Ints
from stochroute.calibration.regressions.usual_day import UsualFit, day_kinds
from stochroute.estimation import perceptron
from stochroute.estimation.detectors import learnt
from stochroute.estimation.detectors.learnt import Window, station_features, station_neighbours
from stochroute.estimation.deviations import (
    AnyMatrix,
    frame_matrix,
    neighbour_weights,
    shared_noise,
)
from stochroute.observations.history import History
from stochroute.progress import track
from stochroute.seeds import derive_seed
from stochroute.traffic.fitted import Correction
from stochroute.traffic.model import Model
from stochroute.traffic.usual import log_delay

Z_90 = 1.2815516
_DENSE_STATIONS = 100

FEWEST_DAYS = 3
FEWEST_READINGS = 1000

_HORIZONS_S = (300.0, 600.0, 900.0, 1800.0, 3600.0, 7200.0)
_HORIZON_WEIGHTS = (0.5, 0.5, 1.0, 1.0, 1.0, 0.3)
_HIDDEN = 48
_MEMBERS = 8  # each leaves out its own share of the days
_MOST_CELLS = 250_000  # readings trained on; more would only cost time
_CHECK_CELLS = 50_000
_BATCH_CELLS = 512
_PASSES = 12
_STEPS = (60, 700)
_LEARNING_RATE = 3e-3
_RANGE_WEIGHT = 0.05  # of the quantile loss, beside the squared error
_LARGEST_ERROR = 0.2  # of the top speed; as in Huber's loss, larger ones count no more
# Shocks are heavy-tailed, so most are smaller than their variance suggests. They are scaled down by
# this, and the state's uncertainty makes up the rest.
_CALM_SHOCKS = 0.7
_TOLERANCE = 1.03  # the correction is scaled down only for a clear gain in squared error
# New weeks stray further in a jam than days left out of the same weeks do. So the range of a
# station's forecast aims this much higher in each band, from half an hour ahead on.
_NEW_WEEK_MARGINS = (0.05, 0.05, 0.0)
# Ranges that held 80% of segments' readings held 84% of trips along them, in a week left out.
_SEGMENT_SPREAD = 0.95
_CREDIBLE_ERROR = 0.05  # a coverage that is known this well gets half of its correction
_READINGS_PER_EVENT = 40  # a jam spans several stations and intervals, and tests a range once


class Rollout(NamedTuple):
    """How a state's deviations carry into the mean of z over later intervals."""

    mean: AnyMatrix | Floats  # from (stations × components) to (stations × horizons)
    start_gain: Floats  # (stations, components, horizons); on the state's own variance
    shock_variance: Floats  # (stations, components, horizons)


def roll_out(model: Model, links: Ints, interval_s: float, steps: Ints) -> Rollout:
    """Run the deviations of `links` frame by frame, to the intervals `steps` ahead."""
    parts, size = model.deviations, len(links)
    weights = neighbour_weights(model, links)
    per_interval = max(round(interval_s / model.flow.frame_s), 1)
    components, horizons = len(parts.keep), len(steps)
    mean = sparse.csr_array((size * horizons, size * components))
    variances = np.zeros((2, size, components, horizons), np.float32)
    random, samples = np.random.default_rng(0), int(np.clip(30_000 // size, 64, 1000))
    for k in range(components):
        matrix = frame_matrix(
            parts.keep[k, links], parts.downstream[k, links], parts.upstream[k, links], weights
        )
        mix = (parts.zone[links], parts.zone_share[k], parts.network_share[k], samples)
        power = sparse.eye_array(size, format="csr")
        drawn = np.stack([shared_noise(random, *mix), np.zeros((size, samples))])
        for step in range(1, steps.max() + 1):
            powers, draws = 0 * power, np.zeros_like(drawn)
            for _ in range(per_interval):
                powers, draws = powers + power / per_interval, draws + drawn / per_interval
                power = matrix @ power
                shock = parts.shock[k, links, None] * shared_noise(random, *mix)
                drawn = np.stack([matrix @ drawn[0], matrix @ drawn[1] + shock])
            power = power * (abs(power) > 1e-4)
            for index in np.flatnonzero(steps == step):
                place = sparse.csr_array(([1.0], ([index], [k])), shape=(horizons, components))
                mean = mean + sparse.kron(powers, place)
                variances[:, :, k, index] = np.mean(draws**2, axis=-1)
    mean = mean.astype(np.float32)
    return Rollout(mean.toarray() if size <= _DENSE_STATIONS else mean.tocsr(), *variances)


def logistic(value: Floats) -> Floats:
    """As SciPy's `expit`, but several times quicker in single precision."""
    return 0.5 + 0.5 * np.tanh(0.5 * value)


class SpeedForecast(NamedTuple):
    """Speeds as shares of the top speed, as (times, stations, horizons)."""

    mean: Floats
    low: Floats
    high: Floats
    log_sd: Floats  # of the log delay
    flattening: Floats


def speed_forecast(
    rollout: Rollout,
    mean: Floats,
    variance: Floats,
    shock_scale: Floats,
    centre: Floats,
    spread: Floats,
) -> SpeedForecast:
    """The mean and the 80% range that a state of (times, stations, components) leads to.

    `centre` is the log delay at z = 0, and `shock_scale` multiplies each component's shocks.
    """
    z = (rollout.mean @ mean.reshape(len(mean), -1).T).T.reshape(centre.shape)
    own = (variance.swapaxes(0, 1) @ rollout.start_gain).swapaxes(0, 1)
    log_sd = spread * np.sqrt(own + shock_scale**2 @ rollout.shock_variance + 1e-6)
    log_delay = centre + spread * z
    # The probit approximation: a logistic curve's mean over a Gaussian is a flatter logistic curve.
    flattening = (1 + np.float32(np.pi / 8) * log_sd**2) ** -0.5
    return SpeedForecast(
        mean=logistic(-log_delay * flattening),
        low=logistic(-log_delay - Z_90 * log_sd),
        high=logistic(-log_delay + Z_90 * log_sd),
        log_sd=log_sd,
        flattening=flattening,
    )


class _Examples(NamedTuple):
    """Forecast origins, as arrays (times, stations, ...). Speeds are shares of the top speed."""

    features: Floats
    plain: Floats  # by component
    level: Floats  # the speed at the origin
    centre: Floats  # by horizon, as are the next three: the log delay at z = 0
    spread: Floats
    target: Floats
    weight: Floats
    day: Ints  # (times,)

    def take(self, rows: Ints) -> "_Examples":
        return _Examples._make(part[rows] for part in self)


class _Task(NamedTuple):
    """What turns a network's outputs into a forecast."""

    rollout: Rollout
    prior_variance: Floats  # (stations, components)
    shock_scale: Floats  # (components,)

    def forecast(self, examples: _Examples, mean: Floats, variance: Floats) -> SpeedForecast:
        return speed_forecast(
            self.rollout, mean, variance, self.shock_scale, examples.centre, examples.spread
        )


def with_learnt_estimator(
    model: Model,
    history: History,
    usual: UsualFit,
    neighbours: Ints | None = None,
    *,
    seed: int,
    progress: bool = False,
) -> Model:
    """`model` with a learnt estimator and shocks to match; unchanged if the days are too few."""
    steps, place = np.unique(
        np.maximum(np.round(np.array(_HORIZONS_S) / history.interval_s), 1).astype(int),
        return_inverse=True,
    )
    links, random = history.links, np.random.default_rng(derive_seed(seed, "examples"))
    if not np.isfinite(history.speed_mps).any():
        return model
    neighbours = station_neighbours(model, links) if neighbours is None else neighbours
    examples = _examples(model, history, usual, neighbours, steps, random)
    examples.weight[:] *= np.bincount(place, _HORIZON_WEIGHTS)
    days = np.unique(examples.day[examples.weight.any(axis=(1, 2))])
    if len(days) < FEWEST_DAYS or examples.weight.any(axis=2).sum() < FEWEST_READINGS:
        return model
    seen = np.ma.masked_invalid(examples.features[np.isfinite(examples.level)][::5])
    centre = seen.mean(axis=0).filled(0).astype(np.float32)
    # A feature that never varied, or was never there, is ignored.
    scale = np.where(seen.std(axis=0).filled(0) > 1e-4, seen.std(axis=0), 1e9).astype(np.float32)
    examples.features[:] = perceptron.standardise(examples.features, centre, scale, learnt.MOST_SD)
    parts = model.deviations
    calm = np.array([_CALM_SHOCKS] * (len(parts.keep) - 1) + [1], np.float32)
    rollout = roll_out(model, links, history.interval_s, steps)
    task = _Task(rollout, parts.prior_sd[:, links].T ** 2, calm)

    fold = np.searchsorted(days, examples.day) % min(_MEMBERS, len(days))
    # Calm weekends would make the ranges too narrow for working days.
    working = day_kinds(history)[0][examples.day] == 0
    pool = np.flatnonzero(working | (len(np.unique(examples.day[working])) < FEWEST_DAYS))
    checked = random.permutation(pool)[: max(_CHECK_CELLS // len(links), 100)]
    unseen, together = np.zeros((2, len(checked), len(links), 2 * len(calm)), np.float32)
    members = []
    for member in track(range(_MEMBERS), "Fitting the estimator", total=_MEMBERS, show=progress):
        left_out = fold == member % len(days)
        member_seed = derive_seed(seed, "estimator", member)
        members.append(_train(task, examples, np.flatnonzero(~left_out), member_seed))
        outputs = perceptron.forward(members[-1], examples.features[checked])[0]
        unseen[left_out[checked]] = outputs[left_out[checked]]
        together += outputs / _MEMBERS
    # One member on its unseen days errs more than the ensemble will, and the ensemble on days that
    # it has seen errs less. They are mixed as in the .632 bootstrap.
    outputs = 0.632 * unseen + 0.368 * together
    spread = _SEGMENT_SPREAD if model.network.kind == "segments" else 1.0
    horizons_s = steps * history.interval_s
    trust, widening, shock_scale, factor = _cross_validate(
        task, examples.take(checked), outputs, horizons_s, spread
    )
    shock = parts.shock.copy()
    shock[:, links] *= shock_scale[:, None]
    table = learnt.Learnt(
        interval_s=history.interval_s,
        links=links,
        neighbours=neighbours,
        centre=centre,
        scale=scale,
        weights={name: np.concatenate([one[name] for one in members]) for name in members[0]},
        trust=trust,
        widening=widening,
    )
    factors = learnt.RangeFactors(links=links, horizons_s=horizons_s, factor=factor)
    tables = model.tables | {
        "learnt_estimator": cast("Correction", asdict(table)),
        "range_factors": factors.table,
    }
    return replace(model, deviations=replace(parts, shock=shock), tables=tables)


def _examples(
    model: Model,
    history: History,
    usual: UsualFit,
    neighbours: Ints,
    steps: Ints,
    random: np.random.Generator,
) -> _Examples:
    links, times = history.links, history.speed_mps.shape[1]
    top, usable = model.flow.top_speed_mps[links], np.isfinite(history.speed_mps).any(axis=2)
    usable &= random.random(usable.shape) * usable.sum() * len(links) < _MOST_CELLS
    absent = np.full(history.speed_mps.shape[1:], np.nan)
    days = []
    for day in np.flatnonzero(usable.any(axis=1)):
        rows = np.flatnonzero(usable[day])
        window = Window(
            history.interval_s,
            history.middles_s,
            history.speed_mps[day],
            absent if history.flow_vps is None else history.flow_vps[day],
            absent if history.occupancy is None else history.occupancy[day],
            usual.speed_mps[day],
            usual.volume[day],
            usual.spread[day],
        )
        mode: Literal["wrap", "clip"] = "wrap" if history.whole_day else "clip"
        around = rows + learnt.look_ahead(history.interval_s)[:, None]
        tables = window.usual_speed_mps, window.spread
        speed, spread = (np.take(table, around, 0, mode=mode) for table in tables)
        # Live files may be short, or lack occupancy, so some examples are made to be as well.
        short = random.random(len(rows)) < 0.1
        depth = np.where(short, random.geometric(0.4, len(rows)) - 1, times)
        features = station_features(model, links, neighbours, window, rows, (speed, spread), depth)
        features[random.random(len(rows)) < 0.1, :, -1] = np.nan
        later = rows[:, None] + steps
        target, speed, spread = (
            np.take(table, later, 0, mode="clip").swapaxes(1, 2)
            for table in (window.speed_mps / top, *tables)
        )
        level = window.speed_mps[rows] / top
        known = np.isfinite(target) & np.isfinite(level)[..., None] & (later < times)[:, None]
        plain = learnt.plain_means(model, links, window)[rows]
        centre = log_delay(speed, top[:, None]) - spread**2 / 2
        parts = (features, plain, level, centre, spread, np.nan_to_num(target), known)
        days.append([*(np.asarray(part, np.float32) for part in parts), np.full(len(rows), day)])
    return _Examples(*(np.concatenate(part) for part in zip(*days, strict=True)))


def _train(task: _Task, examples: _Examples, rows: Ints, seed: int) -> perceptron.Weights:
    random = np.random.default_rng(seed)
    _, stations, inputs = examples.features.shape
    weights = perceptron.initial_weights(random, inputs, _HIDDEN, 2 * len(task.shock_scale))
    size = max(_BATCH_CELLS // stations, 4)
    steps = int(np.clip(_PASSES * len(rows) / size, *_STEPS))
    draws = (examples.take(random.choice(rows, size)) for _ in range(steps))
    batches = ((d.features.reshape(-1, inputs), partial(_loss_gradient, task, d)) for d in draws)
    perceptron.train(weights, batches, steps=steps, top_rate=_LEARNING_RATE)
    return weights


def _loss_gradient(task: _Task, batch: _Examples, outputs: Floats) -> Floats:
    """The gradient of the mean speed's squared error plus the quantile loss of the 80% range."""
    shape, outputs = outputs.shape, outputs.reshape(*batch.level.shape, -1)
    fresh = np.isfinite(batch.level)[..., None]
    mean, variance = learnt.corrected(outputs * fresh, batch.plain, task.prior_variance)
    ahead = task.forecast(batch, mean, variance)
    low, high = (
        _RANGE_WEIGHT * batch.weight * ((batch.target < end) - np.float32(share)) * end * (1 - end)
        for end, share in ((ahead.low, 0.1), (ahead.high, 0.9))
    )
    error = batch.weight * np.clip(ahead.mean - batch.target, -_LARGEST_ERROR, _LARGEST_ERROR)
    by_z = -batch.spread * (error * ahead.mean * (1 - ahead.mean) * ahead.flattening + low + high)
    by_mean = (by_z.reshape(len(mean), -1) @ task.rollout.mean).reshape(mean.shape)
    by_log_sd = (high - low) * batch.spread**2 * (Z_90 / ahead.log_sd)
    by_variance = (by_log_sd.swapaxes(0, 1) @ task.rollout.start_gain.mT).swapaxes(0, 1)
    # The small pull toward zero keeps components from cancelling each other with large values.
    gradient = fresh * np.concatenate([by_mean, by_variance * variance], axis=-1) + 1e-5 * outputs
    return gradient.reshape(shape)


def _cross_validate(
    task: _Task, examples: _Examples, outputs: Floats, horizons_s: Floats, spread: float
) -> tuple[float, Floats, Floats, Floats]:
    """Fit `Learnt.trust`, `Learnt.widening`, the shocks' scale and `RangeFactors` on unseen days.

    `spread` scales the sampler's uncertainty from what suits single readings to what suits trips.
    """
    outputs = outputs * np.isfinite(examples.level)[..., None]

    def error(trust: float) -> float:
        state = learnt.corrected(outputs, examples.plain, task.prior_variance, trust)
        missed = task.forecast(examples, *state).mean - examples.target
        return float(np.sum(examples.weight * missed**2))

    errors = {trust: error(trust) for trust in (1.0, 0.8, 0.6, 0.4, 0.2, 0.0)}
    trust = next(t for t, e in errors.items() if e <= _TOLERANCE * min(errors.values()))
    mean, variance = learnt.corrected(outputs, examples.plain, task.prior_variance, trust)
    level = np.nan_to_num(examples.level)
    band = np.digitize(level, learnt.SPEED_BANDS)[..., None]
    groups = np.stack([band == n for n in range(len(learnt.SPEED_BANDS) + 1)]) * (
        examples.weight > 0
    )
    counts = groups.sum(axis=(1, 2))
    standard_error = 0.4 * np.sqrt(_READINGS_PER_EVENT / (counts + 1))
    # Where jams were few, the next is often of a new kind, so ranges there are made wider.
    aim = 0.8 + np.minimum(standard_error**2 / 0.2, 0.1)
    ahead = task.forecast(examples, mean, variance)
    middle = (logit(ahead.low.clip(1e-6)) + logit(ahead.high.clip(1e-6, 1 - 1e-6))) / 2
    needed = np.log(np.abs(logit(examples.target.clip(1e-3, 0.99)) - middle) / Z_90 + 1e-6)

    def room(flat: Floats) -> Floats:
        """The log of each range's width over the width that would just hold its reading."""
        logs = flat.reshape(3, -1)
        trial = task._replace(shock_scale=task.shock_scale * np.exp(logs[2]))
        log_sd = trial.forecast(examples, mean, learnt.widened(variance, level, logs[:2])).log_sd
        return np.log(log_sd) - needed

    def miscoverage(flat: Floats) -> Floats:
        inside = (groups * logistic(room(flat) / 0.05)).sum(axis=(1, 2))
        return np.append((inside - aim * counts) / (counts + 1) / standard_error, 0.3 * flat)

    start = np.zeros(3 * len(task.shock_scale))
    # Only shocks may shrink much: the state's uncertainty is what tells hard cases from easy ones.
    lowest = np.repeat([-0.2, -0.05, -1.0], len(task.shock_scale))
    highest = np.repeat([1.5, 1.5, 0.5], len(task.shock_scale))
    logs = least_squares(miscoverage, start, bounds=(lowest, highest), max_nfev=5).x.reshape(3, -1)
    logs[[0, 2]] += np.log(spread)
    aim = np.maximum(aim, 0.8 + np.outer(_NEW_WEEK_MARGINS, np.minimum(horizons_s / 1800, 1)))
    lacking, log_factor = -room(logs), np.zeros(counts.shape)
    for row, column in np.argwhere(counts):
        own = lacking[..., column][groups[row, ..., column]]
        log_factor[row, column] = np.quantile(own, aim[row, column])
    log_factor /= 1 + (standard_error / _CREDIBLE_ERROR) ** 2
    return trust, logs[:2], task.shock_scale * np.exp(logs[2]), np.exp(log_factor.clip(-0.5, 0.7))
