"""Matching traces to a map, from what a user has to tables."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd
import shapely

from stochroute.arrays import Floats, Ints
from stochroute.io.features import GEO_FORMATS, write_geotable
from stochroute.io.files import PathLike, output_format
from stochroute.io.tables import TABLE_FORMATS, write_table
from stochroute.io.tables.times import to_datetimes
from stochroute.networks.geometry import route_shape, route_ways
from stochroute.networks.load import load_network
from stochroute.networks.network import Network
from stochroute.observations.vehicles.matching.matcher import Matched, match_traces_to
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions, VehicleReading
from stochroute.observations.vehicles.spans import piece_spans
from stochroute.observations.vehicles.traces.read import read_traces
from stochroute.plottable import PICTURE_FORMATS, Plottable
from stochroute.text import Json
from stochroute.traffic.load import ModelLike
from stochroute.traffic.model import Model

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

FORMATS = (*TABLE_FORMATS, *GEO_FORMATS, *PICTURE_FORMATS)


@dataclass(frozen=True, eq=False, repr=False)
class Matches(Plottable):
    """The routes that GPS traces drove. Get one from `match`."""

    _network: Network
    _matched: Matched

    def __repr__(self) -> str:
        counts = self.to_dict()
        return f"<Matches: {counts['traces']:,} traces, {counts['matched']:.1%} of points matched>"

    def _shown_rows(self) -> pd.DataFrame:
        return self.table

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each trip, and last one for each id of which no trip was left.

        The columns are `id`, `osm_way_ids` (a list, in driving order), `length_m`, `duration_s`,
        `matched` (the share of its points), `breaks` (how often it left the map), `vehicle`,
        `depart` and `in_service`.
        """
        network, matched, traces = self._network, self._matched, self._matched.traces
        ways: list[list[int]] = [[] for _ in range(len(traces))]
        for trace, piece in zip(matched.trace, self._pieces(), strict=True):
            ways[trace] += _ways_driven(network, *piece)
        pieces = piece_spans(network, matched)
        metres = pieces.total(pieces.link_share * network.length_m[pieces.link])
        first_s, last_s = traces.time_s[traces.start[:-1]], traces.time_s[traces.start[1:] - 1]
        if not traces.timed:
            first_s = np.full(len(traces), np.nan)
        columns = {
            "id": traces.ids,
            "osm_way_ids": ways,
            "length_m": np.bincount(matched.trace, metres, len(traces)).round(1),
            "duration_s": (last_s - first_s).round(3),
            "matched": matched.share.round(4),
            "breaks": np.maximum(np.bincount(matched.trace, minlength=len(traces)) - 1, 0),
            "vehicle": traces.vehicles,
            "depart": to_datetimes(first_s),
            "in_service": traces.in_service,
        }
        table, lost = pd.DataFrame(columns), traces.without_trip
        if not lost:
            return table
        rest = {"id": lost, "osm_way_ids": [[] for _ in lost], "vehicle": lost, "in_service": False}
        zeros = {"length_m": 0.0, "duration_s": 0.0, "matched": 0.0, "breaks": 0}
        return pd.concat([table, pd.DataFrame(rest | zeros)], ignore_index=True)

    @cached_property
    def links(self) -> pd.DataFrame:
        """One row for each link driven: the trip's `id`, `piece`, `link_id`, `entered` and `left`.

        A trip's pieces count from 0, and a new one starts after each break. Between two points,
        time is shared among the links by their free-flow times.
        """
        matched, pieces = self._matched, self._matched.pieces
        counts, entered_s = np.diff(pieces.start), np.roll(pieces.exit_s, 1)
        entered_s[pieces.start[:-1]] = pieces.depart_s
        number = np.arange(len(counts)) - np.searchsorted(matched.trace, matched.trace)
        unknown = 0 if matched.traces.timed else np.nan
        columns = {
            "id": np.repeat(matched.traces.ids[matched.trace], counts),
            "piece": np.repeat(number, counts),
            "link_id": np.array(self._network.link_ids, object)[pieces.link],
            "entered": to_datetimes(entered_s + unknown),
            "left": to_datetimes(pieces.exit_s + unknown),
        }
        return pd.DataFrame(columns)

    def _pieces(self) -> list[tuple[Ints, float, float]]:
        pieces = self._matched.pieces
        links = (pieces.link[first:end] for first, end in pairwise(pieces.start))
        return list(zip(links, pieces.depart_offset_m, pieces.arrival_offset_m, strict=True))

    def to_dict(self) -> Json:
        """What `stochroute match --json` prints. `dropped` counts points, by reason."""
        return self._matched.to_dict() | {
            "traces": len(self._matched.traces) + len(self._matched.traces.without_trip)
        }

    def to_gdf(self) -> "GeoDataFrame":
        """`table` with each route's line: several lines where it breaks, and none if unmatched."""
        import geopandas

        lines: list[list[Floats]] = [[] for _ in range(len(self.table))]
        for trace, piece in zip(self._matched.trace, self._pieces(), strict=True):
            lines[trace].append(route_shape(self._network, *piece))
        shapes = [
            shapely.MultiLineString(own)
            if len(own) > 1
            else shapely.LineString(own[0])
            if own
            else None
            for own in lines
        ]
        return geopandas.GeoDataFrame(self.table, geometry=shapes, crs="EPSG:4326")

    def save(self, path: PathLike) -> None:
        """Write a table, a `.geojson` or `.gpkg` with the routes' lines, or a picture."""
        ending = output_format(path, FORMATS)
        if ending in PICTURE_FORMATS:
            self.plot(path)
            return
        table = self.to_gdf() if ending in GEO_FORMATS else self.table
        if ending not in (".parquet", ".json", ".geojson"):  # these alone hold lists
            table = table.assign(osm_way_ids=[" ".join(map(str, w)) for w in table.osm_way_ids])
        (write_geotable if ending in GEO_FORMATS else write_table)(table, path)


def _ways_driven(network: Network, links: Ints, start_m: float, end_m: float) -> list[int]:
    """A way is listed once for each time that it is driven, so twice where the car turns back."""
    turned = np.flatnonzero(network.link_from[links[:-1]] == network.link_to[links[1:]])
    ways = []
    for first, end in pairwise([0, *(turned + 1), len(links)]):
        offsets_m = start_m if first == 0 else 0, end_m if end == len(links) else np.inf
        ways += [
            way for way, _ in groupby(route_ways(network, links[first:end], *offsets_m).tolist())
        ]
    return ways


def match(
    source: ModelLike,
    traces: TracesLike,
    *,
    progress: bool = False,
    **reading: Unpack[VehicleReading],
) -> Matches:
    """Find the legal route that each GPS trace drove, with a hidden Markov model.

    Parameters
    ----------
    source
        The roads: a `Model`, or anything that `load_network` takes.
    traces
        A frame, a table, a GIS layer, a GPX or NMEA file or a phone's location history, or a list
        of them. A table has a row for each point, with `id`, `time`, `lat`, `lon` and perhaps
        `occupied`; or a row for each trip, with `id`, its start time and a `polyline`. A long log
        is split into trips. A line with no times gets a route, and no duration.
    progress
        Show a bar on stderr.

    Other Parameters
    ----------------
    columns : mapping
        The columns whose names are not usual ones, by role, as in ``{"id": "Unit"}``.
    interval : duration
        The time between two points of a polyline, such as "15s".
    clock : str
        The zone of the times that name none, such as "UTC". By default they are the road's own.
    timezone : str
        The road's zone. By default it is looked up from the map's coordinates.
    time_unit : str
        For times that are numbers but not Unix times: "s", "min", "h" or "excel".
    day_first : bool
        For files that leave the order of a date open.
    encoding, decimal : str
        For files that leave the text encoding or the decimal mark open.
    """
    options = VehicleOptions(**reading)
    network = source.network if isinstance(source, Model) else load_network(source)
    log = read_traces(traces, network, options, untimed=True)
    return Matches(network, match_traces_to(network, log, progress=progress))
