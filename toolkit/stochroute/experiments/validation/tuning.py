"""Choosing the settings of SUMO's rerouting device on runs that no validation uses."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from stochroute.experiments.validation.runs import run_simulations, tabulate
from stochroute.experiments.validation.study import Study
from stochroute.experiments.validation.trips import draw_trips
from stochroute.microsim.drive.peers.device import Device

# Separate turns can do great harm, so half of the grid goes without.
GRID = (
    Device(),
    Device(tls_penalty=0.5),
    Device(tls_penalty=1.0, adaptation_steps=90),
    Device(tls_penalty=0.5, separate_turns=1.0),
    Device(tls_penalty=0.5, separate_turns=1.0, probes=True),
    Device(tls_penalty=0.5, separate_turns=0.5, probes=True),
)


def tune_device(
    study: Study, *, runs: int, trips: int, grid: Sequence[Device] = GRID
) -> tuple[Device, pd.DataFrame]:
    """The device of `grid` with the least mean trip time, and each one's settings and mean."""
    design = study.design(runs, "tune")
    drawn = draw_trips(study.background, study.model.network, design, trips)
    results = run_simulations(
        dataclasses.replace(study, gui=False, outputs=None),
        {str(i): device for i, device in enumerate(grid)},
        list(zip(design, drawn, strict=True)),
        "Tuning SUMO's device",
    )
    means_s = tabulate(study, results)["trips"].groupby("planner", sort=False).time_s.mean()
    table = pd.DataFrame(device.settings for device in grid).assign(mean_s=means_s.to_numpy())
    return grid[table.mean_s.argmin()], table
