"""The road network as parallel arrays."""

from copy import deepcopy
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochroute.arrays import Bools, Floats, Ints, row_starts
from stochroute.io.files import PathLike
from stochroute.networks.consistency import check_network
from stochroute.networks.timed_rules import TimedRules
from stochroute.plottable import Plottable
from stochroute.text import Json

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import MultiDiGraph


class RoadClass(IntEnum):
    """Groups of links that share defaults. The numbers are stored in files."""

    MOTORWAY = 0
    TRUNK = 1
    PRIMARY = 2
    SECONDARY = 3
    TERTIARY = 4
    LOCAL = 5


class Setting(IntEnum):
    """Whether a trip can begin or end on a stretch of road. The numbers are stored in files."""

    STREET = 0
    NO_STOPPING = 1  # a motorway, an expressway or a bridge
    TUNNEL = 2


class Position(NamedTuple):
    """A place on the network: a link's index, and metres from that link's start."""

    link: int
    offset_m: float


def _absent() -> NDArray[Any]:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Network(Plottable):
    """Directed links, and the turns that cars may take between them.

    Get one from `load_network`. Nodes, links and turns have dense indices. A field that ends in
    ``_start`` holds row offsets: link ``i`` owns entries ``start[i]`` to ``start[i + 1]``.
    """

    name: str
    kind: Literal["grid", "osm", "sumo", "corridor", "segments", "scattered"]
    geographic: bool  # coordinates are (lon, lat) if so, and else (x, y) in metres
    report: Json = field(default_factory=dict)  # what loading dropped or defaulted

    node_ids: tuple[str, ...]
    node_xy: Floats  # (nodes, 2)

    link_ids: tuple[str, ...]
    street_names: tuple[str, ...]  # "" where there is none
    link_from: Ints
    link_to: Ints
    length_m: Floats
    lanes: Ints  # open to cars, in this direction
    free_speed_mps: Floats
    road_class: Ints
    # A service road, or one for destination traffic: trips may start or end on it, not cut through.
    access_only: Bools = field(default_factory=_absent)
    ferry: Bools = field(default_factory=_absent)
    toll: Bools = field(default_factory=_absent)  # anywhere along the link
    # A restriction through ways needs a second copy of those links, with fewer turns out of it.
    # Copies come last and repeat their original's id; every other link is its own original.
    original: Ints
    way_start: Ints
    way_ids: Ints  # OSM ways, in driving order
    # The point of its link's shape at which each way ends; 0 where the source does not tell.
    way_end: Ints = field(default_factory=_absent)
    shape_start: Ints
    shape_xy: Floats  # (points, 2), at least two for each link
    shape_node: Ints = field(default_factory=_absent)  # each point's OSM node; 0 if not known
    shape_setting: Ints = field(default_factory=_absent)  # of the stretch from each point on

    turn_start: Ints
    turn_to: Ints
    turn_angle_deg: Floats  # -180 to 180; positive is to the left
    turn_signalled: Bools
    turn_yields: Bools  # gives way to other traffic
    turn_delay_s: Floats  # the prior, from the signal and the angle
    banned_turns: int = 0
    # The SUMO file that it came from, gzipped: that alone holds its signals and junctions in full.
    sumo_file: NDArray[np.uint8] | None = None
    # For driving instructions, by link id, where the map has any: its `ref`, `destinations` and
    # `exits`, and its `form`, which is "ramp" or "roundabout".
    signs: Json = field(default_factory=dict)
    timed_rules: TimedRules | None = None  # the turns and links above are those of any time

    def __post_init__(self) -> None:
        for name, like in _OPTIONAL.items():
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.zeros(len(getattr(self, like))))
        # One layout for every loader, so that each compiled kernel is built once.
        for name, dtype in _DTYPES.items():
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), dtype=dtype))
        check_network(self)

    def __repr__(self) -> str:
        return f"<Network {self.name!r}: {len(self.node_ids):,} nodes, {self.n_links:,} links>"

    @property
    def n_links(self) -> int:
        """The number of links, copies included."""
        return len(self.length_m)

    @property
    def n_turns(self) -> int:
        """The number of permitted turns."""
        return len(self.turn_to)

    @cached_property
    def turn_from(self) -> Ints:
        """The link that each turn leaves."""
        return np.repeat(np.arange(self.n_links, dtype=np.int32), np.diff(self.turn_start))

    @cached_property
    def incoming(self) -> tuple[Ints, Ints]:
        """Row offsets by link, and the turns that enter each link."""
        counts = np.bincount(self.turn_to, minlength=self.n_links)
        return row_starts(counts), np.argsort(self.turn_to, kind="stable").astype(np.int32)

    @cached_property
    def link_index(self) -> dict[str, int]:
        """From a link's id to its index; never to a copy."""
        return dict(zip(self.link_ids, self.original.tolist(), strict=True))

    @cached_property
    def node_index(self) -> dict[str, int]:
        """From a node's id to its index."""
        return {name: node for node, name in reversed([*enumerate(self.node_ids)])}

    @cached_property
    def copies(self) -> dict[int, list[int]]:
        """Those of each link that has any."""
        copies: dict[int, list[int]] = {}
        for copy in np.flatnonzero(self.original != np.arange(self.n_links)).tolist():
            copies.setdefault(int(self.original[copy]), []).append(copy)
        return copies

    @cached_property
    def link_bounds(self) -> Floats:
        """The box around each link, as (4, links): west, south, east, north."""
        starts = self.shape_start[:-1]
        sides = (np.minimum, np.maximum)
        return np.array([side.reduceat(axis, starts) for side in sides for axis in self.shape_xy.T])

    def successors(self, link: int) -> Ints:
        """The links that a car may enter from `link`."""
        return self.turn_to[self.turn_start[link] : self.turn_start[link + 1]]

    def turn_between(self, link: int, following: int) -> int | None:
        """The index of the turn from one link to another, or None if cars may not take it."""
        matches = np.flatnonzero(self.successors(link) == following)
        return int(self.turn_start[link] + matches[0]) if len(matches) else None

    def shape(self, link: int) -> Floats:
        """The points of a link, in driving order."""
        return self.shape_xy[self.shape_start[link] : self.shape_start[link + 1]]

    def ways(self, link: int) -> Ints:
        """The OSM ways of a link, in driving order."""
        return self.way_ids[self.way_start[link] : self.way_start[link + 1]]

    def to_dict(self) -> Json:
        """The counts of nodes, links and turns, the length in km, and the load report."""
        real = self.original == np.arange(self.n_links)
        return {
            "name": self.name,
            "nodes": len(self.node_ids),
            "links": int(real.sum()),
            "turns": int(real[self.turn_from].sum()),
            "banned_turns": self.banned_turns,
            "length_km": float(self.length_m[real].sum() / 1000),
            "report": deepcopy(self.report),
        }

    def to_gdf(self) -> "GeoDataFrame":
        """One row for each directed link, with its ends, length, lanes, speed and line."""
        from stochroute.networks.export import link_frame

        return link_frame(self)

    def to_networkx(self) -> "MultiDiGraph":
        """A graph that OSMnx can use. Such a graph has no place for turn restrictions."""
        from stochroute.networks.export import link_graph

        return link_graph(self)

    def save(self, path: PathLike) -> None:
        """Write a `.geojson`, `.gpkg`, `.graphml` or `.model` file; only the last keeps turns."""
        from stochroute.networks.export import save_network

        save_network(self, path)


_DTYPES: dict[str, type] = {
    **dict.fromkeys(("node_xy", "shape_xy", "length_m", "free_speed_mps"), np.float64),
    **dict.fromkeys(("turn_angle_deg", "turn_delay_s"), np.float32),
    **dict.fromkeys(("link_from", "link_to", "lanes", "road_class", "original"), np.int32),
    **dict.fromkeys(("way_start", "way_end", "shape_start", "turn_start", "turn_to"), np.int32),
    **dict.fromkeys(("turn_signalled", "turn_yields", "access_only", "ferry", "toll"), np.bool_),
    **dict.fromkeys(("way_ids", "shape_node"), np.int64),
    "shape_setting": np.int8,
}
# Files of format 1 lack these. They become zeros, as many as the field named beside them has.
_OPTIONAL = {
    "way_end": "way_ids",
    **dict.fromkeys(("access_only", "ferry", "toll"), "length_m"),
    **dict.fromkeys(("shape_node", "shape_setting"), "shape_xy"),
}
