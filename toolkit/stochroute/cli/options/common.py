"""Options and printing that the commands share."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from stochroute.text import printable

Source = Annotated[
    str,
    typer.Argument(
        metavar="SOURCE",
        help="grid61, berlin, 'place:NAME', bbox:W,S,E,N, a map, a SUMO network or a model file.",
    ),
]
ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A .model file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
Seed = Annotated[int | None, typer.Option(help="Makes the result repeatable.")]
UnusedSeed = Annotated[
    int | None,
    typer.Option("--seed", help="Changes nothing: nothing here is random."),
]
Workers = Annotated[int | None, typer.Option(help="Parallel workers. Default: one per core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]


def say(text: str = "") -> None:
    """Print a result on stdout."""
    typer.echo(printable(text))


def note(text: str) -> None:
    """Print progress or a warning on stderr."""
    typer.echo(printable(text), err=True)


def say_json(document: dict[str, Any]) -> None:
    """Print strict JSON, in which a figure that does not exist is null."""
    typer.echo(json.dumps(_plain(document), indent=2, allow_nan=False))


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns: the first to the left, the rest to the right."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        say("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
