"""Speeds ahead, with ranges: the mean and quantiles of the futures that the planners sample."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.clock import DurationLike, TimeLike, parse_duration
from stochroute.errors import InputError
from stochroute.estimation.detectors.tracker import Tracker
from stochroute.io.files import PathLike, output_format
from stochroute.io.tables import TABLE_FORMATS, TableLike, write_table
from stochroute.io.tables.times import to_datetimes
from stochroute.limits import MAX_HORIZON_S, MAX_SAMPLES, check_count, check_limit
from stochroute.observations.detectors.on_links import KPH
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.load import load_model
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.sampling.sampler import Sampler
from stochroute.traffic.state import TrafficState

SAMPLES = 256
_MARGIN_TURNS = 6  # links this near to those forecast are run with them
_SHORTEST_STEP_S = 300.0


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Plottable):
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

    FORMATS: ClassVar = (*TABLE_FORMATS, *PICTURE_FORMATS)

    table: pd.DataFrame
    recent: pd.DataFrame
    model: Model

    def __repr__(self) -> str:
        links, minutes = self.table.link_id.nunique(), self.table.horizon_s.max() / 60
        return f"<Forecast: {links:,} links, {minutes:g} min from {self.table.issued.iloc[0]}>"

    def to_dict(self) -> dict[str, Any]:
        """The rows, ready for JSON."""
        rows = self.table.drop(columns="issued").assign(time=self.table.time.map(str))
        return {
            "issued": str(self.table.issued.iloc[0]),
            "calibrated": self.model.calibrated,
            "forecasts": rows.to_dict("records"),
        }

    def save(self, path: PathLike) -> None:
        """Write `table`, or a picture, by the extension."""
        if output_format(path, self.FORMATS) in PICTURE_FORMATS:
            self.plot(path)
        else:
            write_table(self.table, path)


class SpeedSampler:
    """Draws the speeds that detectors on some links would read."""

    def __init__(self, model: Model, links: Ints, *, samples: int, seed: int | None) -> None:
        network, near = model.network, np.zeros(model.network.n_links, bool)
        near[links] = True
        for _ in range(_MARGIN_TURNS):
            touched = near[network.turn_from] | near[network.turn_to]
            near[network.turn_from[touched]] = near[network.turn_to[touched]] = True
        self._region = Region(model, np.flatnonzero(near))
        self._columns, self._frame_s = self._region.local[links], model.flow.frame_s
        self._samples = check_count(samples, "samples", least=10, most=MAX_SAMPLES)
        self._seed = choose_seed(0 if seed is None else seed)

    def speeds(
        self, state: TrafficState, at_s: float, horizons_s: Floats, interval_s: float
    ) -> Floats:
        """Mean, p10 and p90 over the interval that ends at each horizon: (3, horizons, links).

        The random numbers depend on `at_s` and the seed alone.
        """
        seed = derive_seed(self._seed, "forecast", round(at_s * 1000))
        sampler = Sampler(self._region, state, samples=self._samples, seed=seed)
        ends = np.maximum(np.round(horizons_s / self._frame_s), 1).astype(int)
        starts = np.maximum(ends - max(round(interval_s / self._frame_s), 1), 0)
        frames = math.gcd(*starts, *ends)
        slots = sampler.advance(ends.max() // frames, frames_per_slot=frames)
        result = np.empty((3, len(ends), len(self._columns)))
        # Quantiles at the (n + 1)p position, so that few samples do not narrow the range.
        ranks = np.clip((self._samples + 1) * np.array([0.1, 0.9]) - 1, 0, self._samples - 1.001)
        below, beyond = ranks.astype(int), ranks % 1
        for index, (start, end) in enumerate(zip(starts // frames, ends // frames, strict=True)):
            mean = slots[:, start:end].mean(axis=1).swapaxes(0, 1)[self._columns]
            drawn = np.sort(mean.reshape(len(mean), -1)[:, : self._samples])
            result[0, index] = drawn.mean(axis=1)
            result[1:, index] = (drawn[:, below] * (1 - beyond) + drawn[:, below + 1] * beyond).T
        return result


def forecast(
    model: Any,
    now: TableLike,
    *,
    horizon: DurationLike = "1h",
    at: TimeLike | None = None,
    stations: TableLike | None = None,
    all_links: bool = False,
    samples: int = SAMPLES,
    seed: int | None = None,
) -> Forecast:
    """Forecast speeds from the latest detector readings.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    now
        The latest readings, as a frame or a file. The last three hours count; one row will do.
    horizon
        How far ahead, such as "90min" or seconds.
    at
        Forecast from this time, with the readings that had ended by then. By default, from the
        end of the last reading.
    stations
        Where the detectors are, if the model does not know.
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
    tracker = Tracker(model, now, stations)
    at_s = tracker.moment(at)
    tracker.warn_of_gaps(at_s)
    names, links = tracker.stations.names, tracker.stations.link
    if all_links:
        others = np.setdiff1d(model.network.original, links)
        names, links = [*names, *[""] * len(others)], np.concatenate([links, others])
    interval_s, state = tracker.interval_s(at_s), tracker.state(at_s)
    step_s = interval_s * math.ceil(_SHORTEST_STEP_S / interval_s)
    horizons_s = np.append(np.arange(step_s, horizon_s, step_s), horizon_s)
    sampler = SpeedSampler(model, links, samples=samples, seed=seed)
    mean, low, high = sampler.speeds(state, at_s, horizons_s, interval_s)
    middles_s = state.time_s + horizons_s - np.minimum(interval_s, horizons_s) / 2
    usual = model.usual.over(model.usual.speed_mps, middles_s, state.weekday, links)
    ahead_s = np.tile(horizons_s, len(links))
    speeds = {"speed_kph": mean, "p10_kph": low, "p90_kph": high, "usual_kph": usual}
    table = pd.DataFrame(
        {
            "station": np.repeat(names, len(horizons_s)),
            "link_id": np.repeat([model.network.link_ids[i] for i in links], len(horizons_s)),
            "issued": to_datetimes(np.full(len(ahead_s), at_s - interval_s)),
            "horizon_s": ahead_s.round().astype(int),
            "time": to_datetimes(at_s - interval_s + ahead_s),
            **{
                name: (KPH * part.T.ravel()).astype(float).round(2) for name, part in speeds.items()
            },
        }
    )
    recent = tracker.table.iloc[np.sort(tracker.readings.rows[tracker.recent(at_s)])]
    return Forecast(table, recent.reset_index(drop=True), model)
