"""What the user says about files of traces or of recorded trips, and the road's clock."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TypeAlias, TypedDict

import numpy as np
import pandas as pd

from stochroute.arrays import Ints
from stochroute.clock import DurationLike
from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.io.tables.times import Times, find_zone, read_times
from stochroute.networks.network import Network
from stochroute.networks.zones import road_zone, zone_around

TracesLike: TypeAlias = TableLike | Sequence[TableLike]

TRACE_ROLES = ("id", "date", "time", "lat", "lon", "occupied", "polyline")
TRIP_ROLES = ("id", "from_lat", "from_lon", "to_lat", "to_lon", "depart", "duration_s", "arrive")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d.{0,16}")


class VehicleReading(TypedDict, total=False):
    """The keyword arguments that say how to read such files. `match` describes each."""

    columns: Mapping[str, str] | None
    interval: DurationLike | None
    clock: str | None
    timezone: str | None
    time_unit: str | None
    day_first: bool | None
    encoding: str | None
    decimal: str | None


@dataclass(frozen=True, kw_only=True)
class VehicleOptions:
    """A checked `VehicleReading`."""

    columns: Mapping[str, str] | None = None
    interval: DurationLike | None = None
    clock: str | None = None
    timezone: str | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        roles = dict.fromkeys((*TRACE_ROLES, *TRIP_ROLES))
        if unknown := set(self.columns or ()) - set(roles):
            raise InputError(
                f"Traces and trips have no column role {min(unknown)!r}. Use {', '.join(roles)}."
            )
        for name in filter(None, (self.clock, self.timezone)):
            find_zone(name)

    @classmethod
    def among(cls, given: Mapping[str, object]) -> "VehicleOptions":
        """Those of a command's options that concern vehicles, and of its columns likewise."""
        own = {field.name: given[field.name] for field in fields(cls) if field.name in given}
        if isinstance(columns := own.get("columns"), Mapping):
            own["columns"] = {r: n for r, n in columns.items() if r in (*TRACE_ROLES, *TRIP_ROLES)}
        return cls(**own)  # type: ignore[arg-type]

    def read(self, source: TableLike, what: str, known: Sequence[str]) -> Table:
        """The table, whose header holds some of the `known` names or of the user's."""
        known = [*known, *(self.columns or {}).values()]
        return read_table(source, what, known=known, encoding=self.encoding, decimal=self.decimal)

    def column(self, table: Table, role: str, names: Sequence[str]) -> int | None:
        """The column that the user named for `role`, or else one with a usual name."""
        stated = (self.columns or {}).get(role)
        return table.find(*names) if stated is None else table.require(stated)

    def times(
        self,
        table: Table,
        column: int,
        network: Network,
        date: int | None = None,
        owner: Ints | None = None,
    ) -> Times:
        """A column's times on the road's clock; NaN where a cell cannot be read.

        Times of day take their dates from the column `date`. The rows of one `owner` are a log.
        """
        if date is not None and _TIME_OF_DAY.fullmatch(max(table.text(column)[:100], key=len)):
            dates = pd.Series(table.text(date)).str.removesuffix(" 00:00:00").to_numpy()
            both = pd.DataFrame({0: dates + " " + table.text(column)}, table.cells.index)
            table, column = replace(table, headers=(table.headers[column],), cells=both), 0
        times = read_times(
            table, column, day_first=self.day_first, unit=self.time_unit, errors="coerce"
        )
        require_geographic(network, "traces and trips")
        owner = np.arange(len(table)) if owner is None else owner
        if self.clock:
            times = times.as_logged(find_zone(self.clock), owner)
        if np.isfinite(times.offset_s).any():
            times = times.in_zone(find_zone(self.timezone) if self.timezone else road_zone(network))
        zone = find_zone(self.timezone) if self.timezone else zone_around(network.node_xy)
        # Times in an hour that the road's clock skips are on another, which may never change.
        unzoned = np.isnan(times.offset_s[np.isfinite(times.wall_s)]).any()
        return times.as_logged(zone, owner) if zone and unzoned and times.shown_in(zone) else times


def require_geographic(network: Network, what: str) -> None:
    """Refuse a map on which `what` cannot be placed."""
    if not network.geographic:
        raise InputError(
            f"{network.name} has no latitudes and longitudes, so {what} cannot be placed on it. "
            "Use a map with a geographic projection."
        )
