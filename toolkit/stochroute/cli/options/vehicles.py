"""The options for GPS traces and recorded trips, and for `--now`, which may hold traces."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypedDict

from typer import Option

from stochroute.cli.options.readings import Reading, readings_in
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


class Vehicles(TypedDict, total=False):
    """The files of vehicles that `calibrate` and `score` take."""

    traces: Annotated[list[Path], Option(metavar="FILE", help="GPS traces. Repeatable.")]
    trips: Annotated[
        list[Path],
        Option(metavar="FILE", help="Recorded trips, with their ends and times. Repeatable."),
    ]


def share_options(
    detectors: Sequence[Path] | None,
    vehicles: Vehicles,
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
