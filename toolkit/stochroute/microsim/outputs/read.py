"""Recordings from the output files of SUMO runs that the user has already made."""

import os
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from stochroute import limits
from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.io.files import PathLike, user_path
from stochroute.microsim.outputs.intervals import read_edge_data, read_loops
from stochroute.microsim.outputs.kinds import Definitions, RunFiles, sort_into_runs
from stochroute.microsim.outputs.routes import (
    observe_journeys,
    read_turn_counts,
    read_vehicle_routes,
)
from stochroute.networks.network import Network
from stochroute.observations.vehicles.recording import Observations, Recording


def read_recordings(paths: PathLike | Iterable[PathLike], network: Network) -> list[Recording]:
    """Read edgeData or laneData, E1, turn-count and vehroute files, plain or compressed.

    Files are recognised by content. A folder is one run, as are files of different kinds; several
    of one kind are several runs, paired with the other kinds in order. Files that define loops or
    vehicle types serve every run.

    Observations come from edgeData if there is any, else from loops, else from exit times, and
    cover the same intervals in every run. Output files do not show incidents, signals or teleports.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    runs, definitions = sort_into_runs([user_path(path) for path in given])
    limits.check_limit(len(runs), limits.MAX_RUNS, "runs", "Give fewer files.")
    return _aligned([_read_run(files, definitions, network) for files in runs])


def _read_run(files: RunFiles, definitions: Definitions, network: Network) -> Recording:
    observations = journeys = turn_counts = movements = None
    if "vehroute" in files:
        journeys, turn_counts, movements = read_vehicle_routes(
            files["vehroute"][0], network, definitions.other_types
        )
    if "turn-count" in files:
        turn_counts = read_turn_counts(files["turn-count"][0], network)
    if "edgeData" in files:
        observations = read_edge_data(files["edgeData"][0], network)
    elif "E1" in files:
        observations = read_loops(files["E1"], definitions.loop_files, network)
    elif journeys is not None:
        observations = observe_journeys(journeys, network)
    return Recording(
        seed=None,
        demand=1.0,
        observations=observations,
        journeys=journeys,
        turn_counts=turn_counts,
        movements=movements,
    )


def _aligned(recordings: list[Recording]) -> list[Recording]:
    """The recordings, padded with NaN to one span of time."""
    seen = [one.observations for one in recordings if one.observations is not None]
    if len(seen) < 2:
        return recordings
    periods = sorted({one.interval_s for one in seen})
    if len(periods) > 1:
        raise InputError(
            f"Some runs have intervals of {periods[0]:g} s and others of {periods[-1]:g} s. "
            "Give runs whose outputs have the same period."
        )
    start_s = min(one.start_s for one in seen)

    def first_row(one: Observations) -> int:
        return round((one.start_s - start_s) / periods[0])

    rows = max(first_row(one) + len(one.volume) for one in seen)
    limits.check_memory(
        12 * rows * seen[0].volume.shape[1] * len(seen),
        "These runs",
        "Give runs that cover the same time of day.",
    )

    def padded(one: Observations) -> Observations:
        def pad(table: Floats) -> Floats:
            margins = (first_row(one), rows - first_row(one) - len(table)), (0, 0)
            return np.pad(table, margins, constant_values=np.nan)

        return replace(
            one,
            start_s=start_s,
            volume=pad(one.volume),
            speed_mps=pad(one.speed_mps),
            flow_vps=pad(one.flow_vps),
        )

    return [
        replace(one, observations=one.observations and padded(one.observations))
        for one in recordings
    ]
