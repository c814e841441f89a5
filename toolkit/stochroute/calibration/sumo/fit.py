"""Calibrating from SUMO: run a scenario or read its output, then fit."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, row_owners
from stochroute.calibration.options import SAME_DEMAND, RunOptions
from stochroute.calibration.sumo.bottlenecks import SWEEPS, search_bottlenecks
from stochroute.calibration.sumo.links_and_turns import fit_runs, noting
from stochroute.calibration.sumo.supply import measure_supply, refine_supply, replays_of
from stochroute.calibration.sumo.whole_trips import fit_trips, fit_whole_demand
from stochroute.demand.trips import Demand, Routes
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.loading.events import Event
from stochroute.microsim.incidents import empty_roads
from stochroute.microsim.outputs.read import read_recordings
from stochroute.microsim.record import record, record_runs
from stochroute.microsim.runs import Run
from stochroute.microsim.scenario.background import Background, load_background
from stochroute.microsim.scenario.config import read_scenario
from stochroute.networks.load import load_network
from stochroute.networks.network import Network
from stochroute.networks.supply import ENOUGH_QUEUED
from stochroute.observations.vehicles.recording import Recording
from stochroute.progress import track
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.load import ModelLike
from stochroute.traffic.model import Model

_SLOT_S = 120.0
_CLOSURE_S, _MOST_CLOSURES = 1000.0, 4  # in one run, one after the other
_MOST_SHARED = 0.8  # of their cars, for two links to count as different closures
_LEAST_WAY_ROUND = 0.9  # the share of a closed link's cars that must have one
_CANDIDATES = 400


def recorded_demand(recordings: Sequence[Recording], level: float) -> Demand | None:
    """The trips of runs that had shares of the scenario's demand, scaled to the share `level`."""
    runs = [(run.movements, run.demand) for run in recordings if run.movements is not None]
    if not any(len(moved.due_s) for moved, _ in runs):
        return None
    return Demand.of_cars(
        "sumo",
        Routes.joined(Routes(moved.start, moved.link) for moved, _ in runs),
        np.concatenate([moved.due_s for moved, _ in runs]),
        slot_s=_SLOT_S,
        size=np.concatenate([moved.size for moved, _ in runs]),
        weight=level / sum(share for _, share in runs),
    )


def closable_links(
    network: Network, demand: Demand, spared: Collection[int] = (), never: Collection[int] = ()
) -> list[int]:
    """Busy links with a way round, the busiest first, but for those in `never`.

    No two of them have nearly the same cars, and none has those of a link that is `spared`.
    """
    routes, cars = demand.routes, np.bincount(demand.route, demand.vehicles, len(demand.size))
    users = csr_array(
        (np.ones(len(routes.link), bool), (routes.link, row_owners(routes.start))),
        shape=(network.n_links, routes.size),
    )
    origin, destination = routes.link[routes.start[:-1]], routes.link[routes.start[1:] - 1]
    passing, chosen = users @ cars, list(spared)
    busiest = np.argsort(-passing, kind="stable")[:_CANDIDATES]
    for link in busiest[~np.isin(busiest, list(never))].tolist():
        own: Floats = users[[link]].toarray()[0] * cars
        shared = users[chosen] @ own
        if (
            not passing[link]
            or (shared > _MOST_SHARED * (passing[chosen] + passing[link] - shared)).any()
        ):
            continue
        graph = empty_roads(network)
        graph.data = np.where(graph.indices == link, np.inf, graph.data)
        trips = np.flatnonzero(own)
        starts, start = np.unique(origin[trips], return_inverse=True)
        way_round = np.isfinite(dijkstra(graph, indices=starts)[start, destination[trips]])
        if own[trips] @ (way_round & (origin[trips] != link)) >= _LEAST_WAY_ROUND * passing[link]:
            chosen.append(link)
    return chosen[len(spared) :]


def closing_runs(
    links: Sequence[int], demand: Demand, *, runs: int, level: float, seed: int
) -> list[Run]:
    """Runs that close `links` in turn. Their detours fill junctions that a usual day does not."""
    order = np.argsort(demand.from_s)
    departed = np.cumsum(demand.vehicles[order])
    first_s, last_s = np.interp(
        np.array([0.05, 0.97]) * departed[-1], departed, demand.from_s[order]
    )
    each = int(np.clip(round((last_s - first_s) / _CLOSURE_S), 1, _MOST_CLOSURES))
    times_s = np.linspace(first_s, last_s + demand.slot_s, each + 1).round()
    runs = min(runs, len(links))
    # A run's busiest closure comes last, where its queue hides no other.
    closed = np.resize(links, (each, runs))[::-1].T.tolist()
    return [
        Run(
            number,
            derive_seed(seed, "closures", number),
            level,
            incidents=0,
            events=tuple(
                Event(name="", kind="works", links=np.array([link]), start_s=start_s, end_s=end_s)
                for link, start_s, end_s in zip(own, times_s, times_s[1:], strict=False)
            ),
        )
        for number, own in enumerate(closed)
    ]


def with_engine(
    model: Model, recordings: Sequence[Recording], demand: Demand | None, *, progress: bool = False
) -> Model:
    """The model with `demand`, and with the supply that the runs show."""
    network, model = model.network, replace(model, demand=demand)
    if not (replays := replays_of(network, recordings)):
        return noting(model, ["capacities", *["trips and their routes"] * (demand is None)])
    rounds, guesses = refine_supply(network, measure_supply(network, recordings), replays)
    *_, supply = track(guesses, "Fitting capacities", total=rounds, show=progress)
    guesses = search_bottlenecks(network, supply, replays)
    *_, supply = track(guesses, "Looking for bottlenecks", total=SWEEPS, show=progress)
    unseen = int((supply.queued < ENOUGH_QUEUED).sum())
    return noting(
        replace(model, supply=supply),
        [f"capacities of {unseen:,} of {network.n_turns:,} turns, which had no queue"]
        * (unseen > 0),
        saturation_flow_vph=round(3600 / float(np.median(supply.saturation_s))),
        vehicles=0 if demand is None else round(float(demand.vehicles.sum())),
    )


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
    whole = record_whole_demand(background, network, options, seed=seed, progress=progress)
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
        "whole_demand_runs": len(whole),
        "closure_runs": len(closed),
        "teleports": [run.teleports for run in recorded],
    }
    if options.loops is not None:
        facts["loops"] = options.loops
    if not whole and abs((mean := float(np.mean(options.demand))) - 1) > SAME_DEMAND:
        facts["notes"] = [
            f"The usual day is that of runs with {mean:.0%} of the scenario's demand on average. "
            "To plan in the scenario as it stands, calibrate with --demand 1."
        ]
    level = 1.0 if whole else float(np.max(options.demand))
    model = fit_recordings(network, recorded, closed, whole, level=level, progress=progress)
    return replace(model, fit=model.fit | facts)


def record_whole_demand(
    background: Background,
    network: Network,
    options: RunOptions,
    *,
    seed: int,
    progress: bool = False,
) -> list[Recording]:
    """Runs of the scenario as it stands, if it lies in the range of demand but far from its mean.

    Near capacity, a tenth more demand can double a queue.
    """
    shares = np.asarray(options.demand)
    if not shares.min() <= 1 <= shares.max() or abs(shares.mean() - 1) <= SAME_DEMAND:
        return []
    own = replace(options, runs=max(options.runs // 2, 2), incidents=0, demand=(1.0, 1.0))
    return record_runs(
        background, network, seed=seed, purpose="usual day", progress=progress, **asdict(own)
    )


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
    whole: Sequence[Recording] = (),
    *,
    level: float = 1.0,
    progress: bool = False,
) -> Model:
    """Fit the links and turns, the parameters that only whole trips show, and the engine's parts.

    Runs with roads `closed` show only capacities. Those at the `whole` demand give the usual day.
    The engine gets the share `level` of the demand.
    """

    def stages() -> Iterator[Model]:
        model = fit_runs(network, recordings)
        yield model
        model = fit_trips(model, recordings)
        yield fit_whole_demand(model, whole, recordings) if whole else model

    *_, model = track(stages(), "Fitting the model", total=2, show=progress)
    demand = recorded_demand(recordings, level)
    return with_engine(model, [*recordings, *whole, *closed], demand, progress=progress)
