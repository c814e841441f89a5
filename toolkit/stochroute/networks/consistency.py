"""Compiled code checks no bounds, so every `Network` is checked once, as it is made."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from stochroute import limits
from stochroute.arrays import Floats, Ints
from stochroute.errors import InputError

if TYPE_CHECKING:
    from stochroute.networks.network import Network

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
    from stochroute.networks.network import RoadClass, Setting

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
