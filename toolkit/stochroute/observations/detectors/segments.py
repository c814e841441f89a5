"""Segments of a travel-time feed: reading their list, and putting them on a network's links."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from stochroute.arrays import Floats, path_to
from stochroute.errors import InputError
from stochroute.io.tables import Table, TableLike, read_table
from stochroute.io.tables.times import read_times
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.geometry import displacement_m, distances_along_m, local_metres, point_at
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.snapping import Nearby, nearby_links
from stochroute.networks.turns import junction_turns, with_turns
from stochroute.observations.detectors.formats.columns import SEGMENT_NAMES, STATION_NAMES
from stochroute.observations.detectors.stations.placement import Placement, listing, warn_of_doubts
from stochroute.observations.detectors.units import KM_PER_MILE

ENDS = ["from_lon", "from_lat", "to_lon", "to_lat"]

_SIDES = {"from": ("from", "start", "origin", "begin"), "to": ("to", "end", "destination")}
_PARTS = {
    "lat": ("lat", "latitude"),
    "lon": ("lon", "lng", "longitude"),
    "node": ("node", "nodeid"),
}
_END_NAMES = {
    f"{side}_{part}": [word + ending for word in words for ending in endings]
    for side, words in _SIDES.items()
    for part, endings in _PARTS.items()
}
_METRES_PER = {
    **dict.fromkeys(("lengthm", "distancem", "metres", "meters", "distanceinmeters"), 1.0),
    **dict.fromkeys(("lengthkm", "distancekm", "km"), 1000.0),
    **dict.fromkeys(("miles", "lengthmi", "lengthmiles"), 1000 * KM_PER_MILE),
}
_KPH_PER = {
    **dict.fromkeys(("freespeedkph", "freeflowspeedkph", "speedlimitkph"), 1.0),
    **dict.fromkeys(("freespeedmph", "freeflowspeedmph", "speedlimitmph"), KM_PER_MILE),
}
_KNOWN = (*SEGMENT_NAMES, *_METRES_PER, *(name for row in _END_NAMES.values() for name in row))

_REACH_M = 100.0
_CANDIDATES = 12  # links at each end
_OFF_LINE_M = 25.0  # a link this far from the segment's geometry counts double
_CLASS_COST = 0.04  # for each step down in road class: segments follow main roads
_LENGTH_WEIGHT = 0.5  # of a metre's misfit in length, against a metre's distance from an end
_DOUBTFUL, _WRONG = 0.15, 0.5  # shares of the length
_SLACK_M = 50.0

_SAME_NODE_M = 15.0
_FREE_SPEED_KPH = 50.0  # until the readings say otherwise


def read_segments(
    source: TableLike, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """One row for each segment, with "", NaN or None for what the file omits.

    The columns are `segment`, `ENDS`, `from_node`, `to_node`, `length_m`, `free_speed_kph`,
    `street` and `geometry`, a line in degrees. The frame reads back as it is.
    """
    table = _read_table(source, encoding, decimal)
    id_column = table.require("segment", *SEGMENT_NAMES, *STATION_NAMES)
    if not len(table):
        raise InputError(f"{table.name} lists no segments. Add a row for each.")
    segments = pd.DataFrame({"segment": table.ids(id_column)})
    lines = _lines(table)
    drawn = np.hstack([_coordinates(shapely.get_point(lines, end)) for end in (0, -1)])
    for name, from_line in zip(ENDS, drawn.T, strict=True):
        segments[name] = _degrees(table, name, from_line)
    texts = {name: _END_NAMES[name] for name in ("from_node", "to_node")}
    for name, names in (texts | {"street": ["street", "road", "roadname", "name"]}).items():
        segments[name] = "" if (column := table.find(*names)) is None else table.ids(column)
    segments["length_m"] = _lengths_m(table, lines)
    segments["free_speed_kph"] = _positive(table, _KPH_PER)
    segments["geometry"] = lines
    # NPMRDS lists a segment once for each edition of its map.
    if (edition := table.find("activestartdate")) is not None:
        order = np.argsort(table.text(edition), kind="stable")
        segments = segments.iloc[order].drop_duplicates("segment", keep="last").sort_index()
    segments = segments[segments.segment != ""].drop_duplicates(list(segments)[:-1])
    if (twice := segments.segment.duplicated()).any():
        problem = "is listed twice, with different details. Keep one row for each segment."
        raise table.fault(twice.idxmax(), id_column, problem)
    if segments.empty:
        raise table.fault(0, id_column, "is no id. Give each segment that of its readings.")
    return segments.reset_index(drop=True)


def read_lengths(
    source: TableLike, *, encoding: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Each `segment`'s `length_m` from the time `since_s` on, for all editions, the first first."""
    table = _read_table(source, encoding, decimal)
    since_s = np.zeros(len(table))
    if (edition := table.find("activestartdate")) is not None:
        since_s = np.nan_to_num(read_times(table, edition).wall_s)
    segment = table.ids(table.require("segment", *SEGMENT_NAMES, *STATION_NAMES))
    columns = {"segment": segment, "since_s": since_s, "length_m": _lengths_m(table, _lines(table))}
    return pd.DataFrame(columns).sort_values("since_s", kind="stable")


def _read_table(source: TableLike, encoding: str | None, decimal: str | None) -> Table:
    table = read_table(source, "segments file", known=_KNOWN, encoding=encoding, decimal=decimal)
    shapes = [n for n, dtype in enumerate(table.cells.dtypes) if dtype.name == "geometry"]
    if table.crs is None or not shapes:
        return table
    cells = table.cells.copy()
    cells.isetitem(shapes[0], cells.iloc[:, shapes[0]].array.to_crs(4326))
    return replace(table, cells=cells)


def _lines(table: Table) -> np.ndarray:
    lines = np.full(len(table), None, object)
    if (column := table.find("geometry", "wkt", "geom")) is None:
        return lines
    for row, cell in enumerate(table.cells.iloc[:, column]):
        if isinstance(cell, bytes):
            line = shapely.from_wkb(cell, on_invalid="ignore")
        elif isinstance(cell, str) and cell.strip():
            line = shapely.from_wkt(cell, on_invalid="ignore")
        elif isinstance(cell, shapely.Geometry):
            line = cell
        else:
            continue
        lines[row] = line = shapely.line_merge(line, directed=True)
        if not isinstance(line, shapely.LineString) or (np.abs(line.bounds) > [180, 90] * 2).any():
            raise table.fault(row, column, "is not one line in degrees. Correct it, or remove it.")
    return lines


def _coordinates(points: np.ndarray) -> Floats:
    return np.column_stack([shapely.get_x(points), shapely.get_y(points)])


def _degrees(table: Table, name: str, from_line: Floats) -> Floats:
    if (column := table.find(*_END_NAMES[name])) is None:
        if np.isnan(from_line).any():
            raise table.lacks(f"column {name!r}", "Give each segment's two ends, or a geometry.")
        return from_line
    degrees = table.degrees(column)
    degrees = np.where(np.isnan(degrees), from_line, degrees)
    if (wrong := ~(np.abs(degrees) <= (90 if name.endswith("lat") else 180))).any():
        raise table.fault(int(wrong.argmax()), column, "is no coordinate in degrees. Correct it.")
    return degrees


def _positive(table: Table, factors: dict[str, float]) -> Floats:
    if (column := table.find(*factors)) is None:
        return np.full(len(table), np.nan)
    values = table.numbers(column)
    if (wrong := (values <= 0) | np.isinf(values)).any():
        raise table.fault(int(wrong.argmax()), column, "is not above 0. Correct it.")
    return values * factors[table.keys[column]]


def _lengths_m(table: Table, lines: np.ndarray) -> Floats:
    lengths_m = _positive(table, _METRES_PER)
    for row in np.flatnonzero(np.isnan(lengths_m)):
        if lines[row] is None:
            raise InputError(
                f"{table.name}, row {table.cells.index[row]}: the segment has no length. Give it "
                "in a column length_m, length_km or miles, or give a geometry."
            )
        lengths_m[row] = distances_along_m(shapely.get_coordinates(lines[row]), geographic=True)[-1]
    return lengths_m


class Chain(NamedTuple):
    """Links in driving order, and the doubts about them; or none, and why."""

    links: tuple[int, ...]
    distance_m: float = np.nan  # of the further end from its link
    why: str = ""


def find_chain(network: Network, segment: pd.Series) -> Chain:
    """The legal path between a segment's ends that best fits them, its length and its geometry."""
    starts, ends = (
        Nearby._make(part[:_CANDIDATES] for part in nearby_links(network, xy, _REACH_M))
        for xy in np.array([[segment.from_lon, segment.from_lat], [segment.to_lon, segment.to_lat]])
    )
    if not len(starts.links) or not len(ends.links):
        return Chain((), why=f"has an end over {_REACH_M:g} m from any road")
    astray = _astray(network, segment.geometry)
    cost = network.length_m * (1 + _CLASS_COST * network.road_class + network.access_only + astray)
    graph = csr_array(
        (cost[network.turn_from], network.turn_to, network.turn_start), shape=(len(cost),) * 2
    )
    limit = 4 * segment.length_m + cost[starts.links].max()
    costs, before = dijkstra(graph, indices=starts.links, limit=limit, return_predecessors=True)
    fits = []
    for first, last in np.argwhere(np.isfinite(costs[:, ends.links])):
        links = np.array(path_to(int(ends.links[last]), before[first]))
        covered_m = network.length_m[links]
        covered_m[-1] = ends.offset_m[last]
        covered_m[0] -= starts.offset_m[first]
        if covered_m.sum() > 0:
            off_m = starts.distance_m[first], ends.distance_m[last]
            wrong_m = abs(covered_m.sum() - segment.length_m) + covered_m @ astray[links]
            misfit_m = sum(off_m) + _LENGTH_WEIGHT * wrong_m
            fits.append((misfit_m, max(off_m), links, covered_m))
    if not fits:
        return Chain((), why="has no legal route between its ends")
    _, distance_m, links, covered_m = min(fits, key=lambda fit: fit[0])
    excess = (abs(covered_m.sum() - segment.length_m) - _SLACK_M) / segment.length_m
    why = f"is {segment.length_m:,.0f} m long, but its route {covered_m.sum():,.0f} m"
    if excess > _WRONG:
        return Chain((), why=why)
    # A link that the segment only touches is another segment's.
    own = (covered_m >= network.length_m[links] / 2) | (covered_m == covered_m.max())
    kept = dict.fromkeys(network.original[links[own]].tolist())
    return Chain(tuple(kept), float(distance_m), why * bool(excess > _DOUBTFUL))


def _astray(network: Network, line: shapely.LineString | None) -> Floats:
    """For each link, from 0 if its middle is on the line to 3 if it is far from it."""
    if line is None:
        return np.zeros(network.n_links)
    west, south, east, north = line.buffer(0.002).bounds
    low_x, low_y, high_x, high_y = network.link_bounds
    near = np.flatnonzero((low_x <= east) & (high_x >= west) & (low_y <= north) & (high_y >= south))
    middles = np.array(
        [point_at(network, link, network.length_m[link] / 2) for link in near.tolist()]
    )
    off_m = np.full(network.n_links, np.inf)
    off_m[near] = shapely.distance(
        shapely.points(local_metres(network, middles.reshape(-1, 2))),
        shapely.LineString(local_metres(network, shapely.get_coordinates(line))),
    )
    return np.minimum(off_m / _OFF_LINE_M, 3)


def segment_network(segments: pd.DataFrame) -> Network:
    """Segments meet at the nodes that they name, or else where their ends lie together.

    Turns take no time, since a segment's travel time holds its junctions.
    """
    ends = segments[ENDS].to_numpy(float).reshape(-1, 2)
    names = segments[["from_node", "to_node"]].to_numpy(object).ravel()
    if (names == "").any():
        names = _nodes_by_place(ends)
    links = [
        Link(
            row.segment,
            start,
            end,
            row.length_m,
            np.nan_to_num(row.free_speed_kph, nan=_FREE_SPEED_KPH) / 3.6,
            road_class=RoadClass.PRIMARY,
            street_name=row.street,
            shape=shapely.get_coordinates(row.geometry).tolist(),
        )
        for row, (start, end) in zip(segments.itertuples(), names.reshape(-1, 2), strict=True)
    ]
    nodes = dict(zip(names, map(tuple, ends.tolist()), strict=True))
    network = assemble(nodes, links, name="segments", kind="segments", geographic=True)
    return with_turns(network, *junction_turns(network))


def _nodes_by_place(ends: Floats) -> np.ndarray:
    metres = displacement_m(ends[:1], ends, geographic=True)
    pairs = KDTree(metres).query_pairs(_SAME_NODE_M, output_type="ndarray")
    # The two ends of a very short segment are still two nodes.
    pairs = pairs[pairs[:, 0] // 2 != pairs[:, 1] // 2]
    near = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(ends), len(ends)))
    return connected_components(near, directed=False)[1].astype(str).astype(object)


def place_segments(
    segments: pd.DataFrame, network: Network | None, *, only: Iterable[str]
) -> Placement:
    """Match those of `read_segments` that are in `only` to a map; with none, they form a network.

    A segment is a station on the longest of its links, and the table's `chain` has them all.
    """
    wanted, listed = list(only), set(segments.segment)
    if listed.isdisjoint(wanted):
        raise InputError(
            f"The readings are for segments such as {wanted[:3]}, but the segments file lists "
            f"{segments.segment.head(3).tolist()}. Use the same ids in both."
        )
    network = segment_network(segments) if network is None else network
    if not network.geographic:
        raise InputError(
            f"{network.name} has no latitudes and longitudes, so segments cannot be placed on it. "
            "Use another map, or none."
        )
    chains = {
        row.segment: _chain(network, row)
        for _, row in segments[segments.segment.isin(wanted)].iterrows()
    }
    unplaced = {name: "is not in the segments file" for name in wanted if name not in listed}
    unplaced |= {name: chain.why for name, chain in chains.items() if not chain.links}
    chains = {name: chain for name, chain in chains.items() if chain.links}
    if not chains:
        raise InputError(f"No segment can be placed: {listing(unplaced)}. Check the map's area.")
    table = pd.DataFrame(chains.values()).rename(columns={"links": "chain"})
    longest = np.array([max(links, key=network.length_m.__getitem__) for links in table.chain])
    table = table.assign(
        station=list(chains),
        link=longest,
        link_id=[network.link_ids[link] for link in longest],
        offset_m=network.length_m[longest] / 2,
        lanes=network.lanes[longest],
        doubtful=table.why != "",
    )
    return warn_of_doubts(Placement(network, table, unplaced))


def _chain(network: Network, segment: pd.Series) -> Chain:
    if network.kind == "segments" and segment.segment in network.link_index:
        return Chain((network.link_index[segment.segment],), 0.0)
    return find_chain(network, segment)
