"""Small OpenStreetMap files for tests, and what can be driven on the networks made from them."""

import json
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from stochroute import Point

TOWN = Path(__file__).parents[2] / "networks" / "town.osm"

#     4
# 1 - 2 - 3 - 6     Neighbours are about 100 m apart.
#     5   7
CROSS = {1: (0, 0), 2: (1, 0), 3: (2, 0), 4: (1, 1), 5: (1, -1), 6: (3, 0), 7: (2, -1)}


def lon_lat(east, north):
    """A place so many hundred metres from 50 N, 8 E."""
    return round(8 + east * 0.0014, 7), round(50 + north * 0.0009, 7)


def at(east, north):
    lon, lat = lon_lat(east, north)
    return Point(lat=lat, lon=lon)


def _tags(tags):
    return "".join(f"<tag k={quoteattr(k)} v={quoteattr(str(v))}/>" for k, v in tags.items() if v)


def way(number, nodes, tags=None, **more):
    """A residential road, unless the tags say otherwise."""
    refs = "".join(f'<nd ref="{node}"/>' for node in nodes)
    tags = {"highway": "residential", **(tags or {}), **more}
    return f'<way id="{number}">{refs}{_tags(tags)}</way>'


def restriction(number, rule, start, via, end, tags=None):
    """`via` is a node, or a list of ways."""
    through = [("way", ref) for ref in via] if isinstance(via, list) else [("node", via)]
    members = [("way", start, "from"), *((*one, "via") for one in through), ("way", end, "to")]
    text = "".join(f'<member type="{t}" ref="{ref}" role="{role}"/>' for t, ref, role in members)
    tags = {"type": "restriction", "restriction": rule, **(tags or {})}
    return f'<relation id="{number}">{text}{_tags(tags)}</relation>'


def osm_text(*elements, nodes=CROSS, node_tags=None):
    lines = [
        '<node id="{}" lon="{}" lat="{}">{}</node>'.format(
            node, *lon_lat(*xy), _tags((node_tags or {}).get(node, {}))
        )
        for node, xy in nodes.items()
    ]
    return "\n".join(['<osm version="0.6">', *lines, *elements, "</osm>"])


def ends(network, link):
    """A link's two node ids, as numbers."""
    nodes = network.link_from[link], network.link_to[link]
    return tuple(int(network.node_ids[node]) for node in nodes)


def links_by_ends(network):
    return {ends(network, link): link for link in network.link_index.values()}


def can_drive(network, *nodes):
    """Whether a car may pass exactly these junctions, in this order."""
    links = {link for link in network.link_index.values() if ends(network, link) == nodes[:2]}
    for node in nodes[2:]:
        onward = (following for link in links for following in network.successors(link))
        links = {link for link in onward if ends(network, link)[1] == node}
    return bool(links)


def as_overpass_json(path):
    """An OSM XML file as Overpass would send it for [out:json]."""
    elements = [
        {
            "type": element.tag,
            "id": int(element.get("id")),
            **{axis: float(element.get(axis)) for axis in ("lat", "lon") if axis in element.attrib},
            "nodes": [int(node.get("ref")) for node in element.iter("nd")],
            "members": [m.attrib | {"ref": int(m.get("ref"))} for m in element.iter("member")],
            "tags": {tag.get("k"): tag.get("v") for tag in element.iter("tag")},
        }
        for element in ElementTree.parse(path).iterfind("*[@id]")
    ]
    return json.dumps({"version": 0.6, "elements": elements}, indent=1).encode()
