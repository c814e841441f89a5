"""`stochroute matrix`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import AsJson, Execution, Source, output_option
from stochroute.cli.options.planning import Reach, TrafficOptions
from stochroute.cli.output import note, say, say_json
from stochroute.text import counted


def matrix(
    source: Source,
    *,
    origins: Annotated[Path, Option(metavar="FILE", help="A table of id,lat,lon, or a GIS file.")],
    destinations: Annotated[
        Path | None, Option(metavar="FILE", help="Default: the origins.")
    ] = None,
    output: Annotated[Path, output_option("A table (.csv, .parquet, ...) or .omx")],
    start: Reach,
    traffic: TrafficOptions = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The files' text encoding.")
    ] = None,
    execution: Execution,
    as_json: AsJson = False,
) -> None:
    """Travel times, with their ranges, from every origin to every destination."""
    model = source if traffic is None else sr.load_model(source, traffic=traffic)  # type: ignore[arg-type]
    result = sr.matrix(
        model,
        origins,
        destinations,
        output=output,
        encoding=encoding,
        progress=True,
        **start,
        **execution,
    )
    note(f"Wrote {output}")
    counts = result.to_dict()
    if as_json:
        say_json(counts)
        return
    kind = "calibrated traffic" if result.calibrated else "assumed traffic, not measured"
    say(
        f"Timed {counts['origins']:,} × {counts['destinations']:,} pairs, "
        f"leaving at {counts['depart']} (seed {result.seed}) in {kind}."
    )
    if counts["unreachable"]:
        say(f"{counted(counts['unreachable'], 'pair')} without a route; see `error`.")
