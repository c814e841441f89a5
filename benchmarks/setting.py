"""What the benchmarks share: the maps, the random trips, the clock and the rows of the table."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import stochroute
from stochroute.networks.snapping import at_node
from stochroute.planning.future import Outlook
from stochroute.planning.trip import Trip
from stochroute.traffic.state import TrafficState

DEPART_S = 8 * 3600.0  # the morning peak, when trips are longest and least certain
Nodes = tuple[int, int]
# The `toolkit` folder of an earlier release, whose server is then timed beside ours.
BEFORE = os.environ.get("STOCHROUTE_BEFORE")


class Row(NamedTuple):
    """A line of the table. One with no target only explains the others."""

    what: str
    ours: str
    peer: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None


def faster(what: str, ours_s: float, peer: str, peer_s: float, least: float | None = None) -> Row:
    """A row that compares two times."""
    ratio = peer_s / ours_s
    verdict = ("", None) if least is None else (f"at least {least:.2g}×", ratio >= least)
    speed = f"{ratio:.{1 + (ratio < 1)}f}× as fast"
    return Row(what, duration(ours_s), f"{peer}: {duration(peer_s)}", speed, *verdict)


def times(what: str, ours_s: float, peer: str, peer_s: float, most: float | None = None) -> Row:
    """A row that gives our time as a multiple of a peer's."""
    ratio = ours_s / peer_s
    verdict = ("", None) if most is None else (f"at most {most:g}×", ratio <= most)
    return Row(what, duration(ours_s), f"{peer}: {duration(peer_s)}", f"{ratio:.3g}×", *verdict)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def timed(work: Callable[..., object], *arguments: object) -> float:
    """Seconds on the wall clock."""
    started = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - started


@contextmanager
def served(
    source: Path, seed: int, toolkit: str | None = None
) -> Iterator[tuple[str, psutil.Popen]]:
    """The address and process of `stochroute serve`, run from the folder `toolkit` if given."""
    options = ["--port", "0", "--seed", str(seed), "--json"]
    command = [sys.executable, "-m", "stochroute", "serve", source, *options]
    environment = {**os.environ, **({"PYTHONPATH": toolkit} if toolkit else {})}
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            yield json.loads("".join(server.stdout.readline() for _ in range(5)))["url"], server
        finally:
            server.terminate()


@dataclass
class City:
    """A map with assumed traffic. Its model and its peers' files are kept in `scratch`."""

    source: Path
    scratch: Path
    seed: int

    @cached_property
    def model_file(self) -> Path:
        file = self.scratch / f"{self.source.name}.model"
        stochroute.load_model(self.source).save(file)
        return file

    @cached_property
    def model(self) -> stochroute.Model:
        return stochroute.load_model(self.model_file)

    @cached_property
    def simple_graph(self) -> Any:
        """As `graph`, without parallel edges, on which networkx is quicker."""
        import osmnx

        return osmnx.convert.to_digraph(self.graph, weight="travel_time")

    def points(self, count: int) -> Any:
        """Random junctions, as a frame of `lon` and `lat`."""
        nodes = np.array(self.random_trips(count))[:, 0]
        return pd.DataFrame(self.model.network.node_xy[nodes], nodes, ["lon", "lat"])

    @cached_property
    def graph(self) -> Any:
        """The same roads as an OSMnx graph, with free-flow times and no turns."""
        return self.model.network.to_networkx()

    def random_trips(self, count: int) -> list[Nodes]:
        """Pairs of junctions, uniform over the map's largest strongly connected part."""
        network = self.model.network
        turns = (np.ones(network.n_turns), network.turn_to, network.turn_start)
        _, part = connected_components(
            csr_array(turns, (network.n_links,) * 2, copy=True), connection="strong"
        )
        nodes = np.unique(network.link_to[part == np.bincount(part).argmax()])
        random = np.random.default_rng(self.seed)
        return [tuple(random.choice(nodes, 2, replace=False).tolist()) for _ in range(count)]

    def labels(self, nodes: Nodes) -> list[int]:
        """The nodes as `graph` names them."""
        return [int(self.model.network.node_ids[node]) for node in nodes]

    def outlook(self, *, drawn: bool | None = None) -> Outlook:
        return Outlook(self.model, TrafficState(time_s=DEPART_S), self.seed, drawn=drawn)

    def trip(self, nodes: Nodes, outlook: Outlook | None = None) -> Trip:
        """A trip for which nothing has been computed, unless it shares an outlook."""
        network = self.model.network
        ends = at_node(network, nodes[0], "origin"), at_node(network, nodes[1], "destination")
        return Trip(outlook or self.outlook(), *ends, DEPART_S)


@dataclass
class Setting:
    """One run of the benchmarks."""

    data: Path
    porto: City
    heidelberg: City
    size: float  # multiplies every number of trips

    def count(self, trips: int) -> int:
        return max(4, round(trips * self.size))
