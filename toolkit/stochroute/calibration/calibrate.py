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
from stochroute.traffic.load import ModelLike
from stochroute.traffic.model import Model

RUNS = 8


def calibrate(
    source: ModelLike | None = None,
    readings: TableLike | Sequence[TableLike] | None = None,
    *,
    stations: TableLike | None = None,
    segments: TableLike | None = None,
    turn_counts: TableLike | Sequence[TableLike] | None = None,
    od: TableLike | None = None,
    zones: TableLike | None = None,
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

    They combine. SUMO's runs are fitted first, and what was measured then corrects that model.

    Parameters
    ----------
    source
        The roads: anything that `load_network` takes. Without it, the stations or the segments
        form the network, or the SUMO scenario's is used. A calibrated `Model` keeps what the new
        data does not show: its speeds under new counts, and its counts under new speeds.
    readings
        Detector readings: a frame, or files that `read_detectors` takes.
    stations
        Where the detectors are: a frame or a file with link ids, coordinates, or positions along
        a corridor.
    segments
        Instead of `stations`, for readings of travel times or speeds over segments: a frame or a
        file with `segment`, `from_lat`, `from_lon`, `to_lat`, `to_lon` and `length_m`.
    turn_counts
        SUMO's `edgeRelation` files, or tables with `from_link`, `to_link`, `time` and `count`.
        With the readings' counts, they give the model its demand.
    od, zones
        A prior trip table for that demand, as OMX or with `origin`, `destination` and `trips`; and
        its zones, in any form that `matrix` takes.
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
        demand, which the runs cover evenly. If it includes 1 but centres elsewhere, half as many
        runs again give the usual day of the scenario as it stands.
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
    measured = readings is not None or turn_counts is not None or vehicles
    simulated = sumo is not None or bool(recordings)
    if not simulated and not measured:
        raise InputError(
            "Calibrate from at least one kind of data: measured (--detectors FILE --stations FILE, "
            "--traces FILE, --trips FILE) or SUMO (--sumo CFG, or --recording FILE)."
        )
    if (od is None) != (zones is None) or (od is not None and readings is turn_counts is None):
        raise InputError(
            "A trip table needs its zones, and counts to be fitted to. Give all three."
        )
    if not vehicles:
        refuse_unused("traces and recorded trips", **dict.fromkeys(reading, True))
    if readings is None:
        refuse_unused(
            "detector readings", stations=stations is not None, segments=segments is not None
        )
    if not simulated:
        refuse_unused("SUMO", **options.given(default_runs=RUNS), scheduler=scheduler is not None)
    elif recordings:
        refuse_unused("new SUMO runs", **options.given(default_runs=RUNS))
    if readings is not None and (stations is None) == (segments is None):
        raise InputError(
            "Say where the detectors are with --stations: a table of link ids, of coordinates, or "
            "of positions along a corridor. For travel times, give --segments."
            if stations is None
            else "Readings are of stations or of segments. Leave out one of the two files."
        )
    if simulated:
        from stochroute.calibration.sumo.fit import calibrate_from_sumo

        source = calibrate_from_sumo(
            source,
            sumo,
            recordings,
            options,
            closure_runs=closure_runs,
            seed=seed,
            progress=progress,
        )
        if not measured:
            return source
    seed = choose_seed(0 if seed is None else seed)
    if source is None and (vehicles or turn_counts is not None or od is not None):
        what = "Traces and recorded trips" if vehicles else "Turn counts and trip tables"
        raise InputError(f"{what} need a map. Name one as the SOURCE.")
    from stochroute.calibration.measured import Measured, calibrate_from_measured

    data = Measured(readings, stations, segments, turn_counts, od, zones, traces, trips, how)
    return calibrate_from_measured(source, data, seed=seed, progress=progress)
