"""Finding the links nearest to a coordinate, at a cost that does not grow with the map."""

import math
from typing import Literal, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Bools, Floats, Ints, row_entries, row_starts
from stochroute.networks.component_kernels import strong_components
from stochroute.networks.geometry import METRES_PER_DEGREE, bearing_at, point_at
from stochroute.networks.network import Network, Position, RoadClass, Setting
from stochroute.networks.snapping_kernels import find_closest, keep_touching

Role: TypeAlias = Literal["origin", "destination"]

ESCAPE_M = 100.0  # how much further a connected road may be than a cut-off one
_OPEN_ROAD_LINKS = 200  # a link that leads to this many others is not cut off
_FIRST_RADIUS_M = 120.0
# By `Setting`: a road on which no trip begins counts as this many times as far, plus these metres.
_TRIP_COSTS, _NO_COSTS = np.array([[1.0, 0], [2, 20], [2, 50]]), np.array([[1.0, 0]] * 3)
_SAME_PLACE_M = 0.1
_SUMO_STREET_WIDTH_M = 20.0  # SUMO draws the two directions of a street side by side
_WIDEST_MEDIAN_M = 60.0  # between the two carriageways of one road
_TILE_LINKS = 64
_LARGE_LINKS = 4000


class _PlaceIndex:
    """A network's links by place, as a packed R-tree of two levels, and by node."""

    def __init__(self, network: Network) -> None:
        bounds, size = network.link_bounds, network.n_links
        strip = np.argsort(np.argsort(bounds[0])) // math.ceil((size * _TILE_LINKS) ** 0.5)
        order = np.lexsort((bounds[1], strip)).astype(np.int32)
        self.tiles = np.pad(order, (0, -size % _TILE_LINKS), "edge").reshape(-1, _TILE_LINKS)
        self.tile_bounds = np.r_[bounds[:2, self.tiles].min(2), bounds[2:, self.tiles].max(2)]
        self.at_nodes = {
            role: (
                row_starts(np.bincount(own, minlength=len(network.node_ids))),
                own.argsort(kind="stable"),
            )
            for role, own in (("origin", network.link_from), ("destination", network.link_to))
        }
        # Whether so many links lead to and from each, which spares exploring from most.
        self.is_open = np.zeros(size, bool)
        if size > _LARGE_LINKS:
            part, turns = (
                np.empty(size, int),
                (network.turn_from, network.turn_to, network.incoming),
            )
            usable, scratch = np.ones(network.n_turns, bool), np.empty((3, size), np.int32)
            strong_components(network.turn_start, *turns, usable, scratch, part)
            self.is_open = np.bincount(part)[part] >= _OPEN_ROAD_LINKS


_INDEXES: WeakKeyDictionary[Network, _PlaceIndex] = WeakKeyDictionary()


def _index(network: Network) -> _PlaceIndex:
    if network not in _INDEXES:
        _INDEXES[network] = _PlaceIndex(network)
    return _INDEXES[network]


def links_in_box(network: Network, xy: Floats, radius_m: float) -> Ints:
    """The links, in order, whose boxes touch a square around `xy`."""
    reach = np.full(2, float(radius_m))
    if network.geographic:
        reach /= METRES_PER_DEGREE * np.array([np.cos(np.radians(xy[1])), 1.0])
    index, box = _index(network), (*(xy - reach).tolist(), *(xy + reach).tolist())

    def touching(bounds: Floats, listed: Ints) -> Ints:
        return listed[: keep_touching(bounds, box, network.geographic, listed)]

    tiles = touching(index.tile_bounds, np.arange(len(index.tiles), dtype=np.int32))
    return np.unique(touching(network.link_bounds, index.tiles[tiles].ravel()))


class Nearby(NamedTuple):
    """Links near a coordinate, nearest first, with the closest place on each."""

    links: Ints
    distance_m: Floats
    offset_m: Floats

    def where(self, kept: Bools) -> "Nearby":
        """Some of them."""
        return Nearby(self.links[kept], self.distance_m[kept], self.offset_m[kept])


def nearby_links(
    network: Network, xy: Floats, radius_m: float, *, for_trips: bool = False
) -> Nearby:
    """The links, copies aside, that pass within `radius_m` of `xy`.

    `for_trips` leaves out ferries, and overstates the distance of motorways, bridges and tunnels.
    """
    links = links_in_box(network, xy, radius_m)
    links = links[(network.original[links] == links) & ~(network.ferry[links] & for_trips)]
    # SUMO networks and older files have no settings, but their classes show the motorways.
    least_setting = (network.road_class[links] == RoadClass.MOTORWAY) * Setting.NO_STOPPING
    shapes = network.shape_start, network.shape_xy, network.shape_setting
    costs, found = _TRIP_COSTS if for_trips else _NO_COSTS, np.empty((2, len(links)))
    place = network.geographic, np.array(xy, float), float(radius_m)
    find_closest(shapes, *place, links, least_setting, costs, found)
    distance_m, share = found
    order = np.argsort(distance_m, kind="stable")[: np.isfinite(distance_m).sum()]
    return Nearby(links[order], distance_m[order], share[order] * network.length_m[links[order]])


def snap(network: Network, xy: Floats, role: Role, max_distance_m: float) -> list[Position]:
    """Positions on the nearest street; none if there is no street within `max_distance_m`.

    If that street is cut off from the rest of the map, such as a one-way stub at the edge of an
    extract, a connected street up to `ESCAPE_M` further away is offered as well. A service road
    that is cut off, as behind a locked gate, gives way to the nearest connected street.
    """
    near = nearby_links(network, xy, min(_FIRST_RADIUS_M, max_distance_m), for_trips=True)
    if not len(near.links) or near.distance_m[0] > _FIRST_RADIUS_M:
        near = nearby_links(network, xy, max_distance_m, for_trips=True)
    if not len(near.links):
        return []
    positions = _on_street(network, near, 0, role)
    enough = min(_OPEN_ROAD_LINKS, network.n_links // 4)
    if _leads_to(network, [link for link, _ in positions], role, enough):
        return positions
    behind_gate = network.access_only[near.links[0]]
    reach_m = max_distance_m if behind_gate else min(near.distance_m[0] + ESCAPE_M, max_distance_m)
    near = nearby_links(network, xy, reach_m, for_trips=True)
    for rank in range(1, len(near.links)):
        others = _on_street(network, near, rank, role)
        if _leads_to(network, [link for link, _ in others], role, enough):
            return others if behind_gate else list(dict.fromkeys(positions + others))
    return positions


def facing(network: Network, near: Nearby, bearing_deg: float, within_deg: float) -> Nearby:
    """Those of some nearby links that are driven in about this direction."""
    own = np.array(
        [bearing_at(network, *place) for place in zip(near.links, near.offset_m, strict=True)]
    )
    kept = np.abs((own - bearing_deg + 180) % 360 - 180) <= within_deg
    return near.where(kept)


def opposite_link(network: Network, link: int) -> int | None:
    """The other direction of a link's street, be it on a carriageway of its own; or None."""

    def reverse_of(own: int) -> list[int]:
        leaving = (place.link for place in at_node(network, network.link_to[own], "origin"))
        back = [other for other in leaving if network.link_to[other] == network.link_from[own]]
        return sorted(back, key=lambda other: abs(network.length_m[other] - network.length_m[own]))

    form = network.signs.get(network.link_ids[link], {}).get("form")
    if form or (back := reverse_of(link)):
        return None if form else back[0]
    middle_m = network.length_m[link] / 2
    near = nearby_links(network, point_at(network, link, middle_m), _WIDEST_MEDIAN_M)
    for other in facing(
        network, near, bearing_at(network, link, middle_m) + 180, 30
    ).links.tolist():
        is_alike = network.street_names[other] == network.street_names[link] and (
            network.street_names[link]
            or network.road_class[other] == network.road_class[link] < RoadClass.LOCAL
        )
        is_ramp = "form" in network.signs.get(network.link_ids[other], {})
        if is_alike and not is_ramp and not reverse_of(other):
            return other
    return None


def at_node(network: Network, node: int, role: Role) -> list[Position]:
    """The start of each link that leaves `node`, or the end of each that enters it."""
    start, links = _index(network).at_nodes[role]
    links = links[start[node] : start[node + 1]]
    links = links[network.original[links] == links]
    if role == "destination":
        return [Position(link, float(network.length_m[link])) for link in links.tolist()]
    if network.ferry[links].any():
        # The wait for a ferry lies on the turn onto it, so the trip starts just before that turn.
        ashore = [end for end in at_node(network, node, "destination") if not network.ferry[end[0]]]
        if ashore:
            return ashore + [Position(link, 0.0) for link in links[~network.ferry[links]].tolist()]
    return [Position(link, 0.0) for link in links.tolist()]


def at_junction(network: Network, nodes: list[int], role: Role) -> list[Position]:
    """The positions at some nodes, with each link once."""
    # With no way out (or in), the search must still be able to say that there is no route.
    other: Role = "destination" if role == "origin" else "origin"
    for side in (role, other):
        if found := [place for node in nodes for place in at_node(network, node, side)]:
            break
    return list(dict(zip((link for link, _ in found), found, strict=True)).values())


def on_link(network: Network, link: int, xy: Floats, role: Role) -> list[Position]:
    """Both directions of a link's street at its point `xy`, whatever else is near."""
    near = nearby_links(network, xy, _SUMO_STREET_WIDTH_M)
    return _on_street(network, near, int(np.argmax(near.links == network.original[link])), role)


def _on_street(network: Network, near: Nearby, rank: int, role: Role) -> list[Position]:
    """Both directions of one nearby street, or all streets of the junction at its end."""
    link, offset_m = near.links[rank], near.offset_m[rank]
    start, end = network.link_from[link], network.link_to[link]
    side_by_side = network.kind == "sumo"
    for node, gap_m in ((start, offset_m), (end, network.length_m[link] - offset_m)):
        if gap_m < _SAME_PLACE_M and not side_by_side and (found := at_node(network, node, role)):
            return found
    width_m = _SUMO_STREET_WIDTH_M if side_by_side else _SAME_PLACE_M
    same = (network.link_from[near.links] == end) & (network.link_to[near.links] == start)
    same &= np.abs(near.distance_m - near.distance_m[rank]) <= width_m
    same[rank] = True
    return list(map(Position, near.links[same].tolist(), near.offset_m[same].tolist()))


def _leads_to(network: Network, links: list[int], role: Role, enough: int) -> bool:
    """Whether cars can reach `enough` links from these, or reach these from as many."""
    if _index(network).is_open[links].any():
        return True
    seen, frontier = set(links), np.array(links)
    while len(frontier) and len(seen) < enough:
        if role == "origin":
            found = network.turn_to[row_entries(network.turn_start, frontier)]
        else:
            starts, turns = network.incoming
            found = network.turn_from[turns[row_entries(starts, frontier)]]
        fresh = set(found.tolist()) - seen
        seen |= fresh
        frontier = np.array(list(fresh))
    return len(seen) >= enough
