"""The options that say how to read sensor files and traces, and which SUMO runs to make."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option

import stochroute as sr
from stochroute.cli.options.common import DayFirst, Encoding
from stochroute.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

    from stochroute.estimation.now import Described
    from stochroute.observations.vehicles.options import VehicleReading
    from stochroute.traffic.model import Model

Now = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="Start from these detector readings or GPS traces. Repeatable."),
]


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
    from stochroute.observations.detectors.segments import read_segments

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
    from stochroute.observations.detectors.masks import tidy_stations
    from stochroute.observations.detectors.stations.read import read_stations

    if is_xml(file):
        return file
    return tidy_stations(read_stations(file, encoding=encoding, decimal=decimal))


class VehicleFiles(TypedDict, total=False):
    """The files of vehicles that `calibrate` and `score` take."""

    traces: Annotated[list[Path], Option(metavar="FILE", help="GPS traces. Repeatable.")]
    trips: Annotated[
        list[Path],
        Option(metavar="FILE", help="Recorded trips, with their ends and times. Repeatable."),
    ]


def share_options(
    detectors: Sequence[Path] | None,
    vehicles: VehicleFiles,
    reading: Reading,
    model: "Model | None" = None,
) -> "tuple[DataFrame | None, VehicleReading]":
    """The detectors' readings, and the options that are left for the vehicles' files.

    With both kinds, `--clock`, `--interval` and the vehicles' column roles are the vehicles'.
    """
    if not vehicles:
        return readings_in(detectors, reading, model), {}
    from stochroute.observations.vehicles.options import VehicleOptions

    own = {k: v for k, v in vars(VehicleOptions.among(reading)).items() if v not in (None, {})}
    rest = {name: value for name, value in reading.items() if name not in ("clock", "interval")}
    columns = reading.get("columns", {})
    if not detectors:
        if unused := set(reading) - set(own) - {"columns", "stations"}:
            name = min(unused).replace("_", "-")
            raise InputError(f"--{name} applies to detector readings only. Leave it out.")
        return None, own | {"columns": columns}  # type: ignore[return-value]
    rest["columns"] = {r: name for r, name in columns.items() if r not in own.get("columns", ())}
    return readings_in(detectors, rest), own  # type: ignore[arg-type, return-value]


def described(now: Sequence[Path] | None, reading: Reading) -> "Described | None":
    """The files of `--now`, with the options for reading them."""
    if not now:
        if reading.keys() - {"stations"}:
            raise InputError("The options for reading detector files need a file. Add --now.")
        return None
    from stochroute.estimation.now import Described

    return Described(now, reading)


def _parse_loops(text: str) -> float | list[str]:
    """Edge ids are often whole numbers, so only a decimal point marks a share."""
    if "." in text and text.replace(".", "", 1).isdecimal():
        return float(text)
    return [name.strip() for name in text.split(",") if name.strip()]


def _parse_demand(text: str) -> tuple[float, float]:
    """`LOW,HIGH`, or one number for both."""
    try:
        low, high = map(float, text.split(",") if "," in text else (text, text))
    except ValueError:
        raise InputError(f"Cannot read --demand {text!r}. Write it like 0.75,1.0.") from None
    return low, high


Loops = Annotated[
    float | list[str],
    Option(metavar="SHARE|A,B", help="Observe only by loops: on a share such as 0.2, or on edges."),
    _parse_loops,
]


class RunConditions(TypedDict, total=False):
    """The traffic of each SUMO run."""

    incidents: Annotated[int, Option(help="Broken-down vehicles in each SUMO run. Default: 0.")]
    demand: Annotated[
        tuple[float, float],
        Option(metavar="LOW,HIGH", help="Each run's share of the demand. Default: 0.75,1.0."),
        _parse_demand,
    ]


class SumoRuns(RunConditions, total=False):
    """The runs that `calibrate` and `score` record."""

    sumo: Annotated[Path, Option(metavar="CFG", help="A SUMO scenario to run.")]
    runs: Annotated[int, Option(help="How many SUMO runs. Default: 8 to calibrate, 4 to score.")]
