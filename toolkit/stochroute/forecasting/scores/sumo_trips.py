"""Scoring a model's trip times on SUMO runs that it has not seen."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from stochroute.calibration.options import RunOptions
from stochroute.calibration.sumo.replayed_cars import choose_cohorts, live_states, sampled_times
from stochroute.errors import InputError
from stochroute.forecasting.scores.baselines import BASELINES, Baselines
from stochroute.forecasting.scores.trips import TripScores
from stochroute.io.files import PathLike
from stochroute.microsim.record import record_runs
from stochroute.observations.vehicles.recording import Recording
from stochroute.planning.objectives import quantile
from stochroute.progress import track
from stochroute.seeds import choose_seed, derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model

COHORTS_PER_RUN = 64
SAMPLES = 96


def score_trips(
    model: Model, sumo: PathLike, options: RunOptions, *, seed: int | None, progress: bool
) -> TripScores:
    """Record new runs and score them. They are never those of a calibration, whatever the seeds."""
    seed, options = choose_seed(seed), replace(options, loops=model.fit.get("loops"))
    recordings = record_runs(
        sumo, model.network, seed=seed, purpose="score", progress=progress, **asdict(options)
    )
    return score_recordings(model, recordings, seed=seed, progress=progress)


def score_recordings(
    model: Model, recordings: Sequence[Recording], *, seed: int, progress: bool = False
) -> TripScores:
    """Forecast the cars of recorded runs from what could be seen when they left."""
    runs, tables = [], []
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
