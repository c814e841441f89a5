"""The road network as parallel arrays."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochroute import limits
from stochroute.arrays import Bools, Floats, Ints, row_starts
from stochroute.errors import InputError
from stochroute.io.files import PathLike
from stochroute.networks.timed_rules import TimedRules
from stochroute.plottable import Plottable
from stochroute.text import Json

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from networkx import MultiDiGraph

MAX_LANES = 64
_LENGTH_M = (1e-6, 1e7)
_SPEED_MPS = (1e-3, 1e3)
_PER_LINK = (
    "link_from",
    "link_to",
    "length_m",
    "lanes",
    "free_speed_mps",
    "road_class",
    "original",
    "access_only",
    "ferry",
    "toll",
)
_PER_TURN = ("turn_to", "turn_angle_deg", "turn_signalled", "turn_yields", "turn_delay_s")


def check_network(network: "Network") -> None:
    """Raise `InputError` unless the arrays agree with each other and hold usable values."""
    for sound, what in _checks(network):
        if not sound:
            raise InputError(
                f"The network {network.name!r} has invalid {what}. Mend the map, or if this is a "
                "saved file, make it again from its map."
            )


def _checks(network: "Network") -> Iterator[tuple[bool, str]]:
    """Verdicts in an order in which each may rely on those before it."""
    for texts in (network.node_ids, network.link_ids, network.street_names):
        yield isinstance(texts, tuple | list) and set(map(type, texts)) <= {str, np.str_}, "names"
    yield isinstance(network.report, dict) and isinstance(network.name, str), "metadata"
    signs = network.signs.values() if isinstance(network.signs, dict) else [None]
    yield (
        all(isinstance(own, dict) and set(map(type, own.values())) <= {str} for own in signs),
        "signs",
    )
    nodes, links = len(network.node_ids), len(network.link_ids)
    limits.check_limit(links, limits.MAX_LINKS, "links", "Load a smaller area.")
    yield links > 0, "contents: there are no links"
    yield len(network.street_names) == links, "street names"
    for names, size in ((_PER_LINK, links), (_PER_TURN, network.turn_to.size)):
        for name in names:
            yield getattr(network, name).shape == (size,), name
    yield network.node_xy.shape == (nodes, 2), "node coordinates"
    yield network.shape_xy.shape[1:] == (2,) and network.way_ids.ndim == 1, "shapes or ways"
    yield _rows(network.shape_start, links, len(network.shape_xy), least=2), "shape offsets"
    yield network.shape_node.shape == network.shape_xy.shape[:1], "nodes of shapes"
    yield network.shape_setting.shape == network.shape_xy.shape[:1], "settings of shapes"
    yield _within(network.shape_setting, 0, max(Setting)), "settings of shapes"
    yield _rows(network.way_start, links, len(network.way_ids)), "way offsets"
    yield network.way_end.shape == network.way_ids.shape, "ends of ways"
    points = np.repeat(np.diff(network.shape_start), np.diff(network.way_start))
    yield bool(((network.way_end >= 0) & (network.way_end < points)).all()), "ends of ways"
    yield _rows(network.turn_start, links, len(network.turn_to)), "turn offsets"
    yield _within(network.link_from, 0, nodes - 1), "link starts"
    yield _within(network.link_to, 0, nodes - 1), "link ends"
    yield _within(network.turn_to, 0, links - 1), "turns"
    yield _within(network.original, 0, links - 1), "link copies"
    yield np.array_equal(network.original[network.original], network.original), "link copies"
    if rules := network.timed_rules:
        yield _within(rules.link, 0, links - 1), "links of timed rules"
        yield _within(rules.turn, 0, network.n_turns - 1), "turns of timed rules"
    yield _within(network.road_class, 0, max(RoadClass)), "road classes"
    yield _within(network.turn_delay_s, 0, limits.MAX_HORIZON_S), "turn delays"
    yield _within(network.turn_angle_deg, -180, 180), "turn angles"
    for values, (least, most), what in (
        (network.length_m, _LENGTH_M, "lengths in metres"),
        (network.free_speed_mps, _SPEED_MPS, "speeds in m/s"),
        (network.lanes, (1, MAX_LANES), "lane counts"),
    ):
        link = int(np.argmin((values >= least) & (values <= most)))
        example = f"{what}, such as {values[link]} on link {network.link_ids[link]!r}"
        yield bool(least <= values[link] <= most), example
    most_x, most_y = (360, 90) if network.geographic else (1e10, 1e10)
    for xy in (network.node_xy, network.shape_xy):
        yield _within(xy, -most_x, most_x) and _within(xy[:, 1], -most_y, most_y), "coordinates"


def _within(values: Floats | Ints, least: float, most: float) -> bool:
    return not values.size or bool(least <= values.min() and values.max() <= most)


def _rows(starts: Ints, rows: int, entries: int, *, least: int = 0) -> bool:
    if starts.shape != (rows + 1,) or starts[0] != 0 or starts[-1] != entries:
        return False
    return _within(starts, 0, entries) and _within(np.diff(starts), least, entries)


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
