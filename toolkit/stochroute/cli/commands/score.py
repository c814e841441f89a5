"""`stochroute score`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stochroute.cli.options.common import (
    AsJson,
    ModelFile,
    Scheduler,
    Seed,
    Workers,
    note,
    say,
    say_json,
    say_table,
)
from stochroute.cli.options.readings import Reading, with_reading_options
from stochroute.cli.options.sumo import Demand, Incidents, Runs, Sumo, parse_demand

_ROWS = {
    "rmse_model_kph": ("  model", ".2f"),
    "rmse_last_value_kph": ("  last value", ".2f"),
    "rmse_usual_kph": ("  usual speed", ".2f"),
    "rmse_decaying_kph": ("  own deviation, decaying", ".2f"),
    "bias_kph": ("Bias of the model", "+.2f"),
    "coverage_80": ("Inside the 80% range", ".1%"),
    "coverage_80_congested": ("  issued under 72 km/h", ".1%"),
    "pairs": ("Forecasts scored", ","),
}


@with_reading_options
def score(
    model: ModelFile,
    detectors: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Unseen readings. Repeatable.")
    ] = None,
    stations: Annotated[
        Path | None, typer.Option(help="Where the detectors are, if the model does not know.")
    ] = None,
    sumo: Sumo = None,
    runs: Runs = 4,
    incidents: Incidents = 0,
    demand: Demand = "0.75,1.0",
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="Every forecast (.csv, ...), or a picture."),
    ] = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Measure a model's forecasts on unseen readings or SUMO runs, beside baselines."""
    from stochroute.forecasting.score import score as score_model
    from stochroute.forecasting.scores.readings import ReadingScores
    from stochroute.io.files import output_format
    from stochroute.observations.detectors.read import read_detectors

    if output and sumo:
        from stochroute.forecasting.scores.sumo_trips import TripScores

        output_format(output, TripScores.FORMATS)
    elif output:
        output_format(output, ReadingScores.FORMATS)
    result = score_model(
        model, read_detectors(*detectors, **reading) if detectors else None, stations=stations,
        sumo=sumo, runs=runs, incidents=incidents, demand=parse_demand(demand), seed=seed,
        workers=workers, scheduler=scheduler, progress=True,
    )  # fmt: skip
    if output:
        result.save(output)
        note(f"Wrote {output}")
    if as_json:
        say_json(result.to_dict())
    elif sumo:
        say(result.summary.round(2).to_string())
    else:
        _say_errors(result.summary)


def _say_errors(summary: Any) -> None:
    rows = [
        [label, *(f"{value:{form}}" if value == value else "-" for value in summary[column])]
        for column, (label, form) in _ROWS.items()
    ]
    say_table(["Speed RMSE in km/h", *(f"{s / 60:g} min" for s in summary.index)], rows)
