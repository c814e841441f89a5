from types import SimpleNamespace

import numpy as np
import pytest

from stochroute.planning.objectives import Objective
from stochroute.planning.planners.best_of_k import OnTime

STEADY = np.full(70, 300.0)
GAMBLE = np.tile([200.0] * 7 + [450.0] * 3, 7)  # quicker on average


@pytest.mark.parametrize(
    ("deadline_s", "chosen"), [(380, "steady"), (250, "gamble"), (900, "gamble")]
)
def test_on_time_takes_the_sure_route_only_where_that_helps(deadline_s, chosen):
    planner = OnTime(objective=Objective("on-time", deadline_s=deadline_s))
    durations = np.array([GAMBLE, STEADY])
    assert planner._best(SimpleNamespace(time_s=0), ["gamble", "steady"], durations) == chosen
