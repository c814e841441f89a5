"""GPS traces from files or frames of any accepted form."""

import os
from dataclasses import replace

from stochroute.errors import InputError
from stochroute.io.files import existing_file
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions
from stochroute.observations.vehicles.traces.cleaning import Traces, split_trips
from stochroute.observations.vehicles.traces.gpx import is_gpx, read_gpx
from stochroute.observations.vehicles.traces.points import Points, join_points
from stochroute.observations.vehicles.traces.tabular import KNOWN, NAMES, table_points


def read_points(source: TracesLike, network: Network, options: VehicleOptions) -> Points:
    """The points of one table or GPX file, or of several."""
    if not (sources := source if isinstance(source, list | tuple) else [source]):
        raise InputError("No file of traces is named. Give at least one.")
    return join_points([table_points(*_open(one, options), options, network) for one in sources])


def read_traces(source: TracesLike, network: Network, options: VehicleOptions) -> Traces:
    """Their trips, on the road's clock."""
    return split_trips(read_points(source, network, options), network)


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
        if is_gpx(path):
            return replace(read_table(read_gpx(path, name)), name=str(path)), name
    return options.read(source, "traces file", KNOWN), name
