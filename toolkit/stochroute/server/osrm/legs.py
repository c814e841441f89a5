"""OSRM's Route, RouteLeg and Annotation objects."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from stochroute.arrays import Floats
from stochroute.planning.objectives import quantile
from stochroute.server.osrm import polylines
from stochroute.server.osrm.course import Course
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.steps import steps
from stochroute.server.query import RequestError, quoted
from stochroute.text import Json

_ANNOTATIONS = ("nodes", "distance", "duration", "weight", "speed", "datasources")
_OVERVIEW_PIXELS = 1500


class TimedCourse(NamedTuple):
    """One or more legs without a stop: a course, samples of its time, and where the legs meet."""

    course: Course
    samples_s: Floats
    cuts_m: Sequence[float]  # both ends included


def duration_of(samples_s: Floats, level: float | None) -> float:
    """The mean, or the quantile that was asked for."""
    return float(samples_s.mean() if level is None else quantile(samples_s, level))


class RouteWriter:
    """Writes routes in the form that a request's options ask for."""

    def __init__(self, call: Call) -> None:
        query = call.query
        self._level, self._steps = call.quantile, query.flag("steps")
        self._encoding = query.choice("geometries", "polyline", "polyline6", "geojson")
        self._overview = query.choice("overview", "simplified", "full", "false")
        text = query.text("annotations") or "false"
        self._annotations = {"true": _ANNOTATIONS, "false": ()}.get(text, text.split(","))
        if unknown := set(self._annotations) - set(_ANNOTATIONS):
            raise RequestError(
                "InvalidQuery",
                f"annotations={quoted(min(unknown))} is not supported. Use true, false or any of "
                f"{','.join(_ANNOTATIONS)}.",
            )

    def route(self, drives: Sequence[TimedCourse]) -> Json:
        """The drives, one after another. Their quantiles add up, as if they were slow together."""
        levels = {"duration": self._level, "duration_p10": 0.1, "duration_p90": 0.9}
        route: Json = {
            name: round(sum(duration_of(drive.samples_s, level) for drive in drives), 1)
            for name, level in levels.items()
        }
        courses = [drive.course for drive in drives]
        route |= {
            "distance": round(sum(course.to_m - course.from_m for course in courses), 1),
            "weight": route["duration"],
            "weight_name": "duration",
            "legs": [self._leg(d.course, *ends) for d in drives for ends in pairwise(d.cuts_m)],
        }
        if self._overview != "false":
            xy = np.vstack([course.line(course.from_m, course.to_m).xy for course in courses])
            if self._overview == "simplified":
                tolerance = np.ptp(xy, axis=0).max() / _OVERVIEW_PIXELS
                line = shapely.simplify(shapely.LineString(xy), tolerance, preserve_topology=False)
                xy = xy[[0, -1]] if line.is_empty else shapely.get_coordinates(line)
            route["geometry"] = self._geometry(xy)
        return route

    def _geometry(self, xy: Floats) -> Json | str:
        if self._encoding == "geojson":
            return {"type": "LineString", "coordinates": xy.round(6).tolist()}
        return polylines.encode(xy, 6 if self._encoding == "polyline6" else 5)

    def _leg(self, course: Course, from_m: float, to_m: float) -> Json:
        leg: Json = _measures(course, from_m, to_m) | {"summary": "", "steps": []}
        if self._steps:
            metres: Counter[str] = Counter()
            for step, start_m, end_m in steps(course, from_m, to_m):
                geometry = self._geometry(course.line(start_m, end_m).xy)
                leg["steps"].append(
                    step | _measures(course, start_m, end_m) | {"geometry": geometry}
                )
                if step["name"]:
                    metres[step["name"]] += round(end_m - start_m)
            main = dict(metres.most_common(2))
            leg["summary"] = ", ".join(name for name in metres if name in main)
        if self._annotations:
            line = course.line(from_m, to_m)
            step_m, step_s = np.diff(line.along_m), np.diff(course.seconds(line.along_m))
            columns = {
                "nodes": line.nodes,
                "distance": step_m.round(2),
                **dict.fromkeys(("duration", "weight"), step_s.round(2)),
                "speed": (step_m / np.maximum(step_s, 1e-6)).round(1),
                "datasources": np.zeros(len(step_m), int),
            }
            leg["annotation"] = {name: columns[name].tolist() for name in self._annotations}
            if "datasources" in self._annotations:
                leg["annotation"]["metadata"] = {"datasource_names": ["stochroute"]}
        return leg


def _measures(course: Course, from_m: float, to_m: float) -> Json:
    start_s, end_s = course.seconds([from_m, to_m]).tolist()
    seconds = round(end_s - start_s, 1)
    return {"distance": round(to_m - from_m, 1), "duration": seconds, "weight": seconds}
