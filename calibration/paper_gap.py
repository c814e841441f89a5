"""Why our Table 1 differs from Šingliar and Hauskrecht's: the study in docs/results/paper.md.

python calibration/paper_gap.py [--rounds 20] [--trajectories 5] [--seed 2] [--tune]
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.experiments.paper.model import PaperSetting, paper_model, speeds_before_and_after
from stochroute.experiments.paper.reproduce import Protocol, paper_planners, run_round
from stochroute.experiments.statistics import mean_with_interval
from stochroute.parallel.tasks import run_tasks
from stochroute.planning.planners.best_of_k import BestOfK
from stochroute.planning.planners.one_search import MaxSpeed, MeanSpeed
from stochroute.planning.situation import Planner

# Each has max-speed near 7 min, by way of other causes of congestion.
WORLDS = {
    "frozen": PaperSetting(),
    "noisy": PaperSetting(variety=0.3, volume_noise=1.0, link_length_m=368),
    "alike": PaperSetting(variety=0.0, volume_noise=1.1, link_length_m=352),
}
VARIANTS = {
    "mean-speed, k = 30": MeanSpeed(k=30),
    "best-of-k, footnote 3": BestOfK(blends=False, score_on="planning"),
    "best-of-k, as in `route`": BestOfK(),
}


def costs(
    setting: PaperSetting, planners: dict[str, Planner], options: argparse.Namespace
) -> pd.DataFrame:
    """Minutes, with a row for each trip and a column for each method."""
    protocol = Protocol(planners=planners, trajectories=options.trajectories, seed=options.seed)
    tasks = [(setting, number) for number in range(options.rounds)]
    rounds = run_tasks(run_round, tasks, shared=protocol, workers=options.workers)
    rows = [row for _, (trips, _) in sorted(rounds) for row in trips]
    return pd.DataFrame(rows).pivot_table("cost_min", ["round", "trajectory"], "method", sort=False)


def against_best_of_k(trips: pd.DataFrame) -> dict[str, str]:
    """Each method's mean, and its paired difference from best-of-k with a 95% interval."""
    by_round, column = trips.groupby("round").mean(), {}
    for method, cost in by_round.items():
        mean, _, high = mean_with_interval(cost - by_round["best-of-k"])
        column[method] = f"{cost.mean():.2f} ({mean:+.2f} ± {high - mean:.2f})"
    return column


def predictability(setting: PaperSetting, seed: int) -> dict[str, float]:
    """How much of the variance of link speeds is lasting, and how long the rest is remembered."""
    model, column = paper_model(setting), {}
    for lag_min in (1, 5):
        now, later = speeds_before_and_after(model, 60 * lag_min, seed)
        column["share of variance between links"] = now.mean(axis=0).var() / now.var()
        # What is left after a link's own mean, and the day's: only that tells routes apart.
        now, later = (speeds - speeds.mean(axis=0) for speeds in (now, later))
        now, later = (speeds - speeds.mean(axis=1, keepdims=True) for speeds in (now, later))
        column[f"correlation after {lag_min} min"] = np.corrcoef(now.ravel(), later.ravel())[0, 1]
    return column


def tune(options: argparse.Namespace) -> None:
    """The two methods that sample no forecast, around the frozen setting."""
    frozen = PaperSetting()
    changes = [{}, {"equation": "printed"}]
    for name in ("density_vpkm", "volume_noise", "variety"):
        changes += [{name: round(getattr(frozen, name) * factor, 3)} for factor in (0.9, 1.1)]
    for change in changes:
        trips = costs(replace(frozen, **change), {"max-speed": MaxSpeed()}, options)
        print(change or "frozen", trips.agg(["mean", "std"]).round(2).to_dict("list"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("rounds", 20), ("trajectories", 5), ("seed", 2), ("workers", None)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--tune", action="store_true", help=tune.__doc__)
    options = parser.parse_args()
    if options.tune:
        tune(options)
        return
    memory = {name: predictability(setting, options.seed) for name, setting in WORLDS.items()}
    print(pd.DataFrame(memory).round(2).to_string(), end="\n\n", flush=True)
    for name, setting in WORLDS.items():
        column = against_best_of_k(costs(setting, paper_planners() | VARIANTS, options))
        print(pd.DataFrame({name: column}).to_string(), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
