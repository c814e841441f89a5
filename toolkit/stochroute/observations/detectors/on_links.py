"""Tidy readings as arrays by link and interval."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints, row_entries, row_starts
from stochroute.clock import DAY_S, FIRST_WEEKDAY
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import TableLike
from stochroute.networks.zones import road_zone
from stochroute.observations.detectors.masks import MAX_LANE_FLOW_VPH
from stochroute.observations.detectors.read import read_detectors
from stochroute.observations.detectors.stations.placement import Placement, place_stations
from stochroute.traffic.model import Model

KPH = 3.6

_TIDY = ["station", "time", "interval_s", "flow_vph", "speed_kph", "occupancy"]
_SLOWEST_MPS = 0.3  # a standing queue must not make a mean time infinite


class Stations(NamedTuple):
    """Where each station is. Several may share a link."""

    names: list[str]
    link: Ints
    lanes: Ints  # that it counts; flows are scaled up to the link's
    offset_m: Floats
    # A segment covers a chain of links, of which `link` is one. These are row offsets and links.
    chain_start: Ints | None = None
    chain_links: Ints | None = None

    @classmethod
    def of(cls, model: Model) -> "Stations":
        """Those that a model was calibrated from."""
        own = model.tables["stations"]
        chains = own.get("chain_start"), own.get("chain_links")
        return cls(own["names"], own["link"], own["lanes"], own["offset_m"], *chains)

    @property
    def links(self) -> Ints:
        """Every link that is measured, in order."""
        return np.unique(self.link if self.chain_links is None else self.chain_links)


def tidy_readings(
    source: TableLike | Sequence[TableLike],
    stations: TableLike | None = None,
    segments: TableLike | None = None,
) -> pd.DataFrame:
    """`source` as `read_detectors` gives it. A frame that came from there is taken as it is."""
    if (
        isinstance(source, pd.DataFrame)
        and "masked" in source.attrs
        and list(source.columns) == _TIDY
        and pd.api.types.is_datetime64_dtype(source.time)
        and not source.duplicated(["station", "time"]).any()
        and len(source)
        # Only the stations' lanes can tell whether so high a flow is possible.
        and (stations is None or not (source.flow_vph > MAX_LANE_FLOW_VPH).any())
    ):
        return source
    return read_detectors(source, stations=stations, segments=segments)


def segments_of(model: Model) -> pd.DataFrame | None:
    """The segments that a model was calibrated from, if it was."""
    table = model.tables.get("segments")
    return None if table is None else pd.DataFrame(table)


def read_for(
    model: Model, source: TableLike | Sequence[TableLike], options: Mapping[str, object]
) -> pd.DataFrame:
    """`read_detectors` with these options, and with the model's own segments and time zone."""
    known: dict[str, object] = {"segments": segments_of(model)}
    if options.get("clock") and model.network.geographic:
        known["timezone"] = road_zone(model.network).key
    return read_detectors(source, **(known | dict(options)))  # type: ignore[arg-type]


def placed(placement: Placement) -> Stations:
    """The stations of `placement`."""
    table = placement.table
    columns = (table[name].to_numpy() for name in ("link", "lanes", "offset_m"))
    stations = Stations(table.station.tolist(), *columns)
    if "chain" not in table:
        return stations
    starts = row_starts(table.chain.map(len).to_numpy())
    return stations._replace(chain_start=starts, chain_links=np.concatenate(table.chain.tolist()))


def stations_of(model: Model, readings: pd.DataFrame, stations: TableLike | None) -> Stations:
    """Those in the table `stations`; without one, the model's own, or links named in `readings`."""
    names, network = readings.station.unique().tolist(), model.network
    if stations is not None:
        return placed(place_stations(stations, network, only=names))
    if "stations" in model.tables:
        known = Stations.of(model)
    else:
        on_links = [name for name in names if name in network.link_index]
        # On a map, a station's number could equal some link's by chance.
        if len(on_links) < len(names):
            raise InputError(
                "This model was not calibrated from detectors, so it does not know where the "
                "stations are. Give a table of them with --stations."
            )
        link = np.array([network.link_index[name] for name in names])
        known = Stations(names, link, network.lanes[link], network.length_m[link] / 2)
    unknown = sorted(set(names) - set(known.names))
    if len(unknown) == len(names):
        raise InputError(
            f"The readings are for stations such as {names[:3]}, but the model knows "
            f"{known.names[:3]}. Use the same ids, or place these stations with --stations."
        )
    if unknown:
        message = f"Left out {len(unknown):,} stations that the model does not know: {unknown[:5]}."
        warnings.warn(message, StochrouteWarning, stacklevel=3)
    return known


def seconds(times: pd.Series) -> Floats:
    """Seconds since 1970 on the readings' own clock."""
    return times.to_numpy().astype("datetime64[ms]").astype(np.int64) / 1000


def weekday_of(wall_s: Floats | float) -> Ints:
    """0 for Monday."""
    return (np.floor_divide(wall_s, DAY_S).astype(int) + FIRST_WEEKDAY) % 7


class LinkReadings:
    """The readings of placed stations, in the order in which they end."""

    def __init__(self, readings: pd.DataFrame, stations: Stations, link_lanes: Ints) -> None:
        station = pd.Index(stations.names).get_indexer(readings.station)
        end_s = seconds(readings.time) + readings.interval_s.to_numpy()
        kept = np.flatnonzero(station >= 0)
        self.rows = kept[np.lexsort((station[kept], end_s[kept]))]  # positions in `readings`
        self.station, self.end_s = station[self.rows], end_s[self.rows]
        self.link = stations.link[self.station]
        self.interval_s, flow, speed, occupancy = readings[_TIDY[2:]].to_numpy(float)[self.rows].T
        scale = link_lanes[self.link] / stations.lanes[self.station]
        pace = 1 / np.maximum(speed / KPH, _SLOWEST_MPS)
        self.values = np.stack([pace, flow * scale / 3600, occupancy])
        self._chains = stations.chain_start, stations.chain_links

    def spread(self, rows: Ints | slice) -> tuple[Ints | slice, Ints]:
        """For each link that each of `rows` covers: the row's place among them, and the link."""
        starts, links = self._chains
        if starts is None or links is None:
            return slice(None), self.link[rows]
        station = self.station[rows]
        place = np.repeat(np.arange(len(station)), np.diff(starts)[station])
        return place, links[row_entries(starts, station)]

    def binned(
        self, rows: Ints | slice, interval: Ints, count: int, links: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """Speed, flow and occupancy as (`count` intervals, `links`), which must be sorted.

        `interval` says where each of `rows` belongs. Speeds that meet are averaged harmonically.
        """
        place, link = self.spread(rows)
        column = np.minimum(np.searchsorted(links, link), len(links) - 1)
        cell, wanted = interval[place] * len(links) + column, links[column] == link
        means = np.full((3, count * len(links)), np.nan)
        for mean, values in zip(means, self.values[:, rows][:, place], strict=True):
            seen = wanted & np.isfinite(values)
            counts = np.bincount(cell[seen], minlength=len(mean))
            totals = np.bincount(cell[seen], values[seen], len(mean))
            np.divide(totals, counts, out=mean, where=counts > 0)
        pace, flow, occupancy = means.reshape(3, count, -1)
        return 1 / pace, flow, occupancy
