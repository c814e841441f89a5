"""The `stochroute` command."""

import signal
import sys
import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, Any

import typer

from stochroute import __version__
from stochroute.cli.common import note
from stochroute.errors import StochrouteError

# Each is a module here with a function of the same name, which imports what it needs when run.
_COMMANDS = (
    "demo", "network", "route", "batch", "paper", "detectors", "scenario", "calibrate",
    "forecast", "score", "validate",
)  # fmt: skip

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in _COMMANDS:
    if find_spec(f"stochroute.cli.{_name}"):
        app.command(_name)(getattr(import_module(f"stochroute.cli.{_name}"), _name))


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


def _show_warning(message: Warning | str, *_details: Any, **_more: Any) -> None:
    note(f"Warning: {message}")


def main() -> None:
    """Run the command line: exit 2 for what the user can mend, 1 for anything else."""
    warnings.showwarning = _show_warning
    # Unwind as for Ctrl-C, so that child processes and scratch files are cleaned up.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="stochroute")
    except StochrouteError as error:
        note(f"Error: {error}")
        sys.exit(2)
