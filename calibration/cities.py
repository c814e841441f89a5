"""The cities of the SUMO studies, and their runs and models, kept so that a study can resume."""

import argparse
import math
import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import pandas as pd

import stochroute as sr
from stochroute.calibration.calibrate import RUNS
from stochroute.calibration.options import RunOptions
from stochroute.calibration.sumo.fit import (
    fit_recordings,
    record_closures,
    record_whole_demand,
    with_engine,
)
from stochroute.experiments.statistics import paired_difference
from stochroute.microsim.record import record_runs
from stochroute.microsim.scenario.background import Background, load_background
from stochroute.microsim.scenario.config import read_scenario
from stochroute.observations.vehicles.recording import Recording

Kept = TypeVar("Kept")

SEED = 1
JUDGING_SEED = 30  # of the runs that planners are judged in; nothing was tuned on it
INCIDENTS = 2
DEMAND = 0.9  # of the runs that planners drive in
NAMES = ("bologna_acosta", "bologna_joined", "wildau", "berlin")


class City:
    """One scenario. Its model is that of `calibrate --sumo CFG --incidents 2 --seed 1`."""

    def __init__(self, name: str, data: Path, work: Path) -> None:
        self.name, self.folder = name, work / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config = data / "scenarios" / name / "run.sumocfg"
        if name == "berlin":
            self.config = self.folder / "scenario" / "run.sumocfg"
            if not self.config.exists():
                sr.make_scenario("berlin", self.config.parent, seed=SEED)
        self.network = sr.load_network(read_scenario(self.config).network_path)

    def kept(self, name: str, make: Callable[[], Kept]) -> Kept:
        """What `make` gives, from the work folder if it has been made before."""
        path = self.folder / f"{name}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps(make()))
        return pickle.loads(path.read_bytes())

    @cached_property
    def background(self) -> Background:
        return load_background(self.config)

    def runs(
        self, purpose: str, count: int, loops: float | None = None, incidents: int = INCIDENTS
    ) -> list[Recording]:
        """Recorded runs. Those of different purposes have different seeds."""
        options = {"purpose": purpose, "incidents": incidents, "loops": loops, "progress": True}
        return self.kept(
            _name(purpose, count, loops, incidents=incidents),
            lambda: record_runs(self.background, self.network, runs=count, seed=SEED, **options),
        )

    def closure_runs(
        self, spared: Sequence[int] = (), incidents: int = INCIDENTS
    ) -> list[Recording]:
        """Those of a calibration that never closes the links `spared`, nor one with their cars."""
        place = self.background, self.network, self.runs("calibrate", RUNS, None, incidents)
        return self.kept(
            _name("closures", *spared, incidents=incidents),
            lambda: record_closures(
                *place, RunOptions(RUNS), seed=SEED, spared=spared, progress=True
            ),
        )

    def whole_demand_runs(self) -> list[Recording]:
        place = self.background, self.network, RunOptions(RUNS)
        return self.kept("whole", lambda: record_whole_demand(*place, seed=SEED, progress=True))

    def model(
        self, loops: float | None = None, spared: Sequence[int] = (), incidents: int = INCIDENTS
    ) -> sr.Model:
        """The model fitted on 8 varied runs, 4 at the whole demand and 8 with roads closed."""
        path = self.folder / f"{_name('fitted', loops, *spared, incidents=incidents)}.model"
        if not path.exists():
            runs = self.runs("calibrate", RUNS, loops, incidents)
            closed = self.closure_runs(spared, incidents)
            if spared:
                usual = self.model(loops, (), incidents)
                with_engine(usual, [*runs, *self.whole_demand_runs(), *closed], usual.demand).save(
                    path
                )
            else:
                # A model of loops is scored on varied days alone.
                whole = self.whole_demand_runs() if loops is None else ()
                fit_recordings(self.network, runs, closed, whole).save(path)
        return sr.load_model(path)


def _name(*parts: object, incidents: int) -> str:
    return "-".join(map(str, parts)) + "-calm" * (not incidents)


def against(result: pd.DataFrame, planner: str, baseline: str) -> str:
    """The paired difference in per cent, with its 95% interval if there is one."""
    gap = paired_difference(result, planner, baseline)
    interval = " ({low_percent:+.1f} to {high_percent:+.1f})" * (not math.isnan(gap["low_s"]))
    return ("{difference_percent:+.1f}%" + interval).format(**gap)


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that the studies share."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("data", type=Path, help="the folder that holds scenarios/")
    arguments.add_argument("--work", type=Path, default=Path("study-output"))
    arguments.add_argument("--cities", nargs="+", default=NAMES)
    return arguments


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """As Markdown."""
    for row in (header, ["---"] + ["---:"] * (len(header) - 1), *rows):
        print("|", " | ".join(row), "|")
    print(flush=True)
