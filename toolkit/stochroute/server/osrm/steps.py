"""Turn-by-turn instructions: OSRM's RouteStep, StepManeuver and Intersection objects."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Ints, row_starts
from stochroute.networks.geometry import displacement_m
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
    setting_out, arriving = _bearings(xy[[0, -2]], xy[[1, -1]]).tolist()
    first, last = xy[[0, -1]].round(6).tolist()
    junction = {"location": first, "bearings": [setting_out], "entry": [True], "out": 0}
    step = _step(network, links[entries[0]], junction, {"type": "depart"}, 0, setting_out)
    for entry in entries[1:]:
        link, following = links[entry - 1 : entry + 1]
        junction = _intersection(network, link, following)
        before = (junction["bearings"][junction["in"]] + 180) % 360
        if (maneuver := _maneuver(network, link, following, junction, before)) is None:
            step["intersections"].append(junction)
            continue
        turn_m = float(course.link_start_m[entry])
        yield step, from_m, turn_m
        after, from_m = junction["bearings"][junction["out"]], turn_m
        step = _step(network, following, junction, maneuver, before, after)
    yield step, from_m, to_m
    junction = {"location": last, "bearings": [(arriving + 180) % 360], "entry": [True], "in": 0}
    yield _step(network, links[entries[-1]], junction, {"type": "arrive"}, arriving, 0), to_m, to_m


def _step(
    network: Network, link: int, junction: Json, maneuver: Json, before: int, after: int
) -> Json:
    place = {"location": junction["location"], "bearing_before": before, "bearing_after": after}
    return {
        "name": network.street_names[link],
        "mode": "ferry" if network.ferry[link] else "driving",
        "maneuver": maneuver | place,
        "intersections": [junction],
    }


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
    motorway, onto_motorway = (
        int(network.road_class[i]) == RoadClass.MOTORWAY for i in (link, following)
    )
    modifier, rival = _modifier(angle), min(others, key=abs, default=180)
    mistakable = abs(rival) < abs(angle) or (renamed and abs(rival - angle) <= _STRAIGHT)
    if network.ferry[link] != network.ferry[following]:
        kind = "notification"
    elif onto_motorway and not motorway and others:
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
            _bearings(xy[np.r_[first, last]], xy[np.r_[first + 1, last - 1]]),
        )
    return _ARMS[network]


def _bearings(start: np.ndarray, end: np.ndarray) -> Ints:
    """Whole degrees, clockwise from north."""
    east, north = displacement_m(start, end, geographic=True).T
    return np.degrees(np.arctan2(east, north)).round().astype(int) % 360
