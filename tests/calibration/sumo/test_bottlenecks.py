"""The search by large steps, on runs that the engine made itself with a known gap."""

from dataclasses import replace

import numpy as np
import pytest

from stochroute.calibration.sumo.bottlenecks import search_bottlenecks
from stochroute.calibration.sumo.supply import Replay
from stochroute.observations.vehicles.recording import Movements
from support.engine import loaded, plain_supply, stream, turn_of
from support.roads import build_network

MERGE = build_network([(name, *name, 1000, 10, 1) for name in ("ac", "bc", "cd")])
MINOR = turn_of(MERGE, "bc cd")


def with_gap(gap_s):
    supply = plain_supply(MERGE, yields=[("bc cd", "ac cd")])
    return replace(supply, gap_s=np.full(MERGE.n_turns, gap_s))


def replay(gap_s, seed):
    random = np.random.default_rng(seed)
    main_s = np.cumsum(random.exponential(6, 300))
    cars = [*(("ac cd", time_s) for time_s in main_s), *stream("bc cd", 9, 200)]
    done = loaded(MERGE, with_gap(gap_s), cars, end_s=9000, pace=random.lognormal(0, 0.1, 500))
    car, link, entry_s, exit_s = done.passages()
    order = np.lexsort((entry_s, car))
    moved = Movements(
        start=2 * np.arange(len(cars) + 1),
        link=link[order],
        entry_s=entry_s[order],
        exit_s=exit_s[order],
        due_s=np.array([time_s for _, time_s in cars]),
        size=np.ones(len(cars)),
        names=tuple(map(str, range(len(cars)))),
    )
    return Replay(MERGE, moved, ())


@pytest.mark.parametrize(("guess_s", "true_s"), [(5.0, 9.5), (9.5, 5.0), (5.0, 5.0)])
def test_a_gap_is_found_from_far_off_and_a_right_one_is_kept(guess_s, true_s):
    replays = [replay(true_s, seed) for seed in range(3)]
    *_, found = search_bottlenecks(MERGE, with_gap(guess_s), replays)
    assert found.gap_s[MINOR] == pytest.approx(true_s)
