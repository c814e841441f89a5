"""Planners and simple peers on the same trips, through traffic that was recorded."""

from collections.abc import Sequence
from pathlib import Path

import stochroute
from stochroute.errors import InputError
from stochroute.estimation.detectors.estimator import DetectorEstimator
from stochroute.experiments.validation.methods import Planners, choose_methods
from stochroute.experiments.validation.replay.peers import PEERS
from stochroute.experiments.validation.replay.run import Replay, run_replay
from stochroute.experiments.validation.replay.trips import draw_trips, read_trips
from stochroute.experiments.validation.result import Validation
from stochroute.forecasting.scores.readings import warn_if_seen
from stochroute.io.tables import TableLike
from stochroute.routing.events.calendar import read_calendar
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model


def validate_on_replay(
    model: ModelLike,
    readings: TableLike | Sequence[TableLike],
    *,
    stations: TableLike | None,
    events: TableLike | None,
    announce: bool,
    planners: Planners,
    trips: int | TableLike,
    encoding: str | None,
    limit_s: float,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> Validation:
    """See `validate`."""
    methods, model, seed = choose_methods(planners, PEERS), load_model(model), choose_seed(seed)
    if model.network.kind == "scattered":
        raise InputError(
            "This model's detectors are scattered, with no roads between them to drive on. Judge "
            "it with `score`, or calibrate it again with a map as the SOURCE."
        )
    if announce and events is None:
        raise InputError("There is nothing to announce. List the incidents with --events FILE.")
    estimator = DetectorEstimator(model, readings, stations)
    if isinstance(trips, int):
        days = draw_trips(estimator, trips, seed)
    else:
        days = read_trips(estimator, trips, encoding)
    warn_if_seen(model, estimator.table.time)
    name = Path(estimator.table.attrs["files"][0]["file"]).name
    replay = Replay(estimator, methods, name, seed, limit_s, read_calendar(model, events), announce)
    tables = run_replay(replay, days, workers=workers, scheduler=scheduler, progress=progress)
    settings = {
        "scenario": name,
        "calibrated": model.calibrated,
        "seed": seed,
        "trips": sum(map(len, days.values())),
        "runs": len(days),
        "days": tables["trips"].day.unique().tolist(),
        "limit_s": limit_s,
        "versions": {"stochroute": stochroute.__version__},
    }
    return Validation(**tables, settings=settings, _network=model.network)
