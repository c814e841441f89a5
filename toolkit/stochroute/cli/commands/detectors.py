"""`stochroute detectors`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stochroute.cli.options.common import AsJson, UnusedSeed, say, say_json
from stochroute.cli.options.readings import Reading, with_reading_options


@with_reading_options
def detectors(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Tables, or PeMS, WebTRIS, E1 or dfrouter files."),
    ],
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", help="A .csv, .csv.gz, .tsv, .parquet, .xlsx or .json."),
    ] = None,
    _seed: UnusedSeed = None,
    as_json: AsJson = False,
    *,
    reading: Reading,
) -> None:
    """Read sensor files, say how they were read, and write one tidy table."""
    from stochroute.io.files import output_format
    from stochroute.io.tables import TABLE_FORMATS, write_table
    from stochroute.observations.detectors.read import read_detectors
    from stochroute.observations.detectors.sources import OnlyStationsError
    from stochroute.observations.detectors.summary import summarise

    if output:
        output_format(output, TABLE_FORMATS)
    try:
        readings = read_detectors(*files, **reading)
    except OnlyStationsError as error:
        _report_stations(error.stations, output, as_json)
        return
    if output:
        write_table(readings, output)
    summary = summarise(readings)
    if as_json:
        say_json(summary)
        return
    for file in summary["files"]:
        _say_file(file)
    _say_totals(summary)
    if output:
        say(f"Wrote {output}")


def _report_stations(listed: Any, output: Path | None, as_json: bool) -> None:
    from stochroute.io.tables import write_table
    from stochroute.observations.detectors.summary import tidy_stations

    stations = tidy_stations(listed)
    if output:
        write_table(stations, output)
    if as_json:
        say_json({"stations": len(stations), "rows": 0, "dropped": 0, "columns": list(stations)})
        return
    say(f"A list of {_counted(len(stations), 'station')} and no readings. Use it as --stations.")
    say(f"  {'columns':<10} {', '.join(stations)}")
    if aside := (listed.aside != "").sum():
        say(f"  {'aside':<10} {aside:,} on ramps, connectors or carpool lanes")
    if output:
        say(f"Wrote {output}")


def _say_file(file: dict[str, Any]) -> None:
    say(f"{file['file']}: {file['format']}, {_counted(file['rows'], 'row')}")
    lines = {"station": file.get("station")}
    for role, column in file["columns"].items():
        detail = file["units"].get(role) or (file["time"] if role in ("time", "end") else "")
        lines[role] = repr(column) + f", {detail}" * bool(detail)
    lines |= {"interval": file["interval"], "unused": ", ".join(file["unused"])}
    for label, text in lines.items():
        if text:
            say(f"  {label:<10} {text}")
    say()


def _say_totals(summary: dict[str, Any]) -> None:
    say(
        f"{_counted(summary['rows'], 'reading')} from {_counted(summary['stations'], 'station')}, "
        f"{summary['first']} to {summary['last']}"
    )
    for name, mean in summary["means"].items():
        usable = summary["usable"][name]
        say(f"  {name:<10} " + (f"mean {mean:.5g} over {usable:,}" if usable else "none"))
    reasons = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in summary["masked"].items())
    say(f"Masked or removed: {reasons or 'none'}")
    if silent := summary["stations_without_data"]:
        say(f"No usable reading from: {', '.join(silent[:20])}" + ", ..." * (len(silent) > 20))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
