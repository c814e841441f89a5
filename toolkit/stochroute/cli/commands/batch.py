"""`stochroute batch`."""

from pathlib import Path
from typing import Annotated

import typer

from stochroute.cli.options.common import (
    AsJson,
    Scheduler,
    Seed,
    Source,
    Workers,
    note,
    say,
    say_json,
)


def batch(
    source: Source,
    trips: Annotated[
        Path,
        typer.Argument(
            metavar="TRIPS",
            help="A table of id,from_lat,from_lon,to_lat,to_lon and perhaps depart.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", help=".csv, .csv.gz, .tsv, .parquet, .xlsx or .json")
    ],
    depart: Annotated[
        str | None, typer.Option(metavar="TIME", help="For rows with none: 08:00 or 'sat 08:00'.")
    ] = None,
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="How to read a date such as 02/03/2026."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The text encoding, such as cp1250.")
    ] = None,
    traffic: Annotated[
        str | None, typer.Option(help="Assumed traffic on a map: light, typical or heavy.")
    ] = None,
    planner: Annotated[str, typer.Option(help="Any that `route` takes.")] = "best-of-k",
    objective: Annotated[
        str | None, typer.Option(help="mean, a quantile (p90) or the mean beyond one (tail90).")
    ] = None,
    k: Annotated[int | None, typer.Option("-k", "--k", help="Futures that propose routes.")] = None,
    m: Annotated[int | None, typer.Option("-m", "--m", help="Futures that score them.")] = None,
    samples: Annotated[int, typer.Option(help="Further futures for the reported range.")] = 40,
    routes: Annotated[bool, typer.Option("--routes", help="Add each route's link ids.")] = False,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Plan a table of trips. A bad row gets its error, and the rest go on."""
    from stochroute.errors import InputError
    from stochroute.io.files import existing_file, output_format, user_path
    from stochroute.io.tables import TABLE_FORMATS
    from stochroute.routing.batch.plan import plan_batch
    from stochroute.traffic.load import load_model

    output_format(output, TABLE_FORMATS)
    if existing_file(trips, "trips file").resolve() == user_path(output).resolve():
        raise InputError(f"Writing {output} would replace the trips. Give another name.")
    result = plan_batch(
        load_model(source, traffic=traffic),  # type: ignore[arg-type]
        trips, depart=depart, day_first=day_first, encoding=encoding, planner=planner,
        objective=objective, k=k, m=m, samples=samples, routes=routes, output=output, seed=seed,
        workers=workers, scheduler=scheduler, progress=True,
    )  # fmt: skip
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
