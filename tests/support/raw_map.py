"""A judge of routes that reads a map's raw tags, and shares no code with the loader."""

import bz2
import gzip
from collections import defaultdict
from functools import cached_property
from itertools import groupby, pairwise
from xml.etree import ElementTree

import networkx as nx
import osmium

ROADS = {"motorway", "trunk", "primary", "secondary", "tertiary", "unclassified", "residential"}
ROADS |= {"living_street", "road", "service"}
SHUT = {"no", "private", "agricultural", "forestry", "delivery", "psv", "permit", "restricted"}
LOCAL = {"destination", "customers", "customer"}
FREE = {"yes", "permissive", "designated", "official", "public"}
DRIVEN_THROUGH = ("gate", "lift_gate", "swing_gate", "sliding_gate", "hampshire_gate", "toll_booth")
DRIVEN_THROUGH += (
    "cattle_grid",
    "entrance",
    "border_control",
    "height_restrictor",
    "chicane",
    "no",
)


def access(tags):
    """Whether the most specific tag says "free", "local" or "shut"; None if there is none."""
    for key in ("motorcar", "motor_vehicle", "vehicle", "access"):
        words = set(tags.get(key, "").replace(" ", "").split(";"))
        for verdict, known in (("free", FREE), ("local", LOCAL), ("shut", SHUT)):
            if words & known:
                return verdict
    return None


def place(lon, lat):
    return round(float(lon) * 1e7), round(float(lat) * 1e7)


def elements(path):
    """Each element as (kind, id, tags, its place or its node ids or its members)."""
    if path.suffix == ".pbf":
        for one in osmium.FileProcessor(str(path)):
            tags = dict(one.tags) if len(one.tags) else {}
            if one.is_node():
                yield "node", one.id, tags, (one.location.x, one.location.y)
            elif one.is_way():
                yield "way", one.id, tags, [node.ref for node in one.nodes]
            else:
                yield "relation", one.id, tags, [(m.type, m.ref, m.role) for m in one.members]
        return
    with {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix, open)(path, "rb") as stream:
        root = ElementTree.parse(stream)
    for kind in ("node", "way", "relation"):
        for one in root.iterfind(kind):
            if one.get("action") == "delete" or one.get("visible") == "false":
                continue
            body = [int(node.get("ref")) for node in one.iter("nd")]
            body += [
                (m.get("type")[0], int(m.get("ref")), m.get("role")) for m in one.iter("member")
            ]
            tags = {tag.get("k"): tag.get("v") for tag in one.iter("tag")}
            where = kind == "node" and place(one.get("lon"), one.get("lat"))
            yield kind, int(one.get("id")), tags, where or body


class RawMap:
    """The steps between nodes that the file allows, its barriers, and its restrictions for cars."""

    def __init__(self, path):
        self.steps, self.rules, self.places = defaultdict(set), [], {}
        self.access, self.barriers, self.ferries = {}, {}, set()
        for kind, *element in elements(path):
            getattr(self, f"add_{kind}")(*element)

    def add_node(self, number, tags, where):
        self.places[number] = where
        if kind := tags.get("barrier"):
            opens = kind.split(",")[0] in DRIVEN_THROUGH or (kind == "kerb" and "highway" in tags)
            by_tags = access(tags) or ("free" if opens else "shut")
            self.barriers[where] = "shut" if tags.get("locked") == "yes" else by_tags

    def add_way(self, number, tags, nodes):
        highway = tags.get("highway", "").removesuffix("_link")
        if tags.get("route") == "ferry":
            self.ferries.add(number)
        elif highway not in ROADS:
            return
        self.access[number] = access(tags) or "free"
        if highway == "service" and self.access[number] == "free":
            self.access[number] = "local"
        circular = tags.get("junction") in ("roundabout", "circular")
        oneway = tags.get(
            "oneway", "yes" if tags.get("highway") == "motorway" or circular else "no"
        )
        for a, b in pairwise(map(self.places.get, nodes)):
            if oneway != "-1":
                self.steps[a, b].add(number)
            if oneway not in ("yes", "true", "1"):
                self.steps[b, a].add(number)

    def add_relation(self, _number, tags, members):
        def refs(role, kind):
            return [ref for k, ref, r in members if (k, r) == (kind, role)]

        if "restriction" in tags and "motorcar" not in tags.get("except", ""):
            via = [self.places.get(node) for node in refs("via", "n")]
            rule = (tags["restriction"], refs("from", "w"), via, refs("via", "w"), refs("to", "w"))
            self.rules.append(rule)

    def faults(self, points, way_ids):
        """What is illegal about a drive through these (lon, lat) points along these ways."""
        steps = [(a, b) for a, b in pairwise(place(*point) for point in points) if a != b]
        ways = [self.steps[step] & set(way_ids) for step in steps]
        if not all(ways):
            return ["against a one-way, or off the map"]
        ways = [min(on, key=lambda way: (self.access[way] != "free", way)) for on in ways]
        found = [f"closed way {way}" for way in set(ways) if self.access[way] == "shut"]
        found += [f"barrier at {b}" for _, b in steps[:-1] if self.barriers.get(b) == "shut"]
        return found + self.shortcuts(steps, ways) + self.turn_faults(steps, ways)

    def is_public(self, step, way):
        return self.access[way] == "free" and self.barriers.get(step[1], "free") == "free"

    def shortcuts(self, steps, ways):
        """Stretches for local access between public roads, where those offer a way round."""
        public = [
            i for i, driven in enumerate(zip(steps, ways, strict=True)) if self.is_public(*driven)
        ]
        gaps = [(i, j) for i, j in pairwise(public) if j > i + 1]
        return [
            f"through way {ways[i + 1]}"
            for i, j in gaps
            if self.public_way_round(steps[i], steps[j])
        ]

    def public_way_round(self, first, last):
        """Whether public roads lead from one step to another, with no turning back and no ban."""
        seen, stack = {first}, [first]
        while stack and last not in seen:
            a, b = step = stack.pop()
            onward = [(b, c) for c in self.public[b] if c != a or len(self.public[b]) == 1]
            for following in set(onward) - seen:
                ways = [min(self.steps[one]) for one in (step, following)]
                if b not in self.via_places or not self.turn_faults([step, following], ways):
                    seen.add(following)
                    stack.append(following)
        return last in seen

    @cached_property
    def public(self):
        return nx.DiGraph(
            step
            for step, ways in self.steps.items()
            if None not in step and any(self.is_public(step, way) for way in ways)
        )

    @cached_property
    def via_places(self):
        return {where for rule in self.rules for where in rule[2]}

    def turn_faults(self, steps, ways):
        order, arrivals = [way for way, _ in groupby(ways)], defaultdict(list)
        for index, (way, step) in enumerate(zip(ways[:-1], steps, strict=False)):
            arrivals[way, step[1]].append(index)
        found = []
        for name, starts, via_places, via_ways, targets in self.rules:
            for start in starts:
                for i in arrivals.get((start, *via_places), ()):
                    taken = ways[i + 1] in targets
                    if targets == starts:
                        taken = taken and (steps[i + 1] == steps[i][::-1]) == name.endswith(
                            "u_turn"
                        )
                    if taken == name.startswith("no_"):
                        found.append(f"{name} from way {start}")
                if via_ways and name.startswith("no_"):
                    path = [start, *via_ways, *targets]
                    if any(order[i : i + len(path)] == path for i in range(len(order))):
                        found.append(f"{name} through ways from {start}")
        return found
