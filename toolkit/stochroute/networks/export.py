"""A network as a GeoDataFrame, a networkx graph or a file."""

import json
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stochroute.errors import StochrouteWarning
from stochroute.io.features import write_geotable
from stochroute.io.files import PathLike, atomic_path, output_format, write_text
from stochroute.networks.network import Network, RoadClass
from stochroute.text import Json, printable

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import MultiDiGraph

NETWORK_FORMATS = (".geojson", ".gpkg", ".graphml", ".model")
OSM_CREDIT = "© OpenStreetMap contributors, ODbL"


def _rows(network: Network) -> list[Json]:
    """The properties of each link. Copies come last, and are left out."""
    return [
        {
            "link_id": network.link_ids[link],
            "from_node": network.node_ids[network.link_from[link]],
            "to_node": network.node_ids[network.link_to[link]],
            "name": network.street_names[link],
            "road_class": RoadClass(network.road_class[link]).name.lower(),
            "osm_way_ids": network.ways(link).tolist(),
            "length_m": float(network.length_m[link]),
            "lanes": int(network.lanes[link]),
            "free_speed_kph": round(float(network.free_speed_mps[link]) * 3.6, 6),
            "access_only": bool(network.access_only[link]),
            "ferry": bool(network.ferry[link]),
            "toll": bool(network.toll[link]),
        }
        for link in range(network.original.max() + 1)
    ]


def link_lines(network: Network) -> NDArray[np.object_]:
    """Each link as a shapely line, without the copies."""
    import shapely

    owner = np.repeat(np.arange(network.n_links), np.diff(network.shape_start))
    return shapely.linestrings(network.shape_xy, indices=owner)[: network.original.max() + 1]


def link_frame(network: Network) -> "GeoDataFrame":
    """One row for each directed link."""
    import geopandas

    rows = _rows(network)
    crs = "EPSG:4326" if network.geographic else None
    return geopandas.GeoDataFrame(rows, geometry=link_lines(network), crs=crs)


def link_graph(network: Network) -> "MultiDiGraph":
    """A graph with OSMnx's attribute names. Each edge is one direction, with its own lanes."""
    import networkx

    graph = networkx.MultiDiGraph(name=network.name, simplified=True)
    if network.geographic:
        graph.graph["crs"] = "epsg:4326"
    label = int if network.kind == "osm" and all(map(_is_number, network.node_ids)) else str
    for node, (x, y) in zip(network.node_ids, network.node_xy.tolist(), strict=True):
        graph.add_node(label(node), x=x, y=y)
    rows = _rows(network)
    for row, line in zip(rows, link_lines(network), strict=True):
        ways = row["osm_way_ids"]
        graph.add_edge(
            label(row["from_node"]),
            label(row["to_node"]),
            link_id=row["link_id"],
            osmid=ways[0] if len(ways) == 1 else ways,
            name=row["name"],
            **edge_tags(row),
            oneway=True,
            lanes=row["lanes"],
            length=row["length_m"],
            speed_kph=row["free_speed_kph"],
            travel_time=row["length_m"] / row["free_speed_kph"] * 3.6,
            geometry=line,
        )
    return graph


def edge_tags(row: Mapping[str, object]) -> dict[str, str]:
    """The OSM tags that stand for the class and the access of an exported link."""
    toll = {"toll": "yes"} if row.get("toll") else {}
    if row.get("ferry"):
        return {"route": "ferry", "motorcar": "yes"} | toll
    highway = {"highway": str(row["road_class"]).replace("local", "residential")}
    return highway | toll | ({"access": "destination"} if row.get("access_only") else {})


def warn_of_metres(network: Network, instead: str) -> None:
    """Say so if GeoJSON of this network would hold metres, where readers expect degrees."""
    if not network.geographic:
        message = (
            f"{network.name} has no projection, so this GeoJSON holds metres, which other programs "
            f"will take for degrees. Write {instead} instead."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=4)


def _is_number(text: str) -> bool:
    return text.removeprefix("-").isdecimal() and str(int(text)) == text


def save_network(network: Network, path: PathLike) -> None:
    """Write `network` in the format that the extension names, whole or not at all."""
    writers = (_write_geojson, _write_geopackage, _write_graphml, _write_model)
    writers[NETWORK_FORMATS.index(output_format(path, NETWORK_FORMATS))](network, path)


def _write_geojson(network: Network, path: PathLike) -> None:
    warn_of_metres(network, ".gpkg or .graphml")
    features = [
        {
            "type": "Feature",
            "properties": row,
            "geometry": {"type": "LineString", "coordinates": network.shape(link).tolist()},
        }
        for link, row in enumerate(_rows(network))
    ]
    credit = {"attribution": OSM_CREDIT} if len(network.way_ids) else {}
    write_text(path, json.dumps({"type": "FeatureCollection", **credit, "features": features}))


def _write_geopackage(network: Network, path: PathLike) -> None:
    frame = link_frame(network)
    frame["osm_way_ids"] = frame["osm_way_ids"].map(json.dumps)  # the format has no lists
    write_geotable(frame, path, "links")


def _write_graphml(network: Network, path: PathLike) -> None:
    import networkx

    graph = networkx.relabel_nodes(link_graph(network), lambda node: printable(str(node)))
    tables = (graph.graph, *graph.nodes.values(), *graph.edges.values())
    for attributes in tables:  # OSMnx stores every value as text
        attributes.update({key: printable(str(value)) for key, value in attributes.items()})
    with atomic_path(path) as scratch:
        networkx.write_graphml(graph, scratch)


def _write_model(network: Network, path: PathLike) -> None:
    from stochroute.io.archive import write_archive

    write_archive(path, {"network": network})
