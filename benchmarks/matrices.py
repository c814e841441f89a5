"""Matrices on Porto beside SciPy's static Dijkstra from the same nodes."""

import resource
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from setting import DEPART_S, Row, Setting, duration, timed

import stochroute


def run_alone(model_file: Path, origins: pd.DataFrame, ends: pd.DataFrame) -> tuple[float, float]:
    """Seconds, sampling and writing included, and the peak memory of this process in GB."""
    model = stochroute.load_model(model_file)
    stochroute.matrix(model, origins[:1], origins[:1], seed=1)  # loads the kernels
    started, output = time.perf_counter(), model_file.with_name("matrix.parquet")
    stochroute.matrix(model, origins, ends, depart=DEPART_S, output=output, seed=1)
    return time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(setting: Setting) -> Iterator[Row]:
    city, count = setting.porto, setting.count(1000)
    network, nodes = city.model.network, np.array(city.random_trips(10 * count))[:, 0]
    lon, lat = network.node_xy[nodes].T
    places = pd.DataFrame({"lat": lat, "lon": lon})
    links = pd.Series(
        network.length_m / network.free_speed_mps, [network.link_from, network.link_to]
    )
    quickest = links.groupby(level=[0, 1]).min()
    ends = tuple(quickest.index.get_level_values(level) for level in (0, 1))
    graph = csr_array((quickest.to_numpy(), ends), (len(network.node_ids),) * 2)
    peer_s = timed(lambda: dijkstra(graph, indices=nodes[:count]))

    peer, most = "`scipy.sparse.csgraph.dijkstra`", 3
    for rows in (count, 10 * count):
        # A spawned process would start with this one's peak memory as its own.
        with ProcessPoolExecutor(1, get_context("forkserver")) as process:
            ours_s, peak_gb = process.submit(
                run_alone, city.model_file, places[:rows], places[:count]
            ).result()
        yield Row(
            f"A matrix of {rows:,} × {count:,}, with its ranges",
            f"{duration(ours_s)}, {peak_gb:.1f} GB",
            f"{peer}: {duration(peer_s)}",
            f"{ours_s / peer_s:.1f}× as long",
            f"at most {most}×, under 2 GB",
            ours_s <= most * peer_s and peak_gb < 2,
        )
        peer, peer_s, most = "the smaller matrix", ours_s, 10
