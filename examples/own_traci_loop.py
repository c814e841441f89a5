"""Let a planner steer one car in a TraCI script of your own.

Run it as it is for a small made-up scenario, or give your own:

    python own_traci_loop.py [RUN.sumocfg CITY.model FROM_EDGE TO_EDGE]
"""

import sys
import tempfile
from pathlib import Path

import sumo
import traci

import stochroute as sr

WARM_UP_S = 120


def drive(config: Path, model: sr.Model, origin: str, destination: str) -> None:
    traci.start([str(Path(sumo.SUMO_HOME, "bin", "sumo")), "-c", str(config), "--no-step-log"])
    try:
        pilot = sr.Pilot(model, traci, seed=1)
        depart_s = traci.simulation.getTime() + WARM_UP_S
        traci.route.add("errand", traci.simulation.findRoute(origin, destination).edges)
        traci.vehicle.add("ego", "errand", depart=str(depart_s))
        pilot.attach("ego", "k-beam-greedy")

        while "ego" not in traci.simulation.getArrivedIDList():
            traci.simulationStep()
            for vehicle in pilot.step():
                print(f"{traci.simulation.getTime():.0f} s: {vehicle} takes another route")
        print(f"Arrived after {traci.simulation.getTime() - depart_s:.0f} s")
    finally:
        traci.close()


if len(sys.argv) > 1:
    drive(Path(sys.argv[1]), sr.load_model(sys.argv[2]), *sys.argv[3:5])
else:
    with tempfile.TemporaryDirectory() as folder:
        config = sr.make_scenario("grid61", Path(folder, "grid"), duration="10min", seed=1)
        model = sr.load_model(next(config.parent.glob("*.net.xml*")))
        drive(config, model, model.network.link_ids[0], model.network.link_ids[-1])
