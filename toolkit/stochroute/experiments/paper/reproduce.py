"""The experiment of Šingliar and Hauskrecht: eight methods on the same sampled trajectories."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

import numpy as np

from stochroute.experiments.paper.model import (
    DESTINATION,
    ORIGIN,
    PaperSetting,
    burnt_in_state,
    paper_model,
)
from stochroute.experiments.paper.result import PaperResult
from stochroute.limits import MAX_RUNS, MAX_SAMPLES, check_count
from stochroute.networks.points import locate
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.day_world import CarTrip, DayWorld, SampledDay
from stochroute.planning.driving import judge
from stochroute.planning.future import Outlook
from stochroute.planning.planners.best_of_k import BestOfK, KBeamGreedy
from stochroute.planning.planners.greedy import Greedy
from stochroute.planning.planners.one_search import MaxSpeed, MeanSpeed, Snapshot
from stochroute.planning.situation import Planner, Situation, ask
from stochroute.planning.trip import Trip
from stochroute.progress import track
from stochroute.seeds import choose_seed, derive_seed
from stochroute.traffic.parameters import Equation
from stochroute.traffic.sampling.futures import SteppedFutures
from stochroute.traffic.sampling.sampler import Region

Row = dict[str, object]

_SWEEP = {"k": (1, 2, 5, 10, 20), "m": (1, 2, 5, 10, 20, 50)}
_SWEEP_REPEATS = 3  # plans for each round and setting
_SWEEP_TRAJECTORIES = 32


def reproduce_paper(
    *,
    rounds: int = 20,
    trajectories: int = 5,
    k: int = 10,
    m: int = 20,
    seed: int | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> PaperResult:
    """Run Table 1 of Šingliar and Hauskrecht, under both forms of their Equation 2.

    The paper gives no lengths, diagrams or noise. Ours were chosen so that max-speed and
    omniscient land near the published costs; docs/results/paper.md compares the rest.

    Parameters
    ----------
    rounds
        Initial traffic states, each after a burn-in of its own. Intervals are over rounds.
    trajectories
        Test trajectories from each state. Every method drives the same ones.
    k
        The futures that best-of-k and k-beam-greedy plan on, and that the others average.
    m
        The further futures on which those two score their candidates.
    seed
        Makes all but the decision times repeatable, with any number of workers.
    workers
        Parallel processes; by default one per core.
    progress
        Show a progress bar on stderr.
    """
    import pandas as pd

    protocol = Protocol(
        planners=paper_planners(
            check_count(k, "k", most=MAX_SAMPLES), check_count(m, "m", most=MAX_SAMPLES)
        ),
        trajectories=check_count(trajectories, "trajectories", most=MAX_SAMPLES),
        seed=choose_seed(seed),
        sweep={"k": k, "m": m},
    )
    check_count(rounds, "rounds", least=2, most=MAX_RUNS)
    tasks = [(PaperSetting(equation=form), n) for form in get_args(Equation) for n in range(rounds)]
    running = run_tasks(run_round, tasks, shared=protocol, workers=workers)
    done = dict(track(running, "Rounds", total=len(tasks), show=progress))
    trips, sweep = (
        pd.DataFrame([row for index in sorted(done) for row in done[index][part]])
        for part in (0, 1)
    )
    return PaperResult(trips=trips, k=int(k), m=int(m), seed=protocol.seed, _sweep=sweep)


def paper_planners(k: int = 10, m: int = 20) -> dict[str, Planner]:
    """The planners as the paper describes them, without the candidates that ours add."""
    planners = (
        MaxSpeed(),
        Snapshot(),
        MeanSpeed(k=k),
        BestOfK(k=k, m=m, blends=False),
        Greedy(heuristic="snapshot", n=k),
        Greedy(heuristic="mean-speed", n=k),
        KBeamGreedy(k=k, m=m, blends=False),
    )
    return {planner.name: planner for planner in planners}


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """What every round of an experiment does."""

    planners: Mapping[str, Planner]
    trajectories: int
    seed: int
    sweep: Mapping[str, int] | None = None  # best-of-k's k and m, of which each is varied in turn


def run_round(protocol: Protocol, task: tuple[PaperSetting, int]) -> tuple[list[Row], list[Row]]:
    """One initial state: a row for each trip, and one for each point of the sweep."""
    setting, number = task
    this = _Round(setting, derive_seed(protocol.seed, "round", number))
    labels = {"equation": setting.equation, "round": number}
    trips = this.trips(protocol.planners, protocol.trajectories)
    sweep = protocol.sweep if setting.equation == "conserving" else None
    points = this.sweep(sweep) if sweep else []
    return [labels | row for row in trips], [labels | row for row in points]


class _Round:
    """An initial state, from which worlds and planners draw unrelated futures."""

    def __init__(self, setting: PaperSetting, seed: int) -> None:
        self.model, self.seed = paper_model(setting), seed
        self.region = Region(self.model)
        self.state = burnt_in_state(self.region, derive_seed(seed, "burn-in"))
        network = self.model.network
        self.ends = locate(network, ORIGIN, "origin"), locate(network, DESTINATION, "destination")
        self.trip = CarTrip("car", self.state.time_s, *self.ends)

    def truth(self, trajectories: int) -> SteppedFutures:
        seed = derive_seed(self.seed, "world")
        return SteppedFutures(self.region, self.state, samples=trajectories, seed=seed)

    def trips(self, planners: Mapping[str, Planner], trajectories: int) -> list[Row]:
        truth, rows = self.truth(trajectories), []
        for sample in range(trajectories):
            day = SampledDay(self.model, truth, sample)
            day.omniscient(self.trip.query)  # samples the day, which is not timed
            started = time.perf_counter()
            best = day.omniscient(self.trip.query)
            bound = best.arrival_s - self.state.time_s, [time.perf_counter() - started]
            outcomes = {name: self._drive(own, day, sample) for name, own in planners.items()}
            rows += [
                {
                    "trajectory": sample,
                    "method": name,
                    "cost_min": duration_s / 60,
                    "decision_ms": 1000 * float(np.mean(decisions_s)),
                }
                for name, (duration_s, decisions_s) in {**outcomes, "omniscient": bound}.items()
            ]
        return rows

    def _drive(self, planner: Planner, day: SampledDay, sample: int) -> tuple[float, list[float]]:
        world, seed = DayWorld(day, [self.trip]), derive_seed(self.seed, "planner", sample)
        (drive,) = judge(world, self.model, planner, seed=seed).values()
        assert drive.arrived_s is not None
        return drive.arrived_s - self.state.time_s, drive.decision_s

    def sweep(self, fixed: Mapping[str, int]) -> list[Row]:
        """Best-of-k's mean cost, with k or m changed."""
        timer = self._trip("sweep judge")
        futures = timer.sample(_SWEEP_TRAJECTORIES)
        trips = [self._trip(f"sweep {repeat}") for repeat in range(_SWEEP_REPEATS)]
        rows = []
        for varied, counts in _SWEEP.items():
            for count in counts:
                sizes = {**fixed, varied: count}
                planner = BestOfK(k=sizes["k"], m=sizes["m"], blends=False)
                costs = [timer.durations(ask(planner, Situation(trip)), futures) for trip in trips]
                rows.append({"varied": varied, **sizes, "cost_min": np.mean(costs) / 60})
        return rows

    def _trip(self, purpose: str) -> Trip:
        seed = derive_seed(self.seed, purpose)
        outlook = Outlook(self.model, self.state, seed, whole=self.region)
        return Trip(outlook, *self.ends, self.state.time_s)
