"""From an OpenStreetMap extract to a network. Ways are cut at junctions, and joined in between."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

import numpy as np

from stochroute.networks.assemble import Link
from stochroute.networks.geometry import distances_along_m
from stochroute.networks.network import Network, Setting
from stochroute.networks.osm.access import Access, Direction, Tags, barrier_access
from stochroute.networks.osm.conditional import (
    ACCESS,
    at_other_times,
    clauses_of,
    is_timed,
    schedule_of,
    turn_rule,
    way_rules,
)
from stochroute.networks.osm.extract import Extract
from stochroute.networks.osm.ferries import (
    boarding_wait_s,
    stranded_ferries,
    way_speed_mps,
    with_open_ramps,
)
from stochroute.networks.osm.junctions import (
    Road,
    open_turns,
    road_network,
    with_measured_lengths,
    with_priors,
)
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.osm.restrictions import match_restrictions, restrictions_of
from stochroute.networks.osm.tags import Carriageway, carriageways, has_toll, setting_of, signs_of
from stochroute.networks.timed_rules import ALLOWED, BANNED, Schedule, TimedRules
from stochroute.networks.turns import LinkPath, without_paths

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
        for side, own in carriageways(other, LoadReport()).items():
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


def network_from_extract(extract: Extract, name: str) -> Network:
    """The extract's drivable roads, with its barriers and turn restrictions applied."""
    extract.report.count("dropped", "ways_not_roads", len(extract.other_highways))
    restrictions = restrictions_of(extract)
    closed = {node for node, access in extract.barriers.items() if access == Access.CLOSED}
    timed = {way: own for way, own in extract.ways.items() if own.nodes and is_timed(own.tags)}
    kept = closed.union(extract.timed_nodes, *(one.via_nodes for one in restrictions))
    roads = roads_of(extract, kept.union(own.nodes[n] for own in timed.values() for n in (0, -1)))
    nodes = {}
    for link, *_ in roads:
        nodes[link.from_node], nodes[link.to_node] = link.shape[0], link.shape[-1]
    network = with_measured_lengths(road_network(nodes, roads, name))

    barriers = {str(node) for node in closed} & nodes.keys()
    extract.report.count("read", "barriers", len(barriers))
    source, target = open_turns(network, barriers)
    forbidden, prescribed, timed_turns = match_restrictions(network, restrictions, extract)
    for leaves, enters in prescribed:
        if enters not in target[source == leaves]:
            source, target = np.append(source, leaves), np.append(target, enters)
    network = with_open_ramps(without_paths(with_priors(network, roads, source, target), forbidden))
    rules = way_rules(network, timed, extract.report)
    for schedule, pairs in (*timed_turns, *_timed_barriers(network, extract)):
        rules += turn_rule(network, schedule, pairs)
    extract.report.count("read", "timed_rules", len(rules))
    report = extract.report.to_dict() | network.report
    return replace(network, timed_rules=TimedRules.of(rules), report=report)


def _timed_barriers(network: Network, extract: Extract) -> Iterator[tuple[Schedule, set[LinkPath]]]:
    """When each is shut, and the turns through it."""

    def passable(tags: Tags) -> float:
        return ALLOWED if barrier_access(tags) == Access.OPEN else BANNED

    index = {node: n for n, node in enumerate(network.node_ids)} if extract.timed_nodes else {}
    for node, tags in extract.timed_nodes.items():
        links = np.flatnonzero(network.link_to == index.get(str(node), -1)).tolist()
        clauses = clauses_of(tags, ACCESS, extract.report)
        schedule = schedule_of(tags, clauses, passable) or Schedule(passable(tags), ())
        if schedule != (ALLOWED, ()):
            yield schedule, {(a, b) for a in links for b in network.original[network.successors(a)]}
