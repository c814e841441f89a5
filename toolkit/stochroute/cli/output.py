"""How commands write their results: text or JSON on stdout, and all else on stderr."""

import json
import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from contextvars import ContextVar
from pathlib import Path
from typing import Protocol, TextIO, TypeVar

import typer

from stochroute.io.files import output_format
from stochroute.text import Json, printable


class _Result(Protocol):
    def to_dict(self) -> Json: ...
    def save(self, path: Path) -> None: ...


Result = TypeVar("Result", bound=_Result)

_RESULTS: ContextVar[TextIO | None] = ContextVar("results", default=None)


def check_output(output: Path | None, formats: Collection[str]) -> None:
    """Refuse a file that could not be written, before the long work starts."""
    if output:
        output_format(output, formats)


@contextmanager
def results_apart() -> Iterator[None]:
    """Keep stdout for a command's results: what a user's own planner prints goes to stderr."""
    token = _RESULTS.set(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _RESULTS.reset(token)


def save_and_print(
    result: Result, output: Path | None, as_json: bool, describe: Callable[[Result], None]
) -> None:
    """End a command: write `output` if there is one, then print JSON or call `describe`."""
    if output:
        result.save(output)
        note(f"Wrote {output}")
    if as_json:
        say_json(result.to_dict())
    else:
        describe(result)


def say(text: str = "") -> None:
    """Print a result on stdout."""
    typer.echo(printable(text), _RESULTS.get())


def note(text: str) -> None:
    """Print progress or a warning on stderr."""
    typer.echo(printable(text), err=True)


def say_json(document: Json) -> None:
    """Print strict JSON, in which a figure that does not exist is null."""
    typer.echo(json.dumps(_plain(document), indent=2, allow_nan=False), _RESULTS.get())


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns: the first to the left, the rest to the right."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        cells = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        say("  ".join([first.ljust(widths[0]), *cells]).rstrip())


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
