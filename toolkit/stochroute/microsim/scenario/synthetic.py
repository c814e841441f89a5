"""A scenario for a map that has none: its SUMO network, and a demand that fills its junctions.

Trips are added in small rounds, each routed around the queues that the earlier ones would cause.
A trip through a junction that is already full is turned away, and the rounds stop when a quarter
are. So several bottlenecks fill and none is overloaded, whatever the size of the network.
"""

import re
import tempfile
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
from scipy.sparse import csr_array

from stochroute.arrays import Bools, Floats, Ints
from stochroute.demand.gravity import ROUTE_TASTE, draw_routes, trip_end_weights
from stochroute.demand.trips import Routes
from stochroute.errors import InputError, StochrouteWarning, SumoError
from stochroute.microsim.process import run_tool
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.supply import assume_supply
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

# Queues block the junctions behind them, and SUMO's cars pass less than the textbook's.
_MOST_SATURATION = 0.42
_SATURATION_PER_ROUND = 0.08
_LEAST_ACCEPTED = 0.75
_MOST_ROUNDS = 200
_ORIGINS_PER_ROUND = 50

_QUEUE_DELAY_S = 60.0  # at a saturated junction
_OFF_PEAK = 0.5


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


def peak_routes(network: Network, rng: np.random.Generator) -> list[Ints]:
    """The routes, as links, of the cars that set off in one hour at the peak rate."""
    routes: list[Ints] = []
    supply, flow_vps = assume_supply(network), np.zeros(network.n_turns)
    load = supply.saturation(network, flow_vps)
    ends = trip_end_weights(network)
    accepted: deque[float] = deque(maxlen=5)
    size = 20.0
    for _ in range(_MOST_ROUNDS):
        trips = _draw_trips(network, load, ends, round(size), rng)
        full = (load[trips.link] >= _MOST_SATURATION) & (trips.turns(network) >= 0)
        fitting = trips.take(np.flatnonzero(trips.totals(full) == 0))
        routes += np.split(fitting.link, fitting.start[1:])[:-1]
        flow_vps += (
            np.bincount(fitting.turns(network) + 1, minlength=network.n_turns + 1)[1:] / 3600
        )
        earlier, load = load, supply.saturation(network, flow_vps)
        growth = _SATURATION_PER_ROUND / max((load - earlier).max(), 1e-9)
        size = float(np.clip(size * np.clip(growth, 0.5, 1.5), 20, 20 + network.n_links))
        accepted.append(fitting.size / max(trips.size, 1))
        if len(accepted) == accepted.maxlen and np.mean(accepted) < _LEAST_ACCEPTED:
            break
    if not routes:
        raise InputError(
            f"No trip can be driven on {network.name}: none of its roads leads to another. "
            "Give a larger network."
        )
    return routes


def schedule(
    n_routes: int, duration_s: float, demand: float, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Sorted departures in seconds from the start, and the route that each car takes.

    The rate rises from half of the peak's to `demand * n_routes` an hour in the middle, and falls
    back.
    """
    count = count_vehicles(n_routes, duration_s, demand)
    phase = np.linspace(0, 1, 200)
    departed = np.cumsum(_OFF_PEAK + (1 - _OFF_PEAK) * np.sin(np.pi * phase) ** 2)
    shares = np.sort(rng.uniform(departed[0], departed[-1], count))
    chosen = np.resize(rng.permutation(n_routes), count)
    return np.interp(shares, departed, phase) * duration_s, chosen


def count_vehicles(n_routes: int, duration_s: float, demand: float) -> int:
    """How many cars `schedule` sends."""
    return max(1, round(demand * n_routes * duration_s / 3600 * (1 + _OFF_PEAK) / 2))


def _draw_trips(
    network: Network, load: Floats, ends: tuple[Floats, Floats], size: int, rng: np.random.Generator
) -> Routes:
    link_s = network.length_m / network.free_speed_mps
    link_s *= np.where(network.road_class == RoadClass.LOCAL, 1.25, 1.0)
    link_s *= rng.lognormal(0, ROUTE_TASTE, network.n_links)
    cost_s = (
        link_s[network.turn_to]
        + network.turn_delay_s
        + _QUEUE_DELAY_S * np.minimum(load[network.turn_from], 1.5) ** 4
    )
    graph = csr_array((cost_s, network.turn_to, network.turn_start), (network.n_links,) * 2)
    return draw_routes(graph, ends, size, _ORIGINS_PER_ROUND, rng)
