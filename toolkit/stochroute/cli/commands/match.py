"""`stochroute match`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

import stochroute as sr
from stochroute.cli.options.common import AsJson, Source, UnusedSeed, output_option
from stochroute.cli.options.data import TableReading
from stochroute.cli.output import check_output, save_and_print, say
from stochroute.text import counted

if TYPE_CHECKING:
    from stochroute.observations.vehicles.matching.match import Matches


def match(
    source: Source,
    traces: Annotated[
        list[Path],
        Argument(metavar="TRACES...", help="Tables of points or polylines, or GPX files."),
    ],
    *,
    output: Annotated[
        Path | None, output_option("A table (.csv, ...), .geojson, .gpkg or a picture.")
    ] = None,
    _seed: UnusedSeed = None,
    as_json: AsJson = False,
    reading: TableReading,
) -> None:
    """Find the routes that GPS traces drove."""
    from stochroute.observations.vehicles.matching.match import FORMATS

    check_output(output, FORMATS)
    save_and_print(sr.match(source, traces, progress=True, **reading), output, as_json, _say_counts)


def _say_counts(matches: "Matches") -> None:
    counts = matches.to_dict()
    say(f"Read {counted(counts['points'], 'point')} as {counted(counts['traces'], 'trace')}.")
    for label, key in (("Split at", "splits"), ("Points dropped", "dropped")):
        if parts := [f"{why.replace('_', ' ')} {n:,}" for why, n in counts[key].items() if n]:
            say(f"{label}: {', '.join(parts)}.")
    say(
        f"Matched {counts['matched']:.1%} of the usable points, with "
        f"{counted(counts['breaks'], 'break')} where a trace left the map."
    )
