"""Turn restrictions: from relations to the sequences of links that no route may contain."""

import re
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Ints, row_starts
from stochroute.networks.network import Network
from stochroute.networks.osm.access import CAR_KEYS, Tags
from stochroute.networks.osm.conditional import Clause, clauses_of, schedule_of
from stochroute.networks.osm.extract import Extract, Relation
from stochroute.networks.osm.report import LoadReport
from stochroute.networks.timed_rules import ALLOWED, BANNED, Schedule, readable_hours
from stochroute.networks.turns import LinkPath, retraces

_MAX_VIA_STEPS = 500
_KEYS = (*(f"restriction:{key}" for key in CAR_KEYS), "restriction")


class Restriction(NamedTuple):
    """A restriction that concerns cars, through one node or through ways."""

    rule: str  # such as no_left_turn or only_straight_on
    from_ways: frozenset[int]
    to_ways: frozenset[int]
    via_ways: frozenset[int]
    via_nodes: frozenset[int]  # the one node, or both ends of each way
    schedule: Schedule | None = None  # if it does not always hold


def restrictions_of(extract: Extract) -> list[Restriction]:
    """The extract's restrictions for cars. The others are counted in its report."""
    found = []
    for relation in extract.restrictions.values():
        for rule, schedule in _rules(relation.tags, extract.report).items():
            outcome = _interpret(relation, rule, extract)
            if isinstance(outcome, str):
                extract.report.count("restrictions", outcome)
            elif schedule and outcome.via_ways and schedule.default == ALLOWED:
                extract.report.count("restrictions", "conditional")
            else:
                # One through ways cannot be lifted for a time, so it always holds.
                found.append(outcome._replace(schedule=None if outcome.via_ways else schedule))
    return found


def _rules(tags: Tags, report: LoadReport) -> dict[str, Schedule | None]:
    """What a relation says for cars at any time, such as no_left_turn, and when it says so."""

    def rule_of(tags: Tags) -> str:
        return next((tags[key].strip() for key in _KEYS if key in tags), "")

    def is_allowed(tags: Tags, rule: str) -> float:
        return BANNED if rule_of(tags) == rule else ALLOWED

    clauses = clauses_of(tags, _KEYS[::-1], report)
    if rule_of(tags) and (hours := _legacy_hours(tags)):
        clauses.insert(0, Clause("restriction", rule_of(tags), hours))
        tags = {key: value for key, value in tags.items() if key not in _KEYS}
    rules = dict.fromkeys(map(rule_of, [tags, *({**tags, c.key: c.value} for c in clauses)]))
    return {
        rule: schedule_of(tags, clauses, partial(is_allowed, rule=rule))
        for rule in rules
        if not clauses or rule not in ("", "none")
    }


def _legacy_hours(tags: Tags) -> str:
    """The tags that came before `restriction:conditional`, in the opening-hours syntax."""
    days = "-".join(tags[key][:2].title() for key in ("day_on", "day_off") if key in tags)
    starts, ends = (tags.get(key, "").split(";") for key in ("hour_on", "hour_off"))
    times = [f"{start}-{end}" for start, end in zip(starts, ends, strict=False) if start and end]
    hours = re.sub(r"(?<![\d:])(\d\d?)(?![\d:])", r"\1:00", f"{days} {','.join(times)}").strip()
    return hours if hours and readable_hours(hours) else ""


def _interpret(relation: Relation, rule: str, extract: Extract) -> Restriction | str:
    """The restriction, or the reason to pass over it."""
    tags = relation.tags
    exempt = {word.strip() for word in tags.get("except", "").split(";")}
    if tags["type"] not in _KEYS or exempt & set(CAR_KEYS):
        return "not_for_cars"
    if rule.endswith("_on_red") or (
        not rule and any(f"{key}:conditional" in tags for key in _KEYS)
    ):
        return "conditional"
    if not rule and any(key.startswith("restriction:") for key in tags):
        return "not_for_cars"
    if not rule.startswith(("no_", "only_")):
        extract.report.not_understood("restriction", rule)
        return "malformed"

    def members(kind: str, role: str) -> frozenset[int]:
        return frozenset(ref for k, ref, r in relation.members if (k, r) == (kind, role))

    start, end = members("w", "from"), members("w", "to")
    via_ways, via_nodes = members("w", "via"), members("n", "via")
    if not start or not end or len(via_nodes) + bool(via_ways) != 1:
        return "malformed"
    roads = extract.ways.keys()
    groups = [start, end, *({way} for way in via_ways)]
    if any(roads.isdisjoint(ways) and extract.other_highways.isdisjoint(ways) for ways in groups):
        return "members_missing"
    if roads.isdisjoint(start) or not roads >= via_ways:
        return "off_drivable_roads"
    for way in via_ways:
        via_nodes |= {*extract.ways[way].nodes[:1], *extract.ways[way].nodes[-1:]}
    return Restriction(rule, start, end, via_ways, via_nodes)


class RestrictionMatcher:
    """Finds the links of restrictions, on a network in which each via node is a node."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._node_index = {node: index for index, node in enumerate(network.node_ids)}
        self._entering, self._leaving = (
            (row_starts(np.bincount(ends, minlength=len(self._node_index))), np.argsort(ends))
            for ends in (network.link_to, network.link_from)
        )

    def manoeuvres(self, restriction: Restriction) -> list[LinkPath]:
        """The sequences of links, from the from-way to the to-way, that the relation names."""
        found = [
            (*approach, link)
            for approach in self._approaches(restriction)
            for link in self._exits(approach[-1])
            if self._network.ways(link)[0] in restriction.to_ways
        ]
        # A way that passes through the via node also offers going straight on, or turning back.
        if restriction.from_ways == restriction.to_ways and not restriction.via_ways:
            u_turn = restriction.rule.endswith("u_turn")
            return [turn for turn in found if self._retraces(*turn) == u_turn]
        return found

    def forbidden(self, restriction: Restriction, *, leads_off_map: bool) -> set[LinkPath]:
        """What the restriction forbids. `leads_off_map` says that cars cannot use its to-way."""
        named = self.manoeuvres(restriction)
        if restriction.rule.startswith("no_"):
            return set(named)
        if leads_off_map:
            named = [(*approach, -1) for approach in self._approaches(restriction)]
        allowed = {path[:size] for path in named for size in range(2, len(path) + 1)}
        return {(*path[:-1], link) for path in allowed for link in self._exits(path[-2])} - allowed

    def _approaches(self, restriction: Restriction) -> Iterator[LinkPath]:
        """Each sequence from a from-way through all of the via ways, if there are any."""
        stack: list[LinkPath] = [
            (link,)
            for node in restriction.via_nodes
            for link in self._links_at(self._entering, self._node_index.get(str(node)))
            if self._network.ways(link)[-1] in restriction.from_ways
        ]
        for _ in range(_MAX_VIA_STEPS):
            if not stack:
                return
            path = stack.pop()
            covered = {way for link in path[1:] for way in self._network.ways(link).tolist()}
            node = int(self._network.node_ids[self._network.link_to[path[-1]]])
            if covered == restriction.via_ways and node in restriction.via_nodes:
                yield path
            stack += [
                (*path, link)
                for link in self._exits(path[-1])
                if self._network.ways(link)[0] in restriction.via_ways
                and link not in path
                and not self._retraces(path[-1], link)
            ]

    def _exits(self, link: int) -> list[int]:
        return self._links_at(self._leaving, self._network.link_to[link])

    def _retraces(self, link: int, following: int) -> bool:
        return bool(retraces(self._network, np.array([link]), np.array([following]))[0])

    @staticmethod
    def _links_at(table: tuple[Ints, Ints], node: int | None) -> list[int]:
        starts, links = table
        return [] if node is None else links[starts[node] : starts[node + 1]].tolist()


def match_restrictions(
    network: Network, restrictions: list[Restriction], extract: Extract
) -> tuple[set[LinkPath], set[tuple[int, int]], list[tuple[Schedule, set[LinkPath]]]]:
    """The sequences of links that are always forbidden, prescribed turns, and timed bans."""
    timed = []
    matcher = RestrictionMatcher(network)
    on_map = set(network.way_ids.tolist())
    forbidden: set[LinkPath] = set()
    prescribed: set[tuple[int, int]] = set()
    for restriction in restrictions:
        found = matcher.forbidden(restriction, leads_off_map=on_map.isdisjoint(restriction.to_ways))
        if restriction.schedule:
            timed.append((restriction.schedule, found))
        else:
            forbidden |= found
        named = matcher.manoeuvres(restriction)
        if restriction.rule == "only_u_turn":
            prescribed.update(turn for path in named for turn in pairwise(path))
        if found or named:
            outcome = "applied_through_ways" if restriction.via_ways else "applied"
        elif on_map.isdisjoint(restriction.from_ways) or on_map.isdisjoint(restriction.to_ways):
            outcome = "off_drivable_roads"
        else:
            outcome = "no_such_turn"
        extract.report.count("restrictions", outcome)
    return forbidden, prescribed, timed
