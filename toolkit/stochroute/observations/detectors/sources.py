"""Sorting the given files into readings, station lists and loop definitions, and reading each."""

from dataclasses import replace
from functools import partial

import pandas as pd

from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike, header_key, read_table
from stochroute.networks.zones import zone_around
from stochroute.observations.detectors.formats import loops
from stochroute.observations.detectors.formats.agencies import refuse_other_pems_files
from stochroute.observations.detectors.formats.directions import split_directions
from stochroute.observations.detectors.formats.layout import find_roles, is_known
from stochroute.observations.detectors.formats.stated_units import without_unit_row
from stochroute.observations.detectors.formats.tabular import read_rows
from stochroute.observations.detectors.formats.timing import check_one_clock
from stochroute.observations.detectors.options import Options
from stochroute.observations.detectors.stations.read import (
    lists_stations,
    read_stations,
    stations_in,
)
from stochroute.text import Json


class OnlyStationsError(InputError):
    """The files say where stations are, and hold no readings. `stations` is what they list."""

    stations: pd.DataFrame


def read_sources(
    sources: list[TableLike], stations: TableLike | None, options: Options
) -> tuple[pd.DataFrame, list[Json]]:
    """The rows of all files, as `merging.merge_rows` takes them, and how each file was read."""
    listed, defined, parts = [], [], []
    if stations is not None and loops.is_xml(stations):
        sources = [*sources, stations]
    elif stations is not None:
        listed.append(read_stations(stations, encoding=options.encoding, decimal=options.decimal))
    if listed and options.zone is None:
        options = replace(options, zone=zone_around(listed[0][["lon", "lat"]].to_numpy(float)))
    tables = []
    for source in sources:
        if loops.is_xml(source):
            file = loops.read_loop_file(source)
            defined.append(file.definitions.astype({"position_m": float}))
            if len(file.rows):
                parts.append((file.rows, file.how))
            elif len(file.definitions):
                listed.append(read_stations(source))
        elif _holds_readings(table := _read_table(source, options), options):
            tables.append(table)
        else:
            listed.append(stations_in(table))
    lanes_of = {s: n for each in listed for s, n in zip(each.station, each.lanes, strict=True)}
    parts += [read_rows(table, options, lanes_of) for table in tables]
    if not parts:
        raise _no_readings(listed)
    rows = pd.concat([rows for rows, _ in parts], ignore_index=True)
    absent = {"harmonic": 0.0, "one_lane": 0.0, "no_vehicles": False, "direction": ""}
    rows = rows.assign(**{name: value for name, value in absent.items() if name not in rows})
    check_one_clock(rows.offset_s.to_numpy(), options)
    split_directions(rows)
    if defined:
        loops.join_loops(rows, pd.concat(defined))
    return rows, [how for _, how in parts]


def _read_table(source: TableLike, options: Options) -> Table:
    known = partial(is_known, options=options)
    table = read_table(
        source, "readings file", known=known, encoding=options.encoding, decimal=options.decimal
    )
    refuse_other_pems_files(table)
    return without_unit_row(table, known)


def _holds_readings(table: Table, options: Options) -> bool:
    if not lists_stations(table):
        return True
    if set(map(header_key, options.columns.values())) & set(table.keys):
        return True
    roles = find_roles(table, Options())
    stamped = any(table.keys[roles[role]] for role in roles.keys() & {"time", "end"})
    return stamped or any(":" in header for header in table.headers)


def _no_readings(listed: list[pd.DataFrame]) -> InputError:
    if not listed:
        return InputError("No readings were given. Name at least one file of them.")
    error = OnlyStationsError("The files list stations but no readings. Add a file of readings.")
    error.stations = pd.concat(listed).drop_duplicates("station", ignore_index=True)
    return error
