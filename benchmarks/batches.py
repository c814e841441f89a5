"""`stochroute batch` against networkx and duarouter on the same trips."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
from commands import run_command
from setting import City, Nodes, Row, Setting, faster, timed

from planning import dijkstra_s
from stochroute.io.files import atomic_path
from stochroute.microsim.process import run_tool
from stochroute.microsim.scenario.synthetic import write_sumo_network, write_xml
from stochroute.parallel.tasks import count_cores

TRIPS = 1000
PEER_TRIPS = 200  # networkx has nothing to share between trips, so the first of them will do


def measure(setting: Setting) -> Iterator[Row]:
    city = setting.porto
    trips = city.random_trips(setting.count(TRIPS))
    table, planned = city.scratch / "trips.csv", city.scratch / "planned.csv"
    ends = city.model.network.node_xy[np.array(trips)].reshape(-1, 4)
    columns = ["from_lon", "from_lat", "to_lon", "to_lat"]
    pd.DataFrame(ends, columns=columns).to_csv(table, index_label="id")
    total_s, peak = run_command("batch", city.model_file, table, "-o", planned, "--seed", city.seed)
    count = int(pd.read_csv(planned)["mean_s"].count())
    peer_s = np.mean([dijkstra_s(city.graph, city.labels(nodes)) for nodes in trips[:PEER_TRIPS]])
    what = f"`stochroute batch`, per trip ({count:,} planned of {len(trips):,})"
    yield faster(what, total_s / count, "networkx", peer_s, 1)
    yield Row("Its peak memory", f"{peak / 1e9:.2f} GB")
    dua_s, routed = _duarouter(city, trips)
    yield faster("The same batch, whole", total_s, f"`duarouter`, {routed:,} routed", dua_s)


def _duarouter(city: City, trips: list[Nodes]) -> tuple[float, int]:
    """The whole command's seconds with A* on every core, and how many routes it found."""
    network = city.model.network

    def longest(ends: np.ndarray, node: int) -> str:
        # netconvert joins close junctions, and drops their names and the short links between them.
        return network.link_ids[np.argmax(network.length_m * (ends == node))]

    elements = (
        Element(
            "trip",
            {"from": longest(network.link_from, start), "to": longest(network.link_to, end)},
            id=str(number),
            depart="0",
        )
        for number, (start, end) in enumerate(trips)
    )
    demand, routes = city.scratch / "trips.xml", city.scratch / "routes.xml"
    write_xml(demand, "routes", elements)
    options = [
        "--net-file", _sumo_network(city), "--route-files", demand, "--output-file", routes,
        "--routing-algorithm", "astar", "--routing-threads", count_cores(),
        "--alternatives-output", "NUL", "--ignore-errors", "--no-warnings",
    ]  # fmt: skip
    seconds = timed(lambda: run_tool("duarouter", options, cwd=city.scratch))
    return seconds, routes.read_text(encoding="utf-8").count("<vehicle ")


def _sumo_network(city: City) -> Path:
    network = city.model.network
    file = city.scratch / f"{network.name}-{network.n_links}-{network.n_turns}.net.xml"
    if not file.exists():
        with atomic_path(file) as scratch, warnings.catch_warnings(action="ignore"):
            write_sumo_network(network, scratch, left_hand=False)
    return file
