"""The runs of a study: their seeds, demand levels and incidents, and starting one."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stochroute import limits
from stochroute.errors import InputError
from stochroute.loading.events import Event
from stochroute.microsim.incidents import MAX_INCIDENTS, draw_incidents
from stochroute.microsim.observe.lanes import SumoLanes, read_lanes
from stochroute.microsim.process import QUIET, Sumo, simulation
from stochroute.microsim.scenario.background import Background
from stochroute.microsim.staging import (
    REROUTING,
    Staging,
    as_surprise,
    check_surprise,
    surprise_event,
    with_closures,
)
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Incident
from stochroute.seeds import derive_seed

_MAX_DEMAND = 10.0


@dataclass(frozen=True)
class Run:
    """All that sets one run's background apart from another's."""

    number: int
    seed: int
    demand: float
    incidents: int
    surprise: str = "breakdown"  # the kind of those incidents
    events: tuple[Event, ...] = ()  # further ones, which must be certain


class Running(NamedTuple):
    """A simulation at its first step, with its incidents scheduled."""

    sumo: Sumo
    lanes: SumoLanes
    incidents: tuple[Incident, ...]
    staging: Staging

    def step(self, until_s: float) -> None:
        """Simulate up to this time, which should be a few seconds ahead; 0 for one step."""
        self.sumo.simulationStep(until_s)
        self.staging.update()

    def finish(self, end_s: float) -> None:
        """Simulate until the scenario ends or its traffic has left."""
        clock = self.sumo.simulation
        while clock.getTime() < end_s and clock.getMinExpectedNumber():
            self.step(clock.getTime() + 1)


def design_runs(
    *,
    runs: int,
    seed: int,
    purpose: str,
    incidents: int,
    demand: float | tuple[float, float],
    surprise: str = "breakdown",
) -> list[Run]:
    """Runs that no other purpose shares, one at the middle of each equal slice of `demand`."""
    runs = limits.check_count(runs, "runs", most=limits.MAX_RUNS)
    incidents = limits.check_count(incidents, "incidents", least=0, most=MAX_INCIDENTS)
    check_surprise(surprise)
    try:
        low, high = np.broadcast_to(np.asarray(demand, dtype=float), 2).tolist()
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < low <= high <= _MAX_DEMAND:
        raise InputError(
            "demand must be a share of the scenario's traffic, above 0 and up to "
            f"{_MAX_DEMAND:.0f}, or a rising pair of them such as (0.75, 1.0), not {demand!r}."
        )
    shares = (low + (high - low) * (i + 0.5) / runs for i in range(runs))
    return [
        Run(i, derive_seed(seed, purpose, i), share, incidents, surprise)
        for i, share in enumerate(shares)
    ]


@contextmanager
def start_run(
    background: Background,
    network: Network,
    run: Run,
    folder: Path,
    *,
    options: Mapping[str, object],
    gui: bool = False,
) -> Iterator[Running]:
    """Simulate `run` from its start, in `folder`. It has no end: the caller stops stepping."""
    scenario = with_closures(background.scenario, network, run.events)
    settings = {
        **(REROUTING if any(event.kind == "works" for event in run.events) else {}),
        **options,
        **QUIET,
        "seed": run.seed % 2**31,
        "scale": round(run.demand, 6),
        "end": -1,
    }
    with simulation(scenario.unpack(folder, settings), gui=gui) as sumo:
        lanes = read_lanes(sumo, network)
        drawn = draw_incidents(background, network, lanes, count=run.incidents, seed=run.seed)
        incidents = tuple(as_surprise(incident, run.surprise) for incident in drawn)
        breakdowns = incidents if run.surprise == "breakdown" else ()
        events = [surprise_event(network, one, run.surprise) for one in incidents if one.lane < 0]
        staging = Staging(
            sumo,
            background,
            network,
            lanes,
            breakdowns=breakdowns,
            events=[*events, *run.events],
            seed=run.seed,
        )
        yield Running(sumo, lanes, incidents, staging)
