"""Speeds ahead, with ranges: the mean and quantiles of the futures that the planners sample."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from stochroute.clock import DurationLike, TimeLike, parse_duration
from stochroute.errors import InputError
from stochroute.estimation.now import NowLike, estimator_for
from stochroute.forecasting.speed_sampler import SAMPLES, RecentErrors, SpeedSampler
from stochroute.io.tables import TableLike
from stochroute.io.tables.times import to_datetimes
from stochroute.limits import MAX_HORIZON_S, check_limit
from stochroute.observations.detectors.on_links import KPH
from stochroute.plottable import TabularResult
from stochroute.routing.events.calendar import read_calendar
from stochroute.text import Json
from stochroute.traffic.disruption import AHEAD_S
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model

_SHORTEST_STEP_S = 300.0  # between the horizons of a forecast


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(TabularResult):
    """Speeds ahead.

    Attributes
    ----------
    table
        One row for each station and horizon: `station`, `link_id`, `issued` (the `time` of the
        last reading), `horizon_s`, `time` (the start of the interval forecast), `speed_kph` (the
        mean), `p10_kph`, `p90_kph` and `usual_kph`.
    recent
        The readings that it started from.
    model
        The model that was sampled.
    """

    table: pd.DataFrame
    recent: pd.DataFrame
    model: Model

    def __repr__(self) -> str:
        links, minutes = self.table.link_id.nunique(), self.table.horizon_s.max() / 60
        return f"<Forecast: {links:,} links, {minutes:g} min from {self.table.issued.iloc[0]}>"

    def _shown_rows(self) -> pd.DataFrame:
        return self.table

    def to_dict(self) -> Json:
        """The rows, ready for JSON."""
        rows = self.table.drop(columns="issued").assign(time=self.table.time.map(str))
        return {
            "issued": str(self.table.issued.iloc[0]),
            "calibrated": self.model.calibrated,
            "forecasts": rows.to_dict("records"),
        }

    def _saved_rows(self) -> pd.DataFrame:
        return self.table


def forecast(
    model: ModelLike,
    now: NowLike,
    *,
    horizon: DurationLike = "1h",
    at: TimeLike | None = None,
    stations: TableLike | None = None,
    events: TableLike | None = None,
    all_links: bool = False,
    samples: int = SAMPLES,
    seed: int | None = None,
) -> Forecast:
    """Forecast speeds from the latest detector readings or GPS traces.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    now
        The latest readings or traces, as a frame or a file. The last three hours of readings count,
        and one row will do. On a corridor, up to a day of them adapts the range. Of traces the last
        half hour counts, and their links are forecast.
    horizon
        How far ahead, such as "90min" or seconds.
    at
        Forecast from this time, with the readings that had ended by then. By default, from the
        end of the last reading.
    stations
        Where the detectors are, if the model does not know.
    events
        As in `plan`. Queues that the readings already show do not count twice.
    all_links
        Give rows for the links without a station too.
    samples
        The number of futures drawn.
    seed
        Of those futures. Without one, the same readings still give the same forecast.
    """
    horizon_s = parse_duration(horizon, "horizon")
    if horizon_s < 1:
        raise InputError("The horizon must be at least 1s. Write it like 15min or 1h.")
    check_limit(horizon_s, MAX_HORIZON_S, "seconds ahead", "Ask for a shorter horizon.")
    model = load_model(model)
    estimator = estimator_for(model, now, stations)
    at_s = estimator.moment(at)
    estimator.warn_of_gaps(at_s)
    names, links = estimator.places(at_s)
    if all_links or not len(links):
        others = np.setdiff1d(model.network.original, links)
        names, links = [*names, *[""] * len(others)], np.concatenate([links, others])
    interval_s, state = estimator.interval_s(at_s), estimator.dated_state(at_s)
    span_s = state.time_s, state.time_s + max(horizon_s - AHEAD_S, 0)
    state = read_calendar(model, events).disrupt(model, state, span_s)
    step_s = interval_s * math.ceil(_SHORTEST_STEP_S / interval_s)
    horizons_s = np.append(np.arange(step_s, horizon_s, step_s), horizon_s)
    sampler = SpeedSampler(model, links, samples=samples, seed=seed)
    errors = RecentErrors.of(estimator)
    recent = errors.factors(at_s) if errors else None
    drawn = sampler.speeds(state, at_s, horizons_s, interval_s, recent)
    middles_s = state.time_s + horizons_s - np.minimum(interval_s, horizons_s) / 2
    for speeds, time_s in zip(np.swapaxes(drawn, 0, 1), middles_s, strict=True):
        speeds[:, np.isin(links, state.closed_links(time_s, time_s))] = 0
    usual = model.usual.over(model.usual.speed_mps, middles_s, state.weekday, links)
    ahead_s = np.tile(horizons_s, len(links))
    columns = dict(zip(("speed_kph", "p10_kph", "p90_kph"), drawn, strict=True), usual_kph=usual)
    table = pd.DataFrame(
        {
            "station": np.repeat(names, len(horizons_s)),
            "link_id": np.repeat([model.network.link_ids[i] for i in links], len(horizons_s)),
            "issued": to_datetimes(np.full(len(ahead_s), at_s - interval_s)),
            "horizon_s": ahead_s.round().astype(int),
            "time": to_datetimes(at_s - interval_s + ahead_s),
            **{
                name: (KPH * part.T.ravel()).astype(float).round(2)
                for name, part in columns.items()
            },
        }
    )
    return Forecast(table, estimator.recent_table(at_s), model)
