"""Whether best-of-k chooses better if no candidate has seen the futures that score it.

Each variant plans the same trips, and each route is then timed in 1,024 other futures.

Usage: python calibration/scoring.py MODEL [MODEL ...]
"""

import sys
from collections.abc import Sequence

import numpy as np
import pandas as pd

import stochroute as sr
from stochroute.experiments.statistics import mean_with_interval
from stochroute.experiments.validation.days.trips import EndsDrawer
from stochroute.planning.future import Future, Outlook
from stochroute.planning.planners.best_of_k import BestOfK
from stochroute.planning.trip import Trip
from stochroute.traffic.state import TrafficState

TRIPS, SEEDS = 40, 10


class BlendOfK(BestOfK):
    """Blends only the futures that propose routes."""

    def _blended_routes(self, situation: sr.Situation, futures: Sequence[Future]) -> list:
        return super()._blended_routes(situation, futures[: self.k])


class BlendOfOthers(BestOfK):
    """Blends a batch of its own."""

    def _blended_routes(self, situation: sr.Situation, futures: Sequence[Future]) -> list:
        return super()._blended_routes(situation, situation.sample(len(futures), batch=1))


VARIANTS = {
    "The default": BestOfK(),
    "The blend from the k futures alone": BlendOfK(),
    "The blend from 30 further futures": BlendOfOthers(),
    "The paper's: no blend": BestOfK(blends=False),
    "Its footnote 3": BestOfK(k=30, score_on="planning"),
}

for source in sys.argv[1:]:
    model, random = sr.load_model(source), np.random.default_rng(1)
    state, drawer = TrafficState(time_s=model.default_depart_s), EndsDrawer(model, None, random)
    ends, judge, rows = [drawer.draw(random) for _ in range(TRIPS)], Outlook(model, state, 0), []
    for seed in range(1, SEEDS + 1):
        outlook, row = Outlook(model, state, seed), dict.fromkeys(VARIANTS, 0.0)
        for own in ends:
            timer = Trip(judge, *own, state.time_s)
            futures = timer.sample(1024, "judge")
            for name, planner in VARIANTS.items():
                route = planner.choose(sr.Situation(Trip(outlook, *own, state.time_s)))
                row[name] += timer.durations(route, futures).mean()
        rows.append(row)
    table = pd.DataFrame(rows)
    for name in list(VARIANTS)[1:]:
        gap = mean_with_interval(100 * (table[name] / table["The default"] - 1))
        print(model.network.name, name, "{:+.2f}% ({:+.2f} to {:+.2f})".format(*gap))
