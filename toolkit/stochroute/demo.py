"""The whole job on the Berlin network that SUMO installs."""

import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from stochroute.calibration.calibrate import calibrate
from stochroute.errors import InputError
from stochroute.experiments.validation.result import Validation
from stochroute.experiments.validation.validate import validate
from stochroute.io.files import PathLike, output_format, user_path, writable_folder, write_text
from stochroute.microsim.make import make_scenario
from stochroute.planning.plan import Plan
from stochroute.report.impact import impact_report
from stochroute.report.model import model_report
from stochroute.report.render.charts import Report
from stochroute.report.render.pages import report_page
from stochroute.report.route import route_report
from stochroute.report.validation import headline_pair, validation_report, verdict
from stochroute.routing.impact.impact import Impact, impact
from stochroute.routing.plan import plan
from stochroute.seeds import choose_seed
from stochroute.text import Json, counted, printable
from stochroute.traffic.load import load_model
from stochroute.traffic.model import Model


@dataclass(frozen=True)
class _Setting:
    source: str = "berlin"
    origin: str = "52.4345,13.5230"
    destination: str = "52.4290,13.5420"
    duration: str = "10min"
    incidents: int = 2
    calibration_runs: int = 4
    validation_runs: int = 4
    trips: int = 60
    limit: str = "15min"  # so that one stuck car cannot keep a simulation going for long
    planners: str = "k-beam-greedy,duarouter-turns,sumo-device"
    futures: int = 400
    blocked_s: int = 300


_SETTING = _Setting()
# The engine comes first: it takes longest to compile, and the calibration ends with it.
_REHEARSAL = """
import sys, stochroute as sr
sr.impact("grid61", closed="node:E5")
sr.plan(*sys.argv[1:])
"""


@dataclass(frozen=True, eq=False, repr=False)
class Demo:
    """What `run_demo` made.

    Attributes
    ----------
    report
        The HTML page.
    model, plan, validation, impact
        The result of each step.
    commands
        The commands that repeat those steps, with the same results.
    seed
        Repeats the demo.
    """

    report: Path
    model: Model
    plan: Plan
    validation: Validation
    commands: tuple[str, ...]
    seed: int
    impact: Impact

    def __repr__(self) -> str:
        return f"<Demo with seed {self.seed}: {self.report}>"

    def to_dict(self) -> Json:
        """What `stochroute demo --json` prints."""
        return {
            "report": str(self.report),
            "seed": self.seed,
            "commands": list(self.commands),
            "route": self.plan.to_dict(),
            "validation": self.validation.to_dict(),
            "impact": self.impact.to_dict(),
        }


def run_demo(
    folder: PathLike = "demo-output", *, seed: int | None = None, progress: bool = False
) -> Demo:
    """Make a scenario, calibrate, plan a trip, race SUMO's routers, block a road, and report.

    It needs no download and no data. The study is small enough to take a few minutes, so its
    intervals are wide.

    Parameters
    ----------
    folder
        Gets `report.html`, `city.model`, `trips.csv`, `incident.csv` and the scenario's folder
        `berlin`, in place of those of an earlier demo.
    seed
        Makes the demo repeatable.
    progress
        Show each step's command and progress on stderr.
    """
    setting, seed, home = _SETTING, choose_seed(seed), user_path(folder)
    if not writable_folder(home):
        raise InputError(f"Cannot write to the folder {home}. Choose another.")
    page, model_file, trips_file = (home / n for n in ("report.html", "city.model", "trips.csv"))
    events_file = home / "incident.csv"
    for path in (page, model_file, trips_file, events_file):
        output_format(path, (path.suffix,))
    commands: list[str] = []

    def step(title: str, *words: object, **options: object) -> None:
        for name, value in {**options, "seed": seed}.items():
            words += ("-o" if name == "o" else f"--{name.replace('_', '-')}", value)
        commands.append(shlex.join(["stochroute", *map(str, words)]))
        if progress:
            sys.stderr.write(printable(f"[{len(commands)}/5] {title}\n$ {commands[-1]}\n"))

    ends = {"from": setting.origin, "to": setting.destination}
    with _compiling_in_background(setting):
        scenario = home / Path(setting.source).stem
        step("Making a scenario", "scenario", setting.source, duration=setting.duration, o=scenario)
        config = make_scenario(setting.source, scenario, duration=setting.duration, seed=seed)

        runs: Json = {"sumo": config, "incidents": setting.incidents}
        fitting: Json = runs | {"runs": setting.calibration_runs, "closure_runs": 0}
        step("Calibrating a model from SUMO", "calibrate", **fitting, o=model_file)
        calibrate(**fitting, seed=seed, progress=progress).save(model_file)

    model = load_model(model_file)
    futures: Json = {"m": setting.futures, "samples": setting.futures}
    step("Planning a trip", "route", model_file, **ends, **futures)
    trip = plan(model, setting.origin, setting.destination, **futures, seed=seed)

    runs |= {"runs": setting.validation_runs, "trips": setting.trips, "planners": setting.planners}
    runs["limit"] = setting.limit
    step("Driving against SUMO's routers", "validate", model_file, **runs, o=trips_file)
    validation = validate(model, **runs, seed=seed, progress=progress)
    validation.save(trips_file)

    write_text(events_file, _blockage(trip, setting.blocked_s))
    step("Blocking a road on that trip", "impact", model_file, events=events_file)
    blocked = impact(model, events_file, seed=seed)

    planner, peer = headline_pair(validation)
    assert peer is not None
    opening = Report(
        title=f"{verdict(validation.compare(planner, peer))[0]}, the strongest peer that ran",
        summary=f"stochroute on {setting.source}: real streets with {setting.duration} of "
        f"synthetic demand. A model was fitted to {counted(setting.calibration_runs, 'SUMO run')}. "
        "It planned a trip, and worked out what a blockage on that route does. Planners drove "
        f"through {counted(setting.validation_runs, 'other run')}. Every number on this page comes "
        "from this one small study, which these commands repeat:",
        commands=commands,
    )
    steps = route_report(trip), impact_report(blocked), validation_report(validation)
    write_text(page, report_page([opening, *steps, model_report(model)]))
    return Demo(page, model, trip, validation, tuple(commands), seed, blocked)


def _blockage(trip: Plan, duration_s: int) -> str:
    """An events file that blocks the longest link in the middle of a route, as its car leaves."""
    third = len(trip.links) // 3
    middle = trip.breakdown[third : len(trip.links) - third]
    link, start_s = middle.link_id[middle.length_m.idxmax()], round(trip.depart_s)
    row = f"link:{link},incident,{start_s}s,{start_s + duration_s}s,all"
    return f"where,kind,start,end,lanes_closed\n{row}\n"


@contextmanager
def _compiling_in_background(setting: _Setting) -> Iterator[None]:
    """Ask throwaway questions in another process, which fills numba's cache while SUMO runs."""
    quiet, trip = subprocess.DEVNULL, (setting.source, setting.origin, setting.destination)
    command = [sys.executable, "-P", "-c", _REHEARSAL, *trip]
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as compiler:
        try:
            yield
            compiler.wait()
        finally:
            compiler.terminate()
