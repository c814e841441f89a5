"""Plans and tables on Porto, beside networkx's and SciPy's static searches."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import networkx
import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from setting import DEPART_S, City, Nodes, Row, Setting, timed, times

import stochroute as sr

TRIPS, SMALL, LARGE = 40, 25, 1000


def dijkstra_s(graph: networkx.DiGraph, labels: list[int]) -> float:
    return timed(partial(networkx.bidirectional_dijkstra, weight="travel_time"), graph, *labels)


def plan_s(city: City, nodes: Nodes, **options: int) -> float:
    """From coordinates, so snapping counts."""
    ends = (sr.Point(lon=x, lat=y) for x, y in city.model.network.node_xy[list(nodes)])
    return timed(partial(sr.plan, city.model, *ends, depart=DEPART_S, seed=city.seed, **options))


def table_s(city: City, points: pd.DataFrame) -> float:
    ask = partial(sr.matrix, city.model, points.reset_index(drop=True), depart=DEPART_S, seed=1)
    return float(np.median([timed(ask) for _ in range(6)][1:]))


def large_table_s(city: City, points: pd.DataFrame) -> float:
    """The whole command, in a new process."""
    points.to_csv(file := city.scratch / "points.csv", index=False)
    options = (
        "--origins",
        file,
        "--depart",
        "08:00",
        "--seed",
        1,
        "-o",
        file.with_suffix(".parquet"),
    )
    command = [sys.executable, "-m", "stochroute", "matrix", *map(str, (city.model_file, *options))]
    return timed(partial(subprocess.run, command, check=True, capture_output=True))


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.porto
    each = [
        (
            plan_s(city, nodes),
            plan_s(city, nodes, alternatives=0),
            dijkstra_s(city.simple_graph, city.labels(nodes)),
        )
        for nodes in city.random_trips(setting.count(TRIPS) + 1)
    ]
    whole_s, alone_s, peer_s = np.median(each[1:], axis=0)
    peer = "networkx's bidirectional Dijkstra", peer_s
    yield times("A plan with its range and two alternatives", whole_s, *peer, 0.5)
    yield times("The same without alternatives", alone_s, *peer)
    yield times(f"A table of {SMALL} × {SMALL}", table_s(city, city.points(SMALL)), *peer, 8)


def measure_large_table(setting: Setting) -> Iterator[Row]:
    city, network = setting.porto, setting.porto.model.network
    points = city.points(setting.count(LARGE))
    free_s = pd.Series(network.length_m / network.free_speed_mps)
    quickest = free_s.groupby([network.link_from, network.link_to]).min()
    ends = tuple(quickest.index.get_level_values(level) for level in (0, 1))
    graph = csr_array((quickest.to_numpy(), ends), (len(network.node_ids),) * 2)
    table_s(city, points[:2])  # compiles the kernels, and orders the hierarchy
    yield times(
        f"A table of {len(points):,} × {len(points):,}, the whole command",
        large_table_s(city, points),
        "SciPy's Dijkstra",
        timed(lambda: dijkstra(graph, indices=points.index)),
        1,
    )
