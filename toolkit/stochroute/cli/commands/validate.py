"""`stochroute validate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Encoding, Execution, ModelFile, output_option
from stochroute.cli.options.sumo import Conditions, Loops
from stochroute.cli.output import check_output, save_and_print, say, say_table
from stochroute.errors import InputError
from stochroute.plottable import RESULT_FORMATS
from stochroute.text import Json, format_figure

if TYPE_CHECKING:
    from stochroute.experiments.validation.result import Validation

_PLANNERS = "Planners, module:Class, sumo-device, sumo-device-tuned, duarouter. Default: all."
_DEVICE = "Settings of sumo-device-tuned, such as separate_turns=1,tls_penalty=0.5."
_OUTPUT = "A row per trip (.csv, .parquet, .xlsx) or a report (.html, .png). Repeatable."
_COLUMNS = {
    "mean_s": ("mean s", ".1f"),
    "p90_s": ("p90 s", ".0f"),
    "arrived": ("arrived", ".0f"),
    "teleported": ("teleported", ".0f"),
    "unfinished": ("unfinished", ".0f"),
    "refused_routes": ("refused", ".0f"),
    "prediction_mae_s": ("forecast error s", ".0f"),
    "decision_ms": ("decision ms", ".1f"),
}


def _parse_trips(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _parse_device(text: str) -> dict[str, float]:
    settings = {}
    for key, _, value in (part.partition("=") for part in text.split(",") if part.strip()):
        try:
            settings[key.strip().replace("-", "_")] = float(value)
        except ValueError:
            raise InputError(f"--device {key} needs a number, not {value!r}. See --help.") from None
    return settings


class _Study(Conditions, total=False):
    trips: Annotated[
        int | str,
        Option(metavar="N|FILE", help="Trips per planner in all (100), or a table of trips."),
        _parse_trips,
    ]
    encoding: Encoding
    runs: Annotated[int, Option(help="Simulations per planner. Default: at least 4.")]
    planners: Annotated[str, Option(metavar="A,B", help=_PLANNERS)]
    limit: Annotated[
        str, Option(metavar="SPAN", help="A trip that lasts this long (1h) is unfinished.")
    ]
    loops: Loops
    device: Annotated[
        dict[str, float], Option(metavar="KEY=VALUE,...", help=_DEVICE), _parse_device
    ]
    tuning_runs: Annotated[
        int, Option(help="First tune sumo-device-tuned on this many other runs.")
    ]
    outputs: Annotated[Path, Option(metavar="DIR", help="Keep the scenario's output files here.")]
    gui: Annotated[bool, Option("--gui", help="Show each drive in sumo-gui.")]
    resume: Annotated[bool, Option(help="Reuse simulations that are finished. Default: resume.")]


def validate(
    model: ModelFile,
    *,
    sumo: Annotated[Path, Option(metavar="CFG", help="The scenario's .sumocfg.")],
    study: _Study,
    output: Annotated[list[Path] | None, output_option(_OUTPUT)] = None,
    execution: Execution,
    as_json: AsJson = False,
) -> None:
    """Drive the planners in SUMO, against SUMO's own routers."""
    for path in output or ():
        check_output(path, RESULT_FORMATS)
    result = sr.validate(model, sumo=sumo, progress=True, **study, **execution)
    for path in output or ():
        result.save(path)
    save_and_print(result, None, as_json, say_validation)


def say_validation(result: "Validation") -> None:
    """Print a validation's summary and comparisons."""
    made = result.settings
    say(
        f"{made['scenario']}: {made['trips']:,} trips per planner in {made['runs']} runs, "
        f"{made['incidents']} incidents per run, seed {made['seed']}"
    )
    if not made["calibrated"]:
        say("The model's traffic is assumed, not calibrated.")
    say()
    say_table(
        ["planner", *(title for title, _ in _COLUMNS.values())],
        (
            [name, *(format_figure(row[key], form) for key, (_, form) in _COLUMNS.items())]
            for name, row in result.planners.iterrows()
        ),
    )
    if result.planners.unfinished.any():
        say(f"An unfinished trip counts as {made['limit_s']:,.0f} s.")
    for name, row in result.planners.iterrows():
        if row.removed or row.diverted:
            say(f"Of {name}'s, {row.removed:.0f} were removed and {row.diverted:.0f} diverted.")
    if result.comparisons.empty:
        return
    for baseline, pairs in result.comparisons.groupby("baseline", sort=False):
        say()
        header = [f"against {baseline}", "s", "%", "95% interval, %", "faster", "slower"]
        say_table(header, map(_comparison_cells, pairs.to_dict("records")))
    basis = "take the run as the unit of chance" if made["runs"] > 1 else "need two runs or more"
    say(f"\nNegative is faster. Intervals {basis}.")


def _comparison_cells(pair: Json) -> list[object]:
    differences = (f"{pair[key]:+.1f}" for key in ("difference_s", "difference_percent"))
    interval = " to ".join(
        format_figure(pair[end], "+.1f") for end in ("low_percent", "high_percent")
    )
    return [pair["planner"], *differences, interval, pair["faster"], pair["slower"]]
