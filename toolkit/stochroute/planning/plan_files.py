"""A plan as GeoJSON, GPX, a SUMO route or JSON."""

import json
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Comment, Element, SubElement, indent, tostring

import numpy as np

from stochroute.errors import InputError
from stochroute.files import PathLike, write_text
from stochroute.networks.geometry import displacement_m
from stochroute.text import printable

if TYPE_CHECKING:
    from stochroute.planning.plan import Plan

# netconvert merges junctions that lie close together, and the links between them go.
_SURVIVES_NETCONVERT_M = 40.0


def features(plan: "Plan") -> list[dict[str, Any]]:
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
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features(plan)}))


def _write_json(plan: "Plan", path: PathLike) -> None:
    write_text(path, json.dumps(plan.to_dict(), indent=2))


def _write_gpx(plan: "Plan", path: PathLike) -> None:
    if not plan._model.network.geographic:
        raise InputError(
            "GPX needs latitudes and longitudes, and this network has none. Write .geojson instead."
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
    if plan.depart_s < 0:
        raise InputError("This trip leaves before SUMO's time 0. Give a later time to arrive by.")
    root = Element("routes")
    root.append(Comment(f" Planned by stochroute in {_traffic(plan)}. "))
    car = {"id": "stochroute", "depart": f"{plan.depart_s:.2f}", "departLane": "best"}
    network = plan._model.network
    if network.kind == "osm":
        root.append(Comment(" For the network that `stochroute scenario` makes from this map. "))
        SubElement(root, "trip", car | _trip_on_converted_map(plan))
    else:
        start_m, end_m = plan._offsets_m
        car["departPos"] = f"{start_m:.2f}"
        car["arrivalPos"] = "max" if end_m >= network.length_m[plan._route[-1]] else f"{end_m:.2f}"
        SubElement(SubElement(root, "vehicle", car), "route", edges=" ".join(plan.links))
    _write_xml(root, path)


def _trip_on_converted_map(plan: "Plan") -> dict[str, str]:
    """A trip by way of the links that are sure to be SUMO edges. SUMO fills in the short ones."""
    network, route = plan._model.network, np.array(plan._route)
    starts, ends = (network.node_xy[node[route]] for node in (network.link_from, network.link_to))
    span_m = np.hypot(*displacement_m(starts, ends, geographic=network.geographic).T)
    kept = np.flatnonzero(span_m > _SURVIVES_NETCONVERT_M).tolist()
    if not kept:
        raise InputError(
            "This route's links are too short to survive the map's conversion for SUMO. Run "
            "`stochroute scenario MAP -o DIR`, and plan on the .net.xml file in DIR."
        )
    edges = [network.link_ids[route[step]] for step in kept]
    trip = {"from": edges[0], "to": edges[-1]}
    if len(edges) > 2:
        trip["via"] = " ".join(edges[1:-1])
    for step, name, offset_m in zip(
        (0, len(route) - 1), ("departPos", "arrivalPos"), plan._offsets_m, strict=True
    ):
        if step in kept:  # junctions take up some of an edge's length
            longest_m = network.length_m[route[step]] - _SURVIVES_NETCONVERT_M
            trip[name] = f"{max(min(offset_m, longest_m), 0):.2f}"
    return trip


WRITERS = {
    ".geojson": _write_geojson,
    ".gpx": _write_gpx,
    ".rou.xml": _write_sumo_route,
    ".xml": _write_sumo_route,
    ".json": _write_json,
}
