"""Map loading, against `osmnx.graph_from_xml` on the same roads.

Usage: python benchmarks/loading.py DATA_FOLDER [MAP ...]
"""

import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import osmium
import osmnx

import stochroute

MAPS = ("heidelberg.osm.pbf", "porto_portugal.osm.pbf")


def measure(data_folder: Path, maps: Sequence[str] = MAPS) -> list[tuple[str, float, float]]:
    """Rows of (label, our seconds, OSMnx's seconds), in processor time."""
    rows = []
    with TemporaryDirectory() as scratch, patch.dict(os.environ, STOCHROUTE_CACHE=scratch):
        for name in maps:
            source, roads = Path(data_folder, "maps", name), Path(scratch, f"{name}.osm")
            town = name.partition(".")[0]
            first_s = _seconds(partial(stochroute.load_network, source))
            again_s = _seconds(partial(stochroute.load_network, source))
            _write_roads(source, roads)
            xml_s = _seconds(partial(stochroute.load_network, roads))
            peer_s = _seconds(partial(osmnx.graph_from_xml, roads, retain_all=True))
            rows += [
                (f"load {town}, the whole file", first_s, peer_s),
                (f"load {town}, the XML that OSMnx reads", xml_s, peer_s),
                (f"load {town} again, from the cache", again_s, peer_s),
            ]
    return rows


def _write_roads(source: Path, target: Path) -> None:
    """OSMnx filters nothing, so it is given only the ways that we keep, and their nodes."""
    kept = set(stochroute.load_network(source).way_ids.tolist())
    ways, nodes = [], {}
    for way in osmium.FileProcessor(str(source)).with_locations():
        if way.is_way() and way.id in kept:
            placed = {n.ref: (n.lon, n.lat) for n in way.nodes if n.location.valid()}
            refs = [node.ref for node in way.nodes if node.ref in placed]
            ways.append(osmium.osm.mutable.Way(id=way.id, nodes=refs, tags=dict(way.tags)))
            nodes |= placed
    with osmium.SimpleWriter(str(target)) as writer:
        for node, location in sorted(nodes.items()):
            writer.add_node(osmium.osm.mutable.Node(id=node, location=location))
        for way in ways:
            writer.add_way(way)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


if __name__ == "__main__":
    for label, ours_s, peer_s in measure(Path(sys.argv[1]), sys.argv[2:] or MAPS):
        print(f"{label:50} {ours_s:7.2f} s  OSMnx {peer_s:6.2f} s  {peer_s / ours_s:6.1f}× faster")
