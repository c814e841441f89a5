"""The options that say which SUMO runs to make, shared by `calibrate` and `score`."""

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


def parse_demand(text: str) -> tuple[float, float]:
    """`LOW,HIGH`, or one number for both."""
    try:
        low, high = map(float, text.split(",") if "," in text else (text, text))
    except ValueError:
        raise InputError(f"Cannot read --demand {text!r}. Write it like 0.75,1.0.") from None
    return low, high
