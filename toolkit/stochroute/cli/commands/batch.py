"""`stochroute batch`."""

from pathlib import Path
from typing import Annotated, TypedDict

from typer import Argument, Option

import stochroute as sr
from stochroute.cli.options.common import (
    AsJson,
    DayFirst,
    Encoding,
    Execution,
    Source,
    output_option,
)
from stochroute.cli.options.data import Now
from stochroute.cli.options.planning import Planning, TrafficOptions
from stochroute.cli.output import check_output, note, say, say_json
from stochroute.io.files import TABLE_FORMATS, existing_file


class _RowDefaults(TypedDict, total=False):
    depart: Annotated[str, Option(metavar="TIME", help="For rows with none: 08:00 or 'sat 08:00'.")]
    day_first: DayFirst
    encoding: Encoding
    routes: Annotated[bool, Option("--routes", help="Add each route's link ids.")]


def batch(
    source: Source,
    trips: Annotated[
        Path,
        Argument(
            metavar="TRIPS",
            help="A table of id,from_lat,from_lon,to_lat,to_lon and perhaps depart.",
        ),
    ],
    *,
    output: Annotated[Path, output_option(".csv, .csv.gz, .tsv, .parquet, .xlsx or .json")],
    rows: _RowDefaults,
    now: Now = None,
    stations: Annotated[
        Path | None, Option(metavar="FILE", help="Where the detectors of --now are.")
    ] = None,
    traffic: TrafficOptions = None,
    planning: Planning,
    execution: Execution,
    as_json: AsJson = False,
) -> None:
    """Plan a table of trips. A bad row gets its error, and the rest go on."""
    check_output(output, TABLE_FORMATS)
    existing_file(trips, "trips file")
    model = sr.load_model(source, traffic=traffic)  # type: ignore[arg-type]
    result = sr.plan_batch(
        model,
        trips,
        now=now or None,
        stations=stations,
        output=output,
        progress=True,
        **rows,
        **planning,
        **execution,
    )
    note(f"Wrote {output}")
    summary = result.to_dict()
    if summary["failed"]:
        first = result.trips[result.trips["error"] != ""].iloc[0]
        note(
            f"{summary['failed']:,} failed; see `error`. The first, {first['id']}: {first['error']}"
        )
    kind = "calibrated traffic" if result.calibrated else "assumed traffic, not measured"
    (note if as_json else say)(
        f"Planned {summary['planned']:,} of {summary['trips']:,} trips by {result.planner} "
        f"(seed {result.seed}) in {kind}."
    )
    if as_json:
        say_json(summary)
