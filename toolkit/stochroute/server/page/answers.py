"""What the page's scripts ask for. Only they use it, so it may change with any release."""

import re
from contextlib import suppress

import numpy as np
import shapely

from stochroute.clock import DAY_S, WEEKDAYS, parse_moment
from stochroute.errors import InputError
from stochroute.loading.area import SMALL_LINKS
from stochroute.networks.geometry import displacement_m, point_at, route_shape
from stochroute.networks.names import street_suggestions
from stochroute.networks.network import Network
from stochroute.networks.points import MAX_DISTANCE_M, locate
from stochroute.networks.snapping import Role, facing, nearby_links, opposite_link
from stochroute.networks.zones import clock_of
from stochroute.planning.plan import Plan
from stochroute.report.maps import OSM_CREDIT, credits_of
from stochroute.routing.events.calendar import read_calendar
from stochroute.routing.plan import plan
from stochroute.routing.reach.isochrones import isochrones
from stochroute.routing.start import start_with_events
from stochroute.routing.tours.tour import tour
from stochroute.server.live import Conditions, day_and_time
from stochroute.server.page.roads import RoadLines
from stochroute.server.query import QueryString, RequestError, quoted, read_number
from stochroute.text import Json
from stochroute.traffic.disruption import SHARED_S
from stochroute.traffic.model import Model
from stochroute.traffic.state import TrafficState

_OSM_TILES = "https://tile.openstreetmap.org/{z}/{x}/{y}.png"
_TILES = re.compile(r"(https?://(?:\{s\}\.)?[\w.-]+(?::\d+)?)/\S*", re.ASCII)
_MOST_CLOSED = 50
_MEASURED_FOR_S = 300  # the roads show the measured speeds for departures this soon after them
_AFTER_MEASURING_S = (0, 600, 1200, 1800, 2700)  # further times in the chart of the day
_MOST_STOPS = 50
_QUEUE_S, _DETOUR_VPH, _MOST_LINES = 15, 30, 1500  # what events must add for a road to be marked
_TIMES_OF_DAY = 24
_IN_A_HALF_HOUR_S = np.append(np.arange(0, SHARED_S, 300), SHARED_S - 60)
_AREA_SAMPLES = 32  # a third of the usual, since a city takes seconds
_DAYS = [day[:3] for day in WEEKDAYS]


def read_tiles(tiles: str | None) -> str | None:
    """The address of the map's background, checked."""
    if tiles in (None, "osm"):
        return tiles and _OSM_TILES
    fields = set(re.findall(r"\{(.*?)\}", str(tiles))) - {"s", "r"}
    if not _TILES.fullmatch(str(tiles)) or fields != {"x", "y", "z"}:
        raise InputError(f"Cannot read the tiles {tiles!r}. Write osm, or as in {_OSM_TILES}.")
    return tiles


class Page:
    """One method for each address under `/page/`."""

    def __init__(self, network: Network, tiles: str | None) -> None:
        if tiles and not network.geographic:
            raise InputError(f"{network.name} has no place on Earth, so leave out the tiles.")
        self._network, self._tiles, self._roads = network, tiles, RoadLines(network)
        source = _TILES.fullmatch(tiles or "")
        self.tile_source = source[1].replace("{s}", "*") if source else ""
        street_suggestions(network, "")  # builds the index of names

    def about(self, conditions: Conditions, _query: QueryString) -> Json:
        """The map, the hours that the model describes, and the default departure."""
        network, (state, depart_s) = self._network, conditions.state(None)
        credit = [OSM_CREDIT] if self._tiles == _OSM_TILES else credits_of(network)
        if self._tiles not in (None, _OSM_TILES):
            credit.append(f"Tiles from {self.tile_source.partition('//')[2]}")
        return conditions.basis() | {
            "name": network.name,
            "geographic": network.geographic,
            "centre": self._roads.centre.tolist(),
            "bounds": np.quantile(network.node_xy, (0.002, 0.998), axis=0).tolist(),
            "credit": ". ".join(credit),
            "tiles": self._tiles,
            "hours_s": _hours_s(conditions.model),
            "now": day_and_time(state.weekday, depart_s),
            "age_s": conditions.age_s,
            "changes": conditions.changes,
            "events": conditions.listed_events()["events"],
        }

    def roads(self, _conditions: Conditions, query: QueryString) -> bytes:
        """The lines of the main roads, or of the rest."""
        return self._roads.parts[query.choice("part", "main", "rest")]

    def road(self, _conditions: Conditions, query: QueryString) -> Json:
        """The road with an `id`, or the nearest one `within` some metres of `x` and `y`."""
        network = self._network
        if "id" in query:
            link, offset_m = self._link(query.required("id")), 0.0
        else:
            limits = (180, 90) if network.geographic else (1e9, 1e9)
            xy = [
                read_number(query.required(a), a, -m, m) for a, m in zip("xy", limits, strict=True)
            ]
            within_m = min(query.number("within", 0, 1e9) or np.inf, MAX_DISTANCE_M)
            near = nearby_links(network, np.array(xy), within_m)
            if (bearing := query.number("bearing", 0, 360)) is not None:
                near = facing(network, near, bearing, 60)
            if not len(near.links):
                return {"id": None}
            link, offset_m = int(near.links[0]), near.offset_m[0]
        node = (network.link_from, network.link_to)[int(2 * offset_m > network.length_m[link])][
            link
        ]
        sides = self._sides(link)
        return {
            "id": network.link_ids[link],
            "name": network.street_names[link],
            "sides": [
                {"id": network.link_ids[n], "line": network.shape(n).tolist()} for n in sides
            ],
            "node": f"node:{network.node_ids[node]}",
        }

    def streets(self, _conditions: Conditions, query: QueryString) -> Json:
        """Names for what has been typed so far."""
        return {"names": street_suggestions(self._network, query.required("text"))}

    def point(self, _conditions: Conditions, query: QueryString) -> Json:
        """Where the marker `from` or `to` belongs."""
        role: Role = "origin" if "from" in query else "destination"
        text = query.required("from" if role == "origin" else "to")
        return {"xy": point_at(self._network, *locate(self._network, text, role)[0]).tolist()}

    def speeds(self, conditions: Conditions, query: QueryString) -> bytes:
        """A byte that says whether they are usual, measured or forecast; then each line's speed."""
        model, (state, depart_s) = conditions.model, self._state(conditions, query)
        kind, speed_mps = 0, model.usual.at(model.usual.speed_mps, depart_s, state.weekday)
        if state.speed_mps is not None and depart_s - state.time_s <= _MEASURED_FOR_S:
            kind, speed_mps = 1, state.speed_mps
        elif conditions.observed(query.text("depart")):
            ahead_s, links = np.array([depart_s - state.time_s]), np.arange(len(speed_mps))
            kind, speed_mps = (
                2,
                model.network.length_m / model.mean_times_s(state, ahead_s, links)[:, 0],
            )
        speed_mps = model.with_event_delays(speed_mps, state, depart_s)
        return bytes([kind]) + self._roads.percentages(speed_mps / model.flow.top_speed_mps)

    def effects(self, conditions: Conditions, query: QueryString) -> Json:
        """The roads on which events cause a queue, and those that take their detours."""
        state, depart_s = self._state(conditions, query)
        if (delays := state.event_delays) is None:
            return {"queues": [], "detours": []}
        span_s = depart_s, depart_s + 600
        added_s = conditions.model.event_delay_s(state, *span_s)[:, -1]
        added_vph = np.zeros(len(added_s))
        added_vph[delays.links] = 3600 * delays.added_vps[:, delays.knots(*span_s)].mean(axis=1)
        marked = {"queues": added_s - _QUEUE_S, "detours": added_vph - _DETOUR_VPH}
        return {
            name: [
                self._network.shape(link).round(6).tolist()
                for link in np.argsort(-over)[: min(np.count_nonzero(over > 0), _MOST_LINES)]
            ]
            for name, over in marked.items()
        }

    def plan(self, conditions: Conditions, query: QueryString) -> Json:
        """The route and its alternatives, for a time to `depart` or to `arrive`."""
        depart, arrive, model = query.text("depart"), query.text("arrive"), conditions.model
        ends, closed = (query.required("from"), query.required("to")), self._closed(query)
        start = conditions.start(arrive or depart)
        planned = plan(model, *ends, depart=depart, arrive_by=arrive, closed=closed, **start)
        left, added_s = day_and_time(planned._state.weekday, planned.depart_s), None
        if closed or conditions.events:
            start["events"], samples = None, len(planned.travel_time.samples)
            undisturbed = plan(model, *ends, depart=left, alternatives=0, samples=samples, **start)
            added_s = planned.travel_time.mean() - undisturbed.travel_time.mean()
        due_s = parse_moment(arrive, "arrival", clock_of(model.network)).time_s if arrive else DAY_S
        return conditions.basis(arrive or depart) | {
            "depart": left,
            "day_before": planned.depart_s % DAY_S > due_s,
            "added_s": added_s,
            "on_time_chance": planned.on_time_chance,
            "routes": [
                _range(one)
                | {"length_m": one.length_m, "streets": one.streets}
                | {"line": one.geometry["coordinates"], "risk": _riskiest(one)}
                | {"samples_s": one.travel_time.samples.round(1).tolist()}
                for one in (planned, *planned.alternatives)
            ],
        }

    def day(self, conditions: Conditions, query: QueryString) -> Json:
        """The trip's range by departure, each on its own best route, as known at `depart`."""
        weekday, closed = _DAYS.index(query.choice("day", *_DAYS)), self._closed(query)
        ends, model = (query.required("from"), query.required("to")), conditions.model
        times_s, chosen_s = _chart_times_s(conditions, weekday), None
        if "depart" in query:
            chosen_s = conditions.state(query.text("depart"))[1] % DAY_S
            # Each half hour needs its own loadings, which take seconds on a large map.
            if (closed or conditions.events) and model.network.n_links > SMALL_LINKS:
                times_s = (chosen_s // SHARED_S * SHARED_S + _IN_A_HALF_HOUR_S).tolist()
        rows = []
        for time_s in times_s:
            depart = day_and_time(weekday, time_s)
            start = conditions.start(depart, known_at_s=chosen_s)
            planned = plan(model, *ends, depart=depart, closed=closed, alternatives=0, **start)
            rows.append({"depart_s": float(time_s)} | _range(planned))
        return {"times": rows}

    def tour(self, conditions: Conditions, query: QueryString) -> Json:
        """The stops in their quickest order, from the origin and back to it."""
        if len(stops := query.every("stop")) > _MOST_STOPS:
            raise RequestError(
                "TooBig", f"The page orders {_MOST_STOPS} stops. Use `tour` for more."
            )
        depart, points = query.text("depart"), [query.required("from"), *stops]
        start = conditions.start(depart)
        made = tour(conditions.model, points, depart=depart, closed=self._closed(query), **start)
        facts = made.to_dict()
        lines = [leg.geometry["coordinates"] for leg in made.legs]
        return {key: facts[key] for key in ("duration_s", "length_m", "stops")} | {"lines": lines}

    def isochrones(self, conditions: Conditions, query: QueryString) -> Json:
        """Three areas that suit the size of the map, each reached nine days in ten."""
        network, depart = self._network, query.text("depart")
        corners = network.node_xy.min(axis=0), network.node_xy.max(axis=0)
        across_m = np.hypot(*displacement_m(*corners, geographic=network.geographic))
        step_s = 60 if across_m < 5000 else 120 if across_m < 12_000 else 300
        areas = isochrones(
            conditions.model,
            query.required("from"),
            [step_s, 2 * step_s, 3 * step_s],
            confidence=0.9,
            samples=_AREA_SAMPLES,
            depart=depart,
            closed=self._closed(query),
            **conditions.start(depart),
        ).to_gdf()
        return {
            "areas": [
                {"within_s": within_s, "geometry": shapely.geometry.mapping(shape)}
                for within_s, shape in zip(areas.within_s.tolist(), areas.geometry, strict=True)
            ]
        }

    def _link(self, link_id: str) -> int:
        with suppress(KeyError):
            return self._network.link_index[link_id]
        raise RequestError("InvalidValue", f"{self._network.name} has no link {quoted(link_id)}.")

    def _sides(self, link: int) -> list[int]:
        """A link, and the other direction of its street if there is one."""
        other = opposite_link(self._network, link)
        return [link] if other in (None, link) else [link, int(other or 0)]

    def _closed(self, query: QueryString) -> list[str]:
        """Both sides of each road in `closed`, and one of each in `single`.

        They must be links, since `closed=` of the library would also open files.
        """
        both, single = query.every("closed"), query.every("single")
        if len(both) + len(single) > _MOST_CLOSED:
            raise RequestError("TooBig", f"At most {_MOST_CLOSED} roads can be closed. Open some.")
        links = {side for one in both for side in self._sides(self._link(one))}
        links |= set(map(self._link, single))
        return [f"link:{self._network.link_ids[link]}" for link in sorted(links)]

    def _state(self, conditions: Conditions, query: QueryString) -> tuple[TrafficState, float]:
        """As a plan at `depart` starts from it."""
        model, depart = conditions.model, query.text("depart")
        calendar = read_calendar(model, conditions.calendar(), self._closed(query))
        return start_with_events(model, conditions.observed(depart), depart, calendar)


def _riskiest(planned: Plan) -> Json:
    """The stretch of one street that holds most of the variance of a route's time."""
    stretches, links = planned._stretches(by_street=True), planned.links
    worst, firsts = int(np.argmax(stretches["variance_share"])), stretches["link_id"]
    first = links.index(firsts[worst])
    end = links.index(firsts[worst + 1], first) if worst + 1 < len(firsts) else len(links)
    network, route, (start_m, end_m) = planned._model.network, planned._route, planned._offsets_m
    end_m = end_m if end == len(links) else network.length_m[route[end - 1]]
    return {
        "street": stretches["street"][worst],
        "share": float(stretches["variance_share"][worst]),
        "line": route_shape(network, route[first:end], start_m * (first == 0), end_m).tolist(),
    }


def _range(planned: Plan) -> Json:
    return {f"p{level}_s": planned.travel_time.quantile(level / 100) for level in (10, 50, 90)}


def _chart_times_s(conditions: Conditions, weekday: int) -> list[float]:
    first_s, last_s = _hours_s(conditions.model)
    times_s = set(np.linspace(first_s, last_s, _TIMES_OF_DAY + 1) // 300 * 300)
    # A jam or an incident may be over before the next full hour.
    events = (listing.event for _, listing in conditions.events)
    sudden_s = [event.start_s for event in events if event.kind == "incident"][-3:]
    if conditions.feed and conditions.feed.state.weekday == weekday:
        sudden_s.append(conditions.feed.state.time_s)
    times_s |= {at_s + after_s for at_s in sudden_s for after_s in (-1200, *_AFTER_MEASURING_S)}
    within_s = (own for own in times_s if first_s - 300 < own <= last_s and own >= 0)
    return sorted({min(own, DAY_S - 60) for own in within_s})


def _hours_s(model: Model) -> tuple[float, float]:
    """The part of the day that the model was fitted on, if it is not all of it."""
    first_s, last_s = model.usual.knot_s[[0, -1]].tolist()
    whole = model.usual.wraps or not 0 <= first_s < last_s <= DAY_S
    return (0, DAY_S) if whole else (first_s, last_s)
