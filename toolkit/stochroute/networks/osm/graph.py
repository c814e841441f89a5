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
from stochroute.networks.osm.access import (
    ACCESS_KEYS,
    NODE_KEYS,
    OBSTACLE_KEYS,
    Access,
    barrier_access,
    is_ferry,
    way_access,
)
from stochroute.networks.osm.ferries import boarding_wait_s, crossing_speed_mps, with_open_ramps
from stochroute.networks.osm.junctions import (
    SHORTEST_LINK_M,
    Road,
    open_turns,
    road_network,
    with_measured_lengths,
    with_priors,
)
from stochroute.networks.osm.report import LoadReport

if TYPE_CHECKING:
    from networkx import MultiDiGraph

Attributes: TypeAlias = Mapping[str, Any]  # whatever the user's graph holds
Edge: TypeAlias = tuple[object, object, object, Attributes]  # start, end, key

_TAG_KEYS = (
    *("highway", "service", "junction", "name", "ref", "maxspeed", "lanes", *ACCESS_KEYS),
    *("tunnel", "bridge", "motorroad", "route", "ferry", "duration", "interval", "hgv", "toll"),
    *("surface", "tracktype", "source", "zone", "destination", *OBSTACLE_KEYS),
)
_NODE_KEYS = ("highway", "railway", "locked", "kerb", *NODE_KEYS)
_AS_IN_OSMNX = (
    "As in OSMnx, nodes need `x` and `y`, edges need `highway`, and the graph needs a known `crs`."
)
_LONGEST_LIST = 100_000  # characters


class OsmnxGraph(NamedTuple):
    """What a networkx graph and a GraphML file have in common."""

    directed: bool
    crs: object
    nodes: Mapping[str, Attributes]
    edges: Iterable[Edge]


def graph_in_memory(graph: "MultiDiGraph") -> OsmnxGraph:
    """A view of a networkx graph, which is left as it is."""
    if graph.is_multigraph():
        edges = graph.edges(keys=True, data=True)
    else:
        edges = ((start, end, 0, data) for start, end, data in graph.edges(data=True))
    nodes = {str(node): data for node, data in graph.nodes(data=True)}
    return OsmnxGraph(graph.is_directed(), graph.graph.get("crs"), nodes, edges)


def read_graphml(path: Path) -> OsmnxGraph:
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
    return OsmnxGraph(header.get("edgedefault") != "undirected", header.get("crs"), nodes, edges)


def network_from_graph(graph: OsmnxGraph, name: str) -> Network:
    """The graph's drivable edges as links, with ids of the form ``u_v_key``."""
    edges = list(graph.edges)
    if not graph.directed and not (edges and all(map(_stated_ends, edges))):
        raise InputError(
            f"The graph {name} is undirected, so its one-way streets are lost. "
            "Give the MultiDiGraph that OSMnx made."
        )
    report = LoadReport()
    with refusing(f"The graph {name} has a missing or unreadable value", _AS_IN_OSMNX):
        nodes = {node: (float(data["x"]), float(data["y"])) for node, data in graph.nodes.items()}
        barriers = {
            node: barrier_access(
                {key: ";".join(_values(data[key])) for key in _NODE_KEYS if _values(data.get(key))}
            )
            for node, data in graph.nodes.items()
            if not data.keys().isdisjoint(NODE_KEYS)
        }
        edges = _in_both_directions(edges, report)
        roads = [road for edge in edges if (road := _road(edge, graph, nodes, report))]
        roads = [
            road._replace(link=road.link._replace(access_only=True))
            if barriers.get(road.link.to_node) == Access.DESTINATION
            else road
            for road in roads
        ]
        # A length that the graph does not state is measured, once the units are known.
        stated_m = np.array([road.link.length_m for road in roads])
        roads = [road._replace(link=road.link._replace(length_m=1.0)) for road in roads]
        network = _in_degrees(road_network(nodes, roads, name, geographic=False), graph.crs)
    length_m = np.where(stated_m > 0, stated_m, with_measured_lengths(network).length_m)
    network = replace(network, length_m=np.maximum(length_m, SHORTEST_LINK_M))
    closed = {node for node in network.node_ids if barriers.get(node) == Access.CLOSED}
    network = with_open_ramps(with_priors(network, roads, *open_turns(network, closed)))
    report.count("read", "barriers", len(closed))
    report.count("read", "edges", len(roads))
    note = {"note": "A graph holds no turn restrictions. Load the .osm or .osm.pbf to have them."}
    return replace(network, report=report.to_dict() | network.report | note)


def _stated_ends(edge: Edge) -> tuple[str, str] | None:
    """The `from` and `to` in which OSMnx keeps the direction of an undirected edge."""
    start, end = ("".join(_values(edge[3].get(key))).removesuffix(".0") for key in ("from", "to"))
    return (start, end) if {start, end} == {str(edge[0]), str(edge[1])} else None


def _in_both_directions(edges: list[Edge], report: LoadReport) -> list[Edge]:
    """Undo `save_graph_geopackage` and `to_undirected`, which keep one edge for each street."""
    if all(stated := list(map(_stated_ends, edges))):
        # Making such a graph directed again doubles every edge, one-way or not.
        by_street = {(ends, edge[2]): edge for ends, edge in zip(stated, edges, strict=True)}
        edges = [(*ends, key, edge[3]) for (ends, key), edge in by_street.items() if ends]
    two_way = [
        edge for edge in edges if _values(edge[3].get("oneway")) in (["False"], ["no"], ["0"])
    ]
    if not all(stated):
        streets = {(start, end, str(data.get("osmid"))) for start, end, _, data in two_way}
        if any(start != end and (end, start, way) in streets for start, end, way in streets):
            return edges
    report.count("defaulted", "reverse_edges", len(two_way))
    return edges + [
        (
            end,
            start,
            key,
            {
                **data,
                "reversed": not _is_true(data.get("reversed")),
                "link_id": None,
                "geometry": _points(data.get("geometry"))[::-1],
            },
        )
        for start, end, key, data in two_way
    ]


def _values(value: object) -> list[str]:
    """An attribute's values as text: simplification makes lists, which GraphML spells out."""
    if isinstance(value, str) and value.startswith("[") and len(value) < _LONGEST_LIST:
        try:
            value = ast.literal_eval(value)
        except (ValueError, SyntaxError, MemoryError, RecursionError):
            return [value]
    items = value if isinstance(value, list | tuple | set) else [value]
    return [text for item in items if (text := str(item)) not in ("None", "nan", "<NA>", "")]


def _is_true(value: object) -> bool:
    return bool(values := _values(value)) and set(values) <= {"True", "true", "yes", "1", "-1"}


def _road(
    edge: Edge, graph: OsmnxGraph, nodes: Mapping[str, XY], report: LoadReport
) -> Road | None:
    start, end, key = map(str, edge[:3])
    data = edge[3]
    lists = {k: _values(v) for k, v in data.items() if str(k).split(":")[0] in _TAG_KEYS}
    tags = {key: ";".join(sorted(values)) for key, values in lists.items() if values}
    if not (carriageway := _carriageway(data, tags, lists, report)):
        return None
    speed_mps, lanes, road_class, street_name, roundabout, access_only, ferry = carriageway
    length_m, shape = float(data.get("length") or 0), _shape(data, nodes[start], nodes[end])
    if ferry:
        speed_mps = crossing_speed_mps(tags, length_m, report) or speed_mps
    # A merged edge does not say which part of it is the bridge, which is mostly a short one.
    merged = len(_values(data.get("osmid"))) > 1
    setting = osm.setting_of(tags | {"bridge": "no"} if merged else tags)
    ways = [way.removesuffix(".0") for way in _values(data.get("osmid"))]
    link = Link(
        str(data.get("link_id") or f"{start}_{end}_{key}"),
        start,
        end,
        length_m,
        speed_mps,
        lanes,
        road_class,
        street_name,
        [int(way) for way in ways if way.removeprefix("-").isdecimal()],
        shape,
        settings=[setting] * len(shape),
        access_only=access_only,
        ferry=ferry,
        toll=osm.has_toll(tags),
        signs=osm.signs_of(tags),
    )
    if ferry:
        return Road(link, boarding_s=boarding_wait_s(tags))
    control = _values(graph.nodes[end].get("highway"))
    give_way = "stop" in control or "give_way" in control
    return Road(link, "traffic_signals" in control, give_way, roundabout)


def _carriageway(
    data: Attributes, tags: dict[str, str], lists: dict[str, list[str]], report: LoadReport
) -> osm.Carriageway | None:
    highways = lists.get("highway", [])
    if not (highways or is_ferry(tags)) or not osm.HIGHWAYS.keys() >= set(highways):
        report.count("dropped", "edges_not_roads")
        return None
    oneway, backward = _is_true(data.get("oneway")), _is_true(data.get("reversed"))
    # OSMnx turns a oneway=-1 edge round without marking it, so only its tags can tell.
    if oneway and not any(key.endswith(":forward") for key in lists):
        backward = True
    direction = osm.DIRECTIONS[backward]
    # An edge that was merged from several ways has the least class of its streets.
    streets = [highway for highway in highways if highway != "service"] or highways
    tags["highway"] = max(streets, key=list(osm.HIGHWAYS).index, default="")
    if highways:  # one that is partly a ferry has no duration of its own, and is left a road
        tags.pop("route", None)
    if set(lists.get("junction", ())) & set(osm.ROUNDABOUTS):
        tags["junction"] = "roundabout"
    parts = (
        {**tags, key: value} for key in ("highway", *ACCESS_KEYS) for value in lists.get(key, ())
    )
    access = min(way_access(part, direction) for part in chain([tags], parts))
    if access == Access.CLOSED:
        report.count("dropped", "edges_closed_to_cars")
        return None
    if not oneway and osm.implies_oneway(tags) and "reversed" in data:
        if backward:
            report.count("dropped", "edges_against_implied_oneway")
            return None
        oneway = True
    if speed_kph := _values(data.get("speed_kph")):
        tags["maxspeed"] = tags[f"maxspeed:{direction}"] = ";".join(speed_kph)
    carriageway = osm.carriageway(tags, direction, report, oneway=oneway)
    return carriageway._replace(access_only=access == Access.DESTINATION)


def _points(geometry: object) -> list[XY]:
    if isinstance(geometry, list):
        return geometry
    if isinstance(geometry, str):
        pairs = [point.split() for point in re.findall(r"[-\d][^,()]*", geometry)]
    else:
        pairs = list(getattr(geometry, "coords", ()))
    return [(float(pair[0]), float(pair[1])) for pair in pairs]


def _shape(data: Attributes, start: XY, end: XY) -> list[XY]:
    points = _points(data.get("geometry"))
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
