"""Times OSRM and Valhalla. routers.py runs this in a Python that has them, which is 3.12 or later.

Usage: python other_routers.py MAP.osm.pbf FOLDER < points.json
"""

import json
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import osrm
import valhalla

SMALL, TRIPS = 25, 41


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def run(*command: object) -> None:
    subprocess.run([*map(str, command)], check=True, capture_output=True)


def osrm_times(source: Path, folder: Path, points: list[tuple[float, float]]) -> list[float]:
    home, base = Path(osrm.__file__).parent, folder / "map.osrm"
    if not base.with_suffix(".osrm.hsgr").exists():
        copy = shutil.copy(source, folder / "map.osm.pbf")
        run(home / "bin/osrm-extract", "-p", home / "share/profiles/car.lua", copy)
        run(home / "bin/osrm-contract", base)
    router = osrm.OSRM(storage_config=str(base), use_shared_memory=False)
    routes = (osrm.RouteParameters(coordinates=list(ends)) for ends in pairwise(points[:TRIPS]))
    tables = (osrm.TableParameters(coordinates=own) for own in (points[:SMALL], points))
    route_s = statistics.median(seconds(partial(router.Route, asked)) for asked in routes)
    return [route_s, *(seconds(partial(router.Table, asked)) for asked in tables)]


def valhalla_times(source: Path, folder: Path, points: list[tuple[float, float]]) -> list[float]:
    (tiles := folder / "tiles").mkdir(exist_ok=True)
    config = valhalla.get_config(tile_extract="", tile_dir=tiles)
    (settings := folder / "valhalla.json").write_text(json.dumps(config))
    if not any(tiles.iterdir()):
        run(Path(valhalla.__file__).parent / "bin/valhalla_build_tiles", "-c", settings, source)
    router, places = valhalla.Actor(settings), [{"lon": x, "lat": y} for x, y in points]
    common = {"costing": "auto", "date_time": {"type": 1, "value": "2026-03-02T08:00"}}
    routes = (
        common | {"locations": list(ends), "directions_type": "none"}
        for ends in pairwise(places[:TRIPS])
    )
    table = common | {"sources": places[:SMALL], "targets": places[:SMALL]}
    route_s = statistics.median(seconds(partial(router.route, asked)) for asked in routes)
    return [route_s, seconds(partial(router.matrix, table))]


if __name__ == "__main__":
    asked = Path(sys.argv[1]), Path(sys.argv[2]), [*map(tuple, json.load(sys.stdin))]
    print(json.dumps({"OSRM": osrm_times(*asked), "Valhalla": valhalla_times(*asked)}))
