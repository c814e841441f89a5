"""`stochroute score`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Execution, ModelFile, output_option
from stochroute.cli.options.data import Reading, SumoRuns, VehicleFiles, share_options, stations_in
from stochroute.cli.output import check_output, save_and_print, say, say_table
from stochroute.plottable import RESULT_FORMATS
from stochroute.text import format_figure

if TYPE_CHECKING:
    from stochroute.forecasting.scores.readings import ReadingScores
    from stochroute.forecasting.scores.trips import TripScores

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


def score(
    model: ModelFile,
    *,
    detectors: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Unseen readings. Repeatable.")
    ] = None,
    vehicles: VehicleFiles,
    sumo_runs: SumoRuns,
    execution: Execution,
    output: Annotated[
        Path | None, output_option("Every forecast (.csv, ...), or a picture.")
    ] = None,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Measure a model on unseen readings, trips, traces or SUMO runs, beside baselines."""
    check_output(output, RESULT_FORMATS)
    loaded = sr.load_model(model) if detectors else None
    readings, how = share_options(detectors, vehicles, reading, loaded)
    result = sr.score(
        loaded or model,
        readings,
        stations=stations_in(reading),
        progress=True,
        **vehicles,
        **sumo_runs,
        **execution,
        **how,
    )
    save_and_print(result, output, as_json, _say_errors)


def _say_errors(scores: "ReadingScores | TripScores") -> None:
    summary = scores.summary
    if summary.index.name != "horizon_s":  # trip times, with a row for each forecast
        forms = {"mae_s": ".1f", "bias_s": "+.1f", "mape": ".1%", "coverage_80": ".1%"}
        rows = [
            [n, *(format_figure(row[c], f) for c, f in forms.items())]
            for n, row in summary.iterrows()
        ]
        say_table(["forecast", *forms], rows)
        counts = scores.to_dict()
        route = {"known": " on their matched routes", "planned": " from their ends alone"}
        say(f"Scored {counts['trips']:,} trips{route.get(counts['settings'].get('route'), '')}.")
        if counts["failed"]:
            say(f"{counts['failed']:,} more could not be scored; -o writes each one's `error`.")
        return
    rows = [
        [label, *(format_figure(value, form) for value in summary[column])]
        for column, (label, form) in _ROWS.items()
    ]
    say_table(["Speed RMSE in km/h", *(f"{s / 60:g} min" for s in summary.index)], rows)
