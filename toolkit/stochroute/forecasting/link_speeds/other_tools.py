"""Link times as OSRM, SUMO's duarouter and OSMnx read them."""

import warnings
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.io.files import PathLike, write_text
from stochroute.networks.network import Network
from stochroute.observations.detectors.on_links import KPH

if TYPE_CHECKING:
    from networkx import MultiDiGraph

_FOR_EVER_S = 10**9
_PER_DEGREE = 1e7  # OpenStreetMap's precision


def _segments(network: Network, travel_s: Floats) -> tuple[Ints, Floats]:
    """The first point of each straight piece of a link, and the seconds per metre there."""
    link = np.repeat(np.arange(len(travel_s)), np.diff(network.shape_start)[: len(travel_s)])
    first = np.flatnonzero(link[:-1] == link[1:])
    return first, travel_s[link[first]] / network.length_m[link[first]]


def _write_osrm(network: Network, travel_s: Floats, path: PathLike) -> None:
    """Rows of two OSM nodes and whole km/h, with no header. OSRM takes 0 for a closed road."""
    first, pace = _segments(network, travel_s)
    start, end = network.shape_node[first], network.shape_node[first + 1]
    kph = np.maximum(np.rint(KPH / pace), np.isfinite(pace))
    rows = pd.DataFrame({"from": start, "to": end, "kph": kph})
    rows = rows[(start > 0) & (end > 0)].astype(np.int64).drop_duplicates(["from", "to"])
    if rows.empty:
        raise InputError(
            f"OSRM needs OpenStreetMap's node ids, which {network.name} does not hold. Make the "
            "model from the .osm or .osm.pbf file that OSRM was given."
        )
    write_text(path, rows.to_csv(header=False, index=False, lineterminator="\n"))


def _write_sumo(network: Network, travel_s: Floats, path: PathLike) -> None:
    """Edge data of one interval that lasts for ever."""
    if network.kind != "sumo":
        raise InputError(
            f"duarouter needs SUMO's edge ids, and {network.name} is no SUMO network. Give the "
            ".net.xml, or a model made from it; `stochroute scenario` makes one from a map."
        )
    edges = (
        f'        <edge id={quoteattr(edge)} traveltime="{time_s:.2f}"/>\n'
        for edge, time_s in zip(network.link_ids, np.minimum(travel_s, _FOR_EVER_S), strict=True)
    )
    interval = f'    <interval id="stochroute" begin="0" end="{_FOR_EVER_S}">\n'
    write_text(path, f"<meandata>\n{interval}{''.join(edges)}    </interval>\n</meandata>\n")


class Tool(NamedTuple):
    """A program's file of link times."""

    ending: str
    write: Callable[[Network, Floats, PathLike], None]


TOOLS = {"osrm": Tool(".csv", _write_osrm), "sumo": Tool(".xml", _write_sumo)}


def with_travel_times(graph: "MultiDiGraph", network: Network, travel_s: Floats) -> "MultiDiGraph":
    """A copy of `graph` whose edges have the times of the links that they lie on.

    Edges are matched piece by piece of their lines, since OSMnx cuts streets in other places.
    """
    import networkx

    if not isinstance(graph, networkx.MultiDiGraph):
        raise InputError("Give the MultiDiGraph that OSMnx made, with a direction to each edge.")
    graph = graph.copy()
    first, pace = _segments(network, travel_s)
    points = _keys(network.shape_xy)
    known = {(points[i], points[i + 1]): own for i, own in zip(first, pace, strict=True)}
    remedy = "As in OSMnx, nodes need `x` and `y`, and edges need `length`."
    with refusing("The graph has a missing or unreadable value", remedy):
        edges = [(data, float(data["length"])) for *_, data in graph.edges(data=True)]
        paces = np.array([_pace_along(line, known) for line in _lines(graph, network)])
    if np.isnan(paces).all():
        raise InputError(
            f"No edge of the graph lies on a road of {network.name}. Make the model from this "
            "graph, or from a map of the same place and date."
        )
    if missing := int(np.isnan(paces).sum()):
        warnings.warn(
            f"{missing:,} of the graph's {len(edges):,} edges are no roads for cars in "
            f"{network.name}. They get the speed of its slowest tenth.",
            StochrouteWarning,
            stacklevel=3,
        )
    paces[np.isnan(paces)] = np.quantile(paces[np.isfinite(paces)], 0.9)
    for (data, length_m), own in zip(edges, paces.tolist(), strict=True):
        data.update(travel_time=length_m * own, speed_kph=KPH / own)
    return graph


def _keys(xy: Floats) -> list[complex]:
    return (np.rint(xy * _PER_DEGREE) @ (1, 1j)).tolist()


def _lines(graph: "MultiDiGraph", network: Network) -> list[Floats]:
    """Each edge's points, in the network's coordinates."""
    from pyproj import Transformer

    lines = [
        np.array(data["geometry"].coords)[:, :2]
        if "geometry" in data
        else np.array([(graph.nodes[node]["x"], graph.nodes[node]["y"]) for node in ends], float)
        for *ends, data in graph.edges(data=True)
    ]
    if not (network.geographic and graph.graph.get("crs")):
        return lines
    to_degrees = Transformer.from_crs(graph.graph["crs"], "EPSG:4326", always_xy=True)
    return [np.column_stack(to_degrees.transform(*line.T)) for line in lines]


def _pace_along(line: Floats, known: dict[tuple[complex, complex], float]) -> float:
    """The mean over the pieces that are known; NaN if none is."""
    paces = np.array([known.get(piece, np.nan) for piece in pairwise(_keys(line))])
    weights = (np.hypot(*np.diff(line, axis=0).T) + 1e-12) * ~np.isnan(paces)
    return float(np.nansum(paces * weights) / weights.sum()) if weights.any() else np.nan
