"""`stochroute calibrate`."""

from pathlib import Path
from typing import Annotated, TypedDict

from typer import Argument, Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Execution, output_option
from stochroute.cli.options.data import (
    Loops,
    Reading,
    SumoRuns,
    VehicleFiles,
    segments_in,
    share_options,
    stations_in,
)
from stochroute.cli.output import check_output, note, say, say_json
from stochroute.plottable import PICTURE_FORMATS
from stochroute.text import Json

_LISTED_APART = ("undetermined", "notes", "hours_observed")
# Beside other files, options such as a flow's unit are meant for those.
_OF_ALL_FILES = ("encoding", "decimal", "day_first", "time_unit")


class _SumoData(SumoRuns, total=False):
    closure_runs: Annotated[
        int, Option(help="Further runs with roads closed, to fit capacities. Default: as --runs.")
    ]
    loops: Loops
    recordings: Annotated[
        list[Path],
        Option(
            "--recording",
            metavar="PATH",
            help="SUMO output to use instead of running it. Repeatable.",
        ),
    ]


class _DemandFiles(TypedDict, total=False):
    turn_counts: Annotated[
        list[Path],
        Option(metavar="FILE", help="A table, or SUMO's edgeRelation counts. Repeatable."),
    ]
    od: Annotated[Path, Option(metavar="FILE", help="A prior trip table: OMX or a long table.")]
    zones: Annotated[Path, Option(metavar="FILE", help="The zones of --od.")]


def calibrate(
    source: Annotated[
        str | None,
        Argument(
            metavar="[SOURCE]", help="The roads. Default: the stations, segments or scenario."
        ),
    ] = None,
    *,
    output: Annotated[Path, output_option("The .model file to write.")],
    detectors: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Detector readings. Repeatable.")
    ] = None,
    demand_data: _DemandFiles,
    vehicles: VehicleFiles,
    sumo_data: _SumoData,
    report: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the fit: .html, .png, .svg or .pdf.")
    ] = None,
    execution: Execution,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Fit the traffic model to detector readings, GPS traces, recorded trips or SUMO runs."""
    check_output(output, (".model",))
    check_output(report, PICTURE_FORMATS)
    if "turn_counts" in demand_data:
        from stochroute.calibration.count_tables import read_turn_counts

        alone = not detectors and not vehicles
        options = {name: own for name, own in reading.items() if alone or name in _OF_ALL_FILES}
        demand_data["turn_counts"] = read_turn_counts(demand_data["turn_counts"], options)
    (readings, how), stations = share_options(detectors, vehicles, reading), stations_in(reading)
    model = sr.calibrate(
        source,
        readings,
        stations=stations,
        segments=segments_in(reading),
        progress=True,
        **demand_data,
        **vehicles,
        **sumo_data,
        **execution,
        **how,
    )
    model.save(output)
    if report:
        model.plot(report)
    if as_json:
        say_json({"links": model.network.n_links, **model.fit})
    else:
        say(f"Fitted {model.network.name}: {model.network.n_links:,} links")
        _say_fit(model.fit)
    note(f"Wrote {output}" + f" and {report}" * bool(report))


def _say_fit(fit: Json) -> None:
    shown = {key: _brief(value) for key, value in fit.items() if key not in _LISTED_APART}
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


def _brief(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {text}" for key, item in value.items() if (text := _brief(item)))
    if isinstance(value, list | tuple):
        return ", ".join(map(_brief, value[:8])) + ", ..." * (len(value) > 8)
    return f"{value:g}" if isinstance(value, float) else str(value)
