"""Calibrating from SUMO: run a scenario or read its output, then fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from stochroute.calibration.sumo.links_and_turns import fit_runs
from stochroute.calibration.sumo.whole_trips import fit_trips
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.microsim.observe.loops import LoopsLike
from stochroute.microsim.outputs.read import read_recordings
from stochroute.microsim.record import record_runs
from stochroute.microsim.scenario.config import read_scenario
from stochroute.networks.load import load_network
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Recording
from stochroute.progress import track
from stochroute.seeds import choose_seed
from stochroute.traffic.model import Model


def calibrate_from_sumo(
    source: Any,
    sumo: PathLike | None,
    *,
    recordings: Sequence[PathLike] | None,
    runs: int,
    incidents: int,
    demand: tuple[float, float],
    loops: LoopsLike | None = None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> Model:
    """See `calibrate`."""
    scenario = None if sumo is None else read_scenario(sumo)
    if source is None and scenario is None:
        raise InputError("Name the SUMO network that these files belong to, or its .sumocfg.")
    network = load_network(scenario.network_path if scenario and source is None else source)
    if network.kind != "sumo":
        raise InputError(
            f"{network.name!r} is not a SUMO network. Leave it out to use the scenario's own, or "
            "name the .net.xml that was simulated."
        )
    account: dict[str, Any] = {}
    if recordings or scenario is None:
        recorded = read_recordings(recordings or (), network)
    else:
        seed = choose_seed(seed)
        recorded = record_runs(
            scenario, network, runs=runs, seed=seed, purpose="calibrate", incidents=incidents,
            demand=demand, loops=loops, workers=workers, scheduler=scheduler, progress=progress,
        )  # fmt: skip
        account = {
            "scenario": scenario.name,
            "seed": seed,
            "demand": [round(run.demand, 3) for run in recorded],
            "incidents_per_run": incidents,
            "teleports": [run.teleports for run in recorded],
            "loops": loops,
        }
    model = fit_recordings(network, recorded, progress=progress)
    return replace(model, fit={**model.fit, **{k: v for k, v in account.items() if v is not None}})


def fit_recordings(
    network: Network, recordings: Sequence[Recording], *, progress: bool = False
) -> Model:
    """The whole fit."""
    stages: list[Callable[..., Any]] = [fit_runs, fit_trips]
    fitted: Any = network
    for stage in track(stages, "Fitting the model", total=len(stages), show=progress):
        fitted = stage(fitted, recordings)
    return fitted
