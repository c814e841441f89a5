"""The `stochroute` command."""

import atexit
import errno
import functools
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from stochroute.cli.options.common import with_option_groups
from stochroute.cli.output import note, results_apart
from stochroute.errors import InputError, StochrouteError
from stochroute.io.files import user_path
from stochroute.plottable import printed_warnings
from stochroute.version import __version__

# Each names a module in commands/ and its function. `--help` imports them all, so they reach the
# heavy modules through the lazy names of `stochroute`, or import them only when they run.
_PLANNING_COMMANDS = (
    "demo",
    "network",
    "route",
    "batch",
    "matrix",
    "isochrones",
    "tour",
    "impact",
    "serve",
    "paper",
)
_MEASURING_COMMANDS = (
    "detectors",
    "match",
    "scenario",
    "calibrate",
    "forecast",
    "speeds",
    "score",
    "validate",
)
# tempfile raises ENOENT when no folder has room.
_DISK_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.ENOENT}
_PATH_REFUSED = {errno.EROFS, errno.EACCES, errno.ENAMETOOLONG}
# The parameters of commands that name files.
_OUTPUTS = ("output", "report")
_INPUTS = {
    "the source": ("source",),
    "the model": ("model",),
    "the trips": ("trips",),
    "the traces": ("traces",),
    "the places": ("origins", "destinations", "stops"),
    "the route": ("along",),
    "the closed areas": ("closed",),
    "the events": ("events",),
    "the turn counts": ("turn_counts",),
    "the trip table": ("od", "zones"),
    "the stations": ("stations",),
    "the readings": ("files", "detectors", "now"),
}


def _protecting_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, which now refuses to write over a file that it reads."""

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        for output in _files(arguments, _OUTPUTS):
            for role, names in _INPUTS.items():
                if any(map(output.samefile, _files(arguments, names))):
                    raise InputError(f"Writing {output} would replace {role}. Give another name.")
        with results_apart():
            command(**arguments)

    return run


def _files(arguments: dict[str, object], names: Iterable[str]) -> list[Path]:
    values = (arguments.get(name) or () for name in names)
    paths = (p for value in values for p in (value if isinstance(value, list | tuple) else [value]))
    return [file for file in map(user_path, map(str, paths)) if os.path.isfile(file)]  # noqa: PTH113


app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in (*_PLANNING_COMMANDS, *_MEASURING_COMMANDS):
    _command = getattr(import_module(f"stochroute.cli.commands.{_name}"), _name)
    app.command(_name)(_protecting_inputs(with_option_groups(_command)))


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"stochroute {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Plan car routes through traffic that has not happened yet."""


def _show_warning(message: Warning | str, *_details: object, **_more: object) -> None:
    printed_warnings.append(str(message))
    note(f"Warning: {message}")


def _fail(message: object, code: int) -> NoReturn:
    note(f"Error: {message}")
    try:
        sys.stdout.flush()
    except OSError:  # the interpreter would try again, and exit with a code of its own
        with suppress(OSError):
            sys.stdout.close()
    sys.exit(code)


def main() -> None:
    """Run the command line: exit 2 for what the user can mend, 1 for anything else."""
    # Importing numba makes many lasting objects. Searching them for cycles, as they are made and
    # again at exit, would take a fifth of a short command's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    if isinstance(sys.stdout, io.TextIOWrapper):  # a street's name may not fit its code page
        sys.stdout.reconfigure(errors="replace")
    # Unwind as for Ctrl-C, so that child processes and scratch files are cleaned up.
    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    try:
        app(prog_name="stochroute")
    except StochrouteError as error:
        _fail(error, 2 if isinstance(error, InputError) else 1)
    except MemoryError:
        _fail("Out of memory. Use fewer samples or workers, or a smaller input.", 1)
    except OSError as error:
        if error.errno not in _DISK_FULL | _PATH_REFUSED:
            raise
        _fail(
            f"{error.strerror}{f' ({error.filename})' * bool(error.filename)}. Check the free "
            "space and the permissions, also of the temporary folder, which TMPDIR names.",
            2,
        )
