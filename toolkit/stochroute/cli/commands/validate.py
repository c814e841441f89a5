"""`stochroute validate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Execution, output_option
from stochroute.cli.options.data import Loops, Reading, RunConditions, readings_in, stations_in
from stochroute.cli.options.planning import Events
from stochroute.cli.output import check_output, save_and_print, say, say_table
from stochroute.errors import InputError
from stochroute.experiments.validation.tables import FORMATS, summary_table, world_in_words
from stochroute.text import Json, format_figure

if TYPE_CHECKING:
    from stochroute.experiments.validation.result import Validation

_PLANNERS = (
    "Planners, module:Class, and peers: sumo-device, sumo-device-tuned, duarouter, "
    "duarouter-turns, hindsight; with --share none, dua-iterate; in a replay usual, blend, "
    "omniscient. Default: all."
)
_DEVICE = "Settings of sumo-device-tuned, such as separate_turns=1,tls_penalty=0.5."
_OUTPUT = (
    "A row per trip (.csv, .parquet, .xlsx), a report (.html, .png) or tables for a paper "
    "(.md, .tex). Repeatable."
)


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


def _parse_shares(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"Cannot read --share {text!r}. Write it like 0.1,0.5,1.") from None


class _Study(RunConditions, total=False):
    sampled: Annotated[bool, Option("--sampled", help="Or drive in the model's own futures.")]
    depart: Annotated[str, Option(metavar="TIME", help="When the first car of those leaves.")]
    trips: Annotated[
        int | str,
        Option(metavar="N|FILE", help="Trips per planner in all (100), or a table of trips."),
        _parse_trips,
    ]
    runs: Annotated[int, Option(help="Simulations per planner. Default: at least 4.")]
    planners: Annotated[str, Option(metavar="A,B", help=_PLANNERS)]
    limit: Annotated[
        str, Option(metavar="SPAN", help="A trip that lasts this long (1h) is unfinished.")
    ]
    surprise: Annotated[
        str,
        Option(metavar="KIND", help="Each incident is a breakdown, closure, slow-zone or surge."),
    ]
    events: Events
    announce: Annotated[
        bool, Option("--announce", help="Tell planners where and when each incident began.")
    ]
    share: Annotated[
        list[float],
        Option(metavar="A,B", help="Guide these shares of the scenario's cars, such as 0.1,1."),
        _parse_shares,
    ]
    deadline: Annotated[
        float,
        Option(metavar="FACTOR", help="A car is late after this many times its usual time."),
    ]
    loops: Loops
    probes: Annotated[
        float, Option(metavar="SHARE", help="Planners see only this share of the vehicles.")
    ]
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
    model: Annotated[str, Argument(metavar="MODEL", help="A .model file, or any SOURCE.")],
    *,
    sumo: Annotated[Path | None, Option(metavar="CFG", help="The scenario's .sumocfg.")] = None,
    replay: Annotated[
        list[Path] | None, Option(metavar="FILE", help="Or readings to drive through. Repeatable.")
    ] = None,
    study: _Study,
    output: Annotated[list[Path] | None, output_option(_OUTPUT)] = None,
    execution: Execution,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Drive the planners in SUMO, or in recorded or sampled days, against their peers."""
    for path in output or ():
        check_output(path, FORMATS)
    if not replay and (unused := reading.keys() - {"encoding"}):
        name = min(unused).replace("_", "-").replace("columns", "column")
        raise InputError(f"--{name} applies to the readings of --replay only. Leave it out.")
    loaded = sr.load_model(model) if replay else None
    result = sr.validate(
        loaded or model,
        sumo=sumo,
        replay=readings_in(replay, reading, loaded),
        stations=stations_in(reading),
        encoding=reading.get("encoding"),
        progress=True,
        **study,
        **execution,
    )
    for path in output or ():
        result.save(path)
    save_and_print(result, None, as_json, say_validation)


def say_validation(result: "Validation") -> None:
    """Print a validation's summary and comparisons."""
    made, rows = result.settings, result._summary
    unit, world = world_in_words(made)
    who = (
        "the scenario's own vehicles"
        if "shares" in made
        else f"{made['trips']:,} trips per planner"
    )
    say(f"{made['scenario']}: {who} {world}, seed {made['seed']}")
    if not made["calibrated"]:
        say("The model's traffic is assumed, not calibrated.")
    say()
    header, *cells = summary_table(rows, made, diagnostics=True)
    say_table(header, cells)
    for found in made.get("equilibria", ()):
        gap = "{planner} at {share:.0%}: a relative gap of {gap:.1%}, at iteration {iteration}."
        say(gap.format(**found))
    if rows.unfinished.any():
        say(f"An unfinished trip counts as {made['limit_s']:,.0f} s.")
    for name, row in rows.iterrows():
        if row.get("removed") or row.get("diverted"):
            say(f"Of {name}'s, {row.removed:.0f} were removed and {row.diverted:.0f} diverted.")
    if result.comparisons.empty:
        return
    for baseline, pairs in result.comparisons.groupby("baseline", sort=False):
        say()
        header = [f"against {baseline}", "s", "%", "95% interval, %", "faster", "slower"]
        header += ["late trips (95% interval)"] * ("late_difference" in pairs)
        say_table(header, map(_comparison_cells, pairs.to_dict("records")))
    basis = (
        f"take the {unit} as the unit of chance"
        if made["runs"] > 1
        else f"need two {unit}s or more"
    )
    say(f"\nNegative is faster. Intervals {basis}.")


def _comparison_cells(pair: Json) -> list[object]:
    differences = (f"{pair[key]:+.1f}" for key in ("difference_s", "difference_percent"))
    interval = " to ".join(
        format_figure(pair[end], "+.1f") for end in ("low_percent", "high_percent")
    )
    name = pair["planner"] + (f" at {pair['share']:.0%}" if "share" in pair else "")
    cells = [name, *differences, interval, pair["faster"], pair["slower"]]
    if "late_difference" in pair:
        late = (format_figure(pair[f"late_{key}"], "+.0f") for key in ("difference", "low", "high"))
        cells.append("{} ({} to {})".format(*late))
    return cells
