"""Small networks on which the right answer, and each planner's, can be worked out on paper."""

import numpy as np
import pytest

from stochroute.planning.objectives import Objective
from stochroute.planning.planners.best_of_k import BestOfK, KBeamGreedy
from stochroute.planning.planners.greedy import Greedy
from stochroute.planning.planners.one_search import MeanSpeed
from stochroute.planning.situation import Planner, Situation, ask
from support.models import doubtful_state, driven_s, names, steady_model, trip_on, worlds
from support.roads import build_network


def risky_or_safe(*, safe_s, obstacle_s, chance):
    """Two roads from a to b. The risky one takes 100 s, and `obstacle_s` more by `chance`."""
    network = build_network([("risky", "a", "b", 1000, 10), ("safe", "a", "b", 10 * safe_s, 10)])
    model = steady_model(network, obstacle_s={"risky": obstacle_s})
    return model, doubtful_state(model, {"risky": chance})


def choice(model, state, planner, origin="a", destination="b", seed=0):
    trip = trip_on(model, state, origin, destination, seed=seed)
    return names(model, ask(planner, Situation(trip)))


@pytest.mark.parametrize("seed", range(3))
def test_mean_speed_is_misled_where_best_of_k_is_not(seed):
    # The risky road's mean speed is (10 + 1) / 2 m/s, which promises 182 s. Its mean time is
    # (100 + 1000) / 2 = 550 s, and the safe road takes 300 s.
    model, state = risky_or_safe(safe_s=300, obstacle_s=900, chance=0.5)
    assert choice(model, state, MeanSpeed(k=64), seed=seed) == "risky"
    assert choice(model, state, BestOfK(k=16, m=48, blends=False), seed=seed) == "safe"


def test_the_misled_driver_pays_what_the_sum_says():
    model, state = risky_or_safe(safe_s=300, obstacle_s=900, chance=0.5)
    times_s = driven_s(model, MeanSpeed(k=64), worlds(model, state, "a", "b", count=24))
    assert set(times_s.round()) == {100, 1000}


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        # Risky: 100 s four times in five, and else 300 s; so 140 s on average. Safe: 180 s.
        (Objective(), "risky"),
        (Objective("on-time", deadline_s=200), "safe"),
        (Objective("on-time", deadline_s=150), "risky"),  # the only chance
        (Objective("on-time", deadline_s=400), "risky"),  # both are sure, so the mean decides
        (Objective("quantile", 0.9), "safe"),
        (Objective("quantile", 0.6), "risky"),
        (Objective("tail", 0.7), "safe"),  # (2 × 300 + 100) / 3 = 233 s
        (Objective("tail", 0.1), "risky"),  # (2 × 300 + 7 × 100) / 9 = 144 s
    ],
)
def test_cautious_objectives_take_the_slower_safer_road(objective, expected):
    model, state = risky_or_safe(safe_s=180, obstacle_s=200, chance=0.2)
    assert choice(model, state, BestOfK(k=24, m=200, objective=objective)) == expected


class Fixed(Planner):
    def __init__(self, route):
        self.route = route

    def choose(self, situation):
        return self.route


@pytest.mark.parametrize(
    "planner", [KBeamGreedy(), Greedy(heuristic="snapshot"), Greedy(heuristic="mean-speed")]
)
def test_replanning_beats_every_fixed_route(planner):
    # 50 s to a fork. Each branch takes 100 s, or 400 s half of the time. A fixed route averages
    # 50 + 250 s; at the fork a clear branch is there three times in four: 50 + 175 s.
    network = build_network(
        [("in", "a", "f", 500, 10), ("left", "f", "b", 1000, 10), ("right", "f", "b", 1000, 10)]
    )
    model = steady_model(network, obstacle_s={"left": 300, "right": 300})
    state = doubtful_state(model, {"left": 0.5, "right": 0.5})
    trip = trip_on(model, state, "a", "b")
    left, right = (trip.durations(route, trip.sample(4000)) for route in ((0, 1), (0, 2)))
    means_s = [left.mean(), right.mean(), np.minimum(left, right).mean()]
    assert means_s == pytest.approx([300, 300, 225], abs=10)

    left, right, online = (
        driven_s(model, driver, worlds(model, state, "a", "b", count=24))
        for driver in (Fixed([0, 1]), Fixed([0, 2]), planner)
    )
    assert online == pytest.approx(np.minimum(left, right))
    assert online.mean() < min(left.mean(), right.mean()) - 1


def test_a_deeper_look_ahead_sees_the_worth_of_a_later_choice():
    # The plain road takes 175 s. The other takes 50 s to eight branches, each of 100 s or, six
    # times in ten, 500 s. Their mean speed of 5.2 m/s promises 50 + 192 s. A driver who picks a
    # branch on arrival finds none clear only 1.7% of the time, and takes 50 + 107 s.
    branches = [f"branch{n}" for n in range(8)]
    network = build_network(
        [
            ("start", "a", "s", 500, 10),
            ("plain", "s", "b", 1750, 10),
            ("on", "s", "f", 500, 10),
            *((name, "f", "b", 1000, 10) for name in branches),
        ]
    )
    model = steady_model(network, obstacle_s=dict.fromkeys(branches, 400))
    state = doubtful_state(model, dict.fromkeys(branches, 0.6))
    shallow, deep = (Greedy(heuristic="mean-speed", n=48, depth=depth) for depth in (1, 2))
    assert choice(model, state, shallow) == "start plain"
    assert choice(model, state, deep).startswith("start on branch")
