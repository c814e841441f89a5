"""A network for stations that come without a map: a corridor, or unconnected links."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, row_starts
from stochroute.errors import InputError
from stochroute.networks.assemble import XY, Link, assemble
from stochroute.networks.geometry import displacement_m, distances_along_m
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.sources.builtin import corridor_network

DEFAULT_LANES = 3
FREE_SPEED_MPS = 110 / 3.6  # until the readings say otherwise
LONE_LENGTH_M = 500.0
_U_TURN_DEG = 135.0
_ABREAST_M = 50.0  # a nearer station may be on the opposite carriageway
_TURN_FIELDS = ("turn_to", "turn_angle_deg", "turn_signalled", "turn_yields", "turn_delay_s")

_HALF_DEG = 0.0005  # a link is drawn as a dash through its station


class TurnsBackError(InputError):
    """The stations, as they are listed, do not follow one road."""


def build_corridor(stations: pd.DataFrame) -> tuple[Network, pd.DataFrame]:
    """The network, and `stations` in the order of its links with `offset_m` and `why`.

    Each road and direction is a chain of its own, with no turn to the next.
    """
    by_road = stations.groupby([stations.road, _carriageways(stations)], sort=False)
    roads = [_along_road(road) for _, road in by_road]
    ordered = pd.concat(roads, ignore_index=True)
    usual_lanes = ordered.lanes.median() if ordered.lanes.notna().any() else DEFAULT_LANES
    network = corridor_network(
        ordered.station.tolist(),
        ordered.length_m,
        ordered.lanes.fillna(usual_lanes).round().clip(lower=1).astype(int),
        FREE_SPEED_MPS,
    )
    keep = ~np.isin(network.turn_to, np.cumsum([len(road) for road in roads]))
    turns = {name: getattr(network, name)[keep] for name in _TURN_FIELDS}
    starts = row_starts(np.bincount(network.turn_from[keep], minlength=network.n_links))
    return replace(network, turn_start=starts, **turns), ordered


def _carriageways(stations: pd.DataFrame) -> pd.Series:
    """A label for each side of a road. One side's bearing changes as the road bends."""
    roads = stations.groupby("road").bearing_deg
    turned = (stations.bearing_deg - roads.transform("first") + 180) % 360 - 180
    side = (turned.abs() > _U_TURN_DEG).astype(str)
    as_named = turned.isna() | (stations.pems & (stations.road != ""))
    winding = [name for name, road in stations.groupby("road") if _follows_bearings(road)]
    side = side.mask(as_named, stations.direction.str.lower())
    return side.mask(stations.road.isin(winding), "")


def _follows_bearings(road: pd.DataFrame) -> bool:
    """Whether a car that passes the stations in their `order` goes the way that they face."""
    if len(road) < 2 or road.order.isna().any() or road.order.duplicated().any():
        return False
    road = road.sort_values("order")
    points, geographic = _coordinates(road)
    east, north = displacement_m(points[:-1], points[1:], geographic=geographic).T
    bearing = np.radians(road.bearing_deg.to_numpy())
    ahead_m = [east * np.sin(end) + north * np.cos(end) for end in (bearing[:-1], bearing[1:])]
    return bool((np.maximum(*ahead_m) > _ABREAST_M).all())


def _coordinates(road: pd.DataFrame) -> tuple[Floats, bool]:
    geographic = bool(road.lat.notna().all())
    return road[["lon", "lat"] if geographic else ["x", "y"]].to_numpy(float), geographic


def _along_road(road: pd.DataFrame) -> pd.DataFrame:
    if numbered := road.order.notna().all():
        road = road.sort_values("order", kind="stable")
    elif road.order.notna().any():
        station = road.station[road.order.isna()].iloc[0]
        raise InputError(f"Station {station!r} has no order. Number all stations of its road.")
    if road.position_m.isna().any():
        points, geographic = _coordinates(road)
        if np.isnan(points).any():
            raise InputError("Some stations have a position and others coordinates. Use one kind.")
        if not numbered:
            _check_onward(road, displacement_m(points[:-1], points[1:], geographic=geographic))
        return _with_links(road, distances_along_m(points, geographic=geographic))
    road = road if numbered else _in_driving_order(road)
    return _with_links(road, road.position_m.diff().abs().fillna(0).cumsum().to_numpy())


def _in_driving_order(road: pd.DataFrame) -> pd.DataFrame:
    bearing_deg = road.bearing_deg.iloc[0]
    if road.pems.iloc[0] and road.road.iloc[0] and bearing_deg % 90 == 0:
        # California's postmiles rise to the north and to the east.
        return road.sort_values(["position_m", "station"], ascending=[bearing_deg < 180, True])
    _check_onward(road, np.diff(road.position_m)[:, None])
    return road


def _check_onward(road: pd.DataFrame, steps: Floats) -> None:
    """Refuse a list that turns back on itself. `steps` lead from each station to the next."""
    sizes = np.linalg.norm(steps, axis=1)
    moves = np.flatnonzero(sizes)
    ahead = steps[moves] / sizes[moves, None]
    back = (ahead[1:] * ahead[:-1]).sum(axis=1) < np.cos(np.radians(_U_TURN_DEG))
    if back.any():
        station = road.station.iloc[moves[back.argmax() + 1] + 1]
        raise TurnsBackError(
            f"The list of stations turns back at {station!r}, so the direction of travel is "
            "unclear. Number them in driving order in a column 'order', and tell "
            "roads apart with the columns 'road' and 'direction'."
        )


def _with_links(road: pd.DataFrame, along_m: Floats) -> pd.DataFrame:
    """Links meet halfway between stations. Stations at one place share its stretch evenly."""
    places, place, sharing = np.unique(along_m.round(), return_inverse=True, return_counts=True)
    places = np.bincount(place, along_m) / sharing
    gaps = np.diff(places) if len(places) > 1 else np.array([LONE_LENGTH_M])
    before = np.concatenate((gaps[:1], gaps))[: len(places)] / 2
    after = np.concatenate((gaps, gaps[-1:]))[: len(places)] / 2
    return road.assign(
        length_m=((before + after) / sharing)[place],
        offset_m=(before / sharing)[place],
        why=np.where(sharing[place] > 1, "shares its position with another station", ""),
    )


def build_scattered(stations: pd.DataFrame) -> tuple[Network, pd.DataFrame]:
    """As `build_corridor`, for stations with latitudes and longitudes."""
    nodes: dict[str, XY] = {}
    links = []
    for row in stations.assign(lanes=stations.lanes.fillna(DEFAULT_LANES)).itertuples():
        start, end = f"{row.station} start", f"{row.station} end"
        nodes |= {start: (row.lon - _HALF_DEG, row.lat), end: (row.lon + _HALF_DEG, row.lat)}
        road = LONE_LENGTH_M, FREE_SPEED_MPS, max(round(row.lanes), 1), RoadClass.MOTORWAY
        links.append(Link(row.station, start, end, *road))
    network = assemble(nodes, links, name="scattered stations", kind="scattered", geographic=True)
    return network, stations.reset_index(drop=True).assign(offset_m=LONE_LENGTH_M / 2, why="")
