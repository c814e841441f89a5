"""Timing a route that is given: as a line, a track or a list of links."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import shapely

from stochroute.arrays import Floats
from stochroute.clock import TimeLike, parse_moment
from stochroute.errors import InputError, NoRouteError, StochrouteWarning, refusing
from stochroute.io.files import existing_file
from stochroute.io.tables import TableLike, read_table
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.networks.geometry import METRES_PER_DEGREE, displacement_m, point_at
from stochroute.networks.network import Network, Position
from stochroute.networks.points import FAR_M
from stochroute.networks.zones import clock_of
from stochroute.observations.vehicles.matching.matcher import match_traces_to
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import split_trips
from stochroute.observations.vehicles.traces.read import read_points
from stochroute.planning.future import Outlook
from stochroute.planning.plan import Plan
from stochroute.planning.search.router import Leg, Query, Route, router_for
from stochroute.planning.trip import Trip
from stochroute.routing.events.calendar import ClosedLike, read_calendar
from stochroute.routing.plan import deadline_after, warn_of_unfitted_times
from stochroute.routing.start import observe, start_with_events
from stochroute.seeds import choose_seed
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model

if TYPE_CHECKING:
    from stochroute.estimation.now import NowLike

RouteLike: TypeAlias = "TableLike | Plan | Sequence[str] | shapely.Geometry | Mapping[str, object]"
_Way: TypeAlias = tuple[Route, tuple[float, float]]

_ID_COLUMNS = ("link_id", "link", "links", "edge", "edge_id")
_LONGEST_LIST_BYTES = 1 << 20
_HAIR_M = 0.05
_LEAST_MATCHED = 0.5


def plan_along(
    model: ModelLike,
    route: RouteLike,
    *,
    depart: TimeLike | None = None,
    deadline: TimeLike | None = None,
    now: "NowLike | None" = None,
    stations: TableLike | None = None,
    closed: ClosedLike | None = None,
    events: TableLike | None = None,
    driving_only: bool = False,
    samples: int | None = None,
    seed: int | None = None,
) -> Plan:
    """Say how long a given route may take. Its `breakdown` shows where the risk lies.

    Parameters
    ----------
    route
        A line as a geometry, a GeoDataFrame or a GIS file; a GPX track or other trace, whose times
        serve only to find its roads; link ids as a list, a text file or a column `link_id`; or a
        `Plan`.
    model, depart, deadline, now, stations, closed, events, driving_only, samples, seed
        As in `plan`. The time allows for no driver who takes another way.
    """
    samples = (40 if deadline is None else 400) if samples is None else samples
    check_count(samples, "samples", most=MAX_SAMPLES)
    seed, model = choose_seed(seed), load_model(model)
    links, offsets_m = _read_route(model, route)
    calendar = read_calendar(model, events, closed)
    state, depart_s = start_with_events(model, observe(model, now, stations), depart, calendar)
    warn_of_unfitted_times(model, [depart_s])
    outlook = Outlook(model, state, seed, driving_only=driving_only)
    trip = Trip.along(outlook, Leg(links, offsets_m, depart_s))
    if fault := trip.fault(links):
        raise NoRouteError(f"This route cannot be driven: {fault}. Plan from its ends instead.")
    driving_s = trip.durations(links, trip.sample(samples, "report"))
    times_s, due_s = trip.whole_times(links, driving_s, known_route=True), None
    if deadline is not None:
        due = parse_moment(deadline, "deadline", clock_of(model.network))
        due_s = deadline_after(due.time_s, depart_s)
    return Plan.of(trip, links, times_s, "given", due_s)


def _read_route(model: Model, route: RouteLike) -> _Way:
    network = model.network
    if isinstance(route, Plan):
        links, (start_m, end_m) = _of_ids(network, route.links)[0], route._offsets_m
        length_m = network.length_m[[links[0], links[-1]]]
        return links, (min(start_m, length_m[0]), min(end_m, length_m[1]))
    if isinstance(route, Mapping):
        with refusing("The route is no GeoJSON line", "Give one, such as a plan's `geometry`."):
            route = shapely.geometry.shape(route.get("geometry", route))
    if isinstance(route, pd.Series) and not hasattr(route, "geom_type"):
        route = route.tolist()
    if isinstance(route, shapely.Geometry):
        return _of_line(model, route)
    if isinstance(route, list | tuple | np.ndarray):
        return _of_ids(network, [str(one) for one in route])
    if (ids := _listed_ids(network, route)) is not None:
        return _of_ids(network, ids)
    if not network.geographic and hasattr(route, "geometry"):
        return _of_line(model, route.geometry.iloc[0])
    return _of_trace(
        model, network, route.to_frame("geometry") if isinstance(route, pd.Series) else route
    )


def _listed_ids(network: Network, source: object) -> list[str] | None:
    """Those of a text that holds nothing else, or of a table's column."""
    if isinstance(source, str | os.PathLike):
        path = existing_file(source, "route file")
        if path.stat().st_size > _LONGEST_LIST_BYTES or path.suffix.lower() in (".gpx", ".geojson"):
            return None
        words = re.findall(r"""[^\s,;"']+""", path.read_bytes().decode("utf-8-sig", "replace"))
        if words and words[0].removeprefix("link:") in network.link_index and path.suffix != ".csv":
            return words
        if len(words) > 1 and all(
            word.removeprefix("link:") in network.link_index for word in words
        ):
            return words
    try:
        table = read_table(source, "route file", known=_ID_COLUMNS)
    except InputError:  # the reader of traces knows more formats, and has the better message
        return None
    if (column := table.find(*_ID_COLUMNS)) is None:
        return None
    return [word for cell in table.ids(column) for word in cell.split()]


def _of_ids(network: Network, ids: Sequence[str]) -> _Way:
    links: list[int] = []
    for name in ids:
        if (link := network.link_index.get(name.removeprefix("link:"))) is None:
            raise InputError(
                f"The route names {name[:60]!r}, which is no link of {network.name}. Give ids such "
                f"as {network.link_ids[0]}, or a line."
            )
        # A restriction through ways leads onto a copy of the link.
        onward = network.successors(links[-1]) if links else np.array([link])
        if not len(onward := onward[network.original[onward] == link]):
            raise InputError(
                f"Cars may not turn from {network.link_ids[links[-1]]} to {name}. List every link "
                "of the route, in driving order."
            )
        links.append(int(onward[0]))
    if not links:
        raise InputError("The route is empty. Give its links, or a line.")
    return tuple(links), (0.0, float(network.length_m[links[-1]]))


def _of_line(model: Model, line: shapely.Geometry) -> _Way:
    network = model.network
    if line.is_empty or line.geom_type not in ("LineString", "MultiLineString"):
        raise InputError(f"The route is {'empty' if line.is_empty else 'no line'}. Give a line.")
    xy: Floats = shapely.get_coordinates(
        shapely.line_merge(line, directed=True) if line.geom_type[0] == "M" else line
    )
    if not network.geographic:
        # The matcher works in degrees, so the map is laid out beside the equator.
        def degrees(metres: Floats) -> Floats:
            return (metres - network.node_xy[0]) / METRES_PER_DEGREE + 1

        moved = {"node_xy": degrees(network.node_xy), "shape_xy": degrees(network.shape_xy)}
        xy, network = degrees(xy), replace(network, geographic=True, **moved)  # type: ignore[arg-type]
    return _of_trace(model, network, pd.DataFrame(xy, columns=["lon", "lat"]))


def _of_trace(model: Model, network: Network, source: TableLike) -> _Way:
    """`network` is the model's, in degrees."""
    points = read_points(source, network, VehicleOptions(), untimed=True)
    if len(points.names) > 1:
        message = f"The route's file holds {len(points.names):,} lines. The first is timed."
        warnings.warn(message, StochrouteWarning, stacklevel=4)
    points = points.take(np.flatnonzero(points.owner == points.owner[0]))._replace(whole_trips=True)
    matched = match_traces_to(network, split_trips(points, network))
    if not len(matched.trace) or matched.share.max() < _LEAST_MATCHED:
        raise InputError(
            f"Most of this route lies on no road of {network.name} that cars may use. Check its "
            "coordinates and its direction, or load a larger map."
        )
    pieces, router = matched.pieces, router_for(model)
    parts = [tuple(own.tolist()) for own in np.split(pieces.link, pieces.start[1:-1])]
    links, speeds = parts[0], network.free_speed_mps
    for number, part in enumerate(parts[1:]):
        ends = (
            Position(links[-1], pieces.arrival_offset_m[number]),
            Position(part[0], pieces.depart_offset_m[number + 1]),
        )
        (found,) = router.fastest_each(speeds, [Query([ends[0]], [ends[1]], 0.0)])
        links = links[:-1] + found.required().route + part[1:]
    offsets_m = float(pieces.depart_offset_m[0]), float(pieces.arrival_offset_m[-1])
    _warn_of_gaps(network, (links, offsets_m), matched.traces.xy[[0, -1]], len(parts) - 1)
    return _trimmed(network, links, *offsets_m)


def _trimmed(network: Network, links: Route, start_m: float, end_m: float) -> _Way:
    """Without a first or last link of which nothing is driven, as at a junction."""
    if len(links) > 1 and network.length_m[links[0]] - start_m < _HAIR_M:
        links, start_m = links[1:], 0.0
    if len(links) > 1 and end_m < _HAIR_M:
        links, end_m = links[:-1], float(network.length_m[links[-2]])
    return links, (start_m, max(end_m, start_m) if len(links) == 1 else end_m)


def _warn_of_gaps(network: Network, way: _Way, ends_xy: Floats, breaks: int) -> None:
    found_xy = np.array([point_at(network, way[0][end], way[1][end]) for end in (0, -1)])
    away_m = np.hypot(*displacement_m(ends_xy, found_xy, geographic=True).T).max()
    messages = [
        f"The route leaves the roads that cars may use in {breaks} of its parts. The fastest legal "
        "way stands in for each." * (breaks > 0),
        f"An end of the route is {away_m:,.0f} m off the roads, and that stretch is not in its "
        "time." * bool(away_m > FAR_M),
    ]
    for message in filter(None, messages):
        warnings.warn(message, StochrouteWarning, stacklevel=5)
