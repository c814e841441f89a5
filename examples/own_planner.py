"""A planner of your own, beside two built-in ones.

    python examples/own_planner.py

From this folder, commands take it too, as `--planner own_planner:LeastRegret`.
"""

import numpy as np

import stochroute as sr


class LeastRegret(sr.Planner):
    """Takes the route that, in its worst future, loses the least to that future's best route."""

    online = True  # where a car is driven, ask again before each junction

    def choose(self, situation: sr.Situation) -> tuple[int, ...]:
        futures = situation.sample(30)
        routes = sorted({situation.fastest_route(future) for future in futures})
        seconds = np.array([situation.travel_times(route, futures) for route in routes])
        regret = seconds - seconds.min(axis=0)
        return routes[regret.max(axis=1).argmin()]


if __name__ == "__main__":
    model = sr.load_model("grid61", traffic="heavy")
    for planner in ("max-speed", "best-of-k", LeastRegret()):
        print(sr.plan(model, "node:A3", "node:I7", planner=planner, samples=400, seed=1))
