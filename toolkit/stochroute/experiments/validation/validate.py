"""Closed-loop validation: planners and their peers on the same trips in the same traffic."""

import dataclasses
import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import TypeVar

from stochroute import limits
from stochroute.calibration.options import DEMAND, refuse_unused, warn_of_other_demand
from stochroute.clock import DurationLike, TimeLike
from stochroute.errors import InputError, StochrouteWarning
from stochroute.experiments.validation.days.validate import (
    DayStudy,
    validate_on_recorded_days,
    validate_on_sampled_days,
)
from stochroute.experiments.validation.fleets import (
    DEFAULT_PLANNERS,
    check_shares,
    validate_fleets,
)
from stochroute.experiments.validation.methods import Planners, choose_methods
from stochroute.experiments.validation.result import Validation
from stochroute.experiments.validation.runs import (
    Method,
    TripsByRun,
    run_simulations,
    tabulate,
    tune_device,
)
from stochroute.experiments.validation.study import Study, check_limit_of_trips, digest
from stochroute.experiments.validation.trips import (
    check_deadline,
    draw_trips,
    read_trips,
    with_deadlines,
)
from stochroute.io.files import PathLike, Store, existing_file, user_path, writable_folder
from stochroute.io.tables import TableLike
from stochroute.loading.events import Event
from stochroute.microsim.drive.peers.catalogue import FLEET_PEERS, PEERS
from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.observe.observer import LoopsLike, choose_loop_links
from stochroute.microsim.observe.probes import check_probes
from stochroute.microsim.runs import design_runs
from stochroute.microsim.scenario.background import Background, load_background
from stochroute.microsim.staging import check_surprise
from stochroute.networks.network import Network
from stochroute.planning.planners.catalogue import FOR_DEADLINES
from stochroute.routing.events.calendar import read_calendar
from stochroute.routing.start import dated_start
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model, on_varied_days

AnyMethod = TypeVar("AnyMethod")

_TUNED = "sumo-device-tuned"
_TRIPS = 100
_FEWEST_RUNS = 4
_SAMPLED_RUNS = 20
_MOST_CARS = 40  # per run, by default
_CAR_SHARE = 0.02  # of the scenario's vehicles, by default
_CROWDING_SHARE = 0.05


def validate(
    model: ModelLike,
    *,
    sumo: PathLike | None = None,
    replay: TableLike | Sequence[TableLike] | None = None,
    sampled: bool = False,
    stations: TableLike | None = None,
    depart: TimeLike | None = None,
    planners: Planners = None,
    trips: int | TableLike = _TRIPS,
    encoding: str | None = None,
    runs: int | None = None,
    incidents: int = 0,
    surprise: str = "breakdown",
    events: TableLike | None = None,
    announce: bool = False,
    demand: float | tuple[float, float] = DEMAND,
    share: float | Sequence[float] | None = None,
    deadline: float | None = None,
    limit: DurationLike = "1h",
    loops: LoopsLike | None = None,
    probes: float | None = None,
    device: Mapping[str, float] | None = None,
    tuning_runs: int = 0,
    outputs: PathLike | None = None,
    gui: bool = False,
    resume: bool = True,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Validation:
    """Drive planners and their peers on the same trips: in SUMO, or in recorded or sampled days.

    Parameters
    ----------
    model
        A `Model` of the scenario's network, or anything that `load_model` takes.
    sumo
        The scenario's .sumocfg. Nothing is written beside it.
    replay
        Instead of `sumo`: readings of detectors or segments, as a frame or files. Cars move at
        those speeds, planners see the intervals that have ended, and each day is a run.
    sampled
        Instead of both: each run is a future of the model itself, and planners see its true
        present state. That compares planners quickly, and says nothing of the model.
    depart
        When the first car of a sampled run leaves. The others follow within half an hour.
    stations
        Where the detectors of `replay` are, if the model does not know.
    planners
        Names, `Planner` objects or "module:Class", or a mapping from labels to those. In SUMO the
        peers are "sumo-device", "sumo-device-tuned", "duarouter", "duarouter-turns" and
        "hindsight". A replay's are "usual", "blend" and "omniscient", and a sampled day has the
        last. By default, all.
    trips
        How many to draw per planner over all runs. Or a table of trips, each of which is driven
        in every run: `from` and `to` (edge ids or points), and optionally `id` and `depart`.
    encoding
        That table's text encoding, such as "cp1250", if it is not Unicode or Windows-1252.
    runs
        Simulations per planner. By default at least 4, and enough to keep the test cars few;
        20 if they are sampled.
    incidents
        How many in each run.
    surprise
        What those are: "breakdown", "closure", "slow-zone" or "surge".
    events
        Events as `plan` takes them, which happen in every run, or happened on the recorded days.
        Planners know of the works and the changes of demand.
    announce
        Also tell planners where and when each incident began, but not when it ends.
    demand
        The range of shares of the scenario's traffic, which the runs cover evenly.
    share
        Guide these shares of the scenario's own cars instead of test cars. The peers are then
        "none", "dua-iterate" and the devices, and `fleets` holds the result.
    deadline
        Each test car is late after this multiple of its trip's usual time, such as 1.2. Adds the
        planners "on-time" and "p90", and the peer "adaptive-policy".
    limit
        A trip that lasts this long is unfinished, and counts with this time.
    loops
        Planners observe only through induction loops: on this share of the links, or these ids.
    probes
        Planners see only this share of the vehicles, as GPS traces would show them.
    device
        Settings of "sumo-device-tuned": `separate_turns` (0), `tls_penalty` (0.5), `period_s`
        (30), `adaptation_steps` (180) and `probes` (0).
    tuning_runs
        Choose those settings from a grid of six instead, on this many separate runs.
    outputs
        A folder for the output files that the scenario defines, from each simulation.
    gui
        Show each simulation in sumo-gui, one after the other.
    resume
        Reuse the simulations that an earlier call with the same inputs finished.
    seed
        Makes the result repeatable. Its runs are not those of `calibrate` or `score`.
    workers, scheduler
        How many simulations run at once, and a Dask scheduler to run them on.
    progress
        Show a bar on stderr.
    """
    if (sumo is not None) + (replay is not None) + bool(sampled) != 1:
        raise InputError(
            "Validate in one world: SUMO (--sumo CFG), recorded days (--replay FILE) or the "
            "model's own futures (--sampled)."
        )
    limit_s = check_limit_of_trips(limit)
    if isinstance(trips, Number):
        trips = limits.check_count(trips, "trips", most=limits.MAX_TRIPS)
    elif isinstance(trips, str | Path):
        existing_file(trips, "trips file")
    refuse_unused("--sampled", depart=depart is not None and not sampled)
    refuse_unused("a replay", stations=stations is not None and replay is None)
    check_deadline(deadline)
    if announce and not incidents and events is None:
        remedy = "List the incidents with" if replay is not None else "Add --incidents 2, or"
        raise InputError(f"There is nothing to announce. {remedy} --events FILE.")
    if sumo is None:
        refuse_unused("SUMO or --sampled", runs=runs is not None and not sampled)
        refuse_unused("SUMO or --sampled", incidents=bool(incidents) and not sampled)
        refuse_unused("SUMO", demand=demand != DEMAND, loops=loops is not None, device=bool(device))
        refuse_unused("SUMO", outputs=outputs is not None, **{"tuning-runs": bool(tuning_runs)})
        refuse_unused("SUMO", share=share is not None, gui=gui)
        refuse_unused("SUMO", probes=probes is not None, surprise=surprise != "breakdown")
        days = DayStudy(
            model=load_model(model),
            planners=planners,
            trips=trips,
            encoding=encoding,
            events=events,
            announce=announce,
            deadline=deadline,
            limit_s=limit_s,
            seed=choose_seed(seed),
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )
        if replay is not None:
            return validate_on_recorded_days(days, replay, stations)
        runs = (
            min(_SAMPLED_RUNS, trips if isinstance(trips, int) else _TRIPS)
            if runs is None
            else runs
        )
        design_runs(runs=runs, seed=0, purpose="", incidents=incidents, demand=demand)
        return validate_on_sampled_days(days, runs=runs, incidents=incidents, depart=depart)
    _check_conditions(incidents, surprise, loops, probes)
    if share is None:
        peers = {**PEERS, **(FOR_DEADLINES if deadline else {})}
        methods = _with_device(choose_methods(planners, peers), device, tuning_runs)
    else:
        shares, test_cars = check_shares(share), "test cars, without --share"
        refuse_unused(test_cars, deadline=deadline is not None, loops=loops is not None)
        counted = not isinstance(trips, int) or trips != _TRIPS
        refuse_unused(test_cars, trips=counted, **{"tuning-runs": bool(tuning_runs)})
        guides = _with_device(choose_methods(planners, FLEET_PEERS, DEFAULT_PLANNERS), device, 0)
    design = design_runs(
        runs=1 if runs is None else runs, seed=0, purpose="", incidents=incidents, demand=demand
    )
    if gui and scheduler:
        raise InputError("The GUI cannot be shown from a cluster. Leave out gui or scheduler.")
    model = on_varied_days(load_model(model))
    network = sumo_network(model.network)
    warn_of_other_demand(model.fit, [run.demand for run in design])
    if loops is not None:
        choose_loop_links(loops, network, network.length_m)
    folder = _output_folder(outputs)
    background = load_background(sumo)

    # Without a seed, an interrupted study must still find its runs again.
    store = Store("validation")
    names = [*(methods if share is None else guides)]
    unfinished = digest("seed", background.scenario.digest, names, runs, incidents, demand, share)
    if seed is None:
        seed = choose_seed((store.get(unfinished) if resume else {}).get("seed"))
        store.put(unfinished, {"seed": seed})
    study = Study(
        model=model,
        background=background,
        seed=choose_seed(seed),
        limit_s=limit_s,
        incidents=incidents,
        surprise=surprise,
        events=events_in(model, background, events),
        announce=announce,
        demand=demand,
        loops=loops,
        probes=probes,
        gui=gui,
        outputs=folder,
        resume=resume,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    if share is None:
        schedule = _schedule(study, trips, runs, encoding)
        validation = _drive_test_cars(study, methods, schedule, deadline, tuning_runs)
    else:
        validation = validate_fleets(study, guides, shares, runs or _FEWEST_RUNS)
    store.remove([unfinished])
    return validation


def events_in(model: Model, background: Background, events: TableLike | None) -> tuple[Event, ...]:
    """The events that lie within a scenario, on its clock."""
    calendar, span_s = read_calendar(model, events), (background.scenario.begin_s, background.end_s)
    state, _ = dated_start(model, None, None, calendar)
    listed = calendar.around(dataclasses.replace(state, time_s=span_s[0]))
    if not (within := [event for event in listed if event.overlaps(*span_s)]) and listed:
        raise InputError(
            f"The scenario runs from {span_s[0]:.0f}s to {span_s[1]:.0f}s, and no event lies "
            "within that. Give their times on the scenario's clock."
        )
    return tuple(within)


def _check_conditions(
    incidents: int, surprise: str, loops: LoopsLike | None, probes: float | None
) -> None:
    check_probes(probes)
    check_surprise(surprise)
    if loops is not None and probes is not None:
        raise InputError("Planners see through loops or through probes. Leave one of them out.")
    if surprise != "breakdown" and not incidents:
        raise InputError(f"Say how many times a run meets a {surprise}, such as --incidents 1.")


def _drive_test_cars(
    study: Study,
    methods: dict[str, Method],
    schedule: TripsByRun,
    deadline: float | None,
    tuning_runs: int,
) -> Validation:
    if deadline:
        schedule = [(run, with_deadlines(study.model, own, deadline)) for run, own in schedule]
    if tuning_runs:
        tuning_trips = tuning_runs * _cars_per_run(study.background)
        methods[_TUNED], _ = tune_device(study, runs=tuning_runs, trips=tuning_trips)
    tables = tabulate(study, run_simulations(study, methods, schedule, "Driving in SUMO"))
    settings = study.settings([run for run, _ in schedule], methods)
    settings |= {"trips": sum(len(own) for _, own in schedule), "deadline": deadline}
    validation = Validation(**tables, settings=settings, _network=study.model.network)
    removed, diverted = validation.trips[["removed", "diverted"]].sum()
    if removed or diverted:
        warnings.warn(
            f"The scenario removed {removed:,} test cars and diverted {diverted:,} to other "
            "destinations, as calibrators and rerouters do. They count as unfinished. Choose trips "
            "that avoid those places.",
            StochrouteWarning,
            stacklevel=3,
        )
    return validation


def _with_device(
    methods: dict[str, AnyMethod | Device], device: Mapping[str, float] | None, tuning_runs: int
) -> dict[str, AnyMethod | Device]:
    limits.check_count(tuning_runs, "tuning_runs", least=0, most=limits.MAX_RUNS)
    tuned = methods.get(_TUNED)
    if (device or tuning_runs) and not isinstance(tuned, Device):
        raise InputError(f"Device settings and tuning are for {_TUNED}. Add it to the planners.")
    if device and isinstance(tuned, Device):
        if tuning_runs:
            raise InputError("Give the device's settings or tune them, not both.")
        if unknown := set(device) - set(known := tuned.settings):
            raise InputError(f"The device has no setting {min(unknown)!r}. Use {', '.join(known)}.")
        methods[_TUNED] = dataclasses.replace(tuned, **device)  # type: ignore[arg-type]
    return methods


def sumo_network(network: Network) -> Network:
    """The network, which must have been read from a SUMO file."""
    if network.kind != "sumo":
        raise InputError(
            f"{network.name!r} is not a SUMO network, so its links are not the scenario's. Use the "
            "model from `stochroute calibrate --sumo`, or the scenario's own .net.xml."
        )
    return network


def _output_folder(outputs: PathLike | None) -> Path | None:
    folder = None if outputs is None else user_path(outputs)
    if folder and not writable_folder(folder):
        raise InputError(f"Cannot write to {folder}. Choose another folder for SUMO's outputs.")
    return folder


def _cars_per_run(background: Background) -> int:
    return min(_MOST_CARS, max(5, math.floor(_CAR_SHARE * background.vehicles)))


def _schedule(
    study: Study, trips: int | TableLike, runs: int | None, encoding: str | None
) -> TripsByRun:
    background, network = study.background, study.model.network
    if isinstance(trips, int):
        runs = runs or min(trips, max(_FEWEST_RUNS, math.ceil(trips / _cars_per_run(background))))
        if trips < runs:
            raise InputError(
                f"{trips} trips cannot fill {runs} runs. Ask for more trips or fewer runs."
            )
    design = study.design(runs or _FEWEST_RUNS, "validate")
    if isinstance(trips, int):
        per_run = draw_trips(background, network, design, trips)
    else:
        per_run = [read_trips(trips, background, network, encoding)] * len(design)
    if len(per_run[0]) > max(_cars_per_run(background), _CROWDING_SHARE * background.vehicles):
        warnings.warn(
            f"{len(per_run[0])} test cars in a run of {background.vehicles} vehicles are traffic "
            "themselves, and slow each other. Use more runs, or fewer trips.",
            StochrouteWarning,
            stacklevel=3,
        )
    return list(zip(design, per_run, strict=True))
