"""From a list of links to a `Network` that has no turns yet. Every loader starts here."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from stochroute.arrays import Ints, row_starts
from stochroute.networks.network import Network, RoadClass
from stochroute.text import Json

XY = tuple[float, float]


class Link(NamedTuple):
    """One directed link. Without a `shape` it runs straight between its nodes."""

    link_id: str
    from_node: str
    to_node: str
    length_m: float
    free_speed_mps: float
    lanes: int = 1
    road_class: int = RoadClass.LOCAL
    street_name: str = ""
    ways: Sequence[int] = ()
    shape: Sequence[XY] = ()
    way_ends: Sequence[int] = ()
    shape_nodes: Sequence[int] = ()  # for each point of `shape`, as are the settings
    settings: Sequence[int] = ()
    access_only: bool = False
    ferry: bool = False
    toll: bool = False
    signs: Mapping[str, str] | None = None  # as in `Network`


def assemble(
    nodes: Mapping[str, XY],
    links: Sequence[Link],
    *,
    name: str,
    kind: Literal["grid", "osm", "sumo", "corridor", "segments", "scattered"],
    geographic: bool = False,
    report: Json | None = None,
) -> Network:
    """The links as arrays, with the nodes that they use."""
    used = dict.fromkeys(chain.from_iterable((link.from_node, link.to_node) for link in links))
    node_ids = tuple(node for node in nodes if node in used)
    index = {node: position for position, node in enumerate(node_ids)}
    shapes = [link.shape or (nodes[link.from_node], nodes[link.to_node]) for link in links]
    coordinates = chain.from_iterable(chain.from_iterable(shapes))

    def per_point(rows: Iterable[Sequence[int]]) -> Ints:
        filled = (row or [0] * len(shape) for row, shape in zip(rows, shapes, strict=True))
        return np.fromiter(chain.from_iterable(filled), np.int64)

    return Network(
        name=name,
        kind=kind,
        geographic=geographic,
        report=report or {},
        node_ids=node_ids,
        node_xy=np.array([nodes[node] for node in node_ids]).reshape(-1, 2),
        link_ids=tuple(link.link_id for link in links),
        street_names=tuple(link.street_name for link in links),
        link_from=np.array([index[link.from_node] for link in links]),
        link_to=np.array([index[link.to_node] for link in links]),
        length_m=np.array([link.length_m for link in links]),
        lanes=np.array([link.lanes for link in links]),
        free_speed_mps=np.array([link.free_speed_mps for link in links]),
        road_class=np.array([link.road_class for link in links]),
        access_only=np.array([link.access_only for link in links]),
        ferry=np.array([link.ferry for link in links]),
        toll=np.array([link.toll for link in links]),
        signs={link.link_id: dict(link.signs) for link in links if link.signs},
        original=np.arange(len(links)),
        way_start=row_starts(np.array([len(link.ways) for link in links])),
        way_ids=np.fromiter(chain.from_iterable(link.ways for link in links), np.int64),
        way_end=np.array([end for link in links for end in link.way_ends or [0] * len(link.ways)]),
        shape_start=row_starts(np.array([len(shape) for shape in shapes])),
        shape_xy=np.fromiter(coordinates, np.float64).reshape(-1, 2),
        shape_node=per_point(link.shape_nodes for link in links),
        shape_setting=per_point(link.settings for link in links),
        turn_start=np.zeros(len(links) + 1, np.int32),
        turn_to=np.empty(0, int),
        turn_angle_deg=np.empty(0),
        turn_signalled=np.empty(0, bool),
        turn_yields=np.empty(0, bool),
        turn_delay_s=np.empty(0),
    )
