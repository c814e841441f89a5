"""From a layer of road lines, in any CRS, to a network."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from geopandas import GeoDataFrame

from stochroute import limits
from stochroute.arrays import Ints, row_starts
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.io.features import read_layers
from stochroute.io.tables import Table, read_table
from stochroute.networks.export import edge_tags
from stochroute.networks.lines.attributes import column_texts, tags_of
from stochroute.networks.lines.topology import Topology, find_nodes
from stochroute.networks.network import Network
from stochroute.networks.osm.access import ACCESS_KEYS
from stochroute.networks.osm.build import network_from_extract
from stochroute.networks.osm.extract import Extract
from stochroute.networks.osm.graph import Graph, network_from_graph
from stochroute.networks.osm.tags import is_drivable

_ROAD_LAYER = re.compile(r"(?i)road|street|edges|links|cent(er|re)_?line|stra(ss|ß)e|^lines$")
_EXPORTED = {"link_id", "from_node", "to_node", "road_class", "free_speed_kph", "length_m"}
_NOTE = "Road lines hold no turn restrictions. Load an .osm or .osm.pbf file to have them."


def read_lines_file(path: Path) -> Network:
    """The network of a GIS file's one layer of lines, or of the one that is named for roads."""
    layers = {name: frame for name, frame in read_layers(path).items() if _is_line(frame).any()}
    roads = list(layers) if len(layers) < 2 else list(filter(_ROAD_LAYER.search, layers))
    if not layers:
        raise InputError(f"{path} holds no lines. Give the layer of the roads' centre lines.")
    if len(roads) != 1:
        raise InputError(
            f"{path} has several layers of lines: {', '.join(layers)}. Save the roads in a file "
            "alone, or pass geopandas.read_file(path, layer=...) to load_network."
        )
    return network_from_lines(layers[roads[0]], path.name)


def network_from_lines(frame: GeoDataFrame, name: str) -> Network:
    """The network of a frame's lines. Its points may be barriers and signals, with OSM's tags."""
    frame = frame.to_frame("geometry") if frame.ndim == 1 else frame
    with refusing(f"The frame {name} has no geometry", "Call set_geometry on it."):
        is_line = _is_line(frame)
    if not is_line.any():
        raise InputError(f"{name} holds no lines. Give the layer of the roads' centre lines.")
    limits.check_limit(len(frame), limits.MAX_LINKS, "lines", "Load a smaller area.")
    if {"u", "v"} <= set(frame.index.names):
        frame = frame.reset_index()
    if {"u", "v", "highway", "osmid"} <= set(frame.columns) or set(frame.columns) >= _EXPORTED:
        return network_from_graph(_as_graph(frame[is_line]), name)
    frame = _in_degrees(frame, name).reset_index(drop=True)
    frame = frame[is_line | (frame.geom_type == "Point")].explode(ignore_index=True)
    frame = frame[~frame.is_empty]
    is_line, extract = _is_line(frame), Extract()
    table = _table(frame[is_line], name)
    tags = tags_of(table, extract.report)
    # A path that ends beside a road must not bend it, or join two roads.
    roads = np.flatnonzero(list(map(is_drivable, tags)))
    extract.report.count("dropped", "ways_not_roads", len(tags) - len(roads))
    if len(roads):
        levels = np.array([_level(tags[row]) for row in roads])
        topology = find_nodes(frame.geometry.to_numpy()[is_line][roads], levels)
        nodes = np.split(topology.node + 1, np.flatnonzero(np.diff(topology.line)) + 1)
        extract.positions = dict(
            zip((topology.node + 1).tolist(), map(tuple, topology.xy.tolist()), strict=True)
        )
        for row, along in zip(roads.tolist(), nodes, strict=True):
            extract.add_way(row + 1, tags[row], along.tolist())
        _add_points(extract, topology, frame[~is_line], name)
        _report_crossings(extract, topology, name)
    network = network_from_extract(extract, name)
    return replace(_with_osm_ids(network, table), report=network.report | {"note": _NOTE})


def _is_line(frame: GeoDataFrame) -> np.ndarray:
    return (frame.geom_type.isin(["LineString", "MultiLineString"]) & ~frame.is_empty).to_numpy()


def _table(frame: GeoDataFrame, name: str) -> Table:
    return replace(read_table(frame), name=name, guarded=False)


def _in_degrees(frame: GeoDataFrame, name: str) -> GeoDataFrame:
    with refusing(f"The CRS of {name} cannot be converted to degrees", "Set the right one."):
        frame = frame.to_crs("EPSG:4326") if frame.crs else frame
    if not (np.abs(shapely.get_coordinates(frame.geometry.to_numpy())) <= (180, 90)).all():
        raise InputError(
            f"The coordinates of {name} are not degrees, and it names no CRS that fits them. Keep "
            "a shapefile's .prj file beside it, or set the CRS as with GeoDataFrame.set_crs."
        )
    return frame


def _level(tags: dict[str, str]) -> int:
    if re.fullmatch(r"-?[1-9]", tags.get("layer", "")):
        return int(tags["layer"])
    return (tags.get("bridge", "no") != "no") - (tags.get("tunnel", "no") != "no")


def _add_points(extract: Extract, topology: Topology, points: GeoDataFrame, name: str) -> None:
    """Give each vertex the tags of a point feature that lies on it."""
    if points.empty:
        return
    table = _table(points, name)
    keys = ("highway", "barrier", "locked", "kerb", "direction", *ACCESS_KEYS)
    columns = [column_texts(table, key) for key in keys]
    node_at = dict(
        zip(map(tuple, topology.xy.round(7).tolist()), topology.node.tolist(), strict=True)
    )
    for xy, *texts in zip(
        points.get_coordinates().round(7).to_numpy().tolist(), *columns, strict=True
    ):
        if (node := node_at.get(tuple(xy))) is not None:
            extract.add_node(node + 1, {k: v for k, v in zip(keys, texts, strict=True) if v})


def _report_crossings(extract: Extract, topology: Topology, name: str) -> None:
    extract.report.count("read", "crossings_without_junction", topology.crossings)
    # A few are bridges that the layer does not mark.
    if topology.crossings > (np.bincount(topology.node) > 1).sum() / 10:
        message = (
            f"In {name}, lines cross without a shared vertex in {topology.crossings:,} places, "
            "which are taken for bridges. If they are junctions, split the lines there."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=5)


def _with_osm_ids(network: Network, table: Table) -> Network:
    """`network` with the OSM ids of its ways in place of their rows, or with no ways at all."""
    texts = column_texts(table, "osm_id", "osmid", "osm_way_id", "way_id")
    if not any(texts):  # overpass turbo writes way/123
        texts = [text[4:] * text.startswith("way/") for text in column_texts(table, "id")]
    network = replace(network, shape_node=np.zeros(0, int))
    if all(re.fullmatch(r"-?[0-9]{1,18}", text) for text in texts):
        return replace(network, way_ids=np.array(list(map(int, texts)))[network.way_ids - 1])
    nothing: Ints = np.zeros(0, int)
    no_ways = row_starts(np.zeros(network.n_links, int))
    return replace(network, way_start=no_ways, way_ids=nothing, way_end=nothing)


def _as_graph(frame: GeoDataFrame) -> Graph:
    """A layer that OSMnx or `Network.save` wrote, which names the nodes of each edge."""
    nodes, edges = {}, []
    for row in frame.rename(columns={frame.geometry.name: "geometry"}).to_dict("records"):
        if "u" not in row:
            ways = row.get("osm_way_ids")
            row |= edge_tags(row) | {"u": row["from_node"], "v": row["to_node"], "oneway": True}
            row |= {"length": row["length_m"], "speed_kph": row["free_speed_kph"], "osmid": ways}
        # In an undirected layer, `from` and `to` give the direction in which the line is drawn.
        ends = (row["from"], row["to"]) if "from" in row and "to" in row else (row["u"], row["v"])
        for node, (x, y) in zip(
            ends, shapely.get_coordinates(row["geometry"])[[0, -1]], strict=True
        ):
            nodes[str(node)] = {"x": x, "y": y}
        edges.append((row["u"], row["v"], row.get("key", 0), row))
    return Graph(True, frame.crs, nodes, edges)
