"""Fit a town to its taxis' GPS traces, check it on a later day's trips, and plan across it."""

from pathlib import Path

import stochroute as sr

networks = Path(__file__).parents[1] / "networks"
town, taxis = networks / "town.osm", networks / "taxis"

matches = sr.match(town, taxis / "traces.csv.gz")
print(matches)
print(matches.table[["id", "osm_way_ids", "length_m", "duration_s"]].head(3))

model = sr.calibrate(town, traces=taxis / "traces.csv.gz")
print(sr.score(model, trips=taxis / "trips.csv").summary.round(2))

for depart in ("mon 08:00", "mon 10:00"):
    plan = sr.plan(model, "node:3", "node:5", depart=depart, seed=1)
    print(f"On {depart} by {', '.join(plan.streets)}: {plan.travel_time}")
