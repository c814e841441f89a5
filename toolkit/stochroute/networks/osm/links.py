"""From ways to directed links: cut at junctions and gaps, then joined where nothing changes."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from stochroute.networks.assemble import Link
from stochroute.networks.geometry import distances_along_m
from stochroute.networks.network import Setting
from stochroute.networks.osm.access import Access, Direction
from stochroute.networks.osm.conditional import at_other_times, is_timed
from stochroute.networks.osm.extract import Extract
from stochroute.networks.osm.ferries import boarding_wait_s, stranded_ferries, way_speed_mps
from stochroute.networks.osm.junctions import Road
from stochroute.networks.osm.report import Report
from stochroute.networks.osm.tags import Carriageway, carriageways, has_toll, setting_of, signs_of

_NEAR_JUNCTION_M = 40.0


class _Piece(NamedTuple):
    """One direction of a way, from one junction to the next."""

    way: int
    direction: Direction
    nodes: list[int]
    carriageway: Carriageway
    two_way: bool
    setting: Setting


def roads_of(extract: Extract, keep_nodes: set[int]) -> list[Road]:
    """The extract's directed links. None runs through a node in `keep_nodes`."""
    pieces, degree = _pieces(extract, keep_nodes)
    passable = {node for node, count in degree.items() if count == 2} - keep_nodes
    return [_road(chain, extract) for chain in _chains(pieces, passable)]


def _runs(nodes: list[int], extract: Extract) -> list[list[int]]:
    """The stretches of a way whose nodes are in the file."""
    nodes = [node for node, _ in groupby(nodes)]
    runs = [list(run) for known, run in groupby(nodes, extract.positions.__contains__) if known]
    if sum(map(len, runs)) < len(nodes):
        extract.report.count("dropped", "ways_cut_at_missing_nodes")
    return [run for run in runs if len(run) > 1]


def _carriageways(extract: Extract, way: int) -> dict[Direction, Carriageway]:
    tags = extract.ways[way].tags
    directions = carriageways(tags, extract.report)
    for other in at_other_times(tags) if is_timed(tags) else ():
        for side, own in carriageways(other, Report()).items():
            if side not in directions or directions[side].access_only > own.access_only:
                directions[side] = own
    extract.report.count("read", "ways", bool(directions))
    if any(one.ferry for one in directions.values()):
        extract.report.count("read", "ferries")
        if speed_mps := way_speed_mps(extract, way):
            return {key: one._replace(free_speed_mps=speed_mps) for key, one in directions.items()}
    return directions


def _pieces(extract: Extract, keep_nodes: set[int]) -> tuple[list[_Piece], Counter[int]]:
    """All pieces, and the number of streets that end at each of their nodes."""
    stretches = []
    uses: Counter[int] = Counter()
    stranded = stranded_ferries(extract)
    extract.report.count("dropped", "ferries_joining_no_roads", len(stranded))
    for way in sorted(extract.ways.keys() - stranded):
        if directions := _carriageways(extract, way):
            for run in _runs(extract.ways[way].nodes, extract):
                stretches.append((way, directions, run))
                uses.update(run)
    cuts = {node for node, count in uses.items() if count > 1} | keep_nodes
    pieces = []
    degree: Counter[int] = Counter()
    for way, directions, run in stretches:
        two_way, setting = len(directions) == 2, setting_of(extract.ways[way].tags)
        inner = [i for i in range(1, len(run) - 1) if run[i] in cuts]
        for first, last in pairwise([0, *inner, len(run) - 1]):
            nodes = run[first : last + 1]
            degree[nodes[0]] += 1
            degree[nodes[-1]] += 1
            for direction, carriageway in directions.items():
                ordered = nodes if direction == "forward" else nodes[::-1]
                pieces.append(_Piece(way, direction, ordered, carriageway, two_way, setting))
    return pieces, degree


def _chains(pieces: list[_Piece], passable: set[int]) -> Iterator[list[_Piece]]:
    """Runs of pieces that meet end to end, with no junction and no change in either direction."""
    entering, leaving = defaultdict(list), defaultdict(list)
    for index, piece in enumerate(pieces):
        if piece.nodes[-1] in passable:
            entering[piece.nodes[-1]].append(index)
        if piece.nodes[0] in passable:
            leaving[piece.nodes[0]].append(index)
    following: dict[int, int] = {}
    for node, arrivals in entering.items():
        joins = {
            a: b
            for a in arrivals
            for b in leaving[node]
            if pieces[a].carriageway == pieces[b].carriageway
            and pieces[a].nodes[-2] != pieces[b].nodes[1]
        }
        if len(joins) == len(arrivals) == len(leaving[node]):
            following.update(joins)
    followers = set(following.values())
    done: set[int] = set()
    # Followers come last: any that is left by then lies on a ring with no junction.
    for start in sorted(range(len(pieces)), key=followers.__contains__):
        chain, index = [], start
        while index not in done:
            done.add(index)
            chain.append(pieces[index])
            index = following.get(index, index)
        if chain:
            yield chain


def _road(chain: list[_Piece], extract: Extract) -> Road:
    first = chain[0]
    nodes = first.nodes + [node for piece in chain[1:] for node in piece.nodes[1:]]
    speed_mps, lanes, road_class, name, roundabout, access_only, ferry = first.carriageway
    settings = [piece.setting for piece in chain for _ in piece.nodes[1:]]
    by_way = groupby(chain, lambda piece: piece.way)
    ways = [(way, sum(len(piece.nodes) - 1 for piece in pieces)) for way, pieces in by_way]
    link = Link(
        f"{first.way}_{nodes[0]}_{nodes[-1]}",
        str(nodes[0]),
        str(nodes[-1]),
        1.0,  # measured later, for all links at once
        speed_mps,
        lanes,
        road_class,
        name,
        [way for way, _ in ways],
        [extract.positions[node] for node in nodes],
        list(accumulate(steps for _, steps in ways)),
        nodes,
        [*settings, settings[-1]],
        access_only or Access.DESTINATION in map(extract.barriers.get, nodes[1:]),
        ferry,
        any(has_toll(extract.ways[way].tags) for way, _ in ways),
        signs_of(extract.ways[first.way].tags),
    )
    if ferry:
        return Road(link, boarding_s=boarding_wait_s(extract.ways[first.way].tags))
    if extract.controls.keys().isdisjoint(nodes):
        return Road(link, roundabout=roundabout)
    controls = set(_controls(chain, link, extract))
    return Road(
        link, "traffic_signals" in controls, bool(controls - {"traffic_signals"}), roundabout
    )


def _controls(chain: list[_Piece], link: Link, extract: Extract) -> Iterator[str]:
    """The signals and signs that face this link's traffic."""
    along_m = distances_along_m(np.array(link.shape), geographic=True)
    steps = ((piece, node) for piece in chain for node in piece.nodes[1:])
    for (piece, node), at_m in zip(steps, along_m[1:], strict=True):
        if not (tags := extract.controls.get(node)):
            continue
        facing = tags.get("traffic_signals:direction") or tags.get("direction")
        if facing in ("forward", "backward"):
            applies = facing == piece.direction or not piece.two_way
        else:
            # One that stands just past a junction is there for the traffic coming the other way.
            applies = not piece.two_way or at_m > min(_NEAR_JUNCTION_M, along_m[-1] / 2)
        if applies:
            yield tags["highway"]
