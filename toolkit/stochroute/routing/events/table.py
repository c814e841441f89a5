"""Reading a table of events. docs/events.md lists the columns."""

import difflib
import math
import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochroute import limits
from stochroute.arrays import Floats
from stochroute.clock import DAY_S, parse_duration
from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike, header_key, read_table
from stochroute.io.tables.times import moment_in
from stochroute.loading.events import ALL_LANES, Event, Kind
from stochroute.networks.points import Point
from stochroute.networks.snapping import nearby_links
from stochroute.networks.zones import clock_of
from stochroute.observations.vehicles.trip_ends import geometries, main_geometry
from stochroute.routing.events.sites import Site, find_site
from stochroute.traffic.model import Model

MOST_EVENTS = 10_000

_POSITIONS = {"postmile": "mi", "postmilemi": "mi", "positionmi": "mi", "positionkm": "km"}
_DURATIONS_S = {"durations": 1.0, "durationmin": 60.0, "durationh": 3600.0}
_SPEEDS_MPS = {"speedkph": 1 / 3.6, "speedkmh": 1 / 3.6, "speedmph": 0.44704}
_COLUMNS = {
    "where": ("where", "location", "place", "street", "road"),
    "link": ("link_id",),
    "position": tuple(_POSITIONS),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "lng"),
    "kind": ("kind", "type"),
    "start": ("start", "start_time", "begin", "from"),
    "end": ("end", "end_time", "until", "to"),
    "duration": ("duration", *_DURATIONS_S),
    "lanes_closed": ("lanes_closed", "closed_lanes", "lanes_blocked"),
    "speed_kph": tuple(_SPEEDS_MPS),
    "factor": ("factor",),
    "vehicles": ("vehicles",),
}
_KNOWN = [header_key(name) for names in _COLUMNS.values() for name in names]
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("incident", "accident", "crash", "breakdown"), "incident"),
    **dict.fromkeys(("works", "roadworks", "closure"), "works"),
    "demand": "demand",
}
_PLACE_M = 250.0  # the trips that end this near to a point are those to that place
_MOST_FACTOR, _MOST_VEHICLES = 10, 1_000_000


class _Time(NamedTuple):
    time_s: float
    weekday: int | None = None
    date: int | None = None


def read_events(
    model: Model, source: TableLike, *, files: bool = True
) -> list[tuple[Event, int | None, int | None]]:
    """Each row's event, with any weekday and date that its times count from.

    Without `files`, a `where` is never taken as the name of one.
    """
    if isinstance(source, list | tuple | dict):
        import pandas as pd

        source = pd.DataFrame([source] if isinstance(source, dict) else source)
    table = read_table(source, "events file", known=_KNOWN, keep_overlong=True)
    limits.check_limit(len(table), MOST_EVENTS, "events", "Keep those that matter to the question.")
    if not len(table):
        return []
    rows = _EventRows(model, table, files)
    return [rows.event(row) for row in range(len(table))]


class _EventRows:
    """The table's cells, read on demand so that each error can name its row."""

    def __init__(self, model: Model, table: Table, files: bool) -> None:
        self._model, self._table, self._files = model, table, files
        found = {name: table.find(*names) for name, names in _COLUMNS.items()}
        self._column = {name: column for name, column in found.items() if column is not None}
        self._text = {name: table.text(column) for name, column in self._column.items()}
        shapes = main_geometry(table)
        self._shapes = None if shapes is None else geometries(table, shapes)
        self._numbers: dict[str, Floats] = {}
        if "kind" not in self._column:
            raise table.lacks("column 'kind'", "Add it, with incident, works or demand.")
        for header, key in zip(table.headers, table.keys, strict=True):
            # A misspelt `lanes_closed` would close them all.
            near = difflib.get_close_matches(key, map(header_key, _COLUMNS), 1, 0.8)
            if key not in _KNOWN and (near or key in ("lanes", "speed")):
                raise InputError(
                    f"{table.name} has a column {header!r}, which is not read. Rename it to one of "
                    "where, kind, start, end, lanes_closed, speed_kph, factor and vehicles."
                )

    def event(self, row: int) -> tuple[Event, int | None, int | None]:
        if self._table.overlong is not None and self._table.overlong[row]:
            problem = "It has more cells than the header. Put a point such as 50.1,10.2 in quotes."
            raise self._fault(row, problem)
        kind = _KINDS.get(header_key(self._cell("kind", row)))
        if kind is None:
            raise self._refused(row, "kind", "is no kind of event. Use incident, works or demand.")
        name, site = self._site(row, kind)
        start_s, end_s, day = self._span(row)
        event = Event(
            name=f"the closed {name}" if kind == "works" else f"the {kind} at {name}",
            kind=kind,
            links=site.links,
            start_s=start_s,
            end_s=None if kind == "incident" and end_s == math.inf else end_s,
            site=site.along,
        )
        event = self._trips(row, event, site) if kind == "demand" else self._lanes(row, event)
        return event, day.weekday, day.date

    def _cell(self, name: str, row: int) -> str:
        return self._text[name][row] if name in self._text else ""

    def _number(self, name: str, row: int, least: float, most: float) -> float | None:
        if name not in self._column:
            return None
        if name not in self._numbers:
            coerce = name in ("lanes_closed", "duration")  # these may hold words too
            column = self._column[name]
            self._numbers[name] = self._table.numbers(
                column, errors="coerce" if coerce else "raise"
            )
        if math.isnan(value := float(self._numbers[name][row])):
            return None
        if not least <= value <= most:
            raise self._refused(row, name, f"is not from {least:g} to {most:,.0f}. Correct it.")
        return value

    def _refused(self, row: int, name: str, problem: str) -> InputError:
        return self._table.fault(row, self._column[name], problem)

    def _fault(self, row: int, problem: str) -> InputError:
        return InputError(f"{self._table.name}, row {self._table.cells.index[row]}: {problem}")

    def _site(self, row: int, kind: Kind) -> tuple[str, Site]:
        try:
            where = self._where(row)
            if where is None and kind != "demand":
                raise InputError(
                    "It names no road. Give `where`: link:ID, way:ID, a street or LAT,LON."
                )
            site = (
                Site(np.zeros(0, int))
                if where is None
                else find_site(self._model, where, files=self._files)
            )
        except InputError as error:
            raise self._fault(row, str(error).replace("The closed area", "Its shape")) from None
        if isinstance(where, str | Point | os.PathLike):
            return str(where), site
        return f"area of row {self._table.cells.index[row]}", site

    def _where(self, row: int) -> object:
        cells, columns = self._table.cells, self._column
        if text := self._cell("where", row):
            given = cells.iloc[row, columns["where"]]
            return given if isinstance(given, Point) or hasattr(given, "geom_type") else text
        if self._cell("link", row):
            return f"link:{self._cell('link', row)}"
        if self._shapes is not None and self._shapes[row] is not None:
            return self._shapes[row]
        if self._cell("position", row):
            unit = _POSITIONS[self._table.keys[columns["position"]]]
            return f"{self._cell('position', row)} {unit}"
        if self._cell("lat", row) and self._cell("lon", row):
            lat, lon = (self._table.degrees(columns[name])[row] for name in ("lat", "lon"))
            return Point(lat=lat, lon=lon)
        return None

    def _time(self, name: str, row: int) -> _Time | None:
        if name not in self._column:
            return None
        network = self._model.network
        cell = self._table, row, self._column[name]
        moment = moment_in(*cell, clock_of(network), in_seconds=network.kind == "sumo")
        return moment and _Time(*moment)

    def _span(self, row: int) -> tuple[float, float, _Time]:
        """The start and the end, and the time whose midnight they count from."""
        start, end = self._time("start", row), self._time("end", row)
        if start is None:
            return -math.inf, math.inf if end is None else end.time_s, end or _Time(0)
        if end is None:
            return start.time_s, start.time_s + self._duration_s(row), start
        days = 0
        if start.date is not None and end.date is not None:
            days = end.date - start.date
        elif start.weekday is not None and end.weekday is not None:
            days = (end.weekday - start.weekday) % 7
        if (end_s := end.time_s + DAY_S * days) <= start.time_s:
            raise self._fault(
                row,
                f"It ends at {self._cell('end', row)}, which is before it starts or as it starts, "
                f"at {self._cell('start', row)}. Correct one. For a night, name the days, as in "
                "'mon 22:00' and 'tue 05:00'.",
            )
        return start.time_s, end_s, end if start.weekday is None else start

    def _duration_s(self, row: int) -> float:
        if not (text := self._cell("duration", row)):
            return math.inf
        unit_s = _DURATIONS_S.get(self._table.keys[self._column["duration"]])
        if unit_s and (number := self._number("duration", row, 0, 1e8)) is not None:
            return max(number * unit_s, 1.0)
        try:
            return max(parse_duration(text), 1.0)
        except InputError:
            raise self._refused(row, "duration", "is no duration. Write it like 15min.") from None

    def _lanes(self, row: int, event: Event) -> Event:
        self._refuse_cells(row, ("factor", "vehicles"), "is for the kind demand alone")
        speed = self._number("speed_kph", row, 1, 400)
        if speed is not None:
            unit_mps = _SPEEDS_MPS[self._table.keys[self._column["speed_kph"]]]
            event = replace(event, speed_mps=speed * unit_mps)
        lanes, word = self._number("lanes_closed", row, 0, 1e6), self._cell("lanes_closed", row)
        if word.lower() == "all":
            return event
        if lanes is None and header_key(word) in ("", "na", "nan", "null", "unknown"):
            unstated = None if event.kind == "incident" else ALL_LANES
            return replace(event, lanes_closed=unstated if speed is None else 0)
        if lanes is None or lanes % 1:
            raise self._refused(row, "lanes_closed", "is no number of lanes. Write 1, 2 or all.")
        if lanes > (most := self._model.network.lanes[event.links].max()):
            problem = f"is more lanes than there are: {most} in each direction. Correct it."
            raise self._refused(row, "lanes_closed", problem)
        return replace(event, lanes_closed=int(lanes))

    def _trips(self, row: int, event: Event, site: Site) -> Event:
        self._refuse_cells(row, ("lanes_closed", "speed_kph"), "is for incidents and works alone")
        factor = self._number("factor", row, 0, _MOST_FACTOR)
        vehicles = self._number("vehicles", row, 0, _MOST_VEHICLES)
        if factor is None and vehicles is None:
            raise self._fault(row, "A change of demand needs a `factor`, or more `vehicles`.")
        if vehicles and not math.isfinite((event.end_s or 0) - event.start_s):
            raise self._fault(row, "Give the `start` and `end` between which its vehicles leave.")
        links = event.links
        if site.xy is not None and factor is not None:
            links = np.union1d(links, nearby_links(self._model.network, site.xy, _PLACE_M).links)
        factor = 1.0 if factor is None else factor
        return replace(event, links=links, lanes_closed=0, factor=factor, vehicles=vehicles or 0.0)

    def _refuse_cells(self, row: int, names: tuple[str, ...], problem: str) -> None:
        for name in names:
            if self._number(name, row, -math.inf, math.inf):
                raise self._refused(row, name, f"{problem}. Empty the cell, or change the kind.")
