"""Calibrating from SUMO: run a scenario or read its output, then fit."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

from stochroute.calibration.options import RunOptions
from stochroute.calibration.sumo.links_and_turns import fit_runs
from stochroute.calibration.sumo.whole_trips import fit_trips
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.microsim.outputs.read import read_recordings
from stochroute.microsim.record import record_runs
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
    recorded = record_runs(
        scenario, network, seed=seed, purpose="calibrate", progress=progress, **asdict(options)
    )
    facts = {
        "scenario": scenario.name,
        "seed": seed,
        "demand": [round(run.demand, 3) for run in recorded],
        "incidents_per_run": options.incidents,
        "teleports": [run.teleports for run in recorded],
    }
    if options.loops is not None:
        facts["loops"] = options.loops
    model = fit_recordings(network, recorded, progress=progress)
    return replace(model, fit=model.fit | facts)


def fit_recordings(
    network: Network, recordings: Sequence[Recording], *, progress: bool = False
) -> Model:
    """Fit the links and turns, and then the parameters that only whole trips show."""

    def stages() -> Iterator[Model]:
        model = fit_runs(network, recordings)
        yield model
        yield fit_trips(model, recordings)

    *_, model = track(stages(), "Fitting the model", total=2, show=progress)
    return model
