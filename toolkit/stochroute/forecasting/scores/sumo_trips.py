"""Scoring a model's trip times on SUMO runs that it has not seen."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from stochroute.calibration.options import RunOptions
from stochroute.calibration.sumo.replayed_cars import choose_cohorts, live_states, sampled_times
from stochroute.errors import InputError
from stochroute.forecasting.scores.baselines import BASELINES, Baselines
from stochroute.io.files import PathLike
from stochroute.microsim.record import record_runs
from stochroute.observations.vehicles.recording import Recording
from stochroute.planning.objectives import quantile
from stochroute.plottable import TabularResult
from stochroute.progress import track
from stochroute.seeds import choose_seed, derive_seed
from stochroute.text import Json
from stochroute.traffic.model import Model

COHORTS_PER_RUN = 64
SAMPLES = 96


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TripScores(TabularResult):
    """How well a model predicts the trip times of SUMO's own cars. Get one from `score`.

    Attributes
    ----------
    table
        One row for each car: `run`, `depart_s`, `actual_s`, the model's `mean_s`, `p10_s`, `p50_s`
        and `p90_s`, and the baselines' `snapshot_s`, `history_s` and `blend_s`.
    settings
        The seed, the runs' demand, and the settings at which each baseline did best.
    """

    table: pd.DataFrame
    settings: Json

    def __repr__(self) -> str:
        errors = self.summary["mae_s"]
        return (
            f"<TripScores: {len(self.table):,} trips, error {errors['model']:.1f} s "
            f"against snapshot's {errors['snapshot']:.1f} s>"
        )

    @property
    def summary(self) -> pd.DataFrame:
        """Each forecast's mean absolute error and bias, and the model's 80% coverage.

        The model's error is that of its p50, because the median minimises an absolute error. Its
        bias is that of its mean.
        """
        table, actual = self.table, self.table["actual_s"]
        columns = {"model": ("p50_s", "mean_s")} | {n: (f"{n}_s", f"{n}_s") for n in BASELINES}
        rows = {
            name: {
                "mae_s": (table[median] - actual).abs().mean(),
                "bias_s": (table[mean] - actual).mean(),
            }
            for name, (median, mean) in columns.items()
        }
        rows["model"]["coverage_80"] = actual.between(table["p10_s"], table["p90_s"]).mean()
        return pd.DataFrame(rows).T.rename_axis("forecast")

    def to_dict(self) -> Json:
        """What `stochroute score --sumo --json` prints."""
        summary, table = self.summary, self.table
        return {
            "trip_mae_s": summary["mae_s"].to_dict(),
            "bias_s": summary.loc["model", "bias_s"],
            "mean_trip_s": table["actual_s"].mean(),
            "coverage_80": summary.loc["model", "coverage_80"],
            "mean_mae_s": (table["mean_s"] - table["actual_s"]).abs().mean(),
            "p50_bias_s": (table["p50_s"] - table["actual_s"]).mean(),
            "trips": len(table),
            "settings": self.settings,
        }

    def _saved_rows(self) -> pd.DataFrame:
        return self.table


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
    return TripScores(table=table, settings=settings)
