"""From any `Network` to a SUMO network, through netconvert's plain XML."""

import re
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.errors import StochrouteWarning, SumoError
from stochroute.microsim.process.installation import run_tool
from stochroute.networks.network import Network, RoadClass
from stochroute.text import printable

_TYPES = [f"highway.{group.name.lower()}".replace("local", "residential") for group in RoadClass]
_NOT_IN_IDS = re.compile(r"^:|^$|[^\w.:#+\-/~@=()\[\]]", re.ASCII)
_OPTIONS = (
    "--no-turnarounds.except-deadend",
    "--junctions.corner-detail=5",
    "--tls.default-type=actuated",
    "--output.street-names",
    "--xml-validation=never",
)


class _Edge(NamedTuple):
    name: str
    from_node: str
    to_node: str
    shape: Floats


def write_sumo_network(network: Network, path: Path, *, left_hand: bool) -> None:
    """Write `network` with its lanes, limits, signals, permitted turns, OSM ways and projection."""
    if (network.original != np.arange(network.n_links)).any():
        warnings.warn(
            "SUMO cannot express turn restrictions through ways, so the scenario leaves them out.",
            StochrouteWarning,
            stacklevel=3,
        )
    node_names = _sumo_ids(network.node_ids)
    link_names = _sumo_ids(network.link_ids)
    edges = {
        link: _edges(network, link, link_names[link], node_names)
        for link in np.unique(network.original[_simulated(network)]).tolist()
    }
    inputs = {
        "type": _types(),
        "node": _nodes(network, node_names, edges),
        "edge": _edge_elements(network, edges),
        "connection": _connections(network, edges),
    }
    options = [*_OPTIONS, f"--lefthand={left_hand}", *["--proj.utm"] * network.geographic]
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        for kind, elements in inputs.items():
            write_xml(Path(scratch, f"{kind}s.xml"), f"{kind}s", elements)
            options.append(f"--{kind}-files={kind}s.xml")
        _convert(options, Path(scratch))
        Path(scratch, "net.xml").replace(path)


def _simulated(network: Network) -> Bools:
    """The public roads: SUMO's cars would cut through the others, and drive along a ferry."""
    public = ~network.access_only & ~network.ferry
    return public if public.any() else ~network.ferry


def _convert(options: list[str], folder: Path) -> None:
    """Write `net.xml` in `folder`."""
    run_tool("netconvert", [*options, "--output-file=apart.xml"], cwd=folder)
    # As separate junctions, the corners of a dual carriageway lock each other. Joining them takes a
    # second pass: in the first, netconvert would lose turns that lead through the edges it removes.
    joining = ["--sumo-net-file=apart.xml", "--junctions.join", "--output-file=net.xml"]
    try:
        run_tool("netconvert", [*_OPTIONS, *joining], cwd=folder)
    except SumoError:
        (folder / "apart.xml").replace(folder / "net.xml")
        warnings.warn(
            "netconvert failed to merge neighbouring junctions on this map, so they stay apart. "
            "If cars lock each other there, lower the demand.",
            StochrouteWarning,
            stacklevel=5,
        )


def write_xml(path: Path, root_name: str, elements: Iterable[Element]) -> None:
    """Write one root element that holds `elements`."""
    root = Element(root_name)
    root.extend(list(elements))
    indent(root, "    ")
    ElementTree(root).write(path, encoding="UTF-8", xml_declaration=True)


def _sumo_ids(ids: Sequence[str]) -> list[str]:
    """The ids, with any that SUMO would refuse respelled and kept apart from the rest."""
    taken = set(ids)
    names = []
    for position, given in enumerate(ids):
        name = _NOT_IN_IDS.sub("_", given)
        while name != given and name in taken:
            name += f"_{position}"
        taken.add(name)
        names.append(name)
    return names


def _edges(network: Network, link: int, name: str, node_names: list[str]) -> list[_Edge]:
    """One edge for a link; two for a loop, because an edge may not end where it starts."""
    start, end = node_names[network.link_from[link]], node_names[network.link_to[link]]
    shape = network.shape(link)
    if start != end:
        return [_Edge(name, start, end, shape)]
    middle, node = len(shape) // 2, f"{name}.middle"
    back = shape[middle:] if len(shape) > 2 else shape
    return [_Edge(name, start, node, shape[: middle + 1]), _Edge(f"{name}.back", node, end, back)]


def _types() -> Iterator[Element]:
    for group, name in enumerate(_TYPES):
        yield Element("type", id=name, priority=str(len(_TYPES) - group))


def _has_signal(network: Network) -> Bools:
    """The nodes with signals. A network that names none gets them where main roads meet."""
    n_nodes = len(network.node_ids)
    if network.turn_signalled.any():
        approaches = network.turn_from[network.turn_signalled]
        return np.bincount(network.link_to[approaches], minlength=n_nodes) > 0
    main = np.isin(network.road_class, (RoadClass.PRIMARY, RoadClass.SECONDARY))
    return np.bincount(network.link_to[main], minlength=n_nodes) >= 3 + network.geographic


def _nodes(network: Network, names: list[str], edges: dict[int, list[_Edge]]) -> Iterator[Element]:
    local = network.road_class == RoadClass.LOCAL
    side_streets, main_roads = (
        np.bincount(network.link_to[which], minlength=len(names))
        for which in np.array([local, ~local]) & _simulated(network)
    )
    # Among equals netconvert's guess at a main road can make three cars wait for each other.
    equals = (side_streets >= 3) & (main_roads == 0)
    kinds = np.select([_has_signal(network), equals], ["traffic_light", "right_before_left"], "")
    for name, (x, y), kind in zip(names, network.node_xy, kinds.tolist(), strict=True):
        yield Element("node", {"type": kind} if kind else {}, id=name, x=str(x), y=str(y))
    for first, *rest in edges.values():
        if rest:
            x, y = first.shape[-1]
            yield Element("node", id=first.to_node, x=str(x), y=str(y))


def _edge_elements(network: Network, edges: dict[int, list[_Edge]]) -> Iterator[Element]:
    ends = set(zip(network.link_from.tolist(), network.link_to.tolist(), strict=True))
    for link, parts in edges.items():
        two_way = (network.link_to[link], network.link_from[link]) in ends
        ways = " ".join(map(str, network.ways(link)))
        for edge in parts:
            element = Element(
                "edge",
                {"id": edge.name, "from": edge.from_node, "to": edge.to_node},
                type=_TYPES[network.road_class[link]],
                numLanes=str(network.lanes[link]),
                speed=f"{network.free_speed_mps[link]:.2f}",
                spreadType="right" if two_way else "center",
                shape=" ".join(f"{x},{y}" for x, y in edge.shape.tolist()),
            )
            if street := printable(network.street_names[link]).strip():
                element.set("name", street)
            for lane in range(network.lanes[link] if ways else 0):
                SubElement(
                    SubElement(element, "lane", index=str(lane)), "param", key="origId", value=ways
                )
            yield element


def _connections(network: Network, edges: dict[int, list[_Edge]]) -> Iterator[Element]:
    for link, parts in edges.items():
        successors = np.unique(network.original[network.successors(link)])
        onward = [edges[i][0] for i in successors if i in edges]
        for edge, following in [*pairwise(parts), *((parts[-1], one) for one in onward)]:
            yield Element("connection", {"from": edge.name, "to": following.name})
        if not onward:  # else netconvert would guess some
            yield Element("connection", {"from": parts[-1].name})
