"""Map matching beside fastmm, which gets the same roads and points, and knows no turn bans."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path

import fastmm
import numpy as np
from setting import Row, Setting, faster, timed

import stochroute
from stochroute.networks.geometry import local_metres
from stochroute.observations.vehicles.matching.matcher import Matcher
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import Traces
from stochroute.observations.vehicles.traces.read import read_traces

_TABLE_M = 1500.0  # a little more than a car drives between two points


@contextmanager
def _silenced() -> Iterator[None]:
    """Keep fastmm's compiled logger out of the table on stdout."""
    kept = os.dup(1)
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def peer_times_s(network: stochroute.Network, traces: Traces) -> tuple[float, float]:
    """The time to build fastmm's table, and that of its queries. Converting inputs is not timed."""
    roads, shapes = fastmm.Network(), local_metres(network, network.shape_xy).tolist()
    for link in np.unique(network.original).tolist():
        line = list(map(tuple, shapes[network.shape_start[link] : network.shape_start[link + 1]]))
        roads.add_edge(
            link, source=network.link_from[link], target=network.link_to[link], geom=line
        )
    xy = list(map(tuple, local_metres(network, traces.xy).tolist()))
    trips = [
        fastmm.Trajectory.from_xy_tuples(xy[first:end]) for first, end in pairwise(traces.start)
    ]
    matchers = []

    def build(folder: str) -> None:
        roads.finalize()
        mode = fastmm.TransitionMode.SHORTEST
        matchers.append(fastmm.FastMapMatch(roads, mode, _TABLE_M, cache_dir=folder))

    def query() -> None:
        for trip in trips:
            matchers[0].match(trip, max_candidates=8, candidate_search_radius=50, gps_error=20)

    with tempfile.TemporaryDirectory() as folder, _silenced():
        return timed(build, folder), timed(query)


def compare(what: str, cases: list[tuple[Path, Path]]) -> Iterator[Row]:
    total_s, points = np.zeros(3), 0
    for source, file in cases:
        network = stochroute.load_network(source)
        traces = read_traces(file, network, VehicleOptions())
        Matcher(network).match(traces.where(np.arange(len(traces)) == 0))  # loads the kernels
        ours_s = timed(lambda network, traces: Matcher(network).match(traces), network, traces)
        total_s, points = (
            np.add(total_s, (ours_s, *peer_times_s(network, traces))),
            points + len(traces.xy),
        )
    ours_s, table_s, queries_s = total_s
    what = f"Matching {points:,} points of {what}, index included"
    yield faster(what, ours_s, "`fastmm` with its table", table_s + queries_s, 1)
    yield faster("The same", ours_s, "its queries alone", queries_s, 1)


def measure(setting: Setting) -> Iterator[Row]:
    city, tracks = setting.data / "trips" / "san_francisco", setting.data / "tracks"
    yield from compare("San Francisco", [(city / "map.osm.gz", city / "test_points.parquet")])
    maps = sorted(tracks.glob("*.osm.pbf"), key=lambda path: path.stat().st_size)[:20]
    cases = [(path, path.with_name(path.name.replace("osm.pbf", "csv.gz"))) for path in maps]
    yield from compare("the 20 smallest tracks", cases)
