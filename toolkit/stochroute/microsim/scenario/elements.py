"""Looking things up in a scenario's parsed route and additional files."""

from typing import TypeAlias
from xml.etree.ElementTree import Element

from stochroute.io.safe_xml import xml_tree
from stochroute.io.sumo_values import sumo_time
from stochroute.microsim.scenario.config import Scenario

Roots: TypeAlias = dict[str, Element]  # by the name of the file
Definitions: TypeAlias = dict[str | None, Element]  # by id

DEFAULT_TYPE = "DEFAULT_VEHTYPE"  # a scenario may redefine it, even as a distribution
VEHICLE_TAGS = ("vehicle", "trip", "flow")
PERSON_TAGS = ("person", "personFlow", "container", "containerFlow")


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
