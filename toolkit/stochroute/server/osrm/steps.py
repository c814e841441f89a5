"""Turn-by-turn instructions: OSRM's RouteStep, StepManeuver and Intersection objects."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Ints, row_starts
from stochroute.networks.geometry import bearings_deg
from stochroute.networks.network import Network, RoadClass
from stochroute.server.osrm.course import Course
from stochroute.text import Json

# The widest angle of each kind of turn, in degrees.
_STRAIGHT, _SLIGHT, _PLAIN, _SHARP = 20, 55, 130, 170


class _Arms(NamedTuple):
    """The roads at each node. Arm `i` is the start of link `i`, and `links + i` is its end."""

    start: Ints  # row offsets by node
    arms: Ints
    bearing: Ints  # of each arm, away from its node


_ARMS: WeakKeyDictionary[Network, _Arms] = WeakKeyDictionary()


def steps(course: Course, from_m: float, to_m: float) -> Iterator[tuple[Json, float, float]]:
    """A leg's steps, without their measures, and the stretch of each."""
    network, entries = course.network, course.entries(from_m, to_m)
    links, xy = course.links.tolist(), course.line(from_m, to_m).xy
    setting_out, arriving = bearings_deg(xy[[0, -2]], xy[[1, -1]]).tolist()
    first, last = xy[[0, -1]].round(6).tolist()
    junction = {"location": first, "bearings": [setting_out], "entry": [True], "out": 0}
    step = _step(network, links[entries[0]], junction, {"type": "depart"}, 0, setting_out)
    for entry in entries[1:]:
        link, following = links[entry - 1 : entry + 1]
        junction = _intersection(network, link, following)
        before = (junction["bearings"][junction["in"]] + 180) % 360
        was_round, is_round = (_form(network, own) == "roundabout" for own in (link, following))
        if was_round and "exit" in step["maneuver"]:
            step["maneuver"]["exit"] += not is_round or _has_exit(network, link)
        if was_round and is_round:
            maneuver: Json | None = None
        elif was_round or is_round:
            angle = (junction["bearings"][junction["out"]] - before + 180) % 360 - 180
            maneuver = {
                "type": "roundabout" if is_round else "exit roundabout",
                "modifier": _modifier(angle),
            }
            if is_round:
                maneuver["exit"] = 0
            elif "exit" in step["maneuver"]:  # both steps name the road that leaves the ring
                maneuver["exit"] = step["maneuver"]["exit"]
                step.pop("ref", None)
                step |= _signs(network, following)
        else:
            maneuver = _maneuver(network, link, following, junction, before)
        if maneuver is None:
            step["intersections"].append(junction)
            continue
        turn_m = float(course.link_start_m[entry])
        yield step, from_m, turn_m
        after, from_m = junction["bearings"][junction["out"]], turn_m
        step = _step(network, following, junction, maneuver, before, after)
    if step["maneuver"]["type"] == "roundabout":  # the leg ends inside it
        del step["maneuver"]["exit"]
    yield step, from_m, to_m
    junction = {"location": last, "bearings": [(arriving + 180) % 360], "entry": [True], "in": 0}
    yield _step(network, links[entries[-1]], junction, {"type": "arrive"}, arriving, 0), to_m, to_m


def _step(
    network: Network, link: int, junction: Json, maneuver: Json, before: int, after: int
) -> Json:
    place = {"location": junction["location"], "bearing_before": before, "bearing_after": after}
    return {
        **_signs(network, link),
        "driving_side": "left" if network.report.get("left_hand_traffic") else "right",
        "mode": "ferry" if network.ferry[link] else "driving",
        "maneuver": maneuver | place,
        "intersections": [junction],
    }


def _signs(network: Network, link: int) -> Json:
    """A road that has only a number keeps that as its name too."""
    signs = network.signs.get(network.link_ids[link], {})
    return {"name": network.street_names[link]} | {k: v for k, v in signs.items() if k != "form"}


def _form(network: Network, link: int) -> str:
    """Whether it is a "ramp", a "roundabout", a "motorway" or a "street"."""
    is_fast = network.road_class[link] <= RoadClass.TRUNK
    return network.signs.get(network.link_ids[link], {}).get(
        "form", "motorway" if is_fast else "street"
    )


def _has_exit(network: Network, link: int) -> bool:
    """Whether a public road leaves a roundabout at the end of a link. A driveway is no exit."""
    return any(
        _form(network, own) != "roundabout" and not network.access_only[own]
        for own in network.successors(link).tolist()
    )


def _maneuver(
    network: Network, link: int, following: int, junction: Json, before: int
) -> Json | None:
    """What to tell the driver, or None where the way on is obvious."""
    angles = [(bearing - before + 180) % 360 - 180 for bearing in junction["bearings"]]
    angle = angles[junction["out"]]  # positive is to the right
    others = [
        other
        for other, allowed in zip(angles, junction["entry"], strict=True)
        if allowed and other != angle and abs(other) <= _SHARP
    ]
    renamed = network.street_names[link] != network.street_names[following]
    forms = _form(network, link), _form(network, following)
    is_motorway = network.road_class[following] == RoadClass.MOTORWAY
    modifier, rival = _modifier(angle), min(others, key=abs, default=180)
    mistakable = abs(rival) < abs(angle) or (renamed and abs(rival - angle) <= _STRAIGHT)
    if network.ferry[link] != network.ferry[following]:
        kind = "notification"
    elif forms == ("ramp", "motorway") and abs(angle) <= _SLIGHT:
        # The car comes from the side that the ramp lies on, and moves toward the other.
        kind, modifier = "merge", "slight left" if angle >= 0 else "slight right"
    elif forms == ("motorway", "ramp") and others:
        kind, modifier = "off ramp", "slight right" if angle > rival else "slight left"
    elif forms[0] == "street" and (forms[1] == "ramp" or (is_motorway and others)):
        kind = "on ramp"
    elif abs(angle) <= _SLIGHT and mistakable:
        kind, modifier = "fork", "slight right" if angle > rival else "slight left"
    elif modifier == "uturn" or (others and abs(angle) > _SLIGHT):
        kind = "turn" if renamed or not network.street_names[link] else "continue"
    elif renamed:
        kind = "new name"
    else:
        return None
    return {"type": kind, "modifier": modifier}


def _modifier(angle: int) -> str:
    if not _STRAIGHT < abs(angle) <= _SHARP:
        return "straight" if abs(angle) <= _STRAIGHT else "uturn"
    size = "slight " if abs(angle) <= _SLIGHT else "" if abs(angle) <= _PLAIN else "sharp "
    return size + ("right" if angle > 0 else "left")


def _intersection(network: Network, link: int, following: int) -> Json:
    start, arms, bearing = _arms(network)
    node, successors = network.link_to[link], network.successors(link)
    allowed = set(bearing[successors].tolist())
    back, out = bearing[[network.n_links + link, following]].tolist()
    bearings = sorted({*bearing[arms[start[node] : start[node + 1]]].tolist(), out})
    return {
        "location": network.shape_xy[network.shape_start[following]].round(6).tolist(),
        "bearings": bearings,
        "entry": [one in allowed for one in bearings],
        "in": bearings.index(back),
        "out": bearings.index(out),
    }


def _arms(network: Network) -> _Arms:
    if network not in _ARMS:
        first, last, xy = network.shape_start[:-1], network.shape_start[1:] - 1, network.shape_xy
        nodes = np.r_[network.link_from, network.link_to]
        _ARMS[network] = _Arms(
            row_starts(np.bincount(nodes, minlength=len(network.node_ids))),
            np.argsort(nodes, kind="stable"),
            bearings_deg(xy[np.r_[first, last]], xy[np.r_[first + 1, last - 1]]),
        )
    return _ARMS[network]
