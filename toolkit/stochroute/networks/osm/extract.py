"""Reading OpenStreetMap's XML, PBF and JSON down to the few things that matter to cars."""

import json
import sys
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from stochroute import limits
from stochroute.errors import InputError, refusing
from stochroute.io.files import open_decompressed
from stochroute.io.safe_xml import parse_xml
from stochroute.networks.assemble import XY
from stochroute.networks.osm.access import FERRY_ROUTES, NODE_KEYS, Access, Tags, barrier_access
from stochroute.networks.osm.conditional import ACCESS, clauses_of
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.osm.tags import HIGHWAYS, is_drivable

if TYPE_CHECKING:
    import osmium

Member: TypeAlias = tuple[str, int, str]  # of a relation: its type's initial, its id, its role

CONTROLS = ("traffic_signals", "stop", "give_way")
_UNPLACED = 2**63  # no node has this id


class Way(NamedTuple):
    """A way's tags, and its node ids in order."""

    tags: Tags
    nodes: list[int]


class Relation(NamedTuple):
    """A relation's tags and members."""

    tags: Tags
    members: list[Member]


@dataclass
class Extract:
    """Roads, the positions of their nodes, and what governs their junctions."""

    ways: dict[int, Way] = field(default_factory=dict)
    other_highways: set[int] = field(default_factory=set)  # footways, tracks and so on
    positions: dict[int, XY] = field(default_factory=dict)
    controls: dict[int, Tags] = field(default_factory=dict)
    barriers: dict[int, Access] = field(default_factory=dict)  # those that are not open to all
    timed_nodes: dict[int, Tags] = field(default_factory=dict)  # barriers at certain times
    restrictions: dict[int, Relation] = field(default_factory=dict)
    report: LoadReport = field(default_factory=LoadReport)

    def add_node(self, node: int, tags: Tags) -> None:
        """Keep a node's tags if it is a signal, a sign or a barrier."""
        if tags.get("highway") in CONTROLS:
            self.controls[node] = tags
        if clauses_of(tags, ACCESS, LoadReport()):
            self.timed_nodes[node] = tags
        elif (access := barrier_access(tags)) != Access.OPEN:
            self.barriers[node] = access

    def add_way(self, way: int, tags: Tags, nodes: Iterable[int]) -> None:
        """Keep a way if it is a road or a ferry."""
        if is_drivable(tags):
            shared = {sys.intern(key): sys.intern(value) for key, value in tags.items()}
            self.ways[way] = Way(shared, list(nodes))
            if len(self.ways) > limits.MAX_LINKS:
                limits.check_limit(len(self.ways), limits.MAX_LINKS, "roads", "Cut the map down.")
        elif "highway" in tags:
            self.other_highways.add(way)

    def add_relation(self, relation: int, tags: Tags, members: Iterable[Member]) -> None:
        """Keep a relation if it is a turn restriction."""
        if tags.get("type", "").startswith("restriction"):
            self.restrictions[relation] = Relation(tags, list(members))

    def road_nodes(self) -> set[int]:
        """The ids of the nodes that roads cite."""
        return {node for way in self.ways.values() for node in way.nodes}


class _ElementReader:
    """Reads XML and JSON. osmium refuses much that editors save, and keeps what they delete."""

    def __init__(self, path: Path) -> None:
        self.path, self.extract = path, Extract()
        self.node_ids, self.node_xy = array("q"), array("d")
        self.element: dict[str, str] = {}
        self.tags: dict[str, str] = {}
        self.nodes: list[int] = []
        self.members: list[Member] = []

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if name == "nd":
            if not self.members:  # Overpass's `out geom` also draws a relation's members
                self.add_way_node(attributes)
        elif name == "tag":
            self.tags[attributes["k"]] = attributes.get("v", "")
        elif name in ("node", "way", "relation"):
            self.element, self.tags, self.nodes, self.members = attributes, {}, [], []
        elif name == "member":
            kind, role = attributes["type"][:1], attributes.get("role", "")
            self.members.append((kind, int(attributes["ref"]), role))
        elif name == "remark":
            raise InputError(
                f"{self.path} ends in a remark from Overpass, which means that the query did not "
                "finish and roads are missing. Download it again, or ask for a smaller area."
            )

    def end(self, name: str) -> None:
        if name not in ("node", "way", "relation"):
            return
        if self.element.get("action") == "delete" or self.element.get("visible") == "false":
            self.extract.report.count("dropped", "deleted_elements")
            return
        number = int(self.element["id"])
        if abs(number) >= 2**63:
            raise ValueError(f"the id {number} is too large")
        if name == "node":
            if "lat" in self.element:
                self.place(number, self.element)
            if self.tags:
                self.extract.add_node(number, self.tags)
        elif name == "way":
            self.extract.add_way(number, self.tags, self.nodes)
        else:
            self.extract.add_relation(number, self.tags, self.members)

    def add_way_node(self, attributes: dict[str, str]) -> None:
        if "ref" in attributes:
            self.nodes.append(int(attributes["ref"]))
        elif "lat" in attributes:  # `out tags geom` gives no ids, so the position stands for one
            north, east = float(attributes["lat"]) + 90, float(attributes["lon"]) + 180
            self.nodes.append(-1 - (round(north * 1e7) << 32) - round(east * 1e7))
        else:  # a point outside the box that `out geom` was cut to
            self.nodes.append(_UNPLACED)
        if "lat" in attributes:
            self.place(self.nodes[-1], attributes)

    def place(self, node: int, attributes: dict[str, str]) -> None:
        lon, lat = float(attributes["lon"]), float(attributes["lat"])
        if not (abs(lon) <= 180 and abs(lat) <= 90):
            raise ValueError(f"node {node} is at latitude {lat}, longitude {lon}")
        self.node_ids.append(node)
        self.node_xy.extend((lon, lat))


def read_osm_xml(path: Path) -> Extract:
    """Read plain or compressed OSM XML, with its elements in any order."""
    reader = _ElementReader(path)
    parse_xml(path, reader.start, reader.end)
    return _with_positions(reader)


def read_osm_json(path: Path) -> Extract:
    """Read what Overpass writes for `[out:json]`, as in OSMnx's cache."""
    with open_decompressed(path, limit=limits.MAX_TABLE_BYTES) as stream:
        content = stream.read()
    limits.check_memory(8 * len(content), f"Reading {path}", "Use an .osm.pbf extract.")
    reader = _ElementReader(path)
    try:
        document = json.loads(content)
        if "remark" in document:
            reader.start("remark", {})
        for element in document["elements"]:
            reader.start(element["type"], element)
            for key, value in element.get("tags", {}).items():
                reader.start("tag", {"k": key, "v": str(value)})
            for node, place in zip_longest(element.get("nodes", ()), element.get("geometry", ())):
                reader.start("nd", ({} if node is None else {"ref": node}) | (place or {}))
            for member in element.get("members", ()):
                reader.start("member", member)
            reader.end(element["type"])
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(
            f"{path} is truncated, or is neither Overpass's JSON nor a GeoJSON "
            "FeatureCollection. Download or export it again."
        ) from None
    return _with_positions(reader)


def _with_positions(reader: _ElementReader) -> Extract:
    ids, xy = np.array(reader.node_ids), np.array(reader.node_xy).reshape(-1, 2)
    needed = np.isin(ids, [node for node in reader.extract.road_nodes() if abs(node) < 2**63])
    points = zip(*xy[needed].T.tolist(), strict=True)
    reader.extract.positions = dict(zip(ids[needed].tolist(), points, strict=True))
    return reader.extract


def read_osm_pbf(path: Path) -> Extract:
    """Read a PBF file, with its elements in any order."""
    # osmium's index holds 16 bytes for every node, which takes about 8 in the file.
    limits.check_memory(
        2 * path.stat().st_size, f"Reading {path}", "Cut the map down with `osmium extract`."
    )
    with refusing(f"{path} is truncated or damaged", "Copy or download it again."):
        return _read_pbf(path)


def _read_pbf(path: Path) -> Extract:
    import osmium
    from osmium.filter import KeyFilter
    from osmium.osm import NODE, RELATION, WAY

    # An absolute path, because osmium takes some names for standard input or for addresses.
    file = osmium.io.File(str(path.resolve()), "pbf")
    extract, store = Extract(), osmium.index.create_map("flex_mem")
    locator = osmium.NodeLocationsForWays(store)
    locator.ignore_errors()

    def read(kind: "osmium.osm.osm_entity_bits", *keys: str) -> "osmium.FileProcessor":
        stream = osmium.FileProcessor(file, kind).with_filter(locator)
        return stream.with_filter(KeyFilter(*keys))

    for node in read(NODE, "highway", *NODE_KEYS, *(f"{key}:conditional" for key in ACCESS)):
        extract.add_node(node.id, _tags(node))
    for way in read(WAY, "highway", "route"):
        highway = way.tags.get("highway")
        if highway in HIGHWAYS or way.tags.get("route") in FERRY_ROUTES:
            extract.add_way(way.id, _tags(way), _placed(way, extract.positions))
        elif highway:
            extract.other_highways.add(way.id)
    for relation in read(RELATION, "type"):
        if relation.tags["type"].startswith("restriction"):
            members = ((one.type, one.ref, one.role) for one in relation.members)
            extract.add_relation(relation.id, _tags(relation), members)
    # osmium's index cannot hold the negative ids that editors give to new nodes.
    if negative := {node for node in extract.road_nodes() if node < 0}:
        for node in osmium.FileProcessor(file, NODE):
            if node.id in negative and node.location.valid():
                extract.positions[node.id] = (node.lon, node.lat)
    return extract


def _tags(element: "osmium.osm.OSMObject") -> Tags:
    # Taking exactly as many as there are spares osmium a slow C++ exception at the end.
    tags = iter(element.tags)
    return dict(next(tags) for _ in range(len(element.tags)))


def _placed(way: "osmium.osm.Way", positions: dict[int, XY]) -> Iterable[int]:
    nodes = way.nodes
    for index in range(len(nodes)):
        node = nodes[index]
        if (place := node.location).valid():
            positions[node.ref] = (place.lon, place.lat)
        yield node.ref
