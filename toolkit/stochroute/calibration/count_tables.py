"""Reading counts of links and turns, and trip tables, as a fit of the demand needs them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from stochroute.clock import DAY_S, FIRST_WEEKDAY
from stochroute.demand.gravity import street_length_m
from stochroute.demand.pool import TripTable
from stochroute.demand.trips import Counts
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.io.files import existing_file
from stochroute.io.safe_xml import amount, parse_xml
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.networks.network import Network, RoadClass
from stochroute.observations.detectors.formats.loops import is_xml
from stochroute.observations.detectors.on_links import Stations, seconds, weekday_of
from stochroute.observations.detectors.read import read_detectors
from stochroute.observations.detectors.stations.placement import listing
from stochroute.observations.places import placed, read_places

_FROM = ("from_link", "from", "from_edge", "from_link_id")
_TO = ("to_link", "to", "to_edge", "to_link_id")
_ORIGIN, _DESTINATION = ("origin", "from", "from_id", "o"), ("destination", "to", "to_id", "d")
_TRIPS = ("trips", "vehicles", "count", "flow", "demand", "value")
_SLOTS_S = (900.0, 1200.0, 1800.0, 3600.0)
_WHOLE_DAY_S = 20 * 3600
_ARROW = " → "


def link_counts(readings: pd.DataFrame, stations: Stations, network: Network) -> pd.DataFrame:
    """The readings of placed stations with their `place`, scaled up to their links' lanes."""
    index = pd.Index(stations.names).get_indexer(readings.station)
    rows, index = readings[index >= 0], index[index >= 0]
    link = network.original[stations.link[index]]
    return rows.assign(
        place=link, flow_vph=rows.flow_vph * network.lanes[link] / stations.lanes[index]
    )


def read_turn_counts(
    source: TableLike | Sequence[TableLike], options: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """Tidy readings with `from_link` and `to_link`. `options` are those of `read_detectors`."""
    sources, options = source if isinstance(source, list | tuple) else [source], options or {}
    text = {name: options.get(name) for name in ("encoding", "decimal")}
    tables = [_relations(one) if is_xml(one) else _turn_table(one, **text) for one in sources]
    rows = read_detectors(*tables, **options)
    ends = rows.pop("station").str.partition(_ARROW)
    return rows.assign(from_link=ends[0], to_link=ends[2]).drop(columns=["speed_kph", "occupancy"])


def turn_counts(source: TableLike | Sequence[TableLike], network: Network) -> pd.DataFrame:
    """As `link_counts`, from SUMO's `edgeRelation` files or from tables."""
    rows = read_turn_counts(source)
    station = rows.pop("from_link") + _ARROW + rows.pop("to_link")
    rows = rows.assign(station=station, speed_kph=np.nan)
    place, unknown = {}, {}
    for name in rows.station.unique():
        ends = [network.link_index.get(end.removeprefix("link:"), -1) for end in name.split(_ARROW)]
        turn = None if -1 in ends or len(ends) != 2 else network.turn_between(*ends)
        if turn is None:
            unknown[name] = "is no turn that cars may take"
        else:
            place[name] = network.n_links + turn
    if not place:
        raise InputError(
            f"No turn count fits {network.name}: {listing(unknown)}. Use its link ids."
        )
    if unknown:
        warnings.warn(f"Left out: {listing(unknown)}.", StochrouteWarning, stacklevel=3)
    rows = rows[rows.station.isin(place)]
    return rows.assign(place=rows.station.map(place))


def _relations(source: TableLike) -> pd.DataFrame:
    path, rows, span = existing_file(source, "turn counts"), [], [0.0, 0.0]

    def on_start(tag: str, at: dict[str, str]) -> None:
        if tag == "interval":
            span[:] = amount(at["begin"]), amount(at["end"])
        elif tag == "edgeRelation":
            rows.append((at["from"] + _ARROW + at["to"], *span, amount(at["count"])))

    parse_xml(path, on_start)
    if not rows:
        raise InputError(f"{path} holds no edgeRelation with a count. Give SUMO's turn counts.")
    station, begin_s, end_s, count = map(np.array, zip(*rows, strict=True))
    time = pd.to_datetime(begin_s, unit="s")
    return pd.DataFrame(
        {"station": station, "time": time, "interval_s": end_s - begin_s, "count": count}
    )


def _turn_table(source: TableLike, encoding: str | None, decimal: str | None) -> Table:
    """With a turn's two links as its station. It stays a `Table`, so errors name file and row."""
    known = *_FROM, *_TO, "time", "count"
    table = read_table(source, "turn counts", known=known, encoding=encoding, decimal=decimal)
    start, end = table.require(*_FROM), table.require(*_TO)
    others = [n for n in range(len(table.headers)) if n not in (start, end)]
    cells = table.cells.iloc[:, others].assign(station=table.ids(start) + _ARROW + table.ids(end))
    headers = *(table.headers[n] for n in others), "station"
    return replace(table, headers=headers, cells=cells, units=(*map(table.unit, others), ""))


def mean_days(rows: pd.DataFrame) -> tuple[Counts, dict[str, int]]:
    """The sites' mean flows, and by site the days that were left out for counting nothing."""
    start_s = seconds(rows.time)
    rows = rows.assign(start_s=start_s, date=start_s // DAY_S)
    days = rows.groupby(["station", "date"])
    silent = (days.flow_vph.transform("max") == 0) & (
        days.interval_s.transform("sum") >= _WHOLE_DAY_S
    )
    outages = rows[silent].groupby("station").date.nunique().to_dict()
    rows = rows[~silent & rows.flow_vph.notna()]
    if not rows.flow_vph.sum():
        raise InputError("No placed station has counted a vehicle. Check the counts.")
    typical_s = rows.interval_s.median()
    slot_s = next((own for own in _SLOTS_S if own >= typical_s - 1), _SLOTS_S[-1])
    # A reading counts in each slot that it overlaps, by the length of that overlap.
    first = (rows.start_s // slot_s).to_numpy(int)
    spans = np.ceil((rows.start_s + rows.interval_s) / slot_s).to_numpy(int) - first
    row = np.repeat(np.arange(len(rows)), spans)
    slot = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(spans) - spans, spans)
    from_s, for_s, flow_vph = rows[["start_s", "interval_s", "flow_vph"]].to_numpy(float)[row].T
    overlap_s = np.minimum(from_s + for_s, (slot + 1) * slot_s) - np.maximum(from_s, slot * slot_s)
    kind = np.clip(weekday_of(slot * slot_s) - 4, 0, None)  # working days, Saturday, Sunday
    kinds, day_type = np.unique(kind, return_inverse=True)
    site, names = pd.factorize(rows.station.to_numpy())
    shape = len(kinds), round(DAY_S / slot_s), len(names)
    cell = np.ravel_multi_index((day_type, slot % shape[1], site[row]), shape)
    seen_s, total = (
        np.bincount(cell, x, np.prod(shape)) for x in (overlap_s, overlap_s * flow_vph)
    )
    counts = Counts(
        names=tuple(map(str, names)),
        place=rows.place.groupby(site).first().to_numpy(),
        slot_s=slot_s,
        # A kind of day with no counts takes the nearest: a Sunday is more like a Saturday.
        weekday_type=tuple(int(np.abs(kinds - max(d - 4, 0) - 0.1).argmin()) for d in range(7)),
        flow_vph=(total / np.where(seen_s > 0, seen_s, np.nan)).reshape(shape),
    )
    return counts, outages


def rows_of(counts: Counts) -> pd.DataFrame:
    """A model's counts as the readings of one week, to be fitted again beside new ones."""
    by_day = counts.flow_vph[list(counts.weekday_type)]
    day, slot, site = np.nonzero(np.isfinite(by_day))
    columns = {
        "station": np.array(counts.names, object)[site],
        "time": pd.to_datetime((day - FIRST_WEEKDAY) % 7 * DAY_S + slot * counts.slot_s, unit="s"),
        "interval_s": counts.slot_s,
        "flow_vph": by_day[day, slot, site],
        "speed_kph": np.nan,
        "place": counts.place[site],
    }
    return pd.DataFrame(columns)


def read_trip_table(od: TableLike, zones: TableLike, network: Network) -> TripTable:
    """From an Open Matrix file or a long table, and the zones that it names."""
    places = read_places(zones, "origin")
    names = pd.Index([str(one) for one in places.ids])
    rows = _open_matrix(Path(od), names) if _is_hdf5(od) else _long_table(od)
    ends = [names.get_indexer(rows[end]) for end in ("origin", "destination")]
    if unknown := sorted({*rows.origin[ends[0] < 0], *rows.destination[ends[1] < 0]}):
        raise InputError(
            f"The trip table names zones that are not listed: {unknown[:5]}. Add them."
        )
    if not ((rows.trips >= 0) & np.isfinite(rows.trips)).all():
        raise InputError("The trip table has negative or infinite trips. Correct them.")
    trips = sparse.coo_array((rows.trips.to_numpy(float), ends), (len(names),) * 2).toarray()
    middle = (network.node_xy[network.link_from] + network.node_xy[network.link_to]) / 2
    tree = shapely.STRtree(shapely.points(middle))
    weight = street_length_m(network) * np.where(network.road_class > RoadClass.TRUNK, 1, 1e-3)
    shares, lost = sparse.lil_array((len(names), network.n_links)), []
    for row, point in enumerate(places.points):
        links = tree.query(places.zones[row], "intersects") if row in places.zones else []
        if not len(links):
            found = (placed(network, point, role) for role in ("origin", "destination"))
            links = [p.link for own in found if not isinstance(own, str) for p in own]
        links = np.unique(network.original[links])
        shares[row, links] = weight[links] / weight[links].sum()
        lost += [row] * (not len(links))
    trips[lost], trips[:, lost] = 0, 0
    if not trips.any():
        raise InputError(
            f"No trip of the table joins two zones on {network.name}. Check the zones."
        )
    if lost:
        message = f"Zones far from any road are left out, with their trips: {[*names[lost][:5]]}."
        warnings.warn(message, StochrouteWarning, stacklevel=3)
    return TripTable(shares.tocsr(), trips)


def _is_hdf5(source: TableLike) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    with existing_file(source, "trip table").open("rb") as stream:
        return stream.read(4) == b"\x89HDF"


def _long_table(source: TableLike) -> pd.DataFrame:
    table = read_table(source, "trip table", known=(*_ORIGIN, *_DESTINATION, *_TRIPS))
    origin, destination = (table.ids(table.require(*names)) for names in (_ORIGIN, _DESTINATION))
    trips = table.numbers(table.require(*_TRIPS))
    if (blank := np.isnan(trips)).any():
        warnings.warn(
            f"{table.name} gives no number of trips in {blank.sum():,} of its rows, the first "
            f"being row {table.cells.index[blank.argmax()]}. They count as none.",
            StochrouteWarning,
            stacklevel=3,
        )
    trips = np.where(blank, 0, trips)
    return pd.DataFrame({"origin": origin, "destination": destination, "trips": trips})


def _open_matrix(path: Path, names: pd.Index) -> pd.DataFrame:
    """The sum of its matrices. Without a lookup, its rows are the zones in their order."""
    import h5py

    with (
        refusing(f"{path} is not a readable OMX file", "Export it again."),
        h5py.File(path) as file,
    ):
        matrices = [*file["data"].values()]
        ids = next(
            (own[:].astype(str) for own in file.get("lookup", {}).values()), names.to_numpy()
        )
        if any(own.shape != (len(ids),) * 2 for own in matrices) or len(ids) > len(names):
            raise InputError(f"{path} is not a matrix of the {len(names)} zones. Check both files.")
        trips = np.nan_to_num(sum(own[:] for own in matrices))
        origin, destination = np.nonzero(trips)
    return pd.DataFrame(
        {
            "origin": ids[origin],
            "destination": ids[destination],
            "trips": trips[origin, destination],
        }
    )
