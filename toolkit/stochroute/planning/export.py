"""A plan as GeoJSON, GPX, a SUMO route or JSON."""

import json
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Comment, Element, SubElement, indent, tostring

from stochroute.errors import InputError
from stochroute.io.files import PathLike, write_text
from stochroute.networks.export import warn_of_metres
from stochroute.text import Json, printable

if TYPE_CHECKING:
    from stochroute.planning.plan import Plan


def features(plan: "Plan") -> list[Json]:
    """The route and its alternatives as GeoJSON features with flat properties."""
    return [
        {
            "type": "Feature",
            "geometry": route.geometry,
            "properties": {
                "rank": rank,
                "planner": plan.planner,
                "calibrated": plan.calibrated,
                "depart": plan.depart,
                "streets": ", ".join(route.streets),
                "length_m": route.length_m,
                "mean_s": route.travel_time.mean(),
                **{f"p{p}_s": route.travel_time.quantile(p / 100) for p in (10, 50, 90)},
            },
        }
        for rank, route in enumerate((plan, *plan.alternatives))
    ]


def _traffic(plan: "Plan") -> str:
    return "calibrated traffic" if plan.calibrated else "assumed traffic"


def _write_xml(root: Element, path: PathLike) -> None:
    indent(root)
    text = printable(tostring(root, encoding="unicode"))
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def _write_geojson(plan: "Plan", path: PathLike) -> None:
    warn_of_metres(plan._model.network, ".json or .rou.xml")
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features(plan)}))


def _write_json(plan: "Plan", path: PathLike) -> None:
    write_text(path, json.dumps(plan.to_dict(), indent=2))


def _write_gpx(plan: "Plan", path: PathLike) -> None:
    if not plan._model.network.geographic:
        raise InputError(
            "GPX needs latitudes and longitudes, and this network has none. Write .json instead."
        )
    root = Element(
        "gpx", version="1.1", creator="stochroute", xmlns="http://www.topografix.com/GPX/1/1"
    )
    track = SubElement(root, "trk")
    SubElement(track, "name").text = ", ".join(plan.streets) or "Route"
    minutes = plan.travel_time.quantile(0.5) / 60
    SubElement(track, "desc").text = f"{minutes:.1f} min from {plan.depart}, in {_traffic(plan)}"
    segment = SubElement(track, "trkseg")
    for lon, lat in plan.geometry["coordinates"]:
        SubElement(segment, "trkpt", lat=f"{lat:.7f}", lon=f"{lon:.7f}")
    _write_xml(root, path)


def _write_sumo_route(plan: "Plan", path: PathLike) -> None:
    network, (start_m, end_m) = plan._model.network, plan._offsets_m
    if network.kind == "osm":
        raise InputError(
            "A SUMO route names SUMO's edges, and converting a map for SUMO merges some of its "
            "links. Run `stochroute scenario MAP -o DIR`, then plan the same points on the "
            ".net.xml file in DIR, or on your own SUMO network."
        )
    if plan.depart_s < 0:
        raise InputError("This trip leaves before SUMO's time 0. Give a later time to arrive by.")
    root = Element("routes")
    root.append(Comment(f" Planned by stochroute in {_traffic(plan)}. "))
    start = {"depart": f"{plan.depart_s:.2f}", "departLane": "best", "departPos": f"{start_m:.2f}"}
    end = "max" if end_m >= network.length_m[plan._route[-1]] else f"{end_m:.2f}"
    vehicle = SubElement(root, "vehicle", {"id": "stochroute", **start, "arrivalPos": end})
    SubElement(vehicle, "route", edges=" ".join(plan.links))
    _write_xml(root, path)


WRITERS = {
    ".geojson": _write_geojson,
    ".gpx": _write_gpx,
    ".rou.xml": _write_sumo_route,
    ".xml": _write_sumo_route,
    ".json": _write_json,
}
