"""Every speed beside its peer, as the Markdown table of docs/results/speed.md.

Rows that miss their target are named on stderr. $STOCHROUTE_BEFORE may name the `toolkit` folder
of an earlier release, to time its server beside ours.

Usage: python benchmarks/run.py DATA_FOLDER [PART ...]
"""

import argparse
import platform
import sys
import time
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import batches
import commands
import guidance
import matching
import osrm_forms
import page
import regions
import routers
import sampling
import serving
import shortcuts
import tours
from setting import City, Row, Setting, faster

import loading
import planning
from stochroute.io.files import cache_folder
from stochroute.parallel.tasks import count_cores

PORTO, HEIDELBERG = "porto_portugal.osm.pbf", "heidelberg.osm.pbf"


def measure_loading(setting: Setting) -> Iterator[Row]:
    for label, ours_s, peer_s in loading.measure(setting.data):
        what = label.replace("load", "Loading", 1)
        yield faster(what, ours_s, "`osmnx.graph_from_xml`", peer_s, 1 / 1.5)


PARTS = {
    "routers": routers.measure,
    "plan": planning.measure,
    "table": planning.measure_large_table,
    "sampler": sampling.measure,
    "batch": batches.measure,
    "shortcuts": shortcuts.measure,
    "region": regions.measure,
    "tours": tours.measure,
    "commands": commands.measure,
    "loading": measure_loading,
    "matching": matching.measure,
    "serve": serving.measure,
    "page": page.measure,
    "forms": osrm_forms.measure,
    "guidance": guidance.measure,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help=f"a folder with maps/{PORTO} and maps/{HEIDELBERG}")
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the numbers of trips")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scratch", type=Path, help="keeps the peers' files; by default the cache")
    options = parser.parse_intermixed_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    maps = [options.data / "maps" / name for name in (PORTO, HEIDELBERG)]
    if missing := [str(path) for path in maps if not path.is_file()]:
        parser.error(f"missing {' and '.join(missing)}. Run `make bench DATA=FOLDER`.")
    scratch = options.scratch or cache_folder("benchmarks")
    if scratch is None:
        parser.error("the cache is read-only. Give --scratch FOLDER.")
    scratch.mkdir(parents=True, exist_ok=True)
    cities = (City(path, scratch.resolve(), options.seed) for path in maps)
    setting = Setting(options.data, *cities, options.size)

    packages = ("numba", "numpy", "networkx", "osmnx", "eclipse-sumo")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    machine = f"{count_cores()} {platform.machine()} cores"
    print(f"{machine}, Python {platform.python_version()}, {versions}.")
    print("\n| What | stochroute | Beside | Result |\n|---|---|---|---|")
    for part in options.parts or PARTS:
        started = time.perf_counter()
        for *cells, target, met in PARTS[part](setting):
            print(f"| {' | '.join(cells)} |", flush=True)
            if met is not None and not met:
                print(f"Missed: {cells[0]} should be {target}.", file=sys.stderr)
        print(f"({part}: {time.perf_counter() - started:.0f} s)", file=sys.stderr)


if __name__ == "__main__":
    main()
