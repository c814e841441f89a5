"""Reading OSRM's address: the service, the coordinates and the options that all services share."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochroute.arrays import Floats
from stochroute.clock import parse_moment
from stochroute.networks.points import HeadedPoint, Point
from stochroute.routing.events.calendar import avoided_kinds
from stochroute.server.osrm import polylines
from stochroute.server.query import QueryString, RequestError, quoted, read_count, read_number

_GENERAL = "approaches bearings generate_hints hints radiuses exclude skip_waypoints snapping"
_TIMED = f"{_GENERAL} depart quantile annotations"
_DRAWN = f"{_TIMED} steps geometries overview waypoints"
_OPTIONS = {
    "route": f"{_DRAWN} alternatives continue_straight",
    "table": f"{_TIMED} sources destinations fallback_speed fallback_coordinate scale_factor",
    "nearest": f"{_GENERAL} number",
    "match": f"{_DRAWN} timestamps gaps tidy",
    "trip": f"{_TIMED} steps geometries overview roundtrip source destination",
}
_COORDINATES = {
    "route": (2, 500),
    "table": (1, 1000),
    "nearest": (1, 100),
    "match": (2, 5000),
    "trip": (2, 100),
}
_CAR_PROFILE = re.compile(r"(?i).*(cars?(?![a-z])|driv|auto|motor_?vehicle|taxi|default).*")
_ADDRESS = re.compile(r"([^/]+)/([^/]+)/([^/]+)/([^/]+?)(?:\.(json|flatbuffers))?")
_POLYLINE = re.compile(r"polyline(6?)\((.*)\)")
_BEYOND_QUANTILE = 4  # samples, at least


@dataclass(frozen=True, eq=False)
class Call:
    """One request to a service."""

    service: str
    xy: Floats  # longitude and latitude
    query: QueryString
    bearings: Sequence[tuple[int, int] | None] = ()  # for each coordinate, with its range

    def point(self, index: int) -> Point:
        """One of the coordinates, with its bearing if it has one."""
        lon, lat = self.xy[index]
        if bearing := self.bearings[index]:
            return HeadedPoint(lon=lon, lat=lat, bearing_deg=bearing[0], within_deg=bearing[1])
        return Point(lon=lon, lat=lat)

    def each(self, name: str) -> list[str]:
        """An option with an element for each coordinate, which is empty for the default."""
        if not (text := self.query.whole(name)):
            return [""] * len(self.xy)
        if len(elements := text.split(";")) != len(self.xy):
            message = f"{name} has {len(elements)} elements for {len(self.xy)} coordinates."
            raise RequestError("InvalidOptions", f"{message} Give one for each.")
        return elements

    def indices(self, name: str) -> list[int]:
        """An option that picks some of the coordinates; by default all."""
        if (text := self.query.whole(name)) in (None, "all"):
            return list(range(len(self.xy)))
        if len(elements := str(text).split(";")) > len(self.xy):
            raise RequestError("InvalidOptions", f"{name} has more elements than coordinates.")
        indices = [read_count(element, name, 0, 10**9) for element in elements]
        if max(indices) >= len(self.xy):
            message = f"{name} holds {max(indices)}, but the last coordinate is {len(self.xy) - 1}."
            raise RequestError("InvalidOptions", message)
        return indices

    def waypoints(self) -> list[int]:
        """The coordinates between which there are legs."""
        indices = self.indices("waypoints")
        if (indices[0], indices[-1]) != (0, len(self.xy) - 1) or (np.diff(indices) <= 0).any():
            message = "waypoints must rise, from the first coordinate (0) to the last."
            raise RequestError("InvalidValue", message)
        return indices

    def radiuses(self) -> list[float]:
        """In metres; infinite where none is given."""
        return [
            np.inf if text in ("", "unlimited") else read_number(text, "radiuses", 0, np.inf)
            for text in self.each("radiuses")
        ]

    @property
    def depart(self) -> str | None:
        """The departure as `plan` reads it."""
        return self.query.text("depart")

    @property
    def quantile(self) -> float | None:
        """The level of the durations, if they are not to be means."""
        return self.query.number("quantile", 0.01, 0.99)

    @property
    def avoid(self) -> list[str]:
        """The kinds of road in `exclude`."""
        text = self.query.text("exclude")
        return avoided_kinds(None if text == "none" else text)

    def samples(self, usual: int) -> int:
        """The number of futures: more for a quantile that lies far out."""
        level = self.quantile or 0.5
        return max(usual, round(_BEYOND_QUANTILE / min(level, 1 - level)))


def read_call(path: str, options: Iterable[tuple[str, str]]) -> Call:
    """From a path without its first slash."""
    if not (parts := _ADDRESS.fullmatch(path)):
        raise RequestError(
            "InvalidUrl",
            f"Cannot read the address {quoted(path)}. Write it like "
            "/route/v1/driving/LON,LAT;LON,LAT.",
        )
    service, version, profile, coordinates, ending = parts.groups()
    if service not in _OPTIONS:
        message = f"The service {quoted(service)} is not supported. Use {', '.join(_OPTIONS)}."
        raise RequestError("InvalidService", message)
    if version != "v1":
        raise RequestError("InvalidVersion", f"There is no version {quoted(version)}. Use v1.")
    if not _CAR_PROFILE.fullmatch(profile):
        message = f"The profile {quoted(profile)} is not supported: only cars are. Use driving."
        raise RequestError("InvalidValue", message)
    if ending == "flatbuffers":
        raise RequestError("InvalidOptions", "The format flatbuffers is not supported. Use json.")
    query = QueryString(options, _OPTIONS[service].split())
    call = Call(service, _coordinates(coordinates, service), query)
    _check_general(call)
    return replace(call, bearings=[*map(_bearing, call.each("bearings"))])


def _bearing(text: str) -> tuple[int, int] | None:
    if not text:
        return None
    bearing, within = (read_count(own, "bearings", -999, 999) for own in text.partition(",")[::2])
    if not (0 <= bearing <= 360 and 0 <= within <= 180):
        message = f"A bearing is from 0 to 360, with a range up to 180, not {quoted(text)}."
        raise RequestError("InvalidOptions", message)
    return bearing, within


def _coordinates(text: str, service: str) -> Floats:
    least, most = _COORDINATES[service]
    encoded = _POLYLINE.fullmatch(text)
    pairs = polylines.decode(encoded[2], 6 if encoded[1] else 5) if encoded else text.split(";")
    texts = ("{},{}".format(*pair) if encoded else str(pair) for pair in pairs[: most + 1])
    xy = np.array([_lon_lat(pair, number) for number, pair in enumerate(texts)])
    if not least <= len(pairs) <= most:
        code = "TooBig" if len(pairs) > most else "InvalidOptions"
        message = f"{service} takes {least} to {most:,} coordinates, not {len(pairs):,}."
        raise RequestError(code, message)
    return xy


def _lon_lat(pair: str, number: int) -> tuple[float, float]:
    lon, _, lat = pair.partition(",")
    return (
        read_number(lon, f"The longitude of coordinate {number}", -180, 180),
        read_number(lat, f"The latitude of coordinate {number}", -90, 90),
    )


def _check_general(call: Call) -> None:
    """Clients send some options with their defaults, and those alone are accepted."""
    if set(call.each("approaches")) - {"", "unrestricted"}:
        message = "The option approaches is not supported. Leave it out, or its elements empty."
        raise RequestError("InvalidOptions", message)
    if call.service == "match" and call.avoid:
        raise RequestError("InvalidValue", "A trace drove where it drove. Leave out exclude.")
    call.each("hints")  # they would only spare the snapping
    call.query.choice("snapping", "default")
    call.query.flag("generate_hints")  # a hint is always empty
    call.query.flag("skip_waypoints")
    call.radiuses()
    _ = call.quantile, call.avoid
    if call.depart is not None:
        parse_moment(call.depart, "departure")
