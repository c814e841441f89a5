"""GPS traces from files or frames of any accepted form."""

import os
from dataclasses import replace

from stochroute.errors import InputError
from stochroute.io.files import existing_file
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import Traces, split_trips
from stochroute.observations.vehicles.traces.formats import read_log
from stochroute.observations.vehicles.traces.points import Points, join_points
from stochroute.observations.vehicles.traces.tabular import KNOWN, NAMES, table_points


def read_points(
    source: TracesLike, network: Network, options: VehicleOptions, *, untimed: bool = False
) -> Points:
    """The points of one log, or of several. With `untimed`, a line with no times will do."""
    if not (sources := source if isinstance(source, list | tuple) else [source]):
        raise InputError("No file of traces is named. Give at least one.")
    parts, names = [], []
    for table, name in (_open(one, options) for one in sources):
        parts.append(table_points(table, name, options, network, untimed=untimed))
        names.append(name)
    if len({part.timed for part in parts}) > 1:
        raise InputError("Some of these traces have times and some have none. Give them apart.")
    return join_points(parts, names)


def read_traces(
    source: TracesLike, network: Network, options: VehicleOptions, *, untimed: bool = False
) -> Traces:
    """Their trips, on the road's clock."""
    return split_trips(read_points(source, network, options, untimed=untimed), network)


def holds_traces(source: TracesLike, options: VehicleOptions) -> bool:
    """Whether a table has positions that move, as those of detectors do not."""
    first = source[0] if isinstance(source, list | tuple) and source else source
    try:
        table = _open(first, options)[0]
        own, lat, polyline = (
            options.column(table, r, NAMES[r].split()) for r in ("id", "lat", "polyline")
        )
    except InputError:
        return False
    if (
        table.find("station", "station_id", "detector", "detector_id", "sensor", "sensor_id")
        is not None
    ):
        return False
    if lat is None:
        return polyline is not None
    owners = 1 if own is None else len(table.distinct(own)[1])
    measures = table.find("speed", "speed_kph", "speed_mph", "flow", "volume", "count") is not None
    return len(table.distinct(lat)[1]) > owners or not measures


def _open(source: TableLike, options: VehicleOptions) -> tuple[Table, str]:
    """The table, and the name for a vehicle that has no other."""
    name = "trace"
    if isinstance(source, str | os.PathLike):
        path = existing_file(source, "traces file")
        name = path.name.partition(".")[0]
        if (log := read_log(path, name)) is not None:
            return replace(read_table(log), name=str(path)), name
    return options.read(source, "traces file", KNOWN), name
