"""`stochroute forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, ModelFile, Seed, output_option
from stochroute.cli.options.data import Reading, described, stations_in
from stochroute.cli.options.planning import Events
from stochroute.cli.output import check_output, save_and_print, say, say_table
from stochroute.plottable import RESULT_FORMATS

if TYPE_CHECKING:
    from stochroute.forecasting.forecast import Forecast

_MOST_ROWS = 60


class _Forecasting(TypedDict, total=False):
    horizon: Annotated[str, Option(metavar="DURATION", help="How far ahead. Default: 1h.")]
    at: Annotated[str, Option(metavar="TIME", help="Start here, not at the last reading's end.")]
    events: Events
    all_links: Annotated[bool, Option("--all-links", help="Forecast links without a station too.")]
    samples: Annotated[int, Option(help="Futures to draw. Default: 256.")]
    seed: Seed


def forecast(
    model: ModelFile,
    *,
    now: Annotated[
        list[Path], Option(metavar="FILE", help="The latest readings or GPS traces. Repeatable.")
    ],
    forecasting: _Forecasting,
    output: Annotated[Path | None, output_option("A table (.csv, ...) or a picture.")] = None,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Forecast speeds, with ranges, from the latest readings or GPS traces."""
    check_output(output, RESULT_FORMATS)
    result = sr.forecast(
        model, described(now, reading), stations=stations_in(reading), **forecasting
    )
    save_and_print(result, output, as_json, _say_forecast)


def _say_forecast(result: "Forecast") -> None:
    table = result.table
    horizons = table.horizon_s.unique()
    count = len(horizons)
    shown = sorted({max(count // 4, 1) - 1, max(count // 2, 1) - 1, count - 1})
    latest = result.recent.dropna(subset="speed_kph").sort_values("time").groupby("station").last()
    rows = []
    for first in range(0, min(len(table), _MOST_ROWS * count), count):
        ahead = table.iloc[[first + index for index in shown]]
        station, link_id = ahead.station.iloc[0], ahead.link_id.iloc[0]
        last = f"{latest.speed_kph[station]:.0f}" if station and station in latest.index else "-"
        cells = (f"{r.speed_kph:.0f} ({r.p10_kph:.0f}-{r.p90_kph:.0f})" for r in ahead.itertuples())
        rows.append([station or f"link:{link_id}", last, *cells])
    say(f"Speeds in km/h after the reading of {table.issued.iloc[0]}: mean (80% range)")
    say_table(["station", "last", *(f"+{horizons[i] / 60:g} min" for i in shown)], rows)
    if (more := len(table) // count - _MOST_ROWS) > 0:
        say(f"... and {more:,} more; -o writes all.")
    if not result.model.calibrated:
        say("The usual traffic is assumed, not fitted to data.")
