"""SUMO networks: the edges, lanes and connections that passenger cars may use."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from sumolib.net import Net, NetReader
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge
from sumolib.net.lane import Lane

from stochroute.arrays import Floats
from stochroute.errors import InputError, refusing
from stochroute.io.files import PathLike, existing_file
from stochroute.io.safe_xml import parse_xml
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.turns import STRAIGHT_DEG, prior_delays_s, turn_angles_deg, with_turns

_CAR = "passenger"
_MINOR_STATES = frozenset("m=sw")  # minor road, equal priority, stop, all-way stop
_WAY_ID = re.compile(r"(?<!\S)-?\d{1,18}(?=\s|#|$)")
_CLASS_BY_SPEED_KPH = (
    (100, RoadClass.MOTORWAY),
    (75, RoadClass.TRUNK),
    (55, RoadClass.PRIMARY),
    (40, RoadClass.TERTIARY),
    (-np.inf, RoadClass.LOCAL),
)


def read_sumo_network(path: PathLike) -> Network:
    """Read a `.net.xml` or `.net.xml.gz` file. Link ids are its edge ids."""
    file = existing_file(path, "SUMO network")
    reader = NetReader(withInternal=True, withFoes=False)
    root: dict[str, str] = {}

    def on_start(name: str, attributes: dict[str, str]) -> None:
        if name == "net":
            root.update(attributes)
        reader.startElement(name, attributes)

    parse_xml(file, on_start, reader.endElement)
    problem = f"The SUMO network {file} is incomplete or damaged"
    with refusing(problem, "Write it again with netconvert."):
        return _convert(reader.getNet(), file, left_hand=root.get("lefthand") in ("true", "1"))


def _convert(net: Net, file: Path, *, left_hand: bool) -> Network:
    roads = [edge for edge in net.getEdges() if not edge.getFunction()]
    edges = [edge for edge in roads if _car_lanes(edge)]
    if not edges:
        raise InputError(
            f"The SUMO network {file} has no edge that passenger cars may use. "
            "Give a road network that netconvert wrote."
        )
    ends = (node for edge in edges for node in (edge.getFromNode(), edge.getToNode()))
    dropped = Counter(edges_closed_to_cars=len(roads) - len(edges))
    network = assemble(
        {node.getID(): node.getCoord()[:2] for node in ends},
        [_link(edge) for edge in edges],
        name=file.name.split(".")[0],
        kind="sumo",
    )
    network = _connect(network, net, edges, dropped, left_hand=left_hand)
    report = {"dropped": dict(+dropped), "left_hand_traffic": left_hand}
    if net._location.get("projParameter", "!") in ("!", "-", "."):
        return replace(network, report=report)
    return replace(
        network,
        report=report,
        geographic=True,
        node_xy=_lon_lat(net, network.node_xy),
        shape_xy=_lon_lat(net, network.shape_xy),
    )


def _car_lanes(edge: Edge) -> list[Lane]:
    return [lane for lane in edge.getLanes() if lane.allows(_CAR)]


def _link(edge: Edge) -> Link:
    lanes = _car_lanes(edge)
    speed_mps = max(lane.getSpeed() for lane in lanes)
    shape = edge.getShape()
    return Link(
        edge.getID(),
        edge.getFromNode().getID(),
        edge.getToNode().getID(),
        lanes[0].getLength(),
        speed_mps,
        len(lanes),
        _road_class(edge.getType() or "", speed_mps),
        edge.getName() or "",
        [int(way) for way in _WAY_ID.findall(lanes[0].getParam("origId", ""))],
        shape if len(shape) > 1 else (),
    )


def _road_class(edge_type: str, speed_mps: float) -> RoadClass:
    if "highway." in edge_type:
        return next((c for c in RoadClass if c.name.lower() in edge_type), RoadClass.LOCAL)
    return next(group for least, group in _CLASS_BY_SPEED_KPH if not speed_mps * 3.6 < least)


def _connect(
    network: Network, net: Net, edges: list[Edge], dropped: Counter[str], *, left_hand: bool
) -> Network:
    index = {edge: position for position, edge in enumerate(edges)}
    rows = []
    for edge in edges:
        has_lights = (edge.getToNode().getType() or "").startswith("traffic_light")
        for following, connections in edge.getOutgoing().items():
            if following not in index:
                continue
            usable = [one for one in connections if _open_to_cars(net, one)]
            if not usable:
                dropped["turns_closed_to_cars"] += 1
                continue
            signal = has_lights and all(one.getTLSID() for one in usable)
            minor = all(one.getState() in _MINOR_STATES for one in usable)
            crossing_s = min(_crossing_time_s(net, one) for one in usable)
            rows.append((index[edge], index[following], signal, minor, crossing_s))
    table = np.array(rows).reshape(-1, 5)
    source, target = table[:, :2].T.astype(np.int32)
    signalled, yields = table[:, 2:4].T.astype(bool)
    angle_deg = turn_angles_deg(network, source, target)
    # Signal programs may be in other files, so assume that crossing turns are not protected.
    yields |= signalled & ((-angle_deg if left_hand else angle_deg) > STRAIGHT_DEG)
    return with_turns(
        network,
        source,
        target,
        signalled=signalled,
        yields=yields,
        delay_s=table[:, 4] + prior_delays_s(angle_deg, signalled, yields, left_hand=left_hand),
        banned=dropped["turns_closed_to_cars"],
    )


def _internal_lanes(net: Net, connection: Connection) -> list[Lane]:
    """The lanes inside the junction; a turn that waits in the middle has two."""
    lanes: list[Lane] = []
    via = connection.getViaLaneID()
    while via and (lane := net.getLane(via)) not in lanes:
        lanes.append(lane)
        via = next((onward.getViaLaneID() for onward in lane.getOutgoing()), "")
    return lanes


def _open_to_cars(net: Net, connection: Connection) -> bool:
    lanes = [connection.getFromLane(), connection.getToLane(), *_internal_lanes(net, connection)]
    return connection.allows(_CAR) and all(lane.allows(_CAR) for lane in lanes)


def _crossing_time_s(net: Net, connection: Connection) -> float:
    lanes = _internal_lanes(net, connection)
    return sum(lane.getLength() / max(lane.getSpeed(), 1.0) for lane in lanes)


def _lon_lat(net: Net, points: Floats) -> Floats:
    x, y = (points - net.getLocationOffset()[:2]).T
    return np.column_stack(net.getGeoProj()(x, y, inverse=True))
