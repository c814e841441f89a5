"""The service `match`."""

import datetime as dt

import numpy as np

from stochroute.arrays import Floats
from stochroute.networks.geometry import distances_along_m
from stochroute.networks.network import Network
from stochroute.networks.points import MAX_DISTANCE_M
from stochroute.networks.snapping import nearby_links
from stochroute.observations.vehicles.matching.matcher import Matched, match_traces_to
from stochroute.observations.vehicles.traces.cleaning import NoTripError, split_trips
from stochroute.observations.vehicles.traces.points import Points
from stochroute.planning.future import Outlook
from stochroute.planning.search.router import Leg, router_for
from stochroute.planning.trip import Trip
from stochroute.server.live import Conditions
from stochroute.server.osrm.course import Course
from stochroute.server.osrm.legs import RouteWriter, TimedCourse, duration_of
from stochroute.server.osrm.request import Call
from stochroute.server.osrm.waypoints import no_segment, require_degrees, waypoint
from stochroute.server.query import RequestError, read_count
from stochroute.text import Json

_SAMPLES = 40
_UNTIMED_MPS = 8.0  # the speed that points without timestamps are taken to show
_LATEST_S = 2**32 - 1
_CLOSE_ERRORS = 3  # a point this many GPS errors from its road counts towards the confidence


def match(conditions: Conditions, call: Call) -> Json:
    """The roads that a trace drove, and the time that the model expects them to take."""
    network, writer, named = conditions.model.network, RouteWriter(call), set(call.waypoints())
    call.query.flag("tidy")  # repeated and stray points are always left out
    time_s, depart = _times(call), call.depart
    if depart is None and "timestamps" in call.query:
        depart = dt.datetime.fromtimestamp(time_s[0], dt.UTC).isoformat()
    matched = _matched(network, call, time_s)
    index = np.searchsorted(time_s, matched.traces.time_s[matched.point]).tolist()
    if "waypoints" in call.query and (len(matched.trace) > 1 or not named <= set(index)):
        message = "The trace breaks, or one of the waypoints is off the roads. Leave out waypoints."
        raise RequestError("NoMatch", message)

    tracepoints: list[Json | None] = [None] * len(call.xy)
    matchings, (state, depart_s) = [], conditions.state(depart)
    outlook, pieces = Outlook(conditions.model, state, conditions.seed), matched.pieces
    for piece, first in enumerate(pieces.start[:-1]):
        links = tuple(pieces.link[first : pieces.start[piece + 1]].tolist())
        offsets_m = pieces.depart_offset_m[piece], pieces.arrival_offset_m[piece]
        trip = Trip.along(outlook, Leg(links, offsets_m, depart_s), router_for(conditions.model))
        driving_s = trip.durations(links, trip.sample(call.samples(_SAMPLES), "report"))
        samples_s = trip.whole_times(links, driving_s, known_route=True)
        course = Course(network, links, offsets_m)
        course.timed(conditions.model, state, duration_of(samples_s, call.quantile))
        own, cuts_m, close = np.flatnonzero(matched.piece_of_point == piece), list[float](), 0
        for point in own:
            along_m = float(
                course.link_start_m[matched.entry[point] - first] + matched.offset_m[point]
            )
            place = waypoint(network, course.position(along_m), call.xy[index[point]])
            number = len(cuts_m) if index[point] in named else None
            tracepoints[index[point]] = place | {
                "matchings_index": piece,
                "waypoint_index": number,
                "alternatives_count": 0,
            }
            cuts_m += [along_m] * (number is not None)
            close += place["distance"] <= _CLOSE_ERRORS * matched.error_m
        confidence = round(close / (index[own[-1]] - index[own[0]] + 1), 3)
        matchings.append(
            writer.route([TimedCourse(course, samples_s, cuts_m)]) | {"confidence": confidence}
        )
    answer = {"code": "Ok", "matchings": matchings} | conditions.basis(depart)
    return answer if call.query.flag("skip_waypoints") else answer | {"tracepoints": tracepoints}


def _times(call: Call) -> Floats:
    if "timestamps" not in call.query:
        along_m = distances_along_m(call.xy, geographic=True)
        return along_m / _UNTIMED_MPS + np.arange(len(along_m)) / 100
    stamps = [read_count(text, "timestamps", 0, _LATEST_S) for text in call.each("timestamps")]
    if (np.diff(stamps) < 0).any():
        raise RequestError("InvalidValue", "timestamps must not fall. Sort the points by time.")
    return np.array(stamps, float)


def _matched(network: Network, call: Call, time_s: Floats) -> Matched:
    require_degrees(network)
    some = call.xy[:: 1 + len(call.xy) // 50]
    if not any(len(nearby_links(network, xy, MAX_DISTANCE_M).links) for xy in some):
        raise no_segment(network, call, 0, np.inf)
    whole = call.query.choice("gaps", "split", "ignore") == "ignore"
    zeros, stated_m = np.zeros(len(time_s)), [m for m in call.radiuses() if m < np.inf]
    points = Points(["trace"], zeros.astype(int), time_s, zeros, call.xy, zeros + np.nan, whole)
    no_match = RequestError("NoMatch", "Could not match the trace: it drives along no road.")
    try:
        traces = split_trips(points, network)
    except NoTripError:
        raise no_match from None
    error_m = float(np.median(stated_m)) if stated_m else None
    if not len((matched := match_traces_to(network, traces, error_m=error_m)).trace):
        raise no_match
    return matched
