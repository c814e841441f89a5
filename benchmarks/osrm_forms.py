"""Our answers beside those of OSRM's own server, on Heidelberg: their keys, types and codes.

$STOCHROUTE_PEERS names a Python that has `osrm-bindings`, as for routers.py.
"""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import requests
from serving import new_client
from setting import City, Row, Setting

import stochroute as sr

REQUESTS = 200
_DRAWN = ["", "steps=true", "annotations=true", "geometries=geojson&overview=full"]
_DRAWN += ["steps=true&geometries=polyline6", "overview=false&skip_waypoints=true"]
_ALL = ["generate_hints=false", "exclude=motorway", "colour=red", "radiuses=1;1;1;1;1;1;1;1;1"]
OPTIONS = {
    "route": [*_DRAWN, *_ALL, "alternatives=true", "continue_straight=false", "steps=maybe"],
    "table": [
        *_ALL,
        "",
        "annotations=distance,duration",
        "sources=0",
        "destinations=9",
        "fallback_speed=5",
        "scale_factor=2",
    ],
    "nearest": [*_ALL, "", "number=3", "bearings=90,45", "bearings=400,10", "number=0"],
    "trip": [*_DRAWN, *_ALL, "roundtrip=false", "roundtrip=false&source=first&destination=last"],
    "match": [*_DRAWN, "tidy=true", "gaps=ignore", "colour=red"],
}
ODD = ["route/v1/driving/8.69,49.41", "route/v2/driving/8.69,49.41;8.7,49.41", "fly/v1/car/8,49"]
ODD += [
    "route/v1/driving/8.69,99;8.7,49.41",
    "route/v1/driving/x,y",
    "nearest/v1/car/8.69,49.41;8.7,49.4",
]
# OSRM sends these only where its map has them.
OPTIONAL = ("lanes", "classes", "ref", "destinations", "exits", "pronunciation", "rotary_name")
OPTIONAL += ("modifier", "exit", "in", "out")


def measure(setting: Setting) -> Iterator[Row]:
    if not (python := os.environ.get("STOCHROUTE_PEERS")):
        yield Row("OSRM's forms", "not run: see benchmarks/osrm_forms.py")
        return
    city, client, faults = setting.heidelberg, new_client(), list[set[str]]()
    with osrm_server(python, city) as theirs, sr.serve(city.model, port=0, seed=1) as ours:
        for path in paths(city):
            wanted, got = (client.get(f"{url}/{path}").json() for url in (theirs, ours.url))
            if wanted["code"] != got["code"]:
                faults.append(
                    {f"{wanted['code']} is {got['code']}: {path[:7]} {path.split('?')[-1]}"}
                )
            else:
                faults.append({f"lacks {one}" for one in form(wanted) - form(got)})
    for fault, count in Counter(fault for own in faults for fault in own).most_common():
        print(f"{count} × {fault}", file=sys.stderr)
    same = sum(not own for own in faults)
    what = f"{len(faults)} requests to Heidelberg: answers with OSRM's keys, types and codes"
    yield Row(
        what,
        str(same),
        "`osrm-routed`",
        f"{len(faults) - same} differ",
        "none",
        same == len(faults),
    )


def form(value: object, path: str = "") -> set[str]:
    """Every path in an answer, with the JSON type at its end."""
    if isinstance(value, dict):
        nested = (k for k in value if k not in OPTIONAL or not path)
        return {own for key in nested for own in form(value[key], f"{path}/{key}")}
    if isinstance(value, list):
        return {own for item in value for own in form(item, f"{path}/*")}
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return set() if value is None else {f"{path}: {kind}"}


def paths(city: City) -> Iterator[str]:
    yield from ODD
    xy, asked = city.model.network.node_xy, [(s, o) for s, own in OPTIONS.items() for o in own]
    trips = np.reshape(city.random_trips(2 * REQUESTS), (-1, 4))
    for number in range(REQUESTS - len(ODD)):
        (service, options), nodes = asked[number % len(asked)], trips[number]
        points = xy[nodes[: {"nearest": 1, "route": 2 + number % 2}.get(service, 4)]]
        if service == "match":
            ends = (sr.Point(lon=lon, lat=lat) for lon, lat in points[:2])
            points = np.array(sr.plan(city.model, *ends, seed=1).geometry["coordinates"])[:90:3]
        places = ";".join(f"{lon:.6f},{lat:.6f}" for lon, lat in points)
        yield f"{service}/v1/driving/{places}{'?' * bool(options)}{options}"


@contextmanager
def osrm_server(python: str, city: City) -> Iterator[str]:
    code = "import osrm; print(osrm.__path__[0])"
    home = Path(subprocess.check_output([python, "-c", code], text=True).strip())
    (folder := city.scratch / "osrm-forms").mkdir(exist_ok=True)
    base = folder / "map.osrm"
    if not base.with_suffix(".osrm.hsgr").exists():
        copy = shutil.copy(city.source, folder / "map.osm.pbf")
        extract = [home / "bin/osrm-extract", "-p", home / "share/profiles/car.lua", copy]
        for command in (extract, [home / "bin/osrm-contract", base]):
            subprocess.run(command, check=True, capture_output=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = [home / "bin/osrm-routed", "--ip", "127.0.0.1", "--port", port, base]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as server:
        try:
            for _ in range(100):
                with suppress(requests.ConnectionError):
                    new_client().get(f"http://127.0.0.1:{port}/")
                    break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()
