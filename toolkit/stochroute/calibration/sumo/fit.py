"""Calibrating from SUMO: run a scenario or read its output, then fit."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from stochroute.calibration.options import RunOptions
from stochroute.calibration.sumo.engine import (
    closable_links,
    closing_runs,
    recorded_demand,
    with_engine,
)
from stochroute.calibration.sumo.links_and_turns import fit_runs
from stochroute.calibration.sumo.whole_trips import fit_trips
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.microsim.outputs.read import read_recordings
from stochroute.microsim.record import record, record_runs
from stochroute.microsim.scenario.background import Background, load_background
from stochroute.microsim.scenario.config import read_scenario
from stochroute.networks.load import load_network
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Recording
from stochroute.progress import track
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike
from stochroute.traffic.model import Model


def calibrate_from_sumo(
    source: ModelLike | None,
    sumo: PathLike | None,
    recordings: Sequence[PathLike] | None,
    options: RunOptions,
    *,
    closure_runs: int | None,
    seed: int | None,
    progress: bool,
) -> Model:
    """Fit to the output files `recordings` if there are any, and else to new runs of `sumo`."""
    scenario = None if sumo is None else read_scenario(sumo)
    if source is None:
        if scenario is None:
            raise InputError("Name the SUMO network that these files belong to, or its .sumocfg.")
        source = scenario.network_path
    network = source.network if isinstance(source, Model) else load_network(source)
    if network.kind != "sumo":
        raise InputError(
            f"{network.name!r} is not a SUMO network. Leave it out to use the scenario's own, or "
            "name the .net.xml that was simulated."
        )
    if recordings or scenario is None:
        recorded = read_recordings(recordings or (), network)
        return fit_recordings(network, recorded, progress=progress)
    seed = choose_seed(seed)
    background = load_background(scenario)
    recorded = record_runs(
        background, network, seed=seed, purpose="calibrate", progress=progress, **asdict(options)
    )
    level = float(np.max(options.demand))
    closed = record_closures(
        background,
        network,
        recorded,
        replace(options, runs=options.runs if closure_runs is None else closure_runs),
        seed=seed,
        progress=progress,
    )
    facts = {
        "scenario": scenario.name,
        "seed": seed,
        "demand": [round(run.demand, 3) for run in recorded],
        "incidents_per_run": options.incidents,
        "closure_runs": len(closed),
        "teleports": [run.teleports for run in recorded],
    }
    if options.loops is not None:
        facts["loops"] = options.loops
    model = fit_recordings(network, recorded, closed, level=level, progress=progress)
    return replace(model, fit=model.fit | facts)


def record_closures(
    background: Background,
    network: Network,
    recordings: Sequence[Recording],
    options: RunOptions,
    *,
    seed: int,
    spared: Collection[int] = (),
    progress: bool = False,
) -> list[Recording]:
    """Runs that close the busiest links of `recordings` in turn, but for those `spared`."""
    level = float(np.max(options.demand))
    if not options.runs or (demand := recorded_demand(recordings, level)) is None:
        return []
    links = closable_links(network, demand, spared)
    return record(
        background,
        network,
        closing_runs(links, demand, runs=options.runs, level=level, seed=seed),
        None,
        workers=options.workers,
        scheduler=options.scheduler,
        progress=progress,
        label="Recording runs with roads closed",
    )


def fit_recordings(
    network: Network,
    recordings: Sequence[Recording],
    closed: Sequence[Recording] = (),
    *,
    level: float = 1.0,
    progress: bool = False,
) -> Model:
    """Fit the links and turns, the parameters that only whole trips show, and the engine's parts.

    Runs with roads `closed` show only capacities. The engine gets the share `level` of the demand.
    """

    def stages() -> Iterator[Model]:
        model = fit_runs(network, recordings)
        yield model
        yield fit_trips(model, recordings)

    *_, model = track(stages(), "Fitting the model", total=2, show=progress)
    demand = recorded_demand(recordings, level)
    return with_engine(model, [*recordings, *closed], demand, progress=progress)
