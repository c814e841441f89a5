"""The Gymnasium environment, in sampled futures and in SUMO."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env

import stochroute as sr
from support.models import steady_model
from support.roads import build_network
from support.sumo import MAIN, SIDE, fork_network, write_fork

pytestmark = pytest.mark.filterwarnings("ignore:.*not having a spec")


@pytest.fixture(scope="module")
def grid():
    return sr.load_model("grid61", traffic="heavy")


def fork():
    """After 10 s, a choice between 20 s and 50 s."""
    roads = [("stem", "a", "b", 100, 10), ("near", "b", "c", 200, 10), ("far", "b", "c", 500, 10)]
    return steady_model(build_network(roads))


def episode(env, seed, act):
    (observation, info), rewards, seen = env.reset(seed=seed), [], []
    while True:
        seen.append(observation)
        observation, reward, arrived, gave_up, info = env.step(act(observation, info))
        rewards.append(reward)
        if arrived or gave_up:
            return rewards, np.array(seen), info | {"arrived": arrived}


def first_allowed(_observation, info):
    return info["action_mask"].argmax()


def test_gymnasium_accepts_the_sampled_world(grid):
    check_env(sr.make_env(grid, deadline=1.2))


@pytest.mark.parametrize(("link", "trip_s"), [("near", 30), ("far", 60)])
def test_rewards_and_observations_by_hand(link, trip_s):
    model = fork()
    env = sr.make_env(model, origin="node:a", destination="node:c", deadline=2)
    ways = [model.network.link_ids[own] for own in model.network.successors(0)]
    rewards, seen, info = episode(env, 1, lambda *_: ways.index(link))
    assert rewards == pytest.approx([-10, 10 - trip_s])
    assert info["links"] == ["stem", link]
    at_the_fork = pd.DataFrame(seen[1], ways, env.features)
    assert at_the_fork.mean_min[["near", "far"]].tolist() == pytest.approx([20 / 60, 50 / 60])
    assert at_the_fork.left_min.tolist() == pytest.approx([50 / 60] * 2)
    assert at_the_fork.kept.idxmax() == link


def test_a_trip_past_the_limit_is_truncated():
    env = sr.make_env(fork(), origin="node:a", destination="node:c", limit="25s")
    rewards, _, info = episode(env, 1, first_allowed)
    assert (sum(rewards), info["arrived"]) == (pytest.approx(-25), False)


def test_a_seed_repeats_an_episode_and_another_does_not(grid):
    env = sr.make_env(grid)
    first, again, other = (episode(env, seed, first_allowed) for seed in (3, 3, 4))
    assert first[0] == again[0] != other[0]
    assert np.array_equal(first[1], again[1])
    assert sum(first[0]) == pytest.approx(-first[2]["trip_s"])


def test_a_forbidden_action_keeps_the_route(grid):
    env = sr.make_env(grid, origin="node:A3", destination="node:I7")
    env.reset(seed=1)
    _, _, _, _, info = env.step(env.action_of("max-speed"))
    while info["action_mask"].all():
        _, _, _, _, info = env.step(env.action_of("max-speed"))
    route = env.situation.current_route
    env.step(info["action_mask"].argmin())
    assert env.situation.current_route == route[-len(env.situation.current_route) :]


def test_any_planner_acts_as_a_policy(grid):
    env = sr.make_env(grid, origin="node:A3", destination="node:I7")
    _, _, info = episode(env, 1, lambda *_: env.action_of("max-speed"))
    plan = sr.plan(grid, "node:A3", "node:I7", planner="max-speed", seed=1)
    assert info["links"] == list(plan.links)


def test_validate_judges_a_policy():
    model, trips = fork(), pd.DataFrame({"from": ["node:a"], "to": "node:c"})
    env = sr.make_env(model, origin="node:a", destination="node:c")
    longest = env.as_planner(lambda seen, _: seen[:, env.features.index("length_km")].argmax())
    result = sr.validate(model, sampled=True, planners=[longest, "snapshot"], trips=trips, runs=2)
    assert result.planners.mean_s.to_dict() == pytest.approx({"policy": 60, "snapshot": 30})


def test_misuse_is_named(grid):
    with pytest.raises(sr.InputError, match="both an origin and a destination"):
        sr.make_env(grid, origin="node:A3")
    with pytest.raises(sr.InputError, match="--probes applies to SUMO"):
        sr.make_env(grid, probes=0.1)
    env = sr.make_env(grid)
    with pytest.raises(sr.InputError, match="Call `reset`"):
        env.step(0)
    env.reset(seed=1)
    with pytest.raises(sr.InputError, match="whole number below"):
        env.step(99)


@pytest.mark.sumo
def test_in_sumo_gymnasium_accepts_it_and_the_car_takes_the_chosen_turn(tmp_path):
    model = sr.load_model(fork_network(), traffic="light")
    env = sr.make_env(model, sumo=write_fork(tmp_path), origin="in", destination="out")
    check_env(env)
    column = env.features.index("length_km")
    short = episode(
        env, 1, lambda seen, info: np.where(info["action_mask"], seen[:, column], 9).argmin()
    )
    long, again = (episode(env, 1, lambda seen, _: seen[:, column].argmax()) for _ in range(2))
    env.close()
    assert (short[2]["links"], long[2]["links"]) == (MAIN.split(), SIDE.split())
    assert long[0] == again[0]
    assert len(long[0]) == 2  # the departure, and the fork
    assert sum(long[0]) == pytest.approx(-long[2]["trip_s"])
    assert sum(long[0]) < sum(short[0]) - 10
