"""The arguments and options that say what to work on, and how to run."""

from pathlib import Path
from typing import Annotated, TypedDict

from typer import Argument, Option

Source = Annotated[
    str,
    Argument(
        metavar="SOURCE",
        help="grid61, berlin, 'place:NAME', bbox:W,S,E,N, a map, road lines, SUMO net or model.",
    ),
]
ModelFile = Annotated[Path, Argument(metavar="MODEL", help="A .model file.")]
Folder = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON document and nothing else.")]
Seed = Annotated[int | None, Option(help="Makes the result repeatable.")]
UnusedSeed = Annotated[
    int | None, Option("--seed", help="Changes nothing: nothing here is random.")
]
Workers = Annotated[int | None, Option(help="Parallel workers. Default: one per core.")]
Encoding = Annotated[str, Option(metavar="NAME", help="A table's text encoding, such as cp1250.")]
DayFirst = Annotated[bool, Option("--day-first/--month-first", help="How to read 02/03/2026.")]


class Execution(TypedDict, total=False):
    """The seed of a job that runs in parallel, and where it runs."""

    seed: Seed
    workers: Workers
    scheduler: Annotated[
        str, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ]


def output_option(description: str) -> object:
    """`-o FILE`, for a command that writes what `description` says."""
    return Option("-o", "--output", help=description)
