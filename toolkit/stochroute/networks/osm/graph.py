"""OSMnx graphs, in memory or as GraphML. Each edge that cars may use becomes one link."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from stochroute.errors import InputError, refusing
from stochroute.io.safe_xml import parse_xml
from stochroute.networks.assemble import XY, Link
from stochroute.networks.network import Network
from stochroute.networks.osm import tags as osm
from stochroute.networks.osm.junctions import (
    SHORTEST_LINK_M,
    Road,
    open_turns,
    road_network,
    with_measured_lengths,
    with_priors,
)
from stochroute.networks.osm.report import Report

if TYPE_CHECKING:
    from networkx import MultiDiGraph

Attributes: TypeAlias = Mapping[str, Any]  # whatever the user's graph holds
Edge: TypeAlias = tuple[object, object, object, Attributes]  # start, end, key

_TAG_KEYS = ("highway", "junction", "name", "ref", "maxspeed", "lanes", "access", *osm.CAR_KEYS)
_AS_IN_OSMNX = (
    "As in OSMnx, nodes need `x` and `y`, edges need `highway`, and the graph needs a known `crs`."
)
_LONGEST_LIST = 100_000  # characters


class Graph(NamedTuple):
    """What a networkx graph and a GraphML file have in common."""

    directed: bool
    crs: object
    nodes: Mapping[str, Attributes]
    edges: Iterable[Edge]


def graph_in_memory(graph: "MultiDiGraph") -> Graph:
    """A view of a networkx graph, which is left as it is."""
    if graph.is_multigraph():
        edges = graph.edges(keys=True, data=True)
    else:
        edges = ((start, end, 0, data) for start, end, data in graph.edges(data=True))
    nodes = {str(node): data for node, data in graph.nodes(data=True)}
    return Graph(graph.is_directed(), graph.graph.get("crs"), nodes, edges)


def read_graphml(path: Path) -> Graph:
    """Read GraphML as any version of OSMnx wrote it. Values stay text."""
    names: dict[str, str] = {}
    header: dict[str, str] = {}
    nodes: dict[str, dict[str, str]] = {}
    edges: list[Edge] = []
    tables, key, text = [header], [""], list[str]()

    def on_start(name: str, attributes: dict[str, str]) -> None:
        text.clear()
        if name == "data":
            key[0] = names[attributes["key"]]
        elif name == "node":
            tables.append(nodes.setdefault(attributes["id"], {}))
        elif name == "edge":
            tables.append({})
            ends = attributes["source"], attributes["target"]
            edges.append((*ends, attributes.get("id", 0), tables[-1]))
        elif name == "key":
            names[attributes["id"]] = attributes.get("attr.name", "")
        elif name == "graph":
            header.update(attributes)

    def on_end(name: str) -> None:
        if name == "data":
            tables[-1][key[0]] = "".join(text)
        elif name in ("node", "edge"):
            tables.pop()

    parse_xml(path, on_start, on_end, text.append)
    return Graph(header.get("edgedefault") != "undirected", header.get("crs"), nodes, edges)


def network_from_graph(graph: Graph, name: str) -> Network:
    """The graph's drivable edges as links, with ids of the form ``u_v_key``."""
    if not graph.directed:
        raise InputError(
            f"The graph {name} is undirected, so its one-way streets are lost. "
            "Give the MultiDiGraph that OSMnx made."
        )
    report = Report()
    with refusing(f"The graph {name} has a missing or unreadable value", _AS_IN_OSMNX):
        nodes = {node: (float(data["x"]), float(data["y"])) for node, data in graph.nodes.items()}
        roads = [road for edge in graph.edges if (road := _road(edge, graph, nodes, report))]
        # A length that the graph does not state is measured, once the units are known.
        stated_m = np.array([road.link.length_m for road in roads])
        roads = [road._replace(link=road.link._replace(length_m=1.0)) for road in roads]
        network = _in_degrees(road_network(nodes, roads, name, geographic=False), graph.crs)
    length_m = np.where(stated_m > 0, stated_m, with_measured_lengths(network).length_m)
    network = replace(network, length_m=np.maximum(length_m, SHORTEST_LINK_M))
    network = with_priors(network, roads, *open_turns(network))
    report.count("read", "edges", len(roads))
    note = {"note": "A graph holds no turn restrictions. Load the .osm or .osm.pbf to have them."}
    return replace(network, report=report.to_dict() | network.report | note)


def _values(value: object) -> list[str]:
    """An attribute's values as text: simplification makes lists, which GraphML spells out."""
    if isinstance(value, str) and value.startswith("[") and len(value) < _LONGEST_LIST:
        try:
            value = ast.literal_eval(value)
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            return [value]
    items = value if isinstance(value, list | tuple | set) else [value]
    return [text for item in items if (text := str(item)) not in ("None", "nan", "")]


def _is_true(value: object) -> bool:
    return bool(values := _values(value)) and set(values) <= {"True", "true", "yes", "1", "-1"}


def _road(edge: Edge, graph: Graph, nodes: Mapping[str, XY], report: Report) -> Road | None:
    start, end, key = map(str, edge[:3])
    data = edge[3]
    lists = {k: _values(v) for k, v in data.items() if str(k).split(":")[0] in _TAG_KEYS}
    if not (carriageway := _carriageway(data, lists, report)):
        return None
    speed_mps, lanes, road_class, street_name, roundabout = carriageway
    ways = [way.removesuffix(".0") for way in _values(data.get("osmid"))]
    link = Link(
        str(data.get("link_id") or f"{start}_{end}_{key}"),
        start,
        end,
        float(data.get("length") or 0),
        speed_mps,
        lanes,
        road_class,
        street_name,
        [int(way) for way in ways if way.removeprefix("-").isdecimal()],
        _shape(data.get("geometry"), nodes[start], nodes[end]),
    )
    control = _values(graph.nodes[end].get("highway"))
    give_way = "stop" in control or "give_way" in control
    return Road(link, "traffic_signals" in control, give_way, roundabout)


def _carriageway(
    data: Attributes, lists: dict[str, list[str]], report: Report
) -> osm.Carriageway | None:
    highways = lists.get("highway", [])
    if not highways or not osm.HIGHWAYS.keys() >= set(highways):
        report.count("dropped", "edges_not_roads")
        return None
    oneway, backward = _is_true(data.get("oneway")), _is_true(data.get("reversed"))
    # OSMnx turns a oneway=-1 edge round without marking it, so only its tags can tell.
    if oneway and not any(key.endswith(":forward") for key in lists):
        backward = True
    direction = osm.DIRECTIONS[backward]
    tags = {key: ";".join(sorted(values)) for key, values in lists.items() if values}
    tags["highway"] = max(highways, key=list(osm.HIGHWAYS).index)
    if set(lists.get("junction", ())) & set(osm.ROUNDABOUTS):
        tags["junction"] = "roundabout"
    parts = (
        {**tags, key: value} for key in (*osm.CAR_KEYS, "access") for value in lists.get(key, ())
    )
    if any(osm.car_access(part, direction) is False for part in chain([tags], parts)):
        report.count("dropped", "edges_closed_to_cars")
        return None
    if not oneway and osm.implies_oneway(tags) and "reversed" in data:
        if backward:
            report.count("dropped", "edges_against_implied_oneway")
            return None
        oneway = True
    if speed_kph := _values(data.get("speed_kph")):
        tags["maxspeed"] = tags[f"maxspeed:{direction}"] = ";".join(speed_kph)
    return osm.carriageway(tags, direction, report, oneway=oneway)


def _shape(geometry: object, start: XY, end: XY) -> list[XY]:
    if isinstance(geometry, str):
        pairs = [point.split() for point in re.findall(r"[-\d][^,()]*", geometry)]
    else:
        pairs = list(getattr(geometry, "coords", ()))
    points = [(float(pair[0]), float(pair[1])) for pair in pairs]
    if len(points) < 2:
        return [start, end]
    return points[::-1] if math.dist(points[0], end) < math.dist(points[0], start) else points


def _in_degrees(network: Network, crs: object) -> Network:
    """`network` in longitude and latitude, unless its coordinates are metres from nowhere."""
    if crs is None:
        return replace(network, geographic=bool((np.abs(network.node_xy) <= (180, 90)).all()))
    if re.search(r"epsg:4326\b", str(crs), re.IGNORECASE):
        return replace(network, geographic=True)
    from pyproj import Transformer

    transform = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    node_xy, shape_xy = (
        np.column_stack(transform(*xy.T)) for xy in (network.node_xy, network.shape_xy)
    )
    return replace(network, geographic=True, node_xy=node_xy, shape_xy=shape_xy)
