"""The effects of events in each future: by the engine, and by SUMO as a check."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from stochroute.arrays import Bools, Floats, Ints, row_owners
from stochroute.demand.trips import Routes
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.loading.difference import Experiment
from stochroute.loading.effects import Effect, LoadedTrips, Period, compare
from stochroute.loading.events import Event
from stochroute.loading.load import Loading, Vehicles
from stochroute.loading.state_kernels import Fate
from stochroute.microsim.record import record
from stochroute.microsim.runs import Run
from stochroute.microsim.scenario.background import load_background
from stochroute.networks.network import Network
from stochroute.networks.supply import Supply
from stochroute.observations.vehicles.recording import Movements, Recording
from stochroute.seeds import derive_seed

EventsByFuture = Sequence[tuple[Event, ...]]


def engine_effects(experiment: Experiment, futures: EventsByFuture, period: Period) -> list[Effect]:
    """Each future is loaded without its events and with them."""
    area, supply = experiment.area, experiment.supply
    network, part = area.network, _parts_with_closures(area.network, futures[0])

    def driven(done: Loading, cars: Vehicles, routes: Routes) -> tuple[LoadedTrips, Ints, Bools]:
        car, link, entry_s, exit_s = done.passages()
        expected_s = cars.depart_s + routes.totals(supply.running_s[routes.link])[cars.route]
        first, last = (
            routes.link[end][cars.route] for end in (routes.start[:-1], routes.start[1:] - 1)
        )
        passages = area.links[link], entry_s, exit_s, cars.size[car]
        run = LoadedTrips(*passages, cars.depart_s, expected_s, done.arrive_s)
        # A car with no way round inside the area may have one outside it.
        return run, done.fate, (part[first] == part[last]) & (first != last)

    effects = []
    for (before, *_), (after, fate, joined) in zip(
        experiment.run([()] * len(futures), driven), experiment.run(futures, driven), strict=True
    ):
        gone, counted = fate == Fate.NO_WAY, _concerned(after.depart_s, after.expected_s, period)
        runs = _without(before, gone[: len(before.depart_s)]), _without(after, gone)
        diverted = counted & ((fate == Fate.DIVERTED) | (gone & joined))
        cut_off = counted & gone & ~joined
        effects.append(
            compare(
                network,
                supply,
                period,
                runs,
                diverted=diverted.sum(),
                cut_off=cut_off.sum(),
            )
        )
    return effects


def _concerned(depart_s: Floats, expected_s: Floats, period: Period) -> Bools:
    return (expected_s >= period.start_s) & (depart_s < period.end_s)


def _without(run: LoadedTrips, gone: Bools) -> LoadedTrips:
    return run._replace(expected_s=np.where(gone, np.inf, run.expected_s))


def _parts_with_closures(network: Network, events: Sequence[Event]) -> Ints:
    """Each link's strongly connected part, while all that works close is closed."""
    closed = np.zeros(network.n_links, bool)
    for event in events:
        closed[event.links[event.closes(network.lanes)]] = True
    usable = ~closed[network.turn_from] & ~closed[network.turn_to]
    turns = usable[usable], (network.turn_from[usable], network.turn_to[usable])
    return connected_components(csr_array(turns, (network.n_links,) * 2), connection="strong")[1]


def sumo_effects(
    network: Network,
    config: PathLike,
    futures: EventsByFuture,
    period: Period,
    supply: Supply,
    *,
    seed: int,
    workers: int | None,
    progress: bool,
) -> list[Effect]:
    """Each future runs in SUMO without its events and with them, under one seed."""
    if network.kind != "sumo":
        raise InputError(
            f"{network.name!r} is not a SUMO network, so its links are not the scenario's. Use the "
            "model from `stochroute calibrate --sumo`, or the scenario's own .net.xml."
        )
    background = load_background(config)
    if period.end_s <= background.scenario.begin_s or period.start_s >= background.end_s:
        raise InputError(
            f"The scenario runs from {background.scenario.begin_s:.0f}s to "
            f"{background.end_s:.0f}s, and the events lie outside that. Give their times on the "
            "scenario's clock."
        )
    design = [
        Run(number, derive_seed(seed, "impact", number), 1.0, 0, events=own)
        for number, events in enumerate(futures)
        for own in ((), events)
    ]
    # Past the scenario's own end too, or the cars that are then in a queue would never arrive.
    background = replace(background, end_s=period.last_s)
    runs = record(background, network, design, None, workers=workers, progress=progress)
    return [
        _between_runs(network, supply, period, before, after)
        for before, after in zip(runs[::2], runs[1::2], strict=True)
    ]


def _between_runs(
    network: Network, supply: Supply, period: Period, before: Recording, after: Recording
) -> Effect:
    if before.movements is None or after.movements is None:
        raise InputError(
            "No vehicle drives on the roads for cars by then. Check the events' times."
        )
    usual, changed = (_trips(run.movements, supply.running_s) for run in (before, after))  # type: ignore[arg-type]
    # A car that found no room to start is in no output, but has waited all the same.
    waiting = usual.drop([*changed.index, *after.removed], errors="ignore").assign(arrive_s=np.inf)
    changed["expected_s"] = usual.expected_s.reindex(changed.index).fillna(changed.expected_s)
    counted = usual[_concerned(usual.depart_s, usual.expected_s, period)]
    both = counted.index.intersection(changed.index)
    trips = usual.drop(list(after.removed), errors="ignore"), pd.concat([changed, waiting])
    first, second = (
        LoadedTrips(
            moved.link,
            np.nan_to_num(moved.entry_s, nan=np.inf),
            np.nan_to_num(moved.exit_s, nan=np.inf),
            np.maximum(moved.size, 1)[row_owners(moved.start)],
            *own[["depart_s", "expected_s", "arrive_s"]].to_numpy().T,
        )
        for moved, own in zip((before.movements, after.movements), trips, strict=True)
    )
    return compare(
        network,
        supply,
        period,
        (first, second),
        diverted=(counted.route[both] != changed.route[both]).sum(),
        cut_off=counted.index.isin([n for n, cut in after.removed.items() if cut]).sum(),
    )


def _trips(moved: Movements, running_s: Floats) -> pd.DataFrame:
    """By vehicle. `route` differs where the links do."""
    routes = Routes(moved.start, moved.link)
    stretches = pd.DataFrame(
        {
            "depart_s": moved.due_s,
            "expected_s": routes.totals(running_s[moved.link]),
            "arrive_s": np.nan_to_num(moved.exit_s[moved.start[1:] - 1], nan=np.inf),
            "route": routes.totals(moved.link.astype(float) ** 2),
        },
        list(moved.names),
    )
    sums = {"depart_s": "min", "expected_s": "sum", "arrive_s": "max", "route": "sum"}
    trips = stretches.groupby(level=0).agg(sums)
    return trips.assign(expected_s=trips.depart_s + trips.expected_s)
