"""Recordings from the output files of SUMO runs that the user has already made."""

import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from stochroute import limits
from stochroute.arrays import Floats
from stochroute.errors import InputError
from stochroute.io.files import PathLike, existing_file, user_path
from stochroute.io.safe_xml import amount, parse_xml, sumo_time
from stochroute.microsim.outputs.intervals import read_edge_data, read_loops
from stochroute.microsim.outputs.journeys import (
    observe_journeys,
    read_turn_counts,
    read_vehicle_routes,
)
from stochroute.networks.network import Network
from stochroute.observations.detectors.formats.loops import is_xml
from stochroute.observations.vehicles.recording import Observations, Recording

RunFiles: TypeAlias = dict[str, list[Path]]  # by kind; only E1 can take several files

_LOOP_TAGS = ("inductionLoop", "e1Detector")
_OUTPUT_ROOTS = ("meandata", "data", "edgeRelations", "turns", "detector", "routes")
_DEFINING_ROOTS = ("additional", "additionals", "add", "detectors", "routes", "vTypes")
_WANTED = (
    "Give edgeData, E1 output with its additional file, edgeRelation counts, or vehroute output "
    "written with --vehroute-output.exit-times."
)


@dataclass
class OutputDefinitions:
    """What input files among the outputs define."""

    loop_files: list[Path] = field(default_factory=list)
    other_types: set[str] = field(default_factory=lambda: {"DEFAULT_BIKETYPE", "DEFAULT_RAILTYPE"})


@dataclass
class _Survey:
    """What the beginning of a file shows."""

    path: Path
    root: str = ""
    kind: str | None = None
    period_s: float = 0.0
    by_lane: bool = False
    loops: set[str] = field(default_factory=set)
    defines: bool = False
    finished: bool = False


def sort_into_runs(paths: list[Path]) -> tuple[list[RunFiles], OutputDefinitions]:
    """The files of each run: first those given singly, then those of each folder."""
    definitions = OutputDefinitions()
    paths = list({path.resolve(): path for path in paths}.values())
    loose = [
        _survey(existing_file(path, "SUMO output file"), definitions)
        for path in paths
        if not path.is_dir()
    ]
    for file in loose:
        if not (file.kind or file.defines):
            raise InputError(f"{file.path} holds no SUMO output that can be used. {_WANTED}")
    runs = _pair(loose)
    for folder in filter(Path.is_dir, paths):
        found = _folder_runs(folder, definitions) or [
            run
            for inner in filter(Path.is_dir, _entries(folder))
            for run in _folder_runs(inner, definitions)
        ]
        if not found:
            raise InputError(f"The folder {folder} holds no SUMO output. {_WANTED}")
        runs += found
    if not runs:
        raise InputError(f"There is no SUMO output among the files. {_WANTED}")
    return runs, definitions


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise InputError(
            f"Cannot read the folder {folder}: {error.strerror}. Check its permissions."
        ) from None


def _folder_runs(folder: Path, definitions: OutputDefinitions) -> list[RunFiles]:
    files = []
    for path in _entries(folder):
        try:
            if path.is_file() and path.stat().st_size and is_xml(path):
                files.append(_survey(path, definitions))
        except InputError:
            if ".xml" in path.name.lower():  # anything else is a web page, a picture or the like
                raise
    # One run often writes the same traffic at several periods, or by lane as well.
    forms = [(file.period_s, file.by_lane) for file in files if file.kind == "edgeData"]
    return _pair(
        [f for f in files if f.kind != "edgeData" or (f.period_s, f.by_lane) == min(forms)]
    )


def _pair(files: list[_Survey]) -> list[RunFiles]:
    groups: dict[str, list[list[Path]]] = defaultdict(list)
    loops: set[str] = set()
    for file in files:
        if file.kind == "E1" and loops and not loops & file.loops:  # more loops of the same run
            groups["E1"][-1].append(file.path)
            loops |= file.loops
        elif file.kind:
            groups[file.kind].append([file.path])
            loops = set(file.loops) or loops
    if len({len(runs) for runs in groups.values()}) > 1:
        counts = " and ".join(f"{len(runs)} of {kind}" for kind, runs in groups.items())
        raise InputError(
            f"Cannot tell which files belong to one run: there are {counts}. "
            "Put each run's files in a folder of its own."
        )
    return [dict(zip(groups, run, strict=True)) for run in zip(*groups.values(), strict=True)]


def _survey(path: Path, definitions: OutputDefinitions) -> _Survey:
    file = _Survey(path)

    def on_start(tag: str, at: dict[str, str]) -> None:
        if not file.root:
            file.root = tag
            file.finished = tag not in (*_OUTPUT_ROOTS, *_DEFINING_ROOTS)
        elif file.finished:
            return
        elif tag in _LOOP_TAGS:
            file.defines = True
            if path not in definitions.loop_files:
                definitions.loop_files.append(path)
        elif tag == "vType":
            file.defines = True
            if at.get("vClass", "passenger") != "passenger":
                definitions.other_types.add(at["id"])
        elif file.root in _OUTPUT_ROOTS:
            _recognise(file, tag, at)

    parse_xml(path, on_start, until=lambda: file.finished)
    return file


def _recognise(file: _Survey, tag: str, at: dict[str, str]) -> None:
    if tag == "interval" and "nVehContrib" in at:
        file.kind, file.finished = "E1", at["id"] in file.loops
        file.loops.add(at["id"])
        return
    if tag == "interval":
        file.period_s = file.period_s or sumo_time(at.get("end", "")) - amount(at.get("begin", "0"))
    elif tag in ("edge", "lane") and "left" in at and {"sampledSeconds", "density"} & at.keys():
        file.kind, file.by_lane = "edgeData", tag == "lane"
    elif tag == "edgeRelation" and "count" in at:
        file.kind = "turn-count"
    elif "exitTimes" in at or (tag == "vehicle" and "arrival" in at):
        file.kind = "vehroute"
    file.finished = file.kind is not None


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


def _read_run(files: RunFiles, definitions: OutputDefinitions, network: Network) -> Recording:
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
