"""The options that say which SUMO runs to make, shared by several commands."""

from pathlib import Path
from typing import Annotated

import typer

from stochroute.errors import InputError

Sumo = Annotated[Path | None, typer.Option(metavar="CFG", help="A SUMO scenario to run.")]
Runs = Annotated[int, typer.Option(help="How many SUMO runs.")]
Incidents = Annotated[int, typer.Option(help="Broken-down vehicles in each SUMO run.")]
Demand = Annotated[
    str, typer.Option(metavar="LOW,HIGH", help="Each run's share of the scenario's demand.")
]
Loops = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE|A,B", help="Observe only by loops: on a share such as 0.2, or on edges."
    ),
]


def parse_loops(text: str | None) -> float | list[str] | None:
    """Edge ids are often whole numbers, so only a decimal point marks a share."""
    if text is None:
        return None
    if "." in text and text.replace(".", "", 1).isdecimal():
        return float(text)
    return [name.strip() for name in text.split(",") if name.strip()]


def parse_demand(text: str) -> tuple[float, float]:
    """`LOW,HIGH`, or one number for both."""
    try:
        low, high = map(float, text.split(",") if "," in text else (text, text))
    except ValueError:
        raise InputError(f"Cannot read --demand {text!r}. Write it like 0.75,1.0.") from None
    return low, high
