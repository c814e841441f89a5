"""What the page's scripts ask for. Only they use it, so it may change with any release."""

import re
from contextlib import suppress

import numpy as np
import shapely

from stochroute.clock import DAY_S, WEEKDAYS
from stochroute.errors import InputError
from stochroute.networks.geometry import displacement_m, point_at
from stochroute.networks.names import street_suggestions
from stochroute.networks.network import Network
from stochroute.networks.points import MAX_DISTANCE_M, locate
from stochroute.networks.snapping import Role, nearby_links
from stochroute.planning.plan import Plan
from stochroute.report.maps import OSM_CREDIT, credits_of
from stochroute.routing.events.calendar import read_calendar
from stochroute.routing.plan import plan
from stochroute.routing.reach.isochrones import isochrones
from stochroute.server.live import Traffic, day_and_time
from stochroute.server.page.roads import Roads
from stochroute.server.query import Query, RequestError, quoted, read_number
from stochroute.text import Json
from stochroute.traffic.model import Model

_OSM_TILES = "https://tile.openstreetmap.org/{z}/{x}/{y}.png"
_TILES = re.compile(r"(https?://(?:\{s\}\.)?[\w.-]+(?::\d+)?)/\S*", re.ASCII)
_MOST_CLOSED = 50
_MEASURED_FOR_S = 900  # the roads show the measured speeds for departures this soon after them
_TIMES_OF_DAY = 24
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
        self._network, self._tiles, self._roads = network, tiles, Roads(network)
        self._packed = self._roads.packed()
        source = _TILES.fullmatch(tiles or "")
        self.tile_source = source[1].replace("{s}", "*") if source else ""
        street_suggestions(network, "")  # builds the index of names

    def about(self, traffic: Traffic, _query: Query) -> Json:
        """The map, the hours that the model describes, and the default departure."""
        network, (state, depart_s) = self._network, traffic.state(None)
        credit = [OSM_CREDIT] if self._tiles == _OSM_TILES else credits_of(network)
        if self._tiles not in (None, _OSM_TILES):
            credit.append(f"Tiles from {self.tile_source.partition('//')[2]}")
        return traffic.basis() | {
            "name": network.name,
            "geographic": network.geographic,
            "centre": self._roads.centre.tolist(),
            "bounds": np.quantile(network.node_xy, (0.002, 0.998), axis=0).tolist(),
            "credit": ". ".join(credit),
            "tiles": self._tiles,
            "hours_s": _hours_s(traffic.model),
            "now": day_and_time(state.weekday, depart_s),
        }

    def roads(self, _traffic: Traffic, _query: Query) -> bytes:
        """Every line to draw."""
        return self._packed

    def road(self, _traffic: Traffic, query: Query) -> Json:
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
            if not len((near := nearby_links(network, np.array(xy), within_m)).links):
                return {"id": None}
            link, offset_m = int(near.links[0]), near.offset_m[0]
        node = (network.link_from, network.link_to)[int(2 * offset_m > network.length_m[link])][
            link
        ]
        return {
            "id": network.link_ids[self._roads.links(link)[0]],
            "name": network.street_names[link],
            "line": network.shape(link).tolist(),
            "node": f"node:{network.node_ids[node]}",
        }

    def streets(self, _traffic: Traffic, query: Query) -> Json:
        """Names for what has been typed so far."""
        return {"names": street_suggestions(self._network, query.required("text"))}

    def point(self, _traffic: Traffic, query: Query) -> Json:
        """Where the marker `from` or `to` belongs."""
        role: Role = "origin" if "from" in query else "destination"
        text = query.required("from" if role == "origin" else "to")
        return {"xy": point_at(self._network, *locate(self._network, text, role)[0]).tolist()}

    def speeds(self, traffic: Traffic, query: Query) -> bytes:
        """A byte that says whether they are measured, and then each line's speed."""
        depart = query.text("depart")
        state, depart_s = traffic.state(depart)
        model, observed = traffic.model, traffic.observed(depart)
        calendar = read_calendar(model, closed=self._closed(query))
        state = calendar.disrupt(model, state, (depart_s, depart_s))
        speed_mps = model.usual.at(model.usual.speed_mps, depart_s, state.weekday)
        measured = False
        if (
            observed
            and observed.speed_mps is not None
            and depart_s - state.time_s <= _MEASURED_FOR_S
        ):
            speed_mps, measured = observed.speed_mps, True
        speed_mps = model.with_event_delays(speed_mps, state, depart_s)
        return bytes([measured]) + self._roads.percentages(speed_mps / model.flow.top_speed_mps)

    def plan(self, traffic: Traffic, query: Query) -> Json:
        """The route and its alternatives, for a time to `depart` or to `arrive`."""
        depart, arrive = query.text("depart"), query.text("arrive")
        planned = plan(
            traffic.model,
            query.required("from"),
            query.required("to"),
            depart=depart,
            arrive_by=arrive,
            closed=self._closed(query),
            **traffic.start(arrive or depart),
        )
        return traffic.basis(arrive or depart) | {
            "depart": day_and_time(planned._state.weekday, planned.depart_s),
            "on_time_chance": planned.on_time_chance,
            "routes": [
                _range(one)
                | {"length_m": one.length_m, "streets": one.streets}
                | {"line": one.geometry["coordinates"]}
                | {"samples_s": one.travel_time.samples.round(1).tolist()}
                for one in (planned, *planned.alternatives)
            ],
        }

    def day(self, traffic: Traffic, query: Query) -> Json:
        """The trip's range at times across one day, each on its own best route."""
        weekday, closed = _DAYS.index(query.choice("day", *_DAYS)), self._closed(query)
        ends, (first_s, last_s) = (
            (query.required("from"), query.required("to")),
            _hours_s(traffic.model),
        )
        times_s = np.unique(np.linspace(first_s, last_s, _TIMES_OF_DAY + 1) // 300 * 300)
        rows = []
        for time_s in np.minimum(times_s, DAY_S - 60).tolist():
            depart = day_and_time(weekday, time_s)
            start = traffic.start(depart)
            planned = plan(
                traffic.model, *ends, depart=depart, closed=closed, alternatives=0, **start
            )
            rows.append({"depart_s": time_s} | _range(planned))
        return {"times": rows}

    def isochrones(self, traffic: Traffic, query: Query) -> Json:
        """Three areas that suit the size of the map, each reached nine days in ten."""
        network, depart = self._network, query.text("depart")
        corners = network.node_xy.min(axis=0), network.node_xy.max(axis=0)
        across_m = np.hypot(*displacement_m(*corners, geographic=network.geographic))
        step_s = 60 if across_m < 5000 else 120 if across_m < 12_000 else 300
        areas = isochrones(
            traffic.model,
            query.required("from"),
            [step_s, 2 * step_s, 3 * step_s],
            confidence=0.9,
            samples=_AREA_SAMPLES,
            depart=depart,
            closed=self._closed(query),
            **traffic.start(depart),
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

    def _closed(self, query: Query) -> list[str]:
        """Links alone: `closed=` of the library would also open files."""
        if len(named := query.every("closed")) > _MOST_CLOSED:
            raise RequestError("TooBig", f"At most {_MOST_CLOSED} roads can be closed. Open some.")
        links = {link for one in named for link in self._roads.links(self._link(one)).tolist()}
        return [f"link:{self._network.link_ids[link]}" for link in sorted(links)]


def _range(planned: Plan) -> Json:
    return {f"p{level}_s": planned.travel_time.quantile(level / 100) for level in (10, 50, 90)}


def _hours_s(model: Model) -> tuple[float, float]:
    """The part of the day that the model was fitted on, if it is not all of it."""
    first_s, last_s = model.usual.knot_s[[0, -1]].tolist()
    whole = model.usual.wraps or not 0 <= first_s < last_s <= DAY_S
    return (0, DAY_S) if whole else (first_s, last_s)
