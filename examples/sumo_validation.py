"""Calibrate from SUMO, then drive a planner against SUMO's own rerouting.

    python examples/sumo_validation.py [RUN.sumocfg]

Without a scenario of yours it makes one of a small invented town. The study is tiny, to be quick:
a result worth quoting takes eight or more runs, and some hundreds of trips.
"""

import sys
from pathlib import Path

import stochroute as sr

town = Path(__file__).parents[1] / "networks" / "town.osm"
config = sys.argv[1] if sys.argv[1:] else sr.make_scenario(town, "town", duration="5min", seed=1)

model = sr.calibrate(sumo=config, runs=2, incidents=1, seed=1)
result = sr.validate(
    model, sumo=config, planners=["k-beam-greedy", "sumo-device"], trips=10, runs=2, incidents=1,
    seed=1,
)  # fmt: skip

print(result.planners[["mean_s", "arrived", "reroutes_per_trip"]].round(1).to_string())
pair = result.compare("k-beam-greedy", "sumo-device")
print(
    "Difference: {difference_s:+.0f} s, 95% interval {low_s:+.0f} to {high_s:+.0f}".format(**pair)
)
result.save("trips.csv")
result.plot("validation.html")
