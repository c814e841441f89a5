"""What a program can see of stochroute, gathered through its public names alone.

A release stores this survey in tests/released/, and later releases are held to it. To store one:

    cd tests && python -m support.survey released/VERSION.json
"""

import inspect
import json
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd
import typer
from typer.testing import CliRunner

import stochroute as sr
from stochroute.cli.main import app
from support.sumo import write_fork

ROOT = Path(__file__).parents[2]
PLACES = {
    "MODELS": ROOT / "tests" / "model_files",
    "CORRIDOR": ROOT / "networks" / "corridor",
    "TOWN": ROOT / "networks" / "town.osm",
}
TRIPS = """id,from_lat,from_lon,to_lat,to_lon,depart
east,50.0,10.001,50.0,10.039,08:00
north,49.996,10.01,50.009,10.02,sat 12:00
lost,10.0,10.0,50.0,10.039,
"""
_RUNS = "--sumo fork/fork.sumocfg --runs 2 --workers 1 --seed 1"
_TOWN_TRIP = "MODELS/v1-assumed.model --from 50.0,10.001 --to 50.0,10.039 --seed 1"
# Each is run with --json. Of these, the values are pinned as well as the keys.
SEEDED = {
    "route": f"route {_TOWN_TRIP} --deadline 08:07 -o route.geojson",
    "route by a time": f"route {_TOWN_TRIP} --arrive-by 17:30 -o arrival.json",
    "route on a SUMO model": "route MODELS/v1-sumo.model --from link:in --to link:out --seed 1",
    "route with loops": "route MODELS/v1-loops.model --from link:in --to link:out --seed 1",
    "route from readings": "route MODELS/v1-detectors.model --from node:0 --to node:8 "
    "--now CORRIDOR/now.csv --seed 1",
    "batch": "batch MODELS/v1-assumed.model trips.csv --routes --seed 1 -o batch.csv",
    "forecast": "forecast MODELS/v1-detectors.model --now CORRIDOR/now.csv --horizon 10min "
    "--seed 1 -o forecast.csv",
    "score": "score MODELS/v1-detectors.model --detectors CORRIDOR/now.csv --seed 1 -o score.csv",
    "paper": "paper --rounds 2 --trajectories 1 -k 2 -m 2 --workers 1 --seed 1 -o paper.csv",
}
KEYS_ONLY = {
    "network": "network TOWN -o network.geojson",
    "detectors": "detectors CORRIDOR/now.csv -o readings.csv",
    "stations": "detectors CORRIDOR/stations.csv -o stations.csv",
    "calibrate": "calibrate --detectors CORRIDOR/now.csv --stations CORRIDOR/stations.csv "
    "-o corridor.model",
    "scenario": "scenario TOWN --duration 2min --seed 1 -o town",
    "calibrate in SUMO": f"calibrate {_RUNS} --incidents 1 -o fork.model",
    "score in SUMO": f"score MODELS/v1-sumo.model {_RUNS} -o trip_scores.csv",
    "validate": f"validate MODELS/v1-sumo.model {_RUNS} --trips 2 --incidents 1 --no-resume "
    "--planners snapshot,sumo-device-tuned -o validation.csv",
    "validate fleets": f"validate MODELS/v1-sumo.model {_RUNS} --share 1 --no-resume "
    "--planners none,sumo-device -o fleets.csv",
    "matrix": "matrix MODELS/v1-assumed.model --origins places.csv --seed 1 -o matrix.csv",
    "isochrones": "isochrones MODELS/v1-assumed.model --from node:4 --within 2min --seed 1 "
    "-o areas.geojson",
    "speeds": "speeds MODELS/v1-assumed.model --seed 1 -o speeds.csv",
    "match": "match TOWN trace.csv -o matched.csv",
    "route along": "route MODELS/v1-assumed.model --along trace.csv --seed 1 -o along.csv",
    "tour": "tour MODELS/v1-assumed.model --stops places.csv --seed 1 -o tour.csv",
    "impact": "impact MODELS/v3-sumo.model --closed link:main1 --samples 2 --seed 1 -o impact.csv",
    "validate sampled": "validate MODELS/v1-assumed.model --sampled --trips 2 --deadline 1.2 "
    "--planners snapshot,max-speed --workers 1 --seed 1 -o sampled.csv",
}
_TIMED = "decision_ms"
_PINNED_ROWS = 12
_MEMBERS = {
    "Point": "lat lon",
    "Network": "name geographic report n_links node_ids link_index link_ids street_names length_m "
    "lanes free_speed_mps turn_from turn_to successors to_gdf to_networkx to_dict save plot",
    "Model": "network calibrated fit save plot",
    "Plan": "planner calibrated seed depart depart_s links osm_way_ids streets length_m geometry "
    "on_time_chance alternatives to_gdf to_dict travel_time save plot",
    "travel_time": "samples mean quantile chance_within",
    "Planner": "choose online name",
    "Situation": "network time_s origins destinations current_route speeds_mps sample "
    "fastest_route travel_times",
    "Pilot": "attach detach step",
    "plan_batch": "trips planner calibrated seed to_dict save",
    "forecast": "table to_dict save plot",
    "score": "summary table to_dict save plot",
    "score in SUMO": "summary table to_dict save plot",
    "validate": "planners comparisons compare trips drives routes incidents settings to_dict save "
    "plot",
    "reproduce_paper": "methods methods_as_printed comparisons sweep trips seed to_dict save plot",
}


def leaves(document, path=""):
    """Every value of a JSON document, by its path."""
    if isinstance(document, list) and any(isinstance(item, dict) for item in document):
        document = dict(enumerate(document))
    if not isinstance(document, dict):
        return {path: document}
    found = {}
    for key, item in document.items():
        found |= leaves(item, f"{path}/{key}")
    return found


def keys(document):
    """The paths of a JSON document, with the entries of each list merged."""
    paths = ("/".join(p for p in path.split("/") if not p.isdigit()) for path in leaves(document))
    return sorted(set(paths))


def arguments(function):
    """The positional parameters in order, and the keywords."""
    own = inspect.signature(function).parameters.values()
    named = [p for p in own if p.name != "self" and not p.name.startswith("_")]
    named = [p for p in named if p.kind != p.VAR_KEYWORD]  # never required, whatever its default
    return {
        "positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "keywords": sorted(p.name for p in named if p.kind == p.KEYWORD_ONLY),
        "required": sorted(p.name for p in named if p.default is p.empty),
    }


def exports():
    """The arguments of each function and constructor, and the bases of each error."""
    found = {}
    for name in sr.__all__:
        value = getattr(sr, name)
        if inspect.isfunction(value) or name in ("Point", "Pilot"):
            found[name] = arguments(value)
        elif issubclass(value, Exception):
            found[name] = sorted(base.__name__ for base in value.__mro__)
        else:
            found[name] = []
    return found


def flags():
    """The options of each command."""
    return {
        name: sorted(f for p in command.params for f in (*p.opts, *p.secondary_opts) if f[0] == "-")
        for name, command in typer.main.get_command(app).commands.items()
    }


def prepare(folder):
    """Write the inputs that the commands name."""
    (folder / "trips.csv").write_text(TRIPS)
    (folder / "places.csv").write_text("id,lat,lon\na,50,10.001\nb,50,10.02\nc,50,10.039\n")
    points = (f"car,2026-03-04 08:00:{10 * n:02},50,{10.006 + n / 600:.5f}\n" for n in range(6))
    (folder / "trace.csv").write_text("id,time,lat,lon\n" + "".join(points))
    write_fork(folder / "fork")


def outputs(name):
    """What one command prints and writes, run in a folder from `prepare`."""
    words = []
    for word in (SEEDED | KEYS_ONLY)[name].split():
        place, _, rest = word.partition("/")
        words.append(str(PLACES[place] / rest) if place in PLACES else word)
    done = CliRunner().invoke(app, [*words, "--json"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    made, file = {"printed": json.loads(done.stdout)}, Path(words[-1])
    if file.suffix == ".csv":
        rows = pd.read_csv(file).head(_PINNED_ROWS)
        made["file"] = json.loads(rows.to_json(orient="records"))
    elif file.suffix in (".json", ".geojson"):
        made["file"] = json.loads(file.read_text("utf-8"))
    values = {
        path: value
        for path, value in leaves(made).items()
        if name in SEEDED and not path.endswith((_TIMED, "/error", "/coordinates"))
    }
    return {"keys": keys(made), "values": values}


def members():
    """Of each public member: a method's arguments, a frame's columns, or nothing."""
    models, now = PLACES["MODELS"], PLACES["CORRIDOR"] / "now.csv"
    model, seen = sr.load_model(models / "v1-assumed.model"), []
    runs = {"sumo": "fork/fork.sumocfg", "runs": 2, "workers": 1, "seed": 1}

    class Watcher(sr.Planner):
        def choose(self, situation):
            seen.append(situation)
            return situation.fastest_route(situation.speeds_mps)

    plan = sr.plan(model, "node:1", "node:7", planner=Watcher())
    owners = {
        "Point": sr.Point(lat=1, lon=2),
        "Network": model.network,
        "Model": model,
        "Plan": plan,
        "travel_time": plan.travel_time,
        "Planner": Watcher(),
        "Situation": seen[0],
        "Pilot": sr.Pilot,
        "plan_batch": sr.plan_batch(model, "trips.csv"),
        "forecast": sr.forecast(models / "v1-detectors.model", now, horizon="5min"),
        "score": sr.score(models / "v1-detectors.model", now),
        "score in SUMO": sr.score(models / "v1-sumo.model", **runs),
        "validate": sr.validate(
            models / "v1-sumo.model", trips=2, planners="snapshot,max-speed", **runs
        ),
        "reproduce_paper": sr.reproduce_paper(rounds=2, trajectories=1, k=1, m=1, workers=1),
    }

    # Of these, every name without an underscore is promised.
    results = {
        "Plan": plan,
        "Situation": seen[0],
        "matrix": sr.matrix(model, "places.csv"),
        "isochrones": sr.isochrones(model, "node:4", "2min"),
        "speeds": sr.speeds(model),
        "match": sr.match(PLACES["TOWN"], "trace.csv"),
        **{name: owners[name] for name in ("plan_batch", "forecast", "score", "validate")},
    }
    if hasattr(sr, "tour"):
        results["tour"] = sr.tour(model, "places.csv")
        results["impact"] = sr.impact(models / "v3-sumo.model", closed="link:main1", samples=2)
        results["make_env"] = env = sr.make_env(model, origin="node:1", destination="node:7")
        env.reset(seed=1)
    named = {owner: names.split() for owner, names in _MEMBERS.items()}
    for owner, result in results.items():
        public = (name for name in dir(result) if not name.startswith("_"))
        inherited = dir(type(result).__base__) if owner == "make_env" else ()  # Gymnasium's
        named[owner] = [name for name in public if name not in inherited]
    owners |= results

    def described(value):
        if isinstance(value, pd.DataFrame):
            return sorted(value.columns)
        return arguments(value) if callable(value) else []

    found = {
        f"{owner}.{name}": described(getattr(owners[owner], name))
        for owner, names in named.items()
        for name in names
    }
    return found | {
        "Network.to_gdf()": described(model.network.to_gdf()),
        "Plan.to_gdf()": described(plan.to_gdf()),
        "read_detectors()": described(sr.read_detectors(now)),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        prepare(Path(scratch))
        survey = {
            "exports": exports(),
            "flags": flags(),
            "members": members(),
            "outputs": {name: outputs(name) for name in SEEDED | KEYS_ONLY},
        }
    Path(sys.argv[1]).write_text(json.dumps(survey, indent=1) + "\n", encoding="utf-8")
