"""`stochroute forecast`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stochroute.cli.options.common import AsJson, ModelFile, Seed, note, say, say_json, say_table
from stochroute.cli.options.readings import Reading, with_reading_options

_MOST_ROWS = 60


@with_reading_options
def forecast(
    model: ModelFile,
    now: Annotated[
        list[Path], typer.Option(metavar="READINGS", help="The latest readings. Repeatable.")
    ],
    horizon: Annotated[str, typer.Option(metavar="DURATION", help="How far ahead.")] = "1h",
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="Start here, not at the last reading's end.")
    ] = None,
    stations: Annotated[
        Path | None, typer.Option(help="Where the detectors are, if the model does not know.")
    ] = None,
    all_links: Annotated[
        bool, typer.Option("--all-links", help="Forecast links without a station too.")
    ] = False,
    samples: Annotated[int, typer.Option(help="Futures to draw.")] = 256,
    seed: Seed = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="A table (.csv, ...) or a picture.")
    ] = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Forecast speeds, with ranges, from the latest readings."""
    from stochroute.forecasting.forecast import Forecast
    from stochroute.forecasting.forecast import forecast as forecast_speeds
    from stochroute.io.files import output_format
    from stochroute.observations.detectors.read import read_detectors

    if output:
        output_format(output, Forecast.FORMATS)
    result = forecast_speeds(
        model, read_detectors(*now, **reading), horizon=horizon, at=at, stations=stations,
        all_links=all_links, samples=samples, seed=seed,
    )  # fmt: skip
    if output:
        result.save(output)
        note(f"Wrote {output}")
    if as_json:
        say_json(result.to_dict())
    else:
        _say_forecast(result)


def _say_forecast(result: Any) -> None:
    table = result.table
    horizons = table.horizon_s.unique()
    count = len(horizons)
    shown = sorted({max(count // 4, 1) - 1, max(count // 2, 1) - 1, count - 1})
    latest = result.recent.dropna(subset="speed_kph").sort_values("time").groupby("station").last()
    rows = []
    for first in range(0, min(len(table), _MOST_ROWS * count), count):
        ahead = table.iloc[[first + index for index in shown]]
        station, link_id = ahead.station.iloc[0], ahead.link_id.iloc[0]
        last = f"{latest.speed_kph[station]:.0f}" if station in latest.index else "-"
        cells = (f"{r.speed_kph:.0f} ({r.p10_kph:.0f}-{r.p90_kph:.0f})" for r in ahead.itertuples())
        rows.append([station or f"link:{link_id}", last, *cells])
    say(f"Speeds in km/h after the reading of {table.issued.iloc[0]}: mean (80% range)")
    say_table(["station", "last", *(f"+{horizons[i] / 60:g} min" for i in shown)], rows)
    if (more := len(table) // count - _MOST_ROWS) > 0:
        say(f"... and {more:,} more; -o writes all.")
    if not result.model.calibrated:
        say("The usual traffic is assumed, not fitted to data.")
