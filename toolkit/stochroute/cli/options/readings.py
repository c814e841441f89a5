"""The options that say how to read sensor files, shared by every command that takes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import DayFirst, Encoding
from stochroute.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from stochroute.traffic.model import Model


def _parse_columns(pairs: list[str]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise InputError(f"Cannot read --column {pair!r}. Write it like --column speed=V.")
    return {role.strip().lower(): name for role, name in (pair.split("=", 1) for pair in pairs)}


def _option(metavar: str, description: str) -> object:
    return Option(metavar=metavar, help=description)


class TableReading(TypedDict, total=False):
    """What files of readings, traces and recorded trips have in common."""

    columns: Annotated[
        dict[str, str],
        Option("--column", metavar="ROLE=NAME", help="Name a column, such as speed=V. Repeatable."),
        _parse_columns,
    ]
    time_unit: Annotated[str, _option("UNIT", "For times that are numbers: s, min, h or excel.")]
    interval: Annotated[
        str, _option("DURATION", "The length of one reading, or a polyline's step.")
    ]
    day_first: DayFirst
    timezone: Annotated[str, _option("ZONE", "The road's time zone, for times with an offset.")]
    clock: Annotated[str, _option("ZONE", "The zone of times that name none, such as UTC.")]
    encoding: Encoding
    decimal: Annotated[str, _option("MARK", "The decimal mark.")]


class Reading(TableReading, total=False):
    """The arguments of `read_detectors`."""

    stations: Annotated[Path, _option("FILE", "Where the detectors are: a table or SUMO's loops.")]
    segments: Annotated[Path, _option("FILE", "The segments that travel times are for.")]
    station: Annotated[str, _option("ID", "The station of files that do not list one.")]
    quantity: Annotated[str, _option("NAME", "What a wide table holds: flow, speed or occupancy.")]
    flow_unit: Annotated[str, _option("UNIT", "veh/h, veh/interval, veh/5min, veh/h/lane, ...")]
    speed_unit: Annotated[str, _option("UNIT", "km/h, mph or m/s.")]
    occupancy_unit: Annotated[str, _option("UNIT", "fraction or percent.")]
    start: Annotated[str, _option("TIME", "The first row's time, for a table without times.")]
    stamp: Annotated[str, _option("WHERE", "What a time marks: start, end or last-minute.")]
    min_observed: Annotated[float, _option("PERCENT", "Mask readings observed less (75).")]
    stuck_after: Annotated[str, _option("DURATION", "Mask repeats after this (1h; 0s: never).")]
    dead_after: Annotated[str, _option("DURATION", "Mask zeros after this (6h; 0s: never).")]


def readings_in(
    files: Sequence[Path] | None, reading: Reading, model: "Model | None" = None
) -> "DataFrame | None":
    """The tidy readings of `files`, if there are any. A model knows its segments and its zone."""
    if files and model:
        from stochroute.observations.detectors.on_links import read_for

        return read_for(model, files, reading)
    return sr.read_detectors(*files, **reading) if files else None


def segments_in(reading: Reading) -> "DataFrame | None":
    """The rows of the segments file, if there is one."""
    if "segments" not in reading:
        return None
    from stochroute.observations.detectors.segments.read import read_segments

    encoding, decimal = reading.get("encoding"), reading.get("decimal")
    return read_segments(reading["segments"], encoding=encoding, decimal=decimal)


def stations_in(reading: Reading) -> "DataFrame | Path | None":
    """The stations file, or its rows if it takes --encoding or --decimal to read them."""
    file, encoding, decimal = (
        reading.get("stations"),
        reading.get("encoding"),
        reading.get("decimal"),
    )
    if file is None or not (encoding or decimal):
        return file
    from stochroute.observations.detectors.formats.loops import is_xml
    from stochroute.observations.detectors.stations.read import read_stations
    from stochroute.observations.detectors.summary import tidy_stations

    if is_xml(file):
        return file
    return tidy_stations(read_stations(file, encoding=encoding, decimal=decimal))
