"""Recording SUMO runs for calibration and scoring."""

import dataclasses
import math
from collections.abc import Sequence
from typing import TypeAlias

from stochroute import limits
from stochroute.io.files import PathLike, scratch_folder
from stochroute.io.safe_xml import CAR_LENGTH_M
from stochroute.microsim.incidents import breakdown_name
from stochroute.microsim.observe.junctions import read_right_of_way, read_signals
from stochroute.microsim.observe.observer import (
    INTERVAL_S,
    LoopObserver,
    LoopsLike,
    Observer,
    Sensor,
    choose_loop_links,
    join_intervals,
    with_loops,
)
from stochroute.microsim.outputs.journeys import ROUTE_OUTPUT, RouteOutput
from stochroute.microsim.process import Sumo, is_refusal
from stochroute.microsim.runs import Run, Running, design_runs, start_run
from stochroute.microsim.scenario.background import (
    BREAKDOWN_TYPE,
    CAR_TYPE,
    Background,
    by_link,
    load_background,
)
from stochroute.microsim.scenario.config import Scenario
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Observations, Recording
from stochroute.parallel.tasks import run_tasks
from stochroute.progress import track

SensorKind: TypeAlias = type[Observer] | type[LoopObserver]

_STRIDE_S = 3.0  # between two looks at a run that has no sensor


def record_runs(
    config: PathLike | Scenario | Background,
    network: Network,
    *,
    runs: int,
    seed: int,
    purpose: str,
    incidents: int = 0,
    demand: float | tuple[float, float] = (0.75, 1.0),
    loops: LoopsLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[Recording]:
    """Simulate a scenario several times, in parallel, and return what each run showed.

    Parameters
    ----------
    config
        A .sumocfg. Nothing is written beside it.
    network
        The scenario's network.
    runs, seed, purpose
        Run `i` has the seed `derive_seed(seed, purpose, i)`, so purposes never share a run.
    incidents
        Broken-down vehicles in each run.
    demand
        The range of shares of the scenario's traffic, which the runs cover evenly, rising.
    loops
        Observe only through induction loops: on this share of the links, or on these link ids.
        The traffic is the same with or without them.

    Returns
    -------
    list[Recording]
        In run order. All cover the same intervals, from the scenario's begin to its end, or to
        30 minutes after the last departure if it states no end.
    """
    design = design_runs(runs=runs, seed=seed, purpose=purpose, incidents=incidents, demand=demand)
    background = observed_through(load_background(config), network, loops)
    limits.check_memory(
        4.0 * runs * _intervals(background) * (4 * network.n_links + 3 * network.n_turns),
        f"Recording {runs} runs",
        "Use fewer runs, or a shorter time between the configuration's begin and end.",
    )
    sensor = Observer if loops is None else LoopObserver
    return record(
        background, network, design, sensor, workers=workers, scheduler=scheduler, progress=progress
    )


def record(
    background: Background,
    network: Network,
    design: Sequence[Run],
    sensor: SensorKind | None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    label: str = "Recording SUMO runs",
) -> list[Recording]:
    """These runs, in order. Without a `sensor` they show their vehicles' times alone."""
    study = background, network, sensor
    results = run_tasks(_record, design, shared=study, workers=workers, scheduler=scheduler)
    done = dict(track(results, label, total=len(design), show=progress))
    return [done[i] for i in range(len(design))]


def observed_through(
    background: Background, network: Network, loops: LoopsLike | None
) -> Background:
    """The background with induction loops laid, if any are asked for."""
    if loops is None:
        return background
    links = choose_loop_links(loops, network, by_link(background.passes, network))
    return dataclasses.replace(background, scenario=with_loops(background.scenario, network, links))


def _intervals(background: Background) -> int:
    return max(1, math.floor((background.end_s - background.scenario.begin_s) / INTERVAL_S))


def _record(study: tuple[Background, Network, SensorKind | None], run: Run) -> Recording:
    background, network, sensor = study
    with scratch_folder() as folder:
        with start_run(background, network, run, folder, options=ROUTE_OUTPUT) as running:
            sumo, lanes, incidents, staging = running
            signals = read_signals(sumo, network, lanes)
            right_of_way = read_right_of_way(sumo, network, lanes)
            watched = _Watch(running)
            observations = None
            if sensor is None:
                watched.until(background.end_s)
            else:
                observations = watched.through(sensor(sumo, network, lanes), _intervals(background))
            # A scenario may switch programs on the way; such a signal has no one timing.
            unchanged = set(read_signals(sumo, network, lanes))
            car_lengths_m, types = passenger_types(sumo), sumo.vehicletype
            sizes = {name: types.getLength(name) / CAR_LENGTH_M for name in types.getIDList()}
        driven = RouteOutput(
            folder / str(ROUTE_OUTPUT["vehroute-output"]),
            network,
            car_lengths_m.get,
            {*watched.teleported},
            sizes=sizes,
            waited_s=watched.waited_s,
        )
    starts_s = (driven.departures_s.get(breakdown_name(i)) for i in range(len(incidents)))
    return Recording(
        seed=run.seed,
        demand=run.demand,
        observations=observations,
        journeys=driven.journeys(),
        movements=driven.movements(staging.removed),
        right_of_way=right_of_way,
        turn_counts=driven.turn_counts,
        incidents=tuple(
            dataclasses.replace(incident, start_s=start_s)
            for incident, start_s in zip(incidents, starts_s, strict=True)
            if start_s is not None
        ),
        signals=tuple(signal for signal in signals if signal in unchanged),
        teleports=len(watched.teleported),
        removed=staging.removed,
    )


class _Watch:
    """Steps a run, and notes the teleports and the waits to depart."""

    def __init__(self, running: Running) -> None:
        self._running, self._sumo = running, running.sumo
        self.teleported: list[str] = []
        self.waited_s: dict[str, float] = {}

    def through(self, sensor: Sensor, intervals: int) -> Observations:
        seen: list[Observations] = []
        while len(seen) < intervals:
            self._step(sensor.next_look_s)
            seen += sensor.look()
        return join_intervals(seen[:intervals])

    def until(self, end_s: float) -> None:
        clock = self._sumo.simulation
        while clock.getTime() < end_s and clock.getMinExpectedNumber():
            self._step(clock.getTime() + _STRIDE_S)

    def _step(self, until_s: float) -> None:
        self._running.step(until_s)
        simulation = self._sumo.simulation
        self.teleported += simulation.getStartingTeleportIDList()
        for name in simulation.getDepartedIDList():
            try:
                self.waited_s[name] = self._sumo.vehicle.getDepartDelay(name)
            except Exception as error:
                if not is_refusal(error):  # else it has left the network already
                    raise


def passenger_types(sumo: Sumo) -> dict[str, float]:
    """The length of each of the scenario's own types of car."""
    types = sumo.vehicletype
    return {
        name: types.getLength(name)
        for name in types.getIDList()
        if name not in (CAR_TYPE, BREAKDOWN_TYPE) and types.getVehicleClass(name) == "passenger"
    }
