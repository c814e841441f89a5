"""Rolling forecasts on readings that the model has not seen, beside simple baselines."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.clock import DAY_S
from stochroute.errors import StochrouteWarning
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.forecasting.speed_sampler import SAMPLES, RecentErrors, SpeedSampler
from stochroute.io.tables import TableLike
from stochroute.observations.detectors.on_links import KPH, seconds, weekday_of
from stochroute.plottable import TabularResult
from stochroute.progress import track
from stochroute.text import Json
from stochroute.traffic.model import Model

HORIZONS_S = (300, 900, 1800, 3600)
CONGESTED_KPH = 45 * 1.609344
METHODS = ("model", "last_value", "usual", "decaying")
_FORECAST = ["speed_kph", "p10_kph", "p90_kph"]
_WRITTEN = ["station", "issued", "horizon_s", *_FORECAST]


@dataclass(frozen=True, eq=False, repr=False)
class ReadingScores(TabularResult):
    """How well a model forecast some readings.

    Attributes
    ----------
    summary
        By `horizon_s`: the number of `pairs` with a speed at both ends, the root mean square error
        of the model and of each baseline, the model's `mae_kph` and `bias_kph`, and the share of
        readings inside the 80% range: of all, and of those issued under 45 mph (72 km/h).
    table
        For every reading and horizon: `station`, `issued`, `horizon_s`, the forecast `speed_kph`,
        `p10_kph` and `p90_kph`, the `observed_kph`, and the baselines' `last_value_kph`,
        `usual_kph` and `decaying_kph`.
    model
        The model that was scored.
    """

    summary: pd.DataFrame
    table: pd.DataFrame
    model: Model

    def __repr__(self) -> str:
        errors = " / ".join(f"{error:.1f}" for error in self.summary.rmse_model_kph)
        minutes = " / ".join(f"{horizon / 60:g}" for horizon in self.summary.index)
        return f"<ReadingScores: RMSE {errors} km/h at {minutes} min>"

    def _shown_rows(self) -> pd.DataFrame:
        return self.summary

    def to_dict(self) -> Json:
        """The errors per horizon, ready for JSON."""
        others = ("mae_kph", "bias_kph", "coverage_80", "coverage_80_congested")
        horizons = [
            {
                "horizon_s": row["horizon_s"],
                "pairs": row["pairs"],
                "rmse_kph": {method: row[f"rmse_{method}_kph"] for method in METHODS},
                **{name: row[name] for name in others},
            }
            for row in self.summary.reset_index().to_dict("records")
        ]
        return {"stations": self.table.station.nunique(), "horizons": horizons}

    def _saved_rows(self) -> pd.DataFrame:
        return self.table[_WRITTEN]


def score_readings(
    model: Model,
    readings: TableLike | Sequence[TableLike],
    stations: TableLike | None,
    *,
    seed: int | None,
    progress: bool,
) -> ReadingScores:
    """Forecast after every reading, from it and earlier ones alone."""
    estimator = DetectorEstimator(model, readings, stations)
    known, horizons_s = estimator.readings, np.array(HORIZONS_S, float)
    rows = estimator.table.iloc[known.rows]
    warn_if_seen(model, rows.time)
    sampler = SpeedSampler(model, estimator.stations.link, samples=SAMPLES, seed=seed)
    errors = RecentErrors.of(estimator)
    ends_s, firsts = np.unique(known.end_s, return_index=True)
    by_end = zip(ends_s, np.split(np.arange(len(rows)), firsts[1:]), strict=True)
    speeds = np.empty((3, len(horizons_s), len(rows)))
    for at_s, ended in track(by_end, "Forecasting", total=len(ends_s), show=progress):
        state, recent = estimator.state(at_s), errors.factors(at_s) if errors else None
        for interval_s in np.unique(known.interval_s[ended]):
            alike = ended[known.interval_s[ended] == interval_s]
            drawn = sampler.speeds(state, at_s, horizons_s, interval_s, recent)
            speeds[..., alike] = KPH * drawn[..., known.station[alike]]

    start_s, now = seconds(rows.time), rows.speed_kph.to_numpy()
    middle_s = start_s + known.interval_s / 2
    observed = pd.Series(now, pd.MultiIndex.from_arrays([known.station, start_s]))
    usual_now = KPH * _mean_speed(model, known.link, middle_s)
    parts = []
    for horizon_s, forecast in zip(HORIZONS_S, speeds.swapaxes(0, 1), strict=True):
        later = pd.MultiIndex.from_arrays([known.station, start_s + horizon_s])
        truth = observed.reindex(later).to_numpy()
        usual = KPH * _mean_speed(model, known.link, middle_s + horizon_s)
        columns = {
            **dict(zip(_FORECAST, forecast, strict=True)),
            "observed_kph": truth,
            "last_value_kph": now,
            "usual_kph": usual,
            "decaying_kph": usual + _best_decay(now - usual_now, truth - usual),
        }
        keys = {"station": rows.station.to_numpy(), "issued": rows.time.to_numpy()}
        rounded = {name: values.round(2) for name, values in columns.items()}
        parts.append(pd.DataFrame({**keys, "horizon_s": horizon_s, **rounded}))
    table = pd.concat(parts).sort_values(_WRITTEN[:3], ignore_index=True)
    summary = summarise(table)
    if not summary.pairs.any():
        message = "No two speeds of one station are a horizon apart, so there is no error to give."
        warnings.warn(message, StochrouteWarning, stacklevel=3)
    return ReadingScores(summary, table, model)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """`ReadingScores.summary` of some rows of `ReadingScores.table`."""
    truth = table.observed_kph.where(table.last_value_kph.notna())
    inside = truth.between(table.p10_kph, table.p90_kph).astype(float).where(truth.notna())
    forecasts = ["speed_kph", *(f"{method}_kph" for method in METHODS[1:])]
    errors = table[forecasts].sub(truth, axis=0)
    rmse = (errors**2).groupby(table.horizon_s).mean() ** 0.5
    means = pd.DataFrame(
        {
            "mae_kph": errors.speed_kph.abs(),
            "bias_kph": errors.speed_kph,
            "coverage_80": inside,
            "coverage_80_congested": inside.where(table.last_value_kph < CONGESTED_KPH),
        }
    )
    return pd.concat(
        [
            truth.groupby(table.horizon_s).count().rename("pairs"),
            rmse.set_axis([f"rmse_{method}_kph" for method in METHODS], axis=1),
            means.groupby(table.horizon_s).mean(),
        ],
        axis=1,
    )


def _mean_speed(model: Model, links: Ints, wall_s: Floats) -> Floats:
    """The usual speed, for the baselines.

    The usual day holds harmonic means. An arithmetic mean has the lower squared error, so that is
    used on the links for which the calibration stored one.
    """
    usual, time_s, weekday = model.usual, wall_s % DAY_S, weekday_of(wall_s)
    speed = np.empty(len(links))
    for day in np.unique(weekday):
        rows = weekday == day
        before, after, weight = usual.rows_at(time_s[rows], day)
        earlier, later = (usual.speed_mps[row, links[rows]] for row in (before, after))
        speed[rows] = earlier + weight * (later - earlier)
    if table := model.tables.get("mean_speed"):
        column, knot_s = pd.Index(table["links"]).get_indexer(links), table["knot_s"]
        knot = np.interp(time_s, knot_s, np.arange(len(knot_s))).round().astype(int)
        speed = np.where(column >= 0, table["speed_mps"][weekday, knot, column], speed)
    return speed


def _best_decay(now: Floats, later: Floats) -> Floats:
    """An AR(1) forecast of `later` from `now`, fitted with hindsight, which favours it."""
    both = np.isfinite(now + later)
    return now * (now[both] @ later[both]) / (now[both] @ now[both] + 1e-9)


def warn_if_seen(model: Model, times: pd.Series) -> None:
    """Warn of readings from the period that `model` was fitted on."""
    if "first" in model.fit and times.between(model.fit["first"], model.fit["last"]).any():
        message = (
            f"Some readings lie in the period that the model was fitted on ({model.fit['first']} "
            f"to {model.fit['last']}). If it saw them, the errors flatter it."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=4)
