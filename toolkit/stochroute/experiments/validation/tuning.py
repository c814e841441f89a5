"""Choosing the settings of SUMO's rerouting device on runs that no validation uses."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandas as pd

from stochroute.experiments.validation.runs import Study, run_heats
from stochroute.experiments.validation.tables import tabulate
from stochroute.experiments.validation.trips import draw_trips
from stochroute.microsim.drive.peers import Device
from stochroute.microsim.runs import design_runs

# Separate turns can do great harm, so half of the grid goes without.
GRID = (
    Device(),
    Device(tls_penalty=0.5),
    Device(tls_penalty=1.0, adaptation_steps=90),
    Device(tls_penalty=0.5, separate_turns=1.0),
    Device(tls_penalty=0.5, separate_turns=1.0, probes=True),
    Device(tls_penalty=0.5, separate_turns=0.5, probes=True),
)


def device_settings(device: Device) -> dict[str, Any]:
    """What `validate` takes as `device`."""
    return {key: value for key, value in dataclasses.asdict(device).items() if key != "name"}


def tune_device(
    study: Study,
    *,
    runs: int,
    trips: int,
    incidents: int = 0,
    demand: float | tuple[float, float] = (0.75, 1.0),
    grid: Sequence[Device] = GRID,
    resume: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> tuple[Device, pd.DataFrame]:
    """The device of `grid` with the least mean trip time, and each one's settings and mean."""
    design = design_runs(
        runs=runs, seed=study.seed, purpose="tune", incidents=incidents, demand=demand
    )
    errands = draw_trips(study.background, study.model.network, design, trips)
    results = run_heats(
        dataclasses.replace(study, gui=False, outputs=None),
        {str(i): device for i, device in enumerate(grid)},
        list(zip(design, errands, strict=True)),
        resume=resume,
        workers=workers,
        scheduler=scheduler,
        progress="Tuning SUMO's device" if progress else None,
    )
    means_s = tabulate(study, results)["trips"].groupby("planner", sort=False).time_s.mean()
    table = pd.DataFrame(map(device_settings, grid)).assign(mean_s=means_s.to_numpy())
    return grid[table.mean_s.argmin()], table
