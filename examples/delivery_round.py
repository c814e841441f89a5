"""Order a van's stops, and compare that with the order in which they were booked."""

from pathlib import Path

import stochroute as sr

networks = Path(__file__).parents[1] / "networks"
model = sr.calibrate(networks / "town.osm", traces=networks / "taxis" / "traces.csv.gz")

booked = sr.tour(model, networks / "stops.csv", depart="mon 09:00", keep_order=True, seed=1)
best = sr.tour(model, networks / "stops.csv", depart="mon 09:00", seed=1)
print("As booked:", booked)
print("Reordered:", best)

print(best.stops[["id", "arrive", "latest", "on_time_chance"]])
best.save("round.csv")
best.plot("round.html")
