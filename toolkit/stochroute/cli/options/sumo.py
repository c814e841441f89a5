"""The options that say which SUMO runs to make, shared by several commands."""

from pathlib import Path
from typing import Annotated, TypedDict

from typer import Option

from stochroute.errors import InputError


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


class Conditions(TypedDict, total=False):
    """The traffic of each SUMO run."""

    incidents: Annotated[int, Option(help="Broken-down vehicles in each SUMO run. Default: 0.")]
    demand: Annotated[
        tuple[float, float],
        Option(metavar="LOW,HIGH", help="Each run's share of the demand. Default: 0.75,1.0."),
        _parse_demand,
    ]


class SumoRuns(Conditions, total=False):
    """The runs that `calibrate` and `score` record."""

    sumo: Annotated[Path, Option(metavar="CFG", help="A SUMO scenario to run.")]
    runs: Annotated[int, Option(help="How many SUMO runs. Default: 8 to calibrate, 4 to score.")]
