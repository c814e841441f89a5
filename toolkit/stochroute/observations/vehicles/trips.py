"""Reading a table of trips. A row that cannot be read keeps its place, with the reason."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stochroute import limits
from stochroute.clock import Moment, RoadZone
from stochroute.errors import InputError
from stochroute.io.features import is_gis_file, read_layers
from stochroute.io.files import existing_file
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.networks.points import PointLike
from stochroute.observations.vehicles import departures, trip_ends

_ID = ("id", "trip_id", "trip")
_MIDNIGHT = Moment(0.0)


@dataclass(frozen=True)
class Request:
    """One row: a trip, or why it is none."""

    id: str
    origin: PointLike = ""
    destination: PointLike = ""
    depart: Moment = _MIDNIGHT
    error: str = ""
    line: int = field(default=0, compare=False)  # in the file, for messages


def read_requests(
    source: TableLike,
    depart: Moment,
    *,
    day_first: bool | None = None,
    encoding: str | None = None,
    zone: RoadZone | None = None,
    in_sumo: bool = False,
) -> list[Request]:
    """Every row in order. Those with no departure of their own leave at `depart`.

    Times with a zone are put on the clock of `zone`. `in_sumo` follows SUMO's habits: `from` and
    `to` outrank coordinates, and a plain number is a departure in seconds.
    """
    known = (*_ID, *departures.COLUMNS, *trip_ends.COLUMNS)
    table = read_rows(source, "trips file", known, encoding)
    limits.check_limit(len(table), limits.MAX_TRIPS, "trips", "Split the file.")
    columns = trip_ends.read_ends(table, named_first=in_sumo)
    if not len(table):
        raise InputError(f"{table.name} has a header but no trips. Add a row for each trip.")
    named = table.find(*_ID)
    ids = map(str, range(1, len(table) + 1)) if named is None else table.text(named)
    overlong = np.zeros(len(table), bool) if table.overlong is None else table.overlong
    requests = []
    moments = departures.read_departures(table, depart, zone, day_first=day_first, in_sumo=in_sumo)
    rows = zip(ids, table.cells.index, overlong, *columns, moments, strict=True)
    for name, line, too_long, *cells in rows:
        error = next((str(cell) for cell in cells if isinstance(cell, InputError)), "")
        if too_long:
            error = "The row has more cells than the header. Quote those that hold the separator."
        request = Request(name, error=error) if error else Request(name, *cells)
        requests.append(replace(request, line=line))
    return requests


def read_rows(source: TableLike, what: str, known: Sequence[str], encoding: str | None) -> Table:
    """A table, or the one layer of a GIS file."""
    if isinstance(source, str | os.PathLike) and is_gis_file(path := existing_file(source, what)):
        if len(layers := read_layers(path)) != 1:
            raise InputError(f"{path} has {len(layers)} layers. Save one in a file alone.")
        return replace(read_table(*layers.values()), name=str(path), guarded=False)
    return read_table(source, what, known=known, encoding=encoding, keep_overlong=True)
