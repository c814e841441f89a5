"""Fitting a model, from detectors, vehicles or SUMO."""

from collections.abc import Sequence
from typing import Unpack

from stochroute.calibration.options import DEMAND, RunOptions, refuse_unused
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.io.tables import TableLike
from stochroute.limits import MAX_RUNS, check_count
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions, VehicleReading
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model

RUNS = 8


def calibrate(
    source: ModelLike | None = None,
    readings: TableLike | Sequence[TableLike] | None = None,
    *,
    stations: TableLike | None = None,
    segments: TableLike | None = None,
    traces: TracesLike | None = None,
    trips: TableLike | Sequence[TableLike] | None = None,
    sumo: PathLike | None = None,
    recordings: Sequence[PathLike] | None = None,
    runs: int = RUNS,
    incidents: int = 0,
    demand: tuple[float, float] = DEMAND,
    closure_runs: int | None = None,
    loops: float | Sequence[str] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    **reading: Unpack[VehicleReading],
) -> Model:
    """Fit the traffic model to detector readings, GPS traces and recorded trips, or to SUMO.

    Parameters
    ----------
    source
        The roads: anything that `load_network` takes. Without it, the stations or the segments
        form the network, or the SUMO scenario's is used.
    readings
        Detector readings: a frame, or files that `read_detectors` takes.
    stations
        Where the detectors are: a frame or a file with link ids, coordinates, or positions along
        a corridor.
    segments
        Instead of `stations`, for readings of travel times or speeds over segments: a frame or a
        file with `segment`, `from_lat`, `from_lon`, `to_lat`, `to_lon` and `length_m`.
    traces
        GPS traces, in any form that `match` takes.
    trips
        Recorded trips: a frame or files with `from_lat`, `from_lon`, `to_lat`, `to_lon`, `depart`,
        and `duration_s` or `arrive`.
    sumo
        A `.sumocfg` to run.
    recordings
        SUMO's output files, to use instead of running it.
    runs, incidents, demand
        How many SUMO runs, how many incidents in each, and the range of shares of the scenario's
        demand, which the runs cover evenly.
    closure_runs
        Further SUMO runs that close the busiest roads in turn, so that detours show the capacities
        of junctions that a usual day never fills. By default as many as `runs`.
    loops
        Fit the state estimator to induction loops on this share of the links, or on these link
        ids, rather than to every vehicle. `score` then observes through the same loops.
    seed
        Makes SUMO's runs repeatable. A fit to readings is repeatable without one.
    workers, scheduler
        Run SUMO on this many local processes, or on a Dask scheduler's workers.
    progress
        Show progress on stderr.
    **reading
        How to read the traces and trips: `interval`, `clock` and the rest, as in `match`.

    Returns
    -------
    Model
        Its `fit` says what was used, and which parameters the data could not determine.
    """
    options = RunOptions(runs, incidents, demand, loops, workers, scheduler)
    if closure_runs is not None:
        check_count(closure_runs, "closure_runs", least=0, most=MAX_RUNS)
        refuse_unused("new SUMO runs", **{"closure-runs": sumo is None or bool(recordings)})
    vehicles, how = traces is not None or trips is not None, VehicleOptions(**reading)
    if (sumo is not None or bool(recordings)) == (readings is not None or vehicles):
        raise InputError(
            "Calibrate from one kind of data: measured (--detectors FILE --stations FILE, "
            "--traces FILE, --trips FILE) or SUMO (--sumo CFG, or --recording FILE)."
        )
    if not vehicles:
        refuse_unused("traces and recorded trips", **dict.fromkeys(reading, True))
    if readings is None:
        refuse_unused(
            "detector readings", stations=stations is not None, segments=segments is not None
        )
    if readings is None and not vehicles:
        if recordings:
            refuse_unused("new SUMO runs", **options.given(default_runs=RUNS))
        from stochroute.calibration.sumo.fit import calibrate_from_sumo

        return calibrate_from_sumo(
            source,
            sumo,
            recordings,
            options,
            closure_runs=closure_runs,
            seed=seed,
            progress=progress,
        )
    refuse_unused("SUMO", **options.given(default_runs=RUNS), scheduler=scheduler is not None)
    seed = choose_seed(0 if seed is None else seed)
    if not vehicles:
        return _from_detectors(source, readings, stations, segments, seed, progress)
    if source is None:
        raise InputError("Traces and recorded trips need a map. Name one as the SOURCE.")
    from stochroute.calibration.vehicles.fit import calibrate_from_vehicles

    model = load_model(source)
    if model.calibrated or model.whole_trips is None:
        model = load_model(model.network)
    detectors = (
        None
        if readings is None
        else _from_detectors(model, readings, stations, segments, seed, progress)
    )
    return calibrate_from_vehicles(
        model, traces, trips, how, detectors=detectors, seed=seed, progress=progress
    )


def _from_detectors(
    source: ModelLike | None,
    readings: TableLike | Sequence[TableLike],
    stations: TableLike | None,
    segments: TableLike | None,
    seed: int,
    progress: bool,
) -> Model:
    from stochroute.calibration.detectors.fit import calibrate_from_detectors

    if stations is not None and segments is not None:
        raise InputError("Readings are of stations or of segments. Leave out one of the two files.")
    if stations is None and segments is None:
        raise InputError(
            "Say where the detectors are with --stations: a table of link ids, of coordinates, or "
            "of positions along a corridor. For travel times, give --segments."
        )
    return calibrate_from_detectors(
        source, readings, stations, segments, seed=seed, progress=progress
    )
