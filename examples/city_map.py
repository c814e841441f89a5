"""Plan a trip on a city map, then find when to leave to be on time.

    python examples/city_map.py [MAP FROM TO]

MAP is an OpenStreetMap file, a SUMO network or "place:NAME"; FROM and TO are LAT,LON. Without
them the trip crosses Berlin-Adlershof, whose map comes with SUMO. With no data, traffic is assumed.
"""

import sys

import stochroute as sr

source, origin, destination = sys.argv[1:] or ("berlin", "52.4345,13.5230", "52.4290,13.5420")
model = sr.load_model(source, traffic="heavy")

plan = sr.plan(model, origin, destination, depart="08:00", seed=1)
print(plan, "by", ", ".join(plan.streets))
for other in plan.alternatives:
    print("or", other, "by", ", ".join(other.streets))
plan.save("route.geojson")

punctual = sr.plan(model, origin, destination, arrive_by="09:00", confidence=0.95, seed=1)
print(f"Leave by {punctual.depart} to arrive by 09:00 on 19 days in 20.")
