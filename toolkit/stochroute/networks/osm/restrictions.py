"""Turn restrictions: from relations to the sequences of links that no route may contain."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Ints, row_starts
from stochroute.networks.bans import LinkPath
from stochroute.networks.network import Network
from stochroute.networks.osm.access import CAR_KEYS
from stochroute.networks.osm.extract import Extract, Relation
from stochroute.networks.turns import retraces

_MAX_VIA_STEPS = 500


class Restriction(NamedTuple):
    """A restriction that concerns cars, through one node or through ways."""

    rule: str  # such as no_left_turn or only_straight_on
    from_ways: frozenset[int]
    to_ways: frozenset[int]
    via_ways: frozenset[int]
    via_nodes: frozenset[int]  # the one node, or both ends of each way


def restrictions_of(extract: Extract) -> list[Restriction]:
    """The extract's restrictions for cars. The others are counted in its report."""
    found = []
    for relation in extract.restrictions.values():
        outcome = _interpret(relation, extract)
        if isinstance(outcome, str):
            extract.report.count("restrictions", outcome)
        else:
            found.append(outcome)
    return found


def _interpret(relation: Relation, extract: Extract) -> Restriction | str:
    """The restriction, or the reason to pass over it."""
    tags = relation.tags
    keys = [*(f"restriction:{key}" for key in CAR_KEYS), "restriction"]
    rule = next((tags[key].strip() for key in keys if key in tags), "")
    exempt = {word.strip() for word in tags.get("except", "").split(";")}
    if tags["type"] not in keys or exempt & set(CAR_KEYS):
        return "not_for_cars"
    if rule.endswith("_on_red") or (not rule and any(f"{key}:conditional" in tags for key in keys)):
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
) -> tuple[set[LinkPath], set[tuple[int, int]]]:
    """The forbidden sequences of links, and the turns that an `only_` restriction prescribes."""
    matcher = RestrictionMatcher(network)
    on_map = set(network.way_ids.tolist())
    forbidden: set[LinkPath] = set()
    prescribed: set[tuple[int, int]] = set()
    for restriction in restrictions:
        found = matcher.forbidden(restriction, leads_off_map=on_map.isdisjoint(restriction.to_ways))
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
    return forbidden, prescribed
