import numpy as np

from stochroute.planning.plan import TravelTime


def test_the_chance_of_arriving_within_a_duration_counts_ties_as_in_time():
    times = TravelTime(np.array([50.0, 60, 90, 200]))
    assert [times.chance_within(span) for span in (49, "1min", "90s", "1h")] == [0, 0.5, 0.75, 1]
