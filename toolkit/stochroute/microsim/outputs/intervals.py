"""Observations from the SUMO outputs that come in intervals: edgeData, laneData and E1 loops."""

import warnings
from array import array
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

from stochroute import limits
from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.safe_xml import CAR_LENGTH_M, amount, parse_xml
from stochroute.networks.network import Network
from stochroute.observations.detectors.formats.loops import name_stations, read_loop_file
from stochroute.observations.vehicles.recording import Observations

_MOST_INTERVALS = 1_000_000


def wrong_network(path: Path, network: Network) -> InputError:
    """The error for a file that names none of the network's links."""
    return InputError(
        f"{path} describes no road of the network {network.name!r}. "
        "Give the SUMO network on which that run was made."
    )


def read_edge_data(path: Path, network: Network) -> Observations:
    """Read edgeData or laneData. Of several outputs in one file, the most frequent is read.

    A link that the file never names is unobserved; one that it names at other times is empty.
    """
    spans: dict[str, list[tuple[float, float]]] = defaultdict(list)
    entries: dict[str, array[float]] = defaultdict(lambda: array("d"))
    output, link = "", -1

    def on_start(tag: str, at: dict[str, str]) -> None:
        nonlocal output, link
        if tag == "interval":
            output, begin_s = at.get("id", ""), amount(at["begin"])
            spans[output].append((begin_s, amount(at["end"]) - begin_s))
        elif tag == "edge":
            link = network.link_index.get(at["id"], -1)
        if tag in ("edge", "lane") and "left" in at and link >= 0:
            length_s = spans[output][-1][1]
            if "density" in at:  # over all lanes; unlike sampledSeconds, it counts a car once
                spent_s = amount(at["density"]) * network.length_m[link] / 1000 * length_s
            else:
                spent_s = amount(at.get("sampledSeconds", "0"))
            driven_m = spent_s * amount(at["speed"]) if spent_s else 0.0
            left = amount(at["left"]) + amount(at.get("arrived", "0"))
            entries[output].extend((len(spans[output]) - 1, link, spent_s, driven_m, left))

    parse_xml(path, on_start)
    if not entries:
        raise wrong_network(path, network)
    output = max(entries, key=lambda name: len(spans[name]))
    begin_s, length_s = np.array(spans[output]).T
    grid = _Grid(begin_s, length_s, network, path)
    table = np.array(entries[output]).reshape(-1, 5).T
    interval, links = table[:2].astype(int)
    named = np.bincount(links, minlength=network.n_links) > 0
    watched_s = np.bincount(grid.row, np.maximum(length_s, 0), grid.shape[0])
    covered_s = np.outer(watched_s, named).astype(float)
    sums = (grid.total(grid.row[interval], links, values) for values in table[2:])
    return grid.observations(covered_s, *sums)


def read_loops(paths: list[Path], definition_files: list[Path], network: Network) -> Observations:
    """Read E1 output. A link is seen through one row of loops, and unobserved without any."""
    rows = pd.concat([read_loop_file(path).rows for path in paths])
    rows = rows.drop_duplicates(["station", "time_s"]).rename(columns={"station": "loop"})
    defined = [read_loop_file(path).definitions for path in definition_files]
    if not any(one.loop.isin(rows.loop).any() for one in defined):
        raise InputError(
            f"{paths[0]} does not say where its loops lie. "
            "Also give the additional file that defines them."
        )
    loops = name_stations(pd.concat(defined, ignore_index=True))
    loops = _one_station_per_link(loops[loops.loop.isin(rows.loop)], network)
    if loops.empty:
        raise wrong_network(paths[0], network)
    rows = rows.merge(loops[["loop", "link", "abreast"]], on="loop")
    begin_s, length_s, flow_vph, speed_kph, occupancy, abreast = (
        rows[["time_s", "interval_s", "flow_vph", "speed_kph", "occupancy", "abreast"]]
        .to_numpy(float)
        .T
    )
    links = rows.link.to_numpy(int)
    flow_vps = flow_vph / 3600
    # When nothing passes, only the occupancy tells a standing queue from an empty road.
    density = np.nan_to_num(occupancy) / CAR_LENGTH_M
    np.divide(flow_vps, speed_kph / 3.6, out=density, where=(flow_vps > 0) & (speed_kph > 0))
    if not ((flow_vps >= 0) & (flow_vps < 1e3) & (density >= 0) & (density < 1e3)).all():
        raise InputError(f"{paths[0]} holds impossible counts or speeds. Run SUMO again.")
    lane_s = length_s * np.maximum(network.lanes[links] / abreast, 1)
    lane_m_s = lane_s * network.length_m[links]
    grid = _Grid(begin_s, length_s, network, paths[0])
    terms = length_s / abreast, density * lane_m_s, flow_vps * lane_m_s, flow_vps * lane_s
    return grid.observations(*(grid.total(grid.row, links, values) for values in terms))


def _one_station_per_link(loops: pd.DataFrame, network: Network) -> pd.DataFrame:
    """The loops of each link's widest station, and of equals the one nearest its middle."""
    loops = loops[loops.edge.isin(network.link_index)]
    link = np.array([network.link_index[edge] for edge in loops.edge], int)
    length_m = network.length_m[link]
    loops = loops.assign(
        link=link,
        abreast=loops.groupby("station").loop.transform("size"),
        off_centre_m=np.abs(loops.position_m % length_m - length_m / 2),
    )
    best = loops.sort_values(["abreast", "off_centre_m"], ascending=[False, True])
    best = best.drop_duplicates("link")
    if len(narrow := best[best.abreast < network.lanes[best.link]]):
        warnings.warn(
            f"On {len(narrow):,} links, such as {narrow.edge.iloc[0]!r}, some lanes have no loop. "
            "They are taken to carry as much as the lanes that have one.",
            StochrouteWarning,
            stacklevel=2,
        )
    return loops[loops.station.isin(best.station)]


class _Grid:
    """Equal intervals, as long as the longest in a file, and the row of each of the file's own."""

    def __init__(self, begin_s: Floats, length_s: Floats, network: Network, path: Path) -> None:
        self.start_s, self.interval_s = float(begin_s.min()), round(float(length_s.max()), 3)
        if self.interval_s <= 0:
            raise InputError(f"{path} has no interval that ends after it begins. Run SUMO again.")
        middle_s = begin_s + np.maximum(length_s, 0) / 2
        self.row = ((middle_s - self.start_s) // self.interval_s).astype(int)
        self.shape = check_grid(int(self.row.max()) + 1, network)

    def total(self, rows: Ints, links: Ints, values: Floats) -> Floats:
        cells = rows * self.shape[1] + links
        sums = np.bincount(cells, values, self.shape[0] * self.shape[1])
        return sums.astype(float).reshape(self.shape)

    def observations(
        self, covered_s: Floats, spent_s: Floats, driven_m: Floats, left: Floats
    ) -> Observations:
        # The last interval may be short. It counts, at its own length, if half of it is there.
        covered_s = np.where(covered_s >= self.interval_s / 2, covered_s, np.nan)
        rows = np.flatnonzero(np.isfinite(covered_s).any(axis=1)).max(initial=0) + 1
        tables = (table[:rows] for table in (covered_s, spent_s, driven_m, left))
        return observations_from_totals(self.start_s, self.interval_s, *tables)


def check_grid(intervals: int, network: Network) -> tuple[int, int]:
    """The shape of observations over so many intervals, if they fit the limits."""
    remedy = "Check the times in the file, or write it with a longer period."
    limits.check_limit(intervals, _MOST_INTERVALS, "intervals", remedy)
    limits.check_memory(64 * intervals * network.n_links, f"{intervals:,} intervals", remedy)
    return intervals, network.n_links


def observations_from_totals(
    start_s: float,
    interval_s: float,
    covered_s: Floats,
    spent_s: Floats,
    driven_m: Floats,
    left: Floats,
) -> Observations:
    """From the time watched (NaN if none) and what vehicles did in it, as (intervals, links)."""
    occupied = (spent_s > 1e-6) & np.isfinite(covered_s)
    return Observations(
        start_s=start_s,
        interval_s=interval_s,
        volume=(spent_s * occupied / covered_s).astype(np.float32),
        speed_mps=(np.maximum(driven_m, 0) / np.where(occupied, spent_s, np.nan)).astype(
            np.float32
        ),
        flow_vps=(left / covered_s).astype(np.float32),
    )
