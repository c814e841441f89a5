"""The stochastic on-time arrival problem, on roads whose chances are known."""

import ast
from pathlib import Path

import numpy as np
import pytest

from stochroute.planning import planners
from stochroute.planning.planners.adaptive_policy import AdaptivePolicy, _Policy
from stochroute.planning.situation import Situation, ask
from support.models import doubtful_state, names, steady_model, trip_on
from support.roads import build_network


def test_the_chance_allows_for_choosing_later():
    # Link 0 takes 10 or 30 s, and link 4 no time. Then link 1 takes 40 s, or link 2 20 or 80 s.
    first, last = np.array([0, 1, 2, 4, 4]), np.array([4, 3, 3, 1, 2])
    turn_s = np.array([[10.0, 30], [40, 40], [20, 80], [0, 0], [0, 0]])
    policy = _Policy(first, last, turn_s, {3: 0.0}, 127.0)
    # With 60 s, the safe link is in time after 10 s. After 30 s only the gamble is.
    assert policy.chance(1, np.array([50.0])) == pytest.approx(1, abs=1e-4)
    assert policy.chance(2, np.array([30.0])) == pytest.approx(0.5, abs=1e-4)
    assert policy.chance(0, np.array([25.0])) == pytest.approx(0, abs=1e-4)
    assert policy.chance(0, np.array([60.0])) == pytest.approx(0.75, abs=1e-4)


@pytest.mark.parametrize(("deadline_s", "way"), [(185, "risky"), (260, "safe"), (900, "risky")])
def test_it_gambles_only_if_it_must_or_can_afford_to(deadline_s, way):
    roads = [
        ("stem", "a", "b", 500, 10),
        ("risky", "b", "c", 1000, 10),
        ("safe", "b", "c", 1600, 10),
    ]
    model = steady_model(
        build_network([*roads, ("out", "c", "d", 100, 10)]), obstacle_s={"risky": 150}
    )
    trip = trip_on(model, doubtful_state(model, {"risky": 0.25}), "a", "d")
    route = ask(AdaptivePolicy(), Situation(trip, deadline_s=deadline_s))
    assert names(model, route) == f"stem {way} out"


def test_our_planners_use_only_the_public_situation():
    for path in Path(planners.__file__).parent.glob("*.py"):
        private = [
            node.attr
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Attribute)
            and node.attr.startswith("_")
            and not node.attr.startswith("__")
            and ast.unparse(node.value) not in ("self", "super()")
        ]
        assert not private, path.name
