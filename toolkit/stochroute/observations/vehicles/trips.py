"""Reading a table of trips. A row that cannot be read keeps its place, with the reason."""

from dataclasses import dataclass, field, replace

import numpy as np

from stochroute import limits
from stochroute.clock import Moment, RoadZone
from stochroute.errors import InputError
from stochroute.io.tables import TableLike, read_table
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
    date: int | None = field(default=None, compare=False)  # in days since 1970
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
    table = read_table(source, "trips file", known=known, encoding=encoding, keep_overlong=True)
    limits.check_limit(len(table), limits.MAX_TRIPS, "trips", "Split the file.")
    columns = trip_ends.read_ends(table, named_first=in_sumo)
    if not len(table):
        raise InputError(f"{table.name} has a header but no trips. Add a row for each trip.")
    named = table.find(*_ID)
    ids = map(str, range(1, len(table) + 1)) if named is None else table.ids(named)
    overlong = np.zeros(len(table), bool) if table.overlong is None else table.overlong
    requests = []
    moments, dates = departures.read_departures(
        table, depart, zone, day_first=day_first, in_sumo=in_sumo
    )
    rows = zip(ids, table.cells.index, dates, overlong, *columns, moments, strict=True)
    for name, line, date, too_long, *cells in rows:
        error = next((str(cell) for cell in cells if isinstance(cell, InputError)), "")
        if too_long:
            error = "The row has more cells than the header. Quote those that hold the separator."
        request = Request(name, error=error) if error else Request(name, *cells)
        requests.append(replace(request, line=line, date=date))
    return requests
