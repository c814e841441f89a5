"""Fixing the routes that SUMO would otherwise choose during a run.

SUMO routes trips and flows as it inserts them, by the traffic of the moment and by its weight
options. Two runs that are to be compared would then differ in their background. So the scenario
runs once as it is, and each such vehicle keeps the type and the route that it had there. Routing
them on an empty network instead would pile them onto the same few roads.
"""

import dataclasses
import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias
from xml.etree.ElementTree import Element

from stochroute.io.files import Store, scratch_folder
from stochroute.io.safe_xml import parse_xml, sumo_time, xml_tree
from stochroute.microsim.process import QUIET, simulation
from stochroute.microsim.scenario.config import Scenario, is_on, packed_xml

Roots: TypeAlias = dict[str, Element]  # by the name of the file
Definitions: TypeAlias = dict[str | None, Element]  # by id

DEFAULT_TYPE = "DEFAULT_VEHTYPE"  # a scenario may redefine it, even as a distribution
VEHICLE_TAGS = ("vehicle", "trip", "flow")
PERSON_TAGS = ("person", "personFlow", "container", "containerFlow")

_STRIDE_S = 10.0
_DRAIN_S = 4 * 3600.0  # the longest wait for a jam to clear, in a scenario with no end
_OWN_ROUTING = ("device.rerouting", "person:")
_OUTPUT = {
    "vehroute-output": "driven.xml",
    "vehroute-output.intended-depart": True,
    "vehroute-output.write-unfinished": True,
}

_ROUTING_OPTION = re.compile(r"device\.rerouting\..*|weights\..*|weight-files")
_ROUTING_PARAMETER = re.compile(r"has\.rerouting\.device|device\.rerouting\..*")
_ENDPOINT = re.compile(r"(from|to|via)(Taz|Junctions?|XY|LonLat)?|route|reroute")
_FLOW_TIMING = re.compile(r"begin|end|number|period|probability|(vehsP|p)erHour")
_DEFAULT_TYPES = {"person": "DEFAULT_PEDTYPE", "container": "DEFAULT_CONTAINERTYPE"}


def parse_files(scenario: Scenario) -> Roots:
    """The route and additional files, with flows lifted out of the intervals that time them."""
    roots = {name: xml_tree(scenario.files[name], name) for name in scenario.parsed_files}
    for root in roots.values():
        children = []
        for child in root:
            flows = child.findall("flow") if child.tag == "interval" else []
            for flow in flows:
                flow.attrib = {
                    k: v for k, v in child.items() if k in ("begin", "end")
                } | flow.attrib
            children += list(child) if flows else [child]
        root[:] = children
    return roots


def by_id(roots: Roots, *tags: str) -> Definitions:
    """The elements with these tags that have an id."""
    found = (element for root in roots.values() for tag in tags for element in root.iter(tag))
    return {element.get("id"): element for element in found if "id" in element.attrib}


def members(element: Element, named: Definitions, tag: str) -> dict[Element, float]:
    """The routes or types of a distribution with their shares; a lone one has the whole."""
    weights = {
        named.get(member.get("refId"), member): sumo_time(member.get("probability", "1"))
        for member in element.iter(tag)
    }
    stated = iter(element.get("probabilities", "").replace(",", " ").split())
    for name in element.get(f"{tag}s", "").split():
        member = named.get(name, Element(tag))
        weights[member] = sumo_time(next(stated, member.get("probability", "1")))
    total = sum(weights.values())
    return {member: weight / total for member, weight in weights.items() if total > 0}


class Vehicle(NamedTuple):
    """A vehicle that entered the network."""

    attributes: dict[str, str]  # as SUMO wrote them: id, type, the intended depart, and so on
    entered_s: float  # to within a few seconds
    given_edges: str  # its route before any routing
    edges: str  # the route that it chose itself, before any rerouter or dispatcher changed it


def reference_run(scenario: Scenario, last_departure_s: float) -> list[Vehicle]:
    """The vehicles of the scenario under its own seed and scale. They are kept in the cache."""
    store = Store("routes")
    if stored := store.get(scenario.digest):
        return [Vehicle(*fields) for fields in stored["vehicles"]]
    end_s = last_departure_s + _DRAIN_S if scenario.end_s is None else scenario.end_s
    entered_s: dict[str, float] = {}
    # Any choice of vehicles to report, even of all, leaves out those of a saved state.
    options = {k: v for k, v in scenario.options.items() if not k.startswith("device.vehroute.")}
    with scratch_folder() as folder:
        with simulation(
            replace(scenario, options=options).unpack(folder, {**QUIET, **_OUTPUT})
        ) as sumo:
            clock = sumo.simulation
            while (now_s := clock.getTime()) < end_s:
                sumo.simulationStep(min(now_s + _STRIDE_S, end_s))
                entered_s |= dict.fromkeys(clock.getDepartedIDList(), now_s)
                if now_s > last_departure_s and not clock.getMinExpectedNumber():
                    break
        vehicles = _read_vehicles(folder / "driven.xml", entered_s, scenario.begin_s)
    store.put(scenario.digest, {"vehicles": vehicles})
    return vehicles


def _read_vehicles(path: Path, entered_s: dict[str, float], begin_s: float) -> list[Vehicle]:
    found: list[tuple[dict[str, str], list[dict[str, str]]]] = []

    def on_start(tag: str, attributes: dict[str, str]) -> None:
        if tag == "vehicle":
            found.append((attributes, []))
        elif tag == "route":
            found[-1][1].append(attributes)

    parse_xml(path, on_start)
    vehicles = []
    for attributes, routes in found:
        # Each route but the last has the reason for which it was replaced.
        chosen = (r for r in routes if not r.get("reason", "").startswith(_OWN_ROUTING))
        if route := next(chosen, None):
            time_s = entered_s.get(attributes["id"], begin_s)
            vehicles.append(Vehicle(attributes, time_s, routes[0]["edges"], route["edges"]))
    return vehicles


def fix_routes(
    scenario: Scenario, roots: Roots, last_departure_s: float
) -> tuple[Scenario, list[Vehicle]]:
    """The scenario with a fixed route for every vehicle. `roots`, its parsed files, are edited.

    Also returns the vehicles whose departures those files do not show: persons' cars,
    calibrators' vehicles and those of a saved state.
    """
    everything = [element for root in roots.values() for element in root.iter()]
    named = by_id(roots, "route", "routeDistribution")
    # SUMO scales by counting vehicles as it loads them, so any edit would change which it keeps.
    scales = [e.get("scale", "1") for e in everything if e.tag == "vType"]
    scaled = any(sumo_time(scale) != 1 for scale in (scenario.options.get("scale", "1"), *scales))
    equipped = any(_ROUTING_PARAMETER.fullmatch(e.get("key", "")) for e in everything) or any(
        f"device.rerouting.{name}" in scenario.options for name in ("probability", "explicit")
    )
    loose = {
        element.attrib["id"]: element
        for element in everything
        if element.tag in VEHICLE_TAGS
        and "id" in element.attrib  # a calibrator's flows have none
        and (scaled or equipped or _is_loose(element, named))
    }
    options = {k: v for k, v in scenario.options.items() if not _ROUTING_OPTION.fullmatch(k)}
    state_file = options.get("load-state", "").partition(",")[0]
    if not (loose or state_file or any(map(_hides_departures, everything))):
        return dataclasses.replace(scenario, options=options), []

    vehicles = reference_run(scenario, last_departure_s)
    state = xml_tree(scenario.files[state_file], state_file) if state_file else Element("snapshot")
    made, unlisted = _by_source(vehicles, scenario, roots, state)
    keep_flows, mixed = not (scaled or state_file), by_id(roots, "vTypeDistribution")
    for parent in everything:
        children = []
        for child in parent:
            if loose.get(child.get("id", "")) is child:
                as_flow = keep_flows and child.get("type", DEFAULT_TYPE) not in mixed
                children += _with_routes(child, made[child.attrib["id"]], named, as_flow=as_flow)
            elif not _ROUTING_PARAMETER.fullmatch(child.get("key", "")):
                children.append(child)
        parent[:] = children
    if scaled:
        _scale_persons_only(roots, state, sumo_time(options.pop("scale", "1")))
    for root in roots.values():
        root[:] = sorted(root, key=_loading_order)
    files = {name: packed_xml(root) for name, root in roots.items()}
    if state_file:
        state[:] = [e for e in state if not (e.tag == "flowState" and e.get("id") in loose)]
        for counts in state.iter("delay"):
            # SUMO would skip the vehicles up to this time, as if the state held them all.
            counts.attrib.pop("loaderTime", None)
        files[state_file] = packed_xml(state)
    fixed = dataclasses.replace(scenario, options=options, files={**scenario.files, **files})
    return fixed, unlisted


def _is_loose(element: Element, named: Definitions) -> bool:
    if element.tag == "trip" or is_on(element.get("reroute", "")):
        return True
    # A flow draws from a route distribution with the random numbers that driving also uses.
    route = _given_route(element, named)
    return route is None or (element.tag == "flow" and route.tag != "route")


def _hides_departures(element: Element) -> bool:
    if element.tag == "personTrip":
        return "modes" in element.attrib or "vTypes" in element.attrib
    return element.tag == "calibrator" or element.get("depart") == "triggered"


def _given_route(element: Element, named: Definitions) -> Element | None:
    """The route or distribution that a vehicle holds or names."""
    held = (child for child in element if child.tag.startswith("route"))
    return next(held, named.get(element.get("route")))


def _by_source(
    vehicles: list[Vehicle], scenario: Scenario, roots: Roots, state: Element
) -> tuple[dict[str, list[Vehicle]], list[Vehicle]]:
    """The vehicles by the id of the element that they came from, and those that came from none."""
    sources, scale_suffix = by_id(roots, *VEHICLE_TAGS), scenario.options.get("scale-suffix", ".")
    # A state also holds vehicles that are yet to depart. SUMO ignores their repeats in the files.
    saved = by_id({"": state}, "vehicle")
    numbered = re.compile(rf"(.*)(?:\.|{re.escape(scale_suffix)})\d+")
    made, unlisted = defaultdict(list), []
    for vehicle in vehicles:
        name = vehicle.attributes["id"]
        while name not in sources and (match := numbered.fullmatch(name)):
            name = match[1]
        depart_s = sumo_time(vehicle.attributes["depart"])
        is_under_way = vehicle.attributes["id"] in saved and not depart_s >= scenario.begin_s
        is_listed = name in sources and not is_under_way
        if is_listed:
            made[name].append(vehicle)
        # The files give no time for a vehicle that waits for a passenger.
        if not is_listed or math.isnan(depart_s):
            unlisted.append(vehicle)
    return made, unlisted


def _with_routes(
    element: Element, made: list[Vehicle], named: Definitions, *, as_flow: bool
) -> list[Element]:
    """What replaces a loose element: nothing if SUMO never inserted it."""
    if element.tag == "flow" and as_flow and len({vehicle.edges for vehicle in made}) == 1:
        return [_routed(element, made[0], named)]
    vehicles = []
    for one in made:
        vehicle, seen = _routed(element, one, named), one.attributes
        kept = {k: v for k, v in vehicle.items() if not _FLOW_TIMING.fullmatch(k)}
        drawn: dict[str, str] = {
            key: seen[key] for key in ("id", "departEdge", "arrivalEdge") if key in seen
        }
        if "type" in seen or "type" in kept:
            drawn["type"] = seen.get("type", DEFAULT_TYPE).removesuffix(f"@{seen['id']}")
        vehicle.tag, vehicle.attrib = "vehicle", {"depart": seen["depart"]} | kept | drawn
        vehicles.append(vehicle)
    return vehicles


def _routed(element: Element, vehicle: Vehicle, named: Definitions) -> Element:
    """`element` on the route of `vehicle`, with the stops of the route that it was given."""
    route = Element("route", edges=vehicle.edges)
    given = _given_route(element, named)
    options = [] if given is None else list(members(given, named, "route"))
    for option in options:
        if len(options) == 1 or option.get("edges", "").split() == vehicle.given_edges.split():
            route[:] = option.findall("stop")
            if "repeat" in option.attrib:  # SUMO repeats its stops too
                route.attrib = {k: v for k, v in option.items() if k not in ("id", "probability")}
    attributes = {key: value for key, value in element.items() if not _ENDPOINT.fullmatch(key)}
    for end, position in (("from", "departPos"), ("to", "arrivalPos")):
        if {f"{end}XY", f"{end}LonLat"} & {*element.keys()} and position in vehicle.attributes:
            attributes[position] = vehicle.attributes[position]
    routed = Element(element.tag, attributes)
    routed.append(route)
    routed.extend(
        child
        for child in element
        if not child.tag.startswith("route")
        and not _ROUTING_PARAMETER.fullmatch(child.get("key", ""))
    )
    return routed


def _scale_persons_only(roots: Roots, state: Element, scale: float) -> None:
    """The vehicles are now listed one by one, so move the scenario's scale to persons' types."""
    types = by_id({"": state, **roots}, "vType", "vTypeDistribution")
    of_persons = set()
    for root in roots.values():
        for person in [element for element in root.iter() if element.tag in PERSON_TAGS]:
            name = person.get("type", _DEFAULT_TYPES[person.tag.removesuffix("Flow")])
            if name not in types:
                types[name] = Element("vType", id=name)
                if name == _DEFAULT_TYPES["person"]:
                    types[name].set("vClass", "pedestrian")
                root.insert(0, types[name])
            of_persons |= {*members(types[name], types, "vType")}
    for root in (state, *roots.values()):
        for kind in root.iter("vType"):
            own = sumo_time(kind.attrib.pop("scale", "1"))
            if kind in of_persons:
                kind.set("scale", str(own * scale))


def _loading_order(element: Element) -> float:
    """Definitions first, then whatever departs, by time, as SUMO requires."""
    if element.tag not in (*VEHICLE_TAGS, *PERSON_TAGS):
        return -math.inf
    time_s = sumo_time(element.get("depart") or element.get("begin") or "0")
    return -1.0 if math.isnan(time_s) else time_s
