"""Where OpenStreetMap lets a car go: the access tags of ways, barriers and ferries."""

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
    "taxi restricted residents disabled",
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


def is_ferry(tags: Tags) -> bool:
    """Whether a way is the route of a ferry or of a train that carries cars."""
    return tags.get("route") in FERRY_ROUTES


def way_access(tags: Tags, direction: Direction) -> Access:
    """Who may drive a road, or take a ferry, in one direction."""
    stated = _stated_access(tags, direction)
    if is_ferry(tags):
        return Access.OPEN if _carries_cars(tags, stated) else Access.CLOSED
    if tags.get("highway") != "service":
        return Access.OPEN if stated is None else stated
    if stated is None:
        return Access.CLOSED if tags.get("service") in _RESERVED_SERVICE else Access.DESTINATION
    return min(stated, Access.DESTINATION)


def barrier_access(tags: Tags) -> Access:
    """Who may pass a node."""
    if tags.get("barrier", "no") == "no":
        return Access.OPEN
    if tags.get("locked") == "yes":
        return Access.CLOSED
    if (stated := _stated_access(tags)) is not None:
        return stated
    # What follows a comma describes the barrier, as in `lift_gate,lights`.
    kinds = {kind.split(",")[0].strip().lower() for kind in tags["barrier"].split(";")}
    if tags.get("kerb") in _LOW_KERBS or tags.get("highway") == "crossing":
        kinds.discard("kerb")  # at a crossing, the kerb is the pavement's
    return Access.OPEN if kinds <= _PASSABLE_BARRIERS else Access.CLOSED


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
