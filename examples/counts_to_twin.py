"""From a city's counts to a checked SUMO twin, an incident, and a race between planners.

    python examples/counts_to_twin.py [MAP COUNTS STATIONS]

Without files of yours it takes synthetic counts in Berlin. For Bologna's real loops, give
scenarios/bologna_joined/joined_buslanes.net.xml, and the two files in counts/bologna.
"""

import json
import sys
from pathlib import Path

import stochroute as sr

samples = Path(__file__).parents[1] / "networks" / "counts"
roads, counts, stations = sys.argv[1:] or ("berlin", samples / "counts.csv", samples / "loops.csv")

city = sr.calibrate(roads, counts, stations=stations)
twin = sr.make_scenario(city, "twin", start="tue 08:00", duration="15min", check=True, seed=1)
met = json.loads(Path("twin/scenario.json").read_text("utf-8"))["geh_under_5"]
print(f"SUMO meets {met:.0%} of the counts; see twin/fit.html")

busiest = sr.speeds(city, "tue 08:00").table.nlargest(1, "flow_vph").link_id.item()
crash = [{"kind": "incident", "link_id": busiest, "start": "tue 08:05", "duration": "10min"}]
impact = sr.impact(city, crash, seed=1)
print("A crash there costs {mean:.0f} vehicle-hours".format(**impact.to_dict()["delay_veh_h"]))
impact.plot("crash.html")

# The twin shows what counts do not: speeds, turn delays and queues. This study is tiny.
model = sr.calibrate(sumo=twin, runs=2, closure_runs=0, seed=1)
planners = ["k-beam-greedy", "sumo-device"]
result = sr.validate(model, sumo=twin, planners=planners, trips=10, runs=1, seed=1)
print(result.planners[["mean_s", "arrived"]].round(1).to_string())
