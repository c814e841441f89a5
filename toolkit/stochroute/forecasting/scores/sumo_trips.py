"""Scoring a model's trip times on SUMO runs that it has not seen, beside simple baselines.

`snapshot` freezes the recent speeds, `history` follows the usual day, and `blend` fades from the
one into the other. All have the model's turn delays, with or without its signal timings.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.calibration.options import RunOptions, warn_of_other_demand
from stochroute.calibration.sumo.whole_trips import (
    Cohort,
    choose_cohorts,
    live_states,
    sampled_times,
)
from stochroute.errors import InputError
from stochroute.forecasting.scores.trips import TripScores
from stochroute.io.files import PathLike
from stochroute.microsim.record import record_runs
from stochroute.observations.vehicles.recording import Observations, Recording
from stochroute.planning.objectives import quantile
from stochroute.planning.search.router import MEAN_DELAYS, router_for
from stochroute.progress import track
from stochroute.seeds import choose_seed, derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model, on_varied_days
from stochroute.traffic.sampling.futures import Trajectory, frozen

_SLOT_S = 60.0
_SLOTS = 20
# The values that each setting may take. The search starts from the first.
_SIGNALS = {"signal_timings": (False, True)}
_SNAPSHOT = {
    "window_s": (180.0, 60.0, 120.0, 300.0, 600.0),
    "least_speed_mps": (0.5, 0.1, 0.25, 1.0, 2.0),
    "empty_link": ("usual speed", "speed limit"),
    **_SIGNALS,
}
_BLEND = {
    "fade_s": (300.0, 60.0, 150.0, 600.0, 1500.0),
    "mixes": ("times", "speeds"),
    "start_weight": (1.0, 0.75, 0.5),
    **_SNAPSHOT,
}
BASELINES: dict[str, Mapping[str, Sequence[object]]] = {
    "snapshot": _SNAPSHOT,
    "history": _SIGNALS,
    "blend": _BLEND,
}

COHORTS_PER_RUN = 64
SAMPLES = 96


class Baselines:
    """Snapshot, history and blend for the cars of some runs."""

    def __init__(self, model: Model, runs: Sequence[tuple[Observations, Sequence[Cohort]]]) -> None:
        self._model, self._runs = model, runs
        self._actual_s = np.concatenate([c.actual_s for _, cohorts in runs for c in cohorts])
        links = np.arange(model.network.n_links)
        self._ahead_s = (np.arange(_SLOTS) + 0.5) * _SLOT_S
        self._usual = {
            time_s: model.usual.over(model.usual.speed_mps, time_s + self._ahead_s, 0, links)
            for time_s in {cohort.time_s for _, cohorts in runs for cohort in cohorts}
        }

    def best(self, name: str) -> tuple[Floats, Json]:
        """The predictions and settings of least error on these very trips, by coordinate search."""
        tried: dict[tuple[object, ...], Floats] = {}

        def error(settings: Json) -> float:
            if (key := tuple(settings.values())) not in tried:
                tried[key] = self._predict(name, settings)
            return float(np.abs(tried[key] - self._actual_s).mean())

        best, before = {option: values[0] for option, values in BASELINES[name].items()}, None
        while best != before:
            before = best
            for option, values in BASELINES[name].items():
                best = min([best, *({**best, option: value} for value in values)], key=error)
        return tried[tuple(best.values())], best

    def _predict(self, name: str, settings: Json) -> Floats:
        streets = router_for(self._model).streets
        junctions = MEAN_DELAYS._replace(single=settings["signal_timings"])
        predicted = []
        for seen, cohorts in self._runs:
            for cohort in cohorts:
                trajectory = _trajectory(self._speeds(name, settings, seen, cohort), cohort.time_s)
                arrivals_s = cohort.routes.arrivals(streets, junctions, trajectory)[:, 0]
                predicted.append(arrivals_s - cohort.routes.depart_s)
        return np.concatenate(predicted)

    def _speeds(self, name: str, settings: Json, seen: Observations, cohort: Cohort) -> Floats:
        """Link speeds as (slots, links)."""
        usual = self._usual[cohort.time_s]
        if name == "history":
            return usual
        rows = max(1, round(settings["window_s"] / seen.interval_s))
        window = slice(max(cohort.rows_seen - rows, 0), cohort.rows_seen)
        volume = np.nansum(seen.volume[window], axis=0)
        movement = np.nansum(seen.volume[window] * seen.speed_mps[window], axis=0)
        limit = self._model.network.free_speed_mps
        empty = usual[0] if settings["empty_link"] == "usual speed" else limit
        now = np.where(volume > 0, movement / np.maximum(volume, 1e-9), empty)
        now = np.maximum(now, settings["least_speed_mps"])
        if name == "snapshot":
            return now[None]
        weight = settings["start_weight"] * np.exp(-self._ahead_s / settings["fade_s"])[:, None]
        if settings["mixes"] == "speeds":
            return weight * now + (1 - weight) * usual
        return 1 / (weight / now + (1 - weight) / usual)


def _trajectory(speeds: Floats, start_s: float) -> Trajectory:
    """Speeds of shape (slots, links) in the form that the travel kernels read."""
    slots, links = speeds.shape
    return frozen(speeds[0])._replace(
        speeds=speeds.astype(np.float32).ravel(),
        slot_stride=links,
        slots=slots,
        start_s=float(start_s),
        slot_s=_SLOT_S,
        local=np.arange(links, dtype=np.int32),
    )


def score_trips(
    model: Model, sumo: PathLike, options: RunOptions, *, seed: int | None, progress: bool
) -> TripScores:
    """Record new runs and score them. They are never those of a calibration, whatever the seeds."""
    seed, options = choose_seed(seed), replace(options, loops=model.fit.get("loops"))
    recordings = record_runs(
        sumo, model.network, seed=seed, purpose="score", progress=progress, **asdict(options)
    )
    warn_of_other_demand(model.fit, [run.demand for run in recordings])
    return score_recordings(model, recordings, seed=seed, progress=progress)


def score_recordings(
    model: Model, recordings: Sequence[Recording], *, seed: int, progress: bool = False
) -> TripScores:
    """Forecast the cars of recorded runs from what could be seen when they left."""
    model, runs, tables = on_varied_days(model), [], []
    for number, run in track(
        enumerate(recordings), "Scoring", total=len(recordings), show=progress
    ):
        cohorts = choose_cohorts(run, COHORTS_PER_RUN)
        if not cohorts or run.observations is None:
            continue
        runs.append((run.observations, cohorts))
        states = list(live_states(model, run.observations, cohorts))
        own_seed = derive_seed(seed, "forecast", number)
        times_s = sampled_times(model, cohorts, states, samples=SAMPLES, seed=own_seed)
        columns = {
            "run": number,
            "depart_s": np.concatenate([cohort.routes.depart_s for cohort in cohorts]),
            "actual_s": np.concatenate([cohort.actual_s for cohort in cohorts]),
            "mean_s": times_s.mean(axis=1),
            **{f"p{level}_s": quantile(times_s, level / 100) for level in (10, 50, 90)},
        }
        tables.append(pd.DataFrame(columns))
    if not tables:
        raise InputError(
            "No passenger car finished a trip of three links or more in these runs, so there is "
            "nothing to score. Check the scenario's routes and its end time."
        )
    table, baselines = pd.concat(tables, ignore_index=True), Baselines(model, runs)
    demand = [run.demand for run in recordings]
    settings: Json = {"calibrated": model.calibrated, "seed": seed, "demand": demand}
    for name in BASELINES:
        table[f"{name}_s"], settings[name] = baselines.best(name)
    return TripScores(table=table, settings=settings, _baselines=tuple(BASELINES))
