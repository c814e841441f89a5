"""Find who reaches a clinic within four minutes: on a usual day, and on nine days in ten."""

from pathlib import Path

import numpy as np
import pandas as pd

import stochroute as sr

networks = Path(__file__).parents[1] / "networks"
model = sr.calibrate(networks / "town.osm", traces=networks / "taxis" / "traces.csv.gz")

# A home beside the middle of each street, and a clinic at each end of High Street.
homes = model.network.to_gdf().to_crs(32632).interpolate(0.5, normalized=True).drop_duplicates()
clinics = pd.DataFrame({"id": ["west", "east"], "point": ["node:2", "node:6"]})

for depart in ("mon 08:00", "mon 10:30"):
    times = sr.matrix(model, homes, clinics, depart=depart, seed=1)
    usual, reliable = (np.mean(times.wide(m).min(axis=1) <= 240) for m in ("p50_s", "p90_s"))
    print(f"On {depart}, {usual:.0%} of homes usually do, and {reliable:.0%} on nine days in ten.")

areas = sr.isochrones(model, "node:2", ["2min", "4min"], depart="mon 08:00", seed=1)
print(areas.to_gdf().drop(columns="geometry"))
areas.save("isochrones.html")
