"""Scoring a model on data that it was not fitted on."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from stochroute.calibration.options import DEMAND, RunOptions, refuse_unused
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.traffic.load import ModelLike, load_model

if TYPE_CHECKING:
    from stochroute.forecasting.scores.readings import ReadingScores
    from stochroute.forecasting.scores.sumo_trips import TripScores

RUNS = 4


def score(
    model: ModelLike,
    readings: TableLike | Sequence[TableLike] | None = None,
    *,
    stations: TableLike | None = None,
    sumo: PathLike | None = None,
    runs: int = RUNS,
    incidents: int = 0,
    demand: tuple[float, float] = DEMAND,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> "ReadingScores | TripScores":
    """Measure a model's forecasts, beside simple baselines.

    Parameters
    ----------
    model
        A `Model`, or anything that `load_model` takes.
    readings
        Detector readings, as a frame or files. Speeds are forecast after each one, from it and
        earlier ones alone.
    stations
        Where the detectors are, if the model does not know.
    sumo
        A `.sumocfg`. The trip times of its own cars are forecast, in fresh runs.
    runs, incidents, demand, workers, scheduler
        As for `calibrate`.
    seed
        Makes SUMO's runs repeatable. Scores on readings are repeatable without one.
    progress
        Show progress on stderr.

    Returns
    -------
    ReadingScores or TripScores
        Both have a `summary` frame, `to_dict()`, `save(path)` and `plot()`.
    """
    options = RunOptions(runs, incidents, demand, workers=workers, scheduler=scheduler)
    if sumo is not None and readings is None:
        refuse_unused("detector readings", stations=stations is not None)
        from stochroute.forecasting.scores.sumo_trips import score_trips

        return score_trips(load_model(model), sumo, options, seed=seed, progress=progress)
    if readings is not None and sumo is None:
        refuse_unused("SUMO", **options.given(default_runs=RUNS), scheduler=scheduler is not None)
        from stochroute.forecasting.scores.readings import score_readings

        return score_readings(load_model(model), readings, stations, seed=seed, progress=progress)
    raise InputError(
        "Score on one kind of data: detector readings (--detectors FILE) or SUMO (--sumo CFG)."
    )
