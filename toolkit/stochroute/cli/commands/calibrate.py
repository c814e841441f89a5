"""`stochroute calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stochroute.cli.options.common import AsJson, Scheduler, Seed, Workers, note, say, say_json
from stochroute.cli.options.readings import Reading, with_reading_options
from stochroute.cli.options.sumo import (
    Demand,
    Incidents,
    Loops,
    Runs,
    Sumo,
    parse_demand,
    parse_loops,
)


@with_reading_options
def calibrate(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[SOURCE]", help="The roads. Default: a corridor, or the scenario's network."
        ),
    ] = None,
    *,
    output: Annotated[Path, typer.Option("-o", "--output", help="The .model file to write.")],
    detectors: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Detector readings. Repeatable.")
    ] = None,
    stations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where the detectors are.")
    ] = None,
    sumo: Sumo = None,
    recording: Annotated[
        list[Path] | None,
        typer.Option(metavar="PATH", help="SUMO output to use instead of running it. Repeatable."),
    ] = None,
    runs: Runs = 8,
    incidents: Incidents = 0,
    demand: Demand = "0.75,1.0",
    loops: Loops = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the fit: .html, .png, .svg or .pdf.")
    ] = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Fit the traffic model to detector readings, or to SUMO runs."""
    from stochroute.calibration.calibrate import calibrate as fit_model
    from stochroute.io.files import output_format
    from stochroute.observations.detectors.read import read_detectors
    from stochroute.plottable import PICTURE_FORMATS

    output_format(output, (".model",))
    if report:
        output_format(report, PICTURE_FORMATS)
    model = fit_model(
        source, read_detectors(*detectors, **reading) if detectors else None, stations=stations,
        sumo=sumo, recordings=recording, runs=runs, incidents=incidents,
        demand=parse_demand(demand), loops=parse_loops(loops), seed=seed,
        workers=workers, scheduler=scheduler, progress=True,
    )  # fmt: skip
    model.save(output)
    if report:
        model.plot(report)
    if as_json:
        say_json({"links": model.network.n_links, **model.fit})
    else:
        say(f"Fitted {model.network.name}: {model.network.n_links:,} links")
        _say_fit(model.fit)
    note(f"Wrote {output}" + f" and {report}" * bool(report))


def _say_fit(fit: dict[str, Any]) -> None:
    shown = {key: _brief(value) for key, value in fit.items() if key not in _TOLD_APART}
    width = max(map(len, shown), default=0)
    for key, text in shown.items():
        if text:
            say(f"  {key.replace('_', ' '):<{width}}  {text}")
    if undetermined := fit.get("undetermined"):
        say("Not determined by the data, so assumed or borrowed:")
        pairs = undetermined.items() if isinstance(undetermined, dict) else None
        for line in [f"{k}: {_brief(v)}" for k, v in pairs] if pairs else undetermined:
            say(f"  {line}")
    for line in fit.get("notes", ()):
        say(line)


_TOLD_APART = ("undetermined", "notes", "hours_observed")


def _brief(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {text}" for key, item in value.items() if (text := _brief(item)))
    if isinstance(value, list | tuple):
        return ", ".join(map(_brief, value[:8])) + ", ..." * (len(value) > 8)
    return f"{value:g}" if isinstance(value, float) else str(value)
