"""OpenStreetMap's `*:conditional` tags, as the timed rules of a network."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Ints, row_entries, row_owners
from stochroute.networks.network import Network
from stochroute.networks.osm.access import ACCESS_KEYS, Access, Direction, Tags, way_access
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.osm.tags import ONEWAY_KEYS, directions_of, parse_speed_kph
from stochroute.networks.timed_rules import (
    ALLOWED,
    BANNED,
    Rule,
    RuleKind,
    Schedule,
    readable_hours,
)

_SIDES = ("", ":forward", ":backward")
# Less specific keys come first, since a later clause outranks an earlier one.
ACCESS = tuple(key + side for key in ACCESS_KEYS[::-1] for side in _SIDES)
ONEWAY, MAXSPEED = ONEWAY_KEYS[::-1], tuple(f"maxspeed{side}" for side in _SIDES)

_CLAUSE = re.compile(r"\s*([^@;]+(?:;[^@;]+)*?)\s*@\s*(\([^()]*\)|[^@]*?)\s*(?:;(?=[^@]*@)|;?\s*$)")
# The weather, the vehicle and the purpose of its trip. None is known to hold for a car.
_NOT_A_TIME = re.compile(
    r"(?i)[<>=]|\b(wet|rain|snow|ice|fog|flood\w*|winter|summer|hazmat|trailer|delivery|"
    r"destination|customers?|disabled|permit\w*|residents?|emergency|flashing\w*|children\w*)\b"
)


class Clause(NamedTuple):
    """During `hours`, the tag `key` has this value."""

    key: str
    value: str
    hours: str


def clauses_of(tags: Tags, keys: Iterable[str], report: LoadReport) -> list[Clause]:
    """Those of some keys that depend on the time alone. The others are counted."""
    clauses = []
    for key in keys:
        if not (text := " ".join(tags.get(f"{key}:conditional", "").split())):
            continue
        if not (found := _CLAUSE.findall(text)):
            report.not_understood(f"{key}:conditional", text)
        for value, condition in found:
            hours = condition.strip("() ")
            if _NOT_A_TIME.search(hours):
                report.count("dropped", "rules_not_about_time")
            elif readable_hours(hours := re.sub(r"(?i)\s+and\s+", " ", hours)):
                clauses.append(Clause(key, value.strip(), hours))
            else:
                report.not_understood(f"{key}:conditional", text)
    return clauses


def is_timed(tags: Tags) -> bool:
    """Whether a way or a node may hold a timed rule for cars."""
    conditional = (key.removesuffix(":conditional") for key in tags if key.endswith(":conditional"))
    return any(key in (*ACCESS, *ONEWAY, *MAXSPEED) for key in conditional)


def at_other_times(tags: Tags) -> list[Tags]:
    """The tags under each clause on access or direction. Any of these may open a road."""
    return [
        {**tags, one.key: one.value} for one in clauses_of(tags, (*ACCESS, *ONEWAY), LoadReport())
    ]


def schedule_of(
    tags: Tags, clauses: Iterable[Clause], value: Callable[[Tags], float]
) -> Schedule | None:
    """What `value` gives at each time; None if that never changes."""
    timed = tuple((value({**tags, one.key: one.value}), one.hours) for one in clauses)
    return Schedule(value(tags), timed) if any(own != value(tags) for own, _ in timed) else None


def way_rules(
    network: Network, ways: Mapping[int, tuple[Tags, list[int]]], report: LoadReport
) -> list[Rule]:
    """The rules of some ways, given with their tags and nodes. No link may hold a second way."""
    rules, closed = [], defaultdict[Schedule, list[Ints]](list)
    for (tags, nodes), links in zip(ways.values(), _links_of(network, ways), strict=True):
        access, oneway, maxspeed = (clauses_of(tags, k, report) for k in (ACCESS, ONEWAY, MAXSPEED))
        steps, first = set(pairwise(nodes)), network.shape_start[links]
        ends = zip(*(network.shape_node[first + n].tolist() for n in (0, 1)), strict=True)
        forward = np.array([step in steps for step in ends], bool)
        sides: dict[Direction, Ints] = {"forward": links[forward], "backward": links[~forward]}
        for side, own in ((side, own) for side, own in sides.items() if len(own)):
            least = Access.DESTINATION if network.access_only[own[0]] else Access.OPEN
            if schedule := schedule_of(tags, access, partial(_passable, side=side, least=least)):
                closed[schedule].append(own)
            if schedule := schedule_of(tags, oneway, partial(_drivable, side=side)):
                turns = _turns_at(network, own)
                rules.append(Rule(RuleKind.ONEWAY, schedule, own, turns))
            if schedule := schedule_of(tags, maxspeed, partial(_limit_mps, side=side)):
                rules.append(Rule(RuleKind.SPEED, schedule, own, own[:0]))
    for schedule, parts in closed.items():
        rules += _closed_zones(network, schedule, np.concatenate(parts))
    return rules


def _links_of(network: Network, ways: Iterable[int]) -> Iterator[Ints]:
    order, owner = np.argsort(network.way_ids, kind="stable"), row_owners(network.way_start)
    ordered = network.way_ids[order]
    return (owner[order[slice(*np.searchsorted(ordered, [way, way + 1]))]] for way in ways)


def _passable(tags: Tags, side: Direction, least: Access) -> float:
    return ALLOWED if way_access(tags, side) >= least else BANNED


def _drivable(tags: Tags, side: Direction) -> float:
    return ALLOWED if side in directions_of(tags, LoadReport()) else BANNED


def _limit_mps(tags: Tags, side: Direction) -> float:
    """Infinite where the tags state none."""
    stated_kph = parse_speed_kph(tags.get(f"maxspeed:{side}") or tags.get("maxspeed", ""))
    return stated_kph / 3.6 if stated_kph else np.inf


def _turns_at(network: Network, links: Ints) -> Ints:
    """Those onto these links, and off them."""
    starts, incoming = network.incoming
    return np.union1d(row_entries(network.turn_start, links), incoming[row_entries(starts, links)])


def _closed_zones(network: Network, schedule: Schedule, links: Ints) -> Iterator[Rule]:
    """A rule for each set of joined streets. It bans leaving them, so no route passes through."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = network.link_from[links], network.link_to[links]
    graph = coo_array((np.ones(len(links)), ends), (len(network.node_ids),) * 2)
    zone = connected_components(graph, directed=False)[1][ends[0]]
    for own in (links[zone == number] for number in np.unique(zone)):
        turns = row_entries(network.turn_start, own)
        yield Rule(RuleKind.ACCESS, schedule, own, turns[~np.isin(network.turn_to[turns], own)])


def turn_rule(network: Network, schedule: Schedule, pairs: Iterable[tuple[int, ...]]) -> list[Rule]:
    """The rule that bans these pairs of links and their copies, if any of them is a turn."""
    turns = [
        turn
        for link, following in pairs
        for turn in row_entries(network.turn_start, np.flatnonzero(network.original == link))
        if network.original[network.turn_to[turn]] == following
    ]
    links = np.unique(network.turn_from[turns])
    return [Rule(RuleKind.TURN, schedule, links, np.array(turns))] if turns else []
