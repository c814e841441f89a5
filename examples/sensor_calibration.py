"""Fit a model to loop detectors, check it on other days, and plan from what they show now."""

from pathlib import Path

import stochroute as sr

corridor = Path(__file__).parents[1] / "networks" / "corridor"

model = sr.calibrate(readings=corridor / "train.csv", stations=corridor / "stations.csv")
print(model, "could not determine:", "; ".join(model.fit["undetermined"]))

scores = sr.score(model, corridor / "test.csv")
print(scores.summary.filter(regex="rmse|coverage_80$").round(2).to_string())

now = sr.read_detectors(corridor / "now.csv")
ahead = sr.forecast(model, now, horizon="30min").table
print(ahead.pivot(index="station", columns="horizon_s", values="speed_kph").round())

print("Usually at 07:30:", sr.plan(model, "node:0", "node:8", depart="wed 07:30", seed=1))
print("Today:", sr.plan(model, "node:0", "node:8", now=now, seed=1))
