"""`stochroute detectors`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

import stochroute as sr
from stochroute.cli.options.common import AsJson, UnusedSeed, output_option
from stochroute.cli.options.data import Reading
from stochroute.cli.output import check_output, say, say_json
from stochroute.io.files import TABLE_FORMATS
from stochroute.text import Json, counted

if TYPE_CHECKING:
    from pandas import DataFrame


def detectors(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", help="Tables, or PeMS, WebTRIS, E1 or dfrouter files."),
    ],
    *,
    output: Annotated[
        Path | None, output_option("A .csv, .csv.gz, .tsv, .parquet, .xlsx or .json.")
    ] = None,
    _seed: UnusedSeed = None,
    as_json: AsJson = False,
    reading: Reading,
) -> None:
    """Read sensor files, say how they were read, and write one tidy table."""
    from stochroute.io.tables import write_table
    from stochroute.observations.detectors.masks import summarise, tidy_stations
    from stochroute.observations.detectors.read import OnlyStationsError

    check_output(output, TABLE_FORMATS)
    try:
        table, listed = sr.read_detectors(*files, **reading), None
        summary = summarise(table)
    except OnlyStationsError as error:
        table, listed = tidy_stations(error.stations), error.stations
        summary = {"stations": len(table), "rows": 0, "dropped": 0, "columns": list(table)}
    if output:
        write_table(table, output)
    if as_json:
        say_json(summary)
        return
    if listed is None:
        for file in summary["files"]:
            _say_file(file)
        _say_totals(summary)
    else:
        _say_stations(listed, summary["columns"])
    if output:
        say(f"Wrote {output}")


def _say_stations(stations: "DataFrame", columns: list[str]) -> None:
    say(f"A list of {counted(len(stations), 'station')} and no readings. Use it as --stations.")
    say(f"  {'columns':<10} {', '.join(columns)}")
    if aside := (stations.aside != "").sum():
        say(f"  {'aside':<10} {aside:,} on ramps, connectors or carpool lanes")


def _say_file(file: Json) -> None:
    say(f"{file['file']}: {file['format']}, {counted(file['rows'], 'row')}")
    lines = {"station": file.get("station")}
    for role, column in file["columns"].items():
        detail = file["units"].get(role) or (file["time"] if role in ("time", "end") else "")
        lines[role] = repr(column) + f", {detail}" * bool(detail)
    lines |= {"interval": file["interval"], "unused": ", ".join(file["unused"])}
    for label, text in lines.items():
        if text:
            say(f"  {label:<10} {text}")
    say()


def _say_totals(summary: Json) -> None:
    say(
        f"{counted(summary['rows'], 'reading')} from {counted(summary['stations'], 'station')}, "
        f"{summary['first']} to {summary['last']}"
    )
    for name, mean in summary["means"].items():
        usable = summary["usable"][name]
        say(f"  {name:<10} " + (f"mean {mean:.5g} over {usable:,}" if usable else "none"))
    reasons = ", ".join(f"{n:,} {why.replace('_', ' ')}" for why, n in summary["masked"].items())
    say(f"Masked or removed: {reasons or 'none'}")
    if silent := summary["stations_without_data"]:
        say(f"No usable reading from: {', '.join(silent[:20])}" + ", ..." * (len(silent) > 20))
