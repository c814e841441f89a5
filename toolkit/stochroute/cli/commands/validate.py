"""`stochroute validate`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stochroute.cli.options.common import (
    AsJson,
    ModelFile,
    Scheduler,
    Seed,
    Workers,
    say,
    say_json,
    say_table,
)
from stochroute.cli.options.sumo import Loops, parse_loops
from stochroute.errors import InputError
from stochroute.io.files import output_format
from stochroute.plottable import PICTURE_FORMATS

if TYPE_CHECKING:
    from stochroute.experiments.validation.result import Validation


def validate(
    model: ModelFile,
    sumo: Annotated[Path, typer.Option(metavar="CFG", help="The scenario's .sumocfg.")],
    trips: Annotated[
        str,
        typer.Option(metavar="N|FILE", help="Trips per planner in all, or a table of trips."),
    ] = "100",
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="That table's encoding, such as cp1250.")
    ] = None,
    runs: Annotated[
        int | None, typer.Option(help="Simulations per planner. Default: at least 4.")
    ] = None,
    incidents: Annotated[int, typer.Option(help="Broken-down vehicles in each run.")] = 0,
    planners: Annotated[
        str | None,
        typer.Option(
            metavar="A,B",
            help="Planners, module:Class, sumo-device, sumo-device-tuned, duarouter. Default: all.",
        ),
    ] = None,
    demand: Annotated[
        str, typer.Option(metavar="LOW,HIGH", help="Shares of the scenario's traffic.")
    ] = "0.75,1.0",
    limit: Annotated[
        str, typer.Option(metavar="SPAN", help="A trip that lasts this long is unfinished.")
    ] = "1h",
    loops: Loops = None,
    device: Annotated[
        str | None,
        typer.Option(
            metavar="KEY=VALUE,...",
            help="Settings of sumo-device-tuned, such as separate_turns=1,tls_penalty=0.5.",
        ),
    ] = None,
    tuning_runs: Annotated[
        int, typer.Option(help="Tune sumo-device-tuned on this many separate runs first.")
    ] = 0,
    outputs: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the scenario's own output files here.")
    ] = None,
    gui: Annotated[bool, typer.Option("--gui", help="Show each drive in sumo-gui.")] = False,
    resume: Annotated[bool, typer.Option(help="Reuse simulations that are finished.")] = True,
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="A row per trip (.csv, .parquet, .xlsx) or a report (.html, .png). Repeatable.",
        ),
    ] = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Drive the planners in SUMO, against SUMO's own routers."""
    from stochroute.experiments.validation.validate import validate as run_validation
    from stochroute.io.tables import TABLE_FORMATS

    formats = {
        path: output_format(path, (*TABLE_FORMATS, *PICTURE_FORMATS)) for path in output or ()
    }
    levels = [_number(part, "--demand") for part in demand.split(",")]
    result = run_validation(
        model,
        sumo=sumo,
        planners=planners,
        trips=int(trips) if trips.removeprefix("-").isdecimal() else trips,
        encoding=encoding,
        runs=runs,
        incidents=incidents,
        demand=tuple(levels),  # type: ignore[arg-type]
        limit=limit,
        loops=parse_loops(loops),
        device=_settings(device),
        tuning_runs=tuning_runs,
        outputs=outputs,
        gui=gui,
        resume=resume,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    for path, ending in formats.items():
        (result.plot if ending in PICTURE_FORMATS else result.save)(path)
    if as_json:
        say_json(result.to_dict())
    else:
        say_validation(result)


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} needs a number, not {text!r}. See --help.") from None


def _settings(text: str | None) -> dict[str, float]:
    pairs = (part.partition("=") for part in (text or "").split(",") if part.strip())
    return {
        key.strip().replace("-", "_"): _number(value, f"--device {key}") for key, _, value in pairs
    }


def _shown(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def say_validation(result: "Validation") -> None:
    """Print a validation's summary and comparisons."""
    made = result.settings
    say(
        f"{made['scenario']}: {made['trips']:,} trips per planner in {made['runs']} runs, "
        f"{made['incidents']} incidents per run, seed {made['seed']}"
    )
    if not made["calibrated"]:
        say("The model's traffic is assumed, not calibrated.")
    columns = {
        "mean_s": ("mean s", ".1f"), "p90_s": ("p90 s", ".0f"), "arrived": ("arrived", ".0f"),
        "teleported": ("teleported", ".0f"), "unfinished": ("unfinished", ".0f"),
        "refused_routes": ("refused", ".0f"), "prediction_mae_s": ("forecast error s", ".0f"),
        "decision_ms": ("decision ms", ".1f"),
    }  # fmt: skip
    say()
    say_table(
        ["planner", *(title for title, _ in columns.values())],
        (
            [name, *(_shown(row[key], form) for key, (_, form) in columns.items())]
            for name, row in result.planners.iterrows()
        ),
    )
    if result.planners.unfinished.any():
        say(f"An unfinished trip counts as {made['limit_s']:,.0f} s.")
    if result.comparisons.empty:
        return
    for baseline, rows in result.comparisons.groupby("baseline", sort=False):
        say()
        say_table(
            [f"against {baseline}", "s", "%", "95% interval, %", "faster", "slower"],
            (
                [
                    row.planner,
                    f"{row.difference_s:+.1f}",
                    f"{row.difference_percent:+.1f}",
                    f"{_shown(row.low_percent, '+.1f')} to {_shown(row.high_percent, '+.1f')}",
                    row.faster,
                    row.slower,
                ]
                for row in rows.itertuples()
            ),
        )
    basis = "take the run as the unit of chance" if made["runs"] > 1 else "need two runs or more"
    say(f"\nNegative is faster. Intervals {basis}.")
