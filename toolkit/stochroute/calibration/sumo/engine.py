"""The engine's parts from SUMO runs: their trips, and runs with roads closed to show capacities."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, row_owners
from stochroute.calibration.sumo.links_and_turns import noting
from stochroute.calibration.sumo.supply import measure_supply, refine_supply, replays_of
from stochroute.demand.trips import Demand, Routes
from stochroute.loading.events import Event
from stochroute.microsim.incidents import empty_roads
from stochroute.microsim.runs import Run
from stochroute.networks.network import Network
from stochroute.networks.supply import ENOUGH_QUEUED
from stochroute.observations.vehicles.recording import Recording
from stochroute.progress import track
from stochroute.seeds import derive_seed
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
    unseen = int((supply.queued < ENOUGH_QUEUED).sum())
    return noting(
        replace(model, supply=supply),
        [f"capacities of {unseen:,} of {network.n_turns:,} turns, which had no queue"]
        * (unseen > 0),
        saturation_flow_vph=round(3600 / float(np.median(supply.saturation_s))),
        vehicles=0 if demand is None else round(float(demand.vehicles.sum())),
    )
