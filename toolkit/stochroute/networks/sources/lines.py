"""A network from a GIS layer of road lines: their attributes, and where they meet.

Lines meet at a vertex that they share, and where one ends on or just short of another. Lines that
merely cross do not: that is how a layer shows a bridge.
"""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from geopandas import GeoDataFrame
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from stochroute import limits
from stochroute.arrays import Floats, Ints, row_starts
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.io.features import read_layers
from stochroute.io.tables import Table, read_table
from stochroute.io.tables.table import header_key
from stochroute.networks.export import edge_tags
from stochroute.networks.geometry import displacement_m
from stochroute.networks.network import Network
from stochroute.networks.osm.access import ACCESS_KEYS
from stochroute.networks.osm.build import network_from_extract
from stochroute.networks.osm.extract import Extract
from stochroute.networks.osm.graph import OsmnxGraph, network_from_graph
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.osm.tags import HIGHWAYS, is_drivable

TOLERANCE_M = 1.0  # digitised ends miss each other by less than this
_SAME_VERTEX_M = 0.02

# Column names, in order of preference. Case, spaces and underscores do not count.
_NAME = (
    "name street_name full_name street road_name st_name str_name strasse strassenname nom label"
)
_OSM_CLASS = "highway fclass"
_CLASS = "road_class func_class functional_class class road_type type category"
_ONEWAY = "oneway is_oneway one_way_dir einbahn dir_travel traf_dir"
_DIRECTION = "direction dir flow travel_dir"  # these often hold a compass point instead
_KPH = "speed_kph speed_kmh maxspeed_kph maxspeed_kmh speed_limit_kph speed_limit_kmh kph maxspeed"
_MPH = "speed_mph maxspeed_mph speed_limit_mph mph"
_SPEED = "speed_limit speed_limi speed_lim spd_limit posted_speed speed vmax"
_LANES = "lanes num_lanes lane_count n_lanes no_lanes"
_AS_IN_OSM = (
    "ref junction service tunnel bridge layer motorroad area route ferry duration interval toll"
)

# The first word of these that a class holds decides. "" is no road for cars.
_CLASS_WORDS = {
    "": "foot footway footpath path trail walkway sidewalk cycleway bike bikeway pedestrian steps "
    "stairs bridleway track rail railroad railway proposed construction private busway",
    "motorway_link": "ramp",
    "motorway": "motorway freeway interstate autobahn",
    "trunk": "trunk expressway",
    "service": "service alley driveway parking",
    "secondary": "secondary",
    "tertiary": "tertiary collector",
    "primary": "primary arterial principal major highway",
    "residential": "residential local minor street",
}
_NO = {"no", "n", "false", "f", "0"}
_DIRECTIONS = {
    **dict.fromkeys(("yes", "y", "true", "1", "ft", "f", "forward", "with", "ja"), "yes"),
    **dict.fromkeys(("oneway", "one-way", "one way", "+"), "yes"),
    **dict.fromkeys(("-1", "tf", "t", "reverse", "backward", "against", "-"), "-1"),
    **dict.fromkeys(("no", "n", "false", "0", "b", "both", "2", "nein", "tw"), "no"),
    **dict.fromkeys(("twoway", "two-way", "two way", "alternating"), "no"),
    "reversible": "reversible",
}
_HSTORE = re.compile(r'"([^"]+)"=>"([^"]*)"')

_ROAD_LAYER = re.compile(r"(?i)road|street|edges|links|cent(er|re)_?line|stra(ss|ß)e|^lines$")
_EXPORTED = {"link_id", "from_node", "to_node", "road_class", "free_speed_kph", "length_m"}
_NOTE = "Road lines hold no turn restrictions. Load an .osm or .osm.pbf file to have them."


class Topology(NamedTuple):
    """The vertices of all lines, line after line."""

    xy: Floats  # longitude and latitude
    line: Ints
    node: Ints  # the same for vertices at which lines meet
    crossings: int  # of lines on one level that do not meet there


def find_nodes(lines: NDArray[np.object_], level: Ints) -> Topology:
    """Node some LineStrings in degrees. `level` tells bridges and tunnels from the ground."""
    xy, line = shapely.get_coordinates(lines, return_index=True)
    metres, is_end = _metres(xy), _is_end(line)
    flat = shapely.linestrings(metres, indices=line)
    tree = shapely.STRtree(flat)

    # An end may lie on the side of a line, which then needs a vertex.
    ends = np.flatnonzero(is_end)
    end, host = tree.query(shapely.points(metres[ends]), "dwithin", TOLERANCE_M)
    end = ends[end]
    touches = (line[end] != host) & (level[line[end]] == level[host])
    end, host = end[touches], host[touches]
    at_m = shapely.line_locate_point(flat[host], shapely.points(metres[end]))
    inside = (at_m > TOLERANCE_M) & (at_m < shapely.length(flat[host]) - TOLERANCE_M)
    end, host, at_m = end[inside], host[inside], at_m[inside]
    along_m = np.r_[0, np.cumsum(np.hypot(*np.diff(metres, axis=0).T))]
    along_m -= along_m[np.searchsorted(line, line)]
    order = np.lexsort((np.r_[along_m, at_m], np.r_[line, host]))
    xy, line = np.vstack([xy, xy[end]])[order], np.r_[line, host][order]

    metres, is_end = _metres(xy), _is_end(line)
    one, other = KDTree(metres).query_pairs(_SAME_VERTEX_M, output_type="ndarray").T
    shared = (level[line[one]] == level[line[other]]) | is_end[one] | is_end[other]
    ends = np.flatnonzero(is_end)
    near = ends[KDTree(metres[ends]).query_pairs(TOLERANCE_M, output_type="ndarray")].T
    pairs = np.r_[one[shared], near[0]], np.r_[other[shared], near[1]]
    graph = coo_array((np.ones(len(pairs[0])), pairs), shape=(len(xy), len(xy)))
    node = connected_components(graph, directed=False)[1]
    return Topology(xy, line, node, _crossings(tree, level, line, node))


def _metres(xy: Floats) -> Floats:
    return displacement_m(np.median(xy, axis=0)[None], xy, geographic=True)


def _is_end(line: Ints) -> NDArray[np.bool_]:
    return (np.diff(line, prepend=-1) != 0) | (np.diff(line, append=-1) != 0)


def _crossings(tree: shapely.STRtree, level: Ints, line: Ints, node: Ints) -> int:
    one, other = tree.query(tree.geometries, "crosses")
    alike = (one < other) & (level[one] == level[other])
    if not alike.any():
        return 0
    on_line = coo_array((np.ones(len(line)), (line, node))).tocsr()
    return int(((on_line[one[alike]] * on_line[other[alike]]).sum(axis=1) == 0).sum())


def tags_of(table: Table, report: LoadReport) -> list[dict[str, str]]:
    """Each row's tags. A blank cell gives no tag."""
    keys = (*_AS_IN_OSM.split(), *ACCESS_KEYS, "hgv")
    # A shapefile cuts column names at ten characters.
    columns = {key: column_texts(table, key, key[:10]) for key in keys}
    columns |= {key: column_texts(table, key) for key in table.headers if ":" in key}
    for key in ("tunnel", "bridge"):
        columns[key] = ["no" if text.lower() in _NO else text for text in columns[key]]
    columns |= {
        "name": column_texts(table, *_NAME.split()),
        "lanes": column_texts(table, *_LANES.split()),
        "maxspeed": _speeds(table),
        "highway": _classes(table, report),
        "oneway": (oneways := _oneways(table, report)),
    }
    columns["access"] = [
        "no" if oneway == "closed" else access
        for oneway, access in zip(oneways, columns["access"], strict=True)
    ]
    columns["oneway"] = ["" if oneway == "closed" else oneway for oneway in oneways]
    filled = {key: texts for key, texts in columns.items() if any(texts)}
    # GDAL's OpenStreetMap driver packs most tags into one column.
    return [
        dict(_HSTORE.findall(packed))
        | {key: texts[row] for key, texts in filled.items() if texts[row]}
        for row, packed in enumerate(column_texts(table, "other_tags"))
    ]


def column_texts(table: Table, *names: str) -> list[str]:
    """The cells of the first column that has one of these names; blanks if none has."""
    found = (table.keys.index(key) for key in map(header_key, names) if key in table.keys)
    return [""] * len(table) if (column := next(found, None)) is None else list(table.text(column))


def _classes(table: Table, report: LoadReport) -> list[str]:
    """From the first column that holds classes. Without one, every line is a road."""
    for name in (*_OSM_CLASS.split(), *_CLASS.split()):
        texts = column_texts(table, name)
        meaning = {text: _highway(text) for text in set(texts)}
        from_osm = name in _OSM_CLASS.split()
        if not any(meaning.values()) and not (from_osm and "" in meaning.values()):
            continue
        # In OpenStreetMap's own column, any other value is something other than a road.
        if from_osm and not HIGHWAYS.keys().isdisjoint(texts):
            return ["road" if text == "unknown" else text for text in texts]
        for text in texts:
            if text and meaning[text] is None:
                report.not_understood(name, text)
        return ["road" if meaning[text] is None else meaning[text] or "path" for text in texts]
    report.count("defaulted", "classes", len(table))
    return ["road"] * len(table)


def _highway(text: str) -> str | None:
    """The `highway` value that a class stands for: "" if it is no road, and None if not known."""
    if (plain := text.lower().replace(" ", "_")) in HIGHWAYS:
        return plain
    words = set(re.findall(r"[a-z]+", text.lower()))
    if {"minor", "arterial"} <= words:
        return "secondary"
    return next((key for key, known in _CLASS_WORDS.items() if words & set(known.split())), None)


def _oneways(table: Table, report: LoadReport) -> list[str]:
    texts = [text.lower() for text in column_texts(table, *_ONEWAY.split())]
    for name in _DIRECTION.split() if not any(texts) else ():
        found = [text.lower() for text in column_texts(table, name)]
        if set(found) - {"", "n"} and set(found) <= {"", *_DIRECTIONS}:
            texts = found
            break
    values = set(texts)
    if "t" in values and values <= {"t", "f"}:
        raise InputError(
            f"The one-way column of {table.name} holds T and F, which may mean true and false, or "
            "to and from. Write yes, no or -1 (against the line's direction) instead."
        )
    # In Esri's coding, FT and TF are the two directions and N is neither.
    meaning = _DIRECTIONS | ({"n": "closed"} if values & {"ft", "tf"} else {}) | {"": ""}
    if unknown := sorted(values - meaning.keys()):
        for text in texts:
            if text in unknown:
                report.not_understood("oneway", text)
        _warn(
            f"The one-way column of {table.name} holds {_some(unknown)}, which is not understood, "
            "so those roads are taken to be two-way. Write yes, no or -1."
        )
    report.count("defaulted", "directions", len(texts) * (not any(texts)))
    return [meaning.get(text, "") for text in texts]


def _speeds(table: Table) -> list[str]:
    for names, unit in ((_MPH, " mph"), (_KPH, ""), (_SPEED, None)):
        texts = ["" if text == "0" else text for text in column_texts(table, *names.split())]
        numbers = np.array([int(text) for text in texts if re.fullmatch("[0-9]{1,3}", text)])
        if unit is None and len(numbers) and np.isin(numbers, (25, 35, 45, 55, 65)).mean() > 0.5:
            unit = " mph"
            _warn(
                f"The speed limits of {table.name} state no unit, and are read as mph by their "
                "values. Name the column speed_mph or speed_kph to settle it."
            )
        if any(texts):
            return [text + (unit or "") * text[-1:].isdigit() for text in texts]
    return texts


def _some(values: Iterable[str]) -> str:
    return ", ".join(repr(value[:20]) for value in list(values)[:5])


def _warn(message: str) -> None:
    warnings.warn(message, StochrouteWarning, stacklevel=7)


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


def _as_graph(frame: GeoDataFrame) -> OsmnxGraph:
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
    return OsmnxGraph(True, frame.crs, nodes, edges)
