"""Train a small policy on the grid with REINFORCE, and judge it beside the paper's planners.

It needs the extra `gym`, and takes about half a minute.
"""

import numpy as np

import stochroute as sr

EPISODES, RATE = 120, 0.3

model = sr.load_model("grid61", traffic="heavy")
env = sr.make_env(model, origin="node:A3", destination="node:I7")
weights, random = np.zeros(len(env.features)), np.random.default_rng(1)


def chances(observation: np.ndarray, info: dict) -> np.ndarray:
    """A softmax of a linear score, over the actions that are allowed."""
    scores = np.where(info["action_mask"], observation @ weights, -np.inf)
    odds = np.exp(scores - scores.max())
    return odds / odds.sum()


minutes = []
for episode in range(EPISODES):
    (observation, info), gradient, over = env.reset(seed=episode), 0 * weights, False
    while not over:
        p = chances(observation, info)
        action = random.choice(len(p), p=p)
        gradient += observation[action] - p @ observation
        observation, _reward, arrived, gave_up, info = env.step(action)
        over = arrived or gave_up
    minutes.append(info["trip_s"] / 60)
    weights += RATE * np.tanh(np.mean(minutes[-20:]) - minutes[-1]) * np.clip(gradient, -1, 1)
print(f"First trips: {np.mean(minutes[:10]):.1f} min. Last: {np.mean(minutes[-10:]):.1f} min.")

learned = env.as_planner(lambda observation, info: chances(observation, info).argmax(), "learned")
planners = [learned, "max-speed", "best-of-k", "greedy-mean-speed", "k-beam-greedy", "omniscient"]
result = sr.validate(model, sampled=True, planners=planners, trips=40, seed=1, workers=1)
print(result.planners[["mean_s", "p90_s"]].round())
gap = result.compare("learned", "k-beam-greedy")
interval = "{difference_percent:+.1f}% ({low_percent:+.1f} to {high_percent:+.1f})".format(**gap)
print("The learned policy against k-beam-greedy:", interval)
