"""Follow one corridor through the morning, and find the stretch that makes it unreliable."""

from pathlib import Path

import stochroute as sr

networks = Path(__file__).parents[1] / "networks"
model = sr.calibrate(networks / "town.osm", traces=networks / "taxis" / "traces.csv.gz")

# A GPX track, a line from a GIS or a list of link ids serves as well.
corridor = sr.plan(model, "50.0,10.0", "50.0,10.04", depart="mon 10:30", seed=1).geometry

for depart in ("mon 10:30", "mon 08:00"):
    plan = sr.plan_along(model, corridor, depart=depart, driving_only=True, samples=400, seed=1)
    print(
        "{}: allow {planning_time_s:.0f} s, with a buffer of {buffer_time_s:.0f} s. "
        "The travel time index is {travel_time_index:.2f}.".format(depart, **plan.reliability)
    )

print(plan.breakdown.nlargest(3, "variance_share").round(2))
plan.plot("corridor.html")
