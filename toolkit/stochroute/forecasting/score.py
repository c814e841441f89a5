"""Scoring a model on data that it was not fitted on."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

from stochroute.calibration.options import DEMAND, RunOptions, refuse_unused
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions, VehicleReading
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model

if TYPE_CHECKING:
    from stochroute.forecasting.scores.readings import ReadingScores
    from stochroute.forecasting.scores.trips import TripScores

RUNS = 4


def score(
    model: ModelLike,
    readings: TableLike | Sequence[TableLike] | None = None,
    *,
    stations: TableLike | None = None,
    trips: TableLike | Sequence[TableLike] | None = None,
    traces: TracesLike | None = None,
    sumo: PathLike | None = None,
    runs: int = RUNS,
    incidents: int = 0,
    demand: tuple[float, float] = DEMAND,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **reading: Unpack[VehicleReading],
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
    trips
        Recorded trips, as for `calibrate`. Each is planned from its ends and departure alone.
    traces
        GPS traces, as for `match`. Each is timed on its matched route.
    sumo
        A `.sumocfg`. The trip times of its own cars are forecast, in fresh runs.
    runs, incidents, demand, workers, scheduler
        As for `calibrate`.
    seed
        Makes SUMO's runs repeatable. Scores on measurements are repeatable without one.
    progress
        Show progress on stderr.
    **reading
        How to read the traces or trips, as in `match`.

    Returns
    -------
    ReadingScores or TripScores
        Both have a `summary` frame, `to_dict()`, `save(path)` and `plot()`.
    """
    options = RunOptions(runs, incidents, demand, workers=workers, scheduler=scheduler)
    if sum(data is not None for data in (readings, trips, traces, sumo)) != 1:
        raise InputError(
            "Score on one kind of data: detector readings (--detectors FILE), recorded trips "
            "(--trips FILE), GPS traces (--traces FILE) or SUMO (--sumo CFG)."
        )
    if readings is None:
        refuse_unused("detector readings", stations=stations is not None)
    if trips is None and traces is None:
        refuse_unused("traces and recorded trips", **dict.fromkeys(reading, True))
    if sumo is not None:
        from stochroute.forecasting.scores.sumo_trips import score_trips

        return score_trips(load_model(model), sumo, options, seed=seed, progress=progress)
    on_a_cluster = scheduler is not None and trips is None
    refuse_unused("SUMO", **options.given(default_runs=RUNS), scheduler=on_a_cluster)
    if readings is not None:
        from stochroute.forecasting.scores.readings import score_readings

        return score_readings(load_model(model), readings, stations, seed=seed, progress=progress)
    from stochroute.forecasting.scores.trips import score_recorded, score_traces

    how, seed = VehicleOptions(**reading), choose_seed(0 if seed is None else seed)
    if trips is None:
        return score_traces(load_model(model), traces, how, seed=seed, progress=progress)
    return score_recorded(
        load_model(model),
        trips,
        how,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
