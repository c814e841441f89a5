"""Fixing the routes that SUMO would otherwise choose during a run.

SUMO routes trips and flows as it inserts them, by the traffic of the moment and by its weight
options. Two runs that are to be compared would then differ in their background. So the scenario
runs once as it is, and each such vehicle keeps the route that it drove there. Routing them on an
empty network instead would pile them onto the same few roads.
"""

import copy
import dataclasses
import math
import re
from collections import defaultdict
from contextlib import suppress
from typing import NamedTuple
from xml.etree.ElementTree import Element

from stochroute.errors import InputError
from stochroute.io.files import atomic_path, cache_folder, scratch_folder
from stochroute.io.safe_xml import xml_tree
from stochroute.io.sumo_values import sumo_time
from stochroute.microsim.process.installation import run_tool
from stochroute.microsim.process.session import QUIET
from stochroute.microsim.scenario.config import Scenario, is_on, packed_xml

VEHICLE_TAGS = ("vehicle", "trip", "flow")

_ROUTE_FLAGS = ("last-route", "intended-depart", "write-unfinished")
_ROUTING_OPTION = re.compile(r"device\.rerouting\..*|weights\..*|weight-files")
_ROUTING_PARAMETER = re.compile(r"has\.rerouting\.device|device\.rerouting\..*")
_ENDPOINT = re.compile(r"(from|to|via)(Taz|Junctions?|XY|LonLat)?|route|reroute")
_FLOW_TIMING = re.compile(r"begin|end|number|period|probability|(vehsP|p)erHour")


class _Driven(NamedTuple):
    vehicle: str
    depart: str
    edges: str


def fix_routes(scenario: Scenario, roots: dict[str, Element], *, end_s: float) -> Scenario:
    """The scenario with a fixed route for every vehicle. `roots`, its parsed files, are edited."""
    everything = [element for root in roots.values() for element in root.iter()]
    named = {e.get("id"): e for e in everything if e.tag == "route" and "id" in e.attrib}
    equipped = any(_ROUTING_PARAMETER.fullmatch(e.get("key", "")) for e in everything) or any(
        f"device.rerouting.{name}" in scenario.options for name in ("probability", "explicit")
    )
    loose = {
        element
        for element in everything
        if element.tag in VEHICLE_TAGS
        and "id" in element.attrib  # a calibrator's flows have none
        and (equipped or _is_loose(element, named))
    }
    options = {k: v for k, v in scenario.options.items() if not _ROUTING_OPTION.fullmatch(k)}
    if not loose:
        return dataclasses.replace(scenario, options=options)

    by_vehicle, by_flow = _driven_routes(scenario, end_s)
    for parent in everything:
        children = []
        for child in parent:
            if child in loose:
                driven = (by_flow if child.tag == "flow" else by_vehicle)[child.attrib["id"]]
                children += _with_routes(child, driven, named)
            elif not _ROUTING_PARAMETER.fullmatch(child.get("key", "")):
                children.append(child)
        parent[:] = children
    for root in roots.values():
        root[:] = sorted(root, key=_loading_order)
    files = {name: packed_xml(root) for name, root in roots.items()}
    return dataclasses.replace(scenario, options=options, files={**scenario.files, **files})


def _is_loose(element: Element, named: dict[str | None, Element]) -> bool:
    if element.tag == "trip" or is_on(element.get("reroute", "")):
        return True
    if element.tag == "vehicle":
        return False
    # A flow draws from a route distribution with the random numbers that driving also uses.
    return element.find("route") is None and element.get("route") not in named


def _with_routes(
    element: Element, driven: list[_Driven], named: dict[str | None, Element]
) -> list[Element]:
    """What replaces a loose element: nothing if SUMO never inserted it."""
    if len({one.edges for one in driven}) == 1:
        return [_routed(element, driven[0].edges, named)]
    vehicles = []
    for one in driven:
        vehicle = _routed(element, one.edges, named)
        kept = {k: v for k, v in vehicle.items() if not _FLOW_TIMING.fullmatch(k)}
        vehicle.tag, vehicle.attrib = "vehicle", kept | {"id": one.vehicle, "depart": one.depart}
        vehicles.append(vehicle)
    return vehicles


def _routed(element: Element, edges: str, named: dict[str | None, Element]) -> Element:
    earlier = element.find("route")
    if earlier is None:
        earlier = named.get(element.get("route"))
    route = Element("route", edges=edges)
    if earlier is not None:
        route.extend(earlier.findall("stop"))
    routed = Element(
        "flow" if element.tag == "flow" else "vehicle",
        {key: value for key, value in element.items() if not _ENDPOINT.fullmatch(key)},
    )
    routed.append(route)
    routed.extend(
        copy.copy(child)
        for child in element
        if not child.tag.startswith("route")
        and not _ROUTING_PARAMETER.fullmatch(child.get("key", ""))
    )
    return routed


def _loading_order(element: Element) -> float:
    """Definitions first, then whatever departs, by time, as SUMO requires."""
    if element.tag not in (*VEHICLE_TAGS, "person", "personFlow", "container", "containerFlow"):
        return -math.inf if element.tag != "interval" else sumo_time(element.get("begin", "0"))
    time_s = sumo_time(element.get("depart") or element.get("begin") or "0")
    return -1.0 if math.isnan(time_s) else time_s


def _driven_routes(
    scenario: Scenario, end_s: float
) -> tuple[dict[str, list[_Driven]], dict[str, list[_Driven]]]:
    by_vehicle, by_flow = defaultdict(list), defaultdict(list)
    for vehicle in _reference_run(scenario, end_s).iter("vehicle"):
        name, route = vehicle.attrib["id"], vehicle.find("route")
        if route is not None:
            driven = _Driven(name, vehicle.attrib["depart"], route.attrib["edges"])
            by_vehicle[name].append(driven)
            by_flow[name.rpartition(".")[0]].append(driven)
    return by_vehicle, by_flow


def _reference_run(scenario: Scenario, end_s: float) -> Element:
    """The routes driven in one run of the scenario as it is; kept in the cache."""
    folder = cache_folder("routes")
    cached = folder / f"{scenario.digest}.xml.gz" if folder else None
    if cached:
        with suppress(OSError, InputError):
            return xml_tree(cached.read_bytes(), cached)
    options = {
        **QUIET,
        "end": end_s,
        "scale": 1,  # every vehicle needs a route, whichever of them a run keeps
        "vehroute-output": "driven.xml",
        "device.vehroute.probability": 1,
        **{f"vehroute-output.{flag}": True for flag in _ROUTE_FLAGS},
    }
    with scratch_folder() as scratch:
        config = scenario.unpack(scratch, options)
        run_tool("sumo", ["-c", config.name], cwd=config.parent)
        root = xml_tree(config.with_name("driven.xml").read_bytes(), "SUMO's route output")
    if cached:
        with suppress(InputError), atomic_path(cached) as path:
            path.write_bytes(packed_xml(root))
    return root
