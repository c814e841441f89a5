"""What OpenStreetMap's tags mean for a car: direction, lanes and speed."""

import math
import re
from typing import NamedTuple

from stochroute.networks.network import RoadClass, Setting
from stochroute.networks.osm.access import CAR_KEYS, Access, Direction, Tags, is_ferry, way_access
from stochroute.networks.osm.report import LoadReport

# Each drivable `highway` value, with its class and the speed assumed without a limit, in km/h.
HIGHWAYS = {
    "motorway": (RoadClass.MOTORWAY, 110),
    "motorway_link": (RoadClass.MOTORWAY, 60),
    "trunk": (RoadClass.TRUNK, 80),
    "trunk_link": (RoadClass.TRUNK, 50),
    "primary": (RoadClass.PRIMARY, 60),
    "primary_link": (RoadClass.PRIMARY, 40),
    "secondary": (RoadClass.SECONDARY, 50),
    "secondary_link": (RoadClass.SECONDARY, 40),
    "tertiary": (RoadClass.TERTIARY, 45),
    "tertiary_link": (RoadClass.TERTIARY, 35),
    "unclassified": (RoadClass.LOCAL, 40),
    "residential": (RoadClass.LOCAL, 30),
    "road": (RoadClass.LOCAL, 30),
    "living_street": (RoadClass.LOCAL, 10),
    "service": (RoadClass.LOCAL, 15),
}
ROUNDABOUTS = ("roundabout", "circular")
DIRECTIONS: tuple[Direction, Direction] = ("forward", "backward")
ONEWAY_KEYS = (*(f"oneway:{key}" for key in CAR_KEYS), "oneway")  # the most specific first

_FERRY = (RoadClass.LOCAL, 15)
_ONEWAYS: dict[str, tuple[Direction, ...]] = {
    **dict.fromkeys(("yes", "true", "1"), DIRECTIONS[:1]),
    **dict.fromkeys(("-1", "reverse"), DIRECTIONS[1:]),
    **dict.fromkeys(("no", "false", "0", "alternating"), DIRECTIONS),
    "reversible": (),  # the direction changes by the hour, so neither can be relied on
}

_KPH_PER_MPH = 1.609344
_UNITS = {"": 1.0, "km/h": 1.0, "kmh": 1.0, "kph": 1.0, "mph": _KPH_PER_MPH, "knots": 1.852}
_NUMBER = r"(\d+(?:[.,]\d+)?)"
_SPEED = re.compile(rf"{_NUMBER}(?:\s*-\s*{_NUMBER})?\s*({'|'.join(_UNITS)})")
_ZONE = re.compile(r"([a-z]{2})(?:-\w+)?:(?:zone:?)?(\w+)")
_PLAUSIBLE_KPH = (3, 200)
_WORDS_KPH = {"none": 130, "walk": 7}
# Typical of the countries that use these words, not the law of any one.
_ZONES_KPH = {"urban": 50, "rural": 90, "trunk": 100, "motorway": 130}
_ZONES_KPH |= {"living_street": 10, "bicycle_road": 30, "walk": 7}
_COUNTRY_ZONES_KPH = {"de:rural": 100, "at:rural": 100, "ch:rural": 80, "fr:rural": 80}
_NATIONAL_LIMITS_MPH = {"nsl_single": 60, "nsl_dual": 70, "nsl_restricted": 30}
_BRITISH_ZONES_MPH = {**_NATIONAL_LIMITS_MPH, "motorway": 70, "urban": 30, "rural": 60}
_ZONE_KEYS = ("maxspeed:type", "source:maxspeed", "zone:maxspeed", "zone:traffic")
# The most that drivers dare on a bad road, in km/h, whatever its limit.
_ROUGH_KPH = {
    "surface": {
        **dict.fromkeys(("mud", "sand", "grass", "rock", "woodchips"), 15),
        **dict.fromkeys(("dirt", "earth", "ground", "clay", "pebblestone", "grass_paver"), 30),
        **dict.fromkeys(("cobblestone", "unhewn_cobblestone"), 30),
        **dict.fromkeys(("unpaved", "gravel"), 40),
        **dict.fromkeys(("compacted", "fine_gravel"), 60),
    },
    "smoothness": {"bad": 40, "very_bad": 20, "horrible": 10, "very_horrible": 5},
    "tracktype": {"grade2": 40, "grade3": 30, "grade4": 20, "grade5": 15},
}
_MAX_LANES = 24


class Carriageway(NamedTuple):
    """One direction of a way. Neighbours that are equal in all of this merge into one link."""

    free_speed_mps: float
    lanes: int
    road_class: RoadClass
    street_name: str
    roundabout: bool
    access_only: bool
    ferry: bool


def is_drivable(tags: Tags) -> bool:
    """Whether a way is of a kind that cars use, whatever its access tags say."""
    return tags.get("highway") in HIGHWAYS or is_ferry(tags)


def has_toll(tags: Tags) -> bool:
    """Whether cars pay on a way. A toll for lorries alone has a key of its own."""
    values = (tags.get(key) for key in ("toll:motorcar", "toll:motor_vehicle", "toll"))
    return "yes" in next(filter(None, values), "").split(";")


def signs_of(tags: Tags) -> dict[str, str] | None:
    """What a driver is told of a way beyond its name, if anything. `Network.signs` has the keys."""
    toward = (tags.get(key, "").replace(";", ", ") for key in ("destination:ref", "destination"))
    is_ramp = tags.get("highway") in ("motorway_link", "trunk_link")
    signs = {
        "ref": tags.get("ref", "").replace(";", "; "),
        "destinations": ": ".join(filter(None, toward)),
        "exits": tags.get("junction:ref", "").replace(";", "; "),
        "form": "roundabout" if tags.get("junction") in ROUNDABOUTS else "ramp" * is_ramp,
    }
    return {key: text for key, text in signs.items() if text} or None


def setting_of(tags: Tags) -> Setting:
    """Whether a trip can begin or end on a way."""
    if tags.get("tunnel", "no") not in ("no", "building_passage"):
        return Setting.TUNNEL
    motorway = tags.get("highway", "").startswith("motorway") or tags.get("motorroad") == "yes"
    return Setting.NO_STOPPING if motorway or tags.get("bridge", "no") != "no" else Setting.STREET


def implies_oneway(tags: Tags) -> bool:
    """Whether a way is one-way unless it says otherwise."""
    return tags.get("highway") == "motorway" or tags.get("junction") in ROUNDABOUTS


def carriageways(tags: Tags, report: LoadReport) -> dict[Direction, Carriageway]:
    """The directions in which cars may drive a way that `is_drivable`."""
    if tags.get("area") == "yes":
        report.count("dropped", "ways_not_roads")
        return {}
    directions = directions_of(tags, report)
    allowed = [way for way in directions if way_access(tags, way) != Access.CLOSED]
    if not allowed:
        report.count("dropped", "ways_closed_to_cars" if directions else "ways_reversible")
    return {way: carriageway(tags, way, report, oneway=len(directions) == 1) for way in allowed}


def carriageway(
    tags: Tags, direction: Direction, report: LoadReport, *, oneway: bool
) -> Carriageway:
    """Speed and lanes in one direction, by the class of road where the tags do not say."""
    road_class, default_kph = _FERRY if is_ferry(tags) else HIGHWAYS[tags["highway"]]
    limit = tags.get(f"maxspeed:{direction}") or tags.get("maxspeed")
    speed_kph = parse_speed_kph(limit) if limit else None
    if speed_kph is None:
        zones = (tags[key] for key in _ZONE_KEYS if ":" in tags.get(key, ""))
        speed_kph = next(filter(None, map(parse_speed_kph, zones)), None)
    if speed_kph is None:
        report.count("defaulted", "speeds")
        if limit:
            report.not_understood("maxspeed", limit)
    lanes = _lanes(tags, direction, report, oneway=oneway)
    if lanes is None:
        report.count("defaulted", "lanes")
        lanes = 2 if oneway and tags.get("highway") in ("motorway", "trunk") else 1
    rough_kph = (
        most.get(word.strip(), math.inf)
        for key, most in _ROUGH_KPH.items()
        if key in tags
        for word in tags[key].split(";")
    )
    return Carriageway(
        min([speed_kph or default_kph, *rough_kph]) / 3.6,
        lanes,
        road_class,
        tags.get("name") or tags.get("ref", ""),
        tags.get("junction") in ROUNDABOUTS,
        way_access(tags, direction) == Access.DESTINATION,
        is_ferry(tags),
    )


def parse_speed_kph(value: str) -> float | None:
    """A `maxspeed` in km/h, or None. Several values, or a range, give their mean."""
    parts = (_one_speed_kph(part.strip()) for part in re.split("[;|]", value.lower()))
    least, most = _PLAUSIBLE_KPH
    speeds = [speed for speed in parts if speed and least <= speed <= most]
    return sum(speeds) / len(speeds) if speeds else None


def _one_speed_kph(text: str) -> float | None:
    if match := _SPEED.fullmatch(text):
        low, high = (float((bound or match[1]).replace(",", ".")) for bound in match.group(1, 2))
        return (low + high) / 2 * _UNITS[match[3]]
    if match := _ZONE.fullmatch(text):
        country, zone = match.groups()
        number = float(zone) if zone.isdecimal() else 0
        if country in ("gb", "uk"):
            return _BRITISH_ZONES_MPH.get(zone, number) * _KPH_PER_MPH
        return _COUNTRY_ZONES_KPH.get(text) or _ZONES_KPH.get(zone, number)
    return _WORDS_KPH.get(text)


def directions_of(tags: Tags, report: LoadReport) -> tuple[Direction, ...]:
    """Those in which the `oneway` tags let cars drive."""
    for key in ONEWAY_KEYS:
        if value := tags.get(key):
            if (directions := _ONEWAYS.get(value.strip().lower())) is not None:
                return directions
            report.not_understood("oneway", value)
    return DIRECTIONS[:1] if implies_oneway(tags) else DIRECTIONS


def _lanes(tags: Tags, direction: Direction, report: LoadReport, *, oneway: bool) -> int | None:
    def number(key: str) -> int:
        if not (value := tags.get(key)):
            return 0
        try:
            count = min(int(float(part)) for part in re.split("[;|]", value))
        except (ValueError, OverflowError):
            count = -1
        if 0 <= count <= _MAX_LANES:
            return count
        report.not_understood("lanes", value)
        return 0

    own, total = number(f"lanes:{direction}"), number("lanes")
    if not own and not total:
        return None
    other = number("lanes:backward" if direction == "forward" else "lanes:forward")
    shared = total - number("lanes:both_ways")
    own = own or (shared - other if oneway or other else shared // 2)
    reserved = number(f"lanes:bus:{direction}") or number(f"lanes:psv:{direction}")
    if oneway:
        reserved = reserved or number("lanes:bus") or number("lanes:psv")
    pooled = tags.get(f"hov:lanes:{direction}", tags.get("hov:lanes", "") * oneway)
    return max(own - reserved - pooled.split("|").count("designated"), 1)
