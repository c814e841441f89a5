"""The options that say how to read sensor files, shared by every command that takes them."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeAlias

import typer

from stochroute.errors import InputError

Reading: TypeAlias = dict[str, Any]  # keyword arguments for `read_detectors`

# Name: type, flag, the word for its value, help.
_OPTIONS: dict[str, tuple[Any, str, str | None, str]] = {
    "stations": (Path, "--stations", "FILE", "Stations, or SUMO's loop definitions."),
    "columns": (list[str], "--column", "ROLE=NAME", "Name a column, such as speed=V. Repeatable."),
    "station": (str, "--station", "ID", "The station of files that do not list one."),
    "quantity": (str, "--quantity", "NAME", "What a wide table holds: flow, speed or occupancy."),
    "flow_unit": (str, "--flow-unit", "UNIT", "veh/h, veh/interval, veh/5min, veh/h/lane, ..."),
    "speed_unit": (str, "--speed-unit", "UNIT", "km/h, mph or m/s."),
    "occupancy_unit": (str, "--occupancy-unit", "UNIT", "fraction or percent."),
    "time_unit": (str, "--time-unit", "UNIT", "For times that are numbers: s, min, h or excel."),
    "interval": (str, "--interval", "DURATION", "The length of one reading."),
    "stamp": (str, "--stamp", "WHERE", "What a time marks: start, end or last-minute."),
    "day_first": (bool, "--day-first/--month-first", None, "How to read 02/03/2026."),
    "timezone": (str, "--timezone", "ZONE", "The road's time zone, for times with an offset."),
    "encoding": (str, "--encoding", "NAME", "The text encoding, such as cp1250."),
    "decimal": (str, "--decimal", "MARK", "The decimal mark."),
    "min_observed": (float, "--min-observed", "PERCENT", "Mask readings observed less (75)."),
    "stuck_after": (str, "--stuck-after", "DURATION", "Mask repeats after this (1h; 0s: never)."),
    "dead_after": (str, "--dead-after", "DURATION", "Mask zeros after this (6h; 0s: never)."),
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading options, gathered in its keyword-only parameter `reading`.

    `reading` holds those that the user gave, ready for ``read_detectors(file, **reading)``. Of
    the command's own parameters, `stations` is passed on in it too.
    """
    signature = inspect.signature(command, eval_str=True)
    own = [parameter for name, parameter in signature.parameters.items() if name != "reading"]
    added = [_parameter(name) for name in _OPTIONS if name not in signature.parameters]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {parameter.name: arguments.pop(parameter.name) for parameter in added}
        given.setdefault("stations", arguments.get("stations"))
        given["columns"] = _roles(given["columns"]) if given.get("columns") else None
        if arguments.get("stations") and (given.get("encoding") or given.get("decimal")):
            arguments["stations"] = _stations_as_stated(arguments["stations"], given)
        command(**arguments, reading={k: v for k, v in given.items() if v is not None})

    # Typer builds the options from these two.
    run.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return run


def _stations_as_stated(file: Path, given: Reading) -> Any:
    """The stations as a frame, so that they are placed as --encoding and --decimal read them."""
    from stochroute.observations.detectors.formats.loops import is_xml
    from stochroute.observations.detectors.stations.read import read_stations
    from stochroute.observations.detectors.summary import tidy_stations

    if is_xml(file):
        return file
    return tidy_stations(read_stations(file, encoding=given["encoding"], decimal=given["decimal"]))


def _parameter(name: str) -> inspect.Parameter:
    kind, flag, metavar, text = _OPTIONS[name]
    option = typer.Option(flag, metavar=metavar, help=text, show_default=False)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _roles(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"Cannot read --column {pair!r}. Write it like --column speed=V.")
    return {role.strip().lower(): name for role, name in (pair.split("=", 1) for pair in pairs)}
