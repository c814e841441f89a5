"""Where OpenStreetMap lets a car go: the access tags of ways, barriers and ferries."""

import re
from collections.abc import Mapping
from enum import IntEnum
from typing import Literal, TypeAlias

Tags: TypeAlias = Mapping[str, str]
Direction: TypeAlias = Literal["forward", "backward"]

CAR_KEYS = ("motorcar", "motor_vehicle", "vehicle")  # the most specific first
ACCESS_KEYS = (*CAR_KEYS, "access")
FERRY_ROUTES = ("ferry", "shuttle_train")


class Access(IntEnum):
    """Who may pass, from nobody to everybody."""

    CLOSED = 0
    DESTINATION = 1  # only cars that start or end their trip there
    OPEN = 2


_ACCESS_WORDS = {
    Access.OPEN: "yes permissive designated official public",
    Access.DESTINATION: "destination customers customer visitors",
    Access.CLOSED: "no private agricultural forestry delivery emergency military permit psv bus "
    "taxi restricted residents disabled foot bicycle horse motorcycle moped hgv goods hov",
}
_ACCESS = {word: access for access, words in _ACCESS_WORDS.items() for word in words.split()}
_RESERVED_SERVICE = ("emergency_access", "bus", "busbay")
# The OSM wiki's default is that a barrier stops cars. These open, or are made to be driven over.
_GATES = ("gate", "lift_gate", "swing_gate", "sliding_gate", "bump_gate", "hampshire_gate")
_CHECKS = ("toll_booth", "border_control", "checkpoint", "sliding_beam", "spikes")
_OPENINGS = ("entrance", "sally_port", "arch", "coupure", "height_restrictor", "cattle_grid")
_PASSABLE_BARRIERS = frozenset((*_GATES, *_CHECKS, *_OPENINGS, "chicane", "no"))
_FERRY_CLASSES = ("motorway", "trunk", "primary", "secondary", "tertiary", "unclassified")
_LOW_KERBS = ("lowered", "flush", "rolled", "no")
# The least limits that a car gets through, in metres and tonnes.
_CAR_SIZE = {"maxwidth": 1.8, "maxheight": 1.9, "maxlength": 4.8, "maxweight": 2.0}
_CAR_SIZE |= {f"{key}:physical": _CAR_SIZE[key] for key in ("maxwidth", "maxheight")}
_SIZE = re.compile(
    r"""(\d+(?:[.,]\d+)?) ?(|m|cm|ft|'|t|kg|st|lbs)(?: ?(\d+(?:\.\d+)?) ?(?:"|in))?"""
)
_UNITS = {"cm": 0.01, "ft": 0.3048, "'": 0.3048, "kg": 0.001, "st": 0.907, "lbs": 0.000454}
# On such a node, the access tags are about something other than the road.
_BESIDE_THE_ROAD = ("highway", "railway", "amenity", "shop", "leisure", "tourism", "emergency")
NODE_KEYS = ("barrier", *ACCESS_KEYS, *_CAR_SIZE)  # a node with none of these stops no car
OBSTACLE_KEYS = (*_CAR_SIZE, "smoothness", "impassable", "status", "hov")


def is_ferry(tags: Tags) -> bool:
    """Whether a way is the route of a ferry or of a train that carries cars."""
    return tags.get("route") in FERRY_ROUTES


def way_access(tags: Tags, direction: Direction) -> Access:
    """Who may drive a road, or take a ferry, in one direction."""
    stated = _stated_access(tags, direction)
    if is_ferry(tags):
        return Access.OPEN if _carries_cars(tags, stated) else Access.CLOSED
    if _is_obstructed(tags) or _is_for_car_pools(tags, direction):
        return Access.CLOSED
    if tags.get("highway") != "service":
        return Access.OPEN if stated is None else stated
    if stated is None:
        return Access.CLOSED if tags.get("service") in _RESERVED_SERVICE else Access.DESTINATION
    return min(stated, Access.DESTINATION)


def barrier_access(tags: Tags) -> Access:
    """Who may pass a node."""
    if _is_obstructed(tags):
        return Access.CLOSED
    if tags.get("barrier", "no") == "no":
        stated = None if any(key in tags for key in _BESIDE_THE_ROAD) else _stated_access(tags)
        return Access.OPEN if stated is None else stated
    if tags.get("locked") == "yes":
        return Access.CLOSED
    if (stated := _stated_access(tags)) is not None:
        return stated
    # What follows a comma describes the barrier, as in `lift_gate,lights`.
    kinds = {kind.split(",")[0].strip().lower() for kind in tags["barrier"].split(";")}
    if tags.get("kerb") in _LOW_KERBS or tags.get("highway") == "crossing":
        kinds.discard("kerb")  # at a crossing, the kerb is the pavement's
    return Access.OPEN if kinds <= _PASSABLE_BARRIERS else Access.CLOSED


def _is_obstructed(tags: Tags) -> bool:
    """Whether a car is too large, or the road too bad."""
    if tags.keys().isdisjoint(OBSTACLE_KEYS):
        return False
    states = f"{tags.get('smoothness')};{tags.get('status')}".split(";")
    if "impassable" in states or tags.get("impassable") == "yes":
        return True
    return any(
        0 < _size(value.strip()) < _CAR_SIZE[key]
        for key in tags.keys() & _CAR_SIZE.keys()
        for value in tags[key].split(";")
    )


def _size(text: str) -> float:
    """In metres or tonnes; 0 for words such as `default`."""
    if not (match := _SIZE.fullmatch(text.lower())):
        return 0.0
    return (
        float(match[1].replace(",", ".")) * _UNITS.get(match[2], 1) + float(match[3] or 0) * 0.0254
    )


def _is_for_car_pools(tags: Tags, direction: Direction) -> bool:
    """Whether every lane is. Those that single drivers may pay for are toll roads."""
    lanes = tags.get(f"hov:lanes:{direction}") or tags.get("hov:lanes") or tags.get("hov")
    is_reserved = lanes is not None and set(lanes.split("|")) == {"designated"}
    return is_reserved and tags.get("toll") != "yes"


def _stated_access(tags: Tags, direction: Direction | None = None) -> Access | None:
    """What the most specific access tag says, and of a list the most that it allows."""
    for key in ACCESS_KEYS:
        if value := tags.get(f"{key}:{direction}") or tags.get(key):
            words = (word.strip().lower() for word in value.split(";"))
            if known := [_ACCESS[word] for word in words if word in _ACCESS]:
                return max(known)
    return None


def _carries_cars(tags: Tags, stated: Access | None) -> bool:
    """Many passenger boats have no access tags, so some tag must speak for cars."""
    if stated == Access.CLOSED:
        return False
    if stated is not None and any(key in tags for key in CAR_KEYS):
        return True
    as_road = tags.get("ferry", tags.get("highway")) in _FERRY_CLASSES
    return as_road or tags.get("hgv") == "yes" or tags["route"] == "shuttle_train"
