"""Putting stations on the links of a network."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import TableLike
from stochroute.networks.geometry import displacement_m, distances_along_m
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.snapping import nearby_links
from stochroute.observations.detectors.stations.mapless import (
    TurnsBackError,
    build_corridor,
    build_scattered,
)
from stochroute.observations.detectors.stations.read import read_stations
from stochroute.text import Json

MAX_DISTANCE_M = 100.0
_FAR_M = 30.0
# "Northbound" names a whole road, which may run east for a while.
_MAX_ANGLE_DEG = 100.0
_ASKEW_DEG = 60.0
# Each is the extra distance that weighs as much against a link.
_RIGHT_ANGLE_M = 40.0
_SIDE_ROAD_M = 40.0
_LANE_M = 3.0
_CLOSE_CALL_M = 8.0


class Match(NamedTuple):
    """A link and the doubts about it; or link -1, and why there is none."""

    link: int
    offset_m: float = np.nan
    distance_m: float = np.nan
    why: str = ""


def match_station(network: Network, station: pd.Series) -> Match:
    """The best link for one row of `read_stations`."""
    xy = np.array([station.lon, station.lat] if network.geographic else [station.x, station.y])
    if np.isnan(xy).any():
        wanted = "lat and lon" if network.geographic else "x and y, as this network needs"
        return Match(-1, why=f"has no link id, and no {wanted}")
    links, distance_m, offset_m = nearby_links(network, xy, MAX_DISTANCE_M)
    if not len(links):
        swapped = network.geographic and len(nearby_links(network, xy[::-1], MAX_DISTANCE_M).links)
        hint = "; latitude and longitude seem to be swapped" * bool(swapped)
        return Match(-1, why=f"is over {MAX_DISTANCE_M:g} m from any road{hint}")

    headings = np.array([_heading_deg(network, *at) for at in zip(links, offset_m, strict=True)])
    angle_deg = np.nan_to_num(_angle_deg(headings, station.bearing_deg))
    extra_lanes = np.nan_to_num(np.abs(network.lanes[links] - station.lanes))
    cost = distance_m + _RIGHT_ANGLE_M * (1 - np.cos(np.radians(angle_deg)))
    cost += _LANE_M * np.minimum(extra_lanes, 3)
    cost += _SIDE_ROAD_M * (station.mainline & (network.road_class[links] > RoadClass.TRUNK))
    cost += _SIDE_ROAD_M * network.access_only[links] + _FAR_M * network.ferry[links]
    cost[angle_deg > _MAX_ANGLE_DEG] = np.inf
    best = int(cost.argmin())
    if np.isinf(cost[best]):
        return Match(-1, why=f"has no road nearby that runs {station.direction}")

    link = int(links[best])
    opposite = _angle_deg(headings, headings[best]) > 135
    follows = (network.link_from[links] == network.link_to[link]) | (
        network.link_to[links] == network.link_from[link]
    )
    same_road = follows & (_angle_deg(headings, headings[best]) < 30)
    rivals = (cost < cost[best] + _CLOSE_CALL_M) & (links != link) & ~same_road
    either_way = np.isnan(station.bearing_deg) & opposite & (cost < cost[best] + _FAR_M)
    doubts = {
        f"{distance_m[best]:.0f} m from its link": distance_m[best] > _FAR_M,
        f"its link runs {angle_deg[best]:.0f}° off its direction": angle_deg[best] > _ASKEW_DEG,
        "no direction tells the two carriageways apart": either_way.any(),
        f"link {network.link_ids[links[rivals.argmax()]]} fits as well": (
            rivals.any() and not either_way.any()
        ),
        f"its link has {network.lanes[link]} lanes": extra_lanes[best] > 1,
    }
    why = "; ".join(doubt for doubt, holds in doubts.items() if holds)
    return Match(link, float(offset_m[best]), float(distance_m[best]), why)


def _heading_deg(network: Network, link: int, offset_m: float) -> float:
    """Clockwise from north, over the 20 m around a place on a link."""
    points = network.shape(link)
    along_m = distances_along_m(points, geographic=network.geographic)
    around_m = offset_m / network.length_m[link] * along_m[-1] + np.array([-10, 10])
    start, end = np.column_stack([np.interp(around_m, along_m, axis) for axis in points.T])
    east, north = displacement_m(start, end, geographic=network.geographic)
    return float(np.degrees(np.arctan2(east, north)))


def _angle_deg(headings: Floats, other: float) -> Floats:
    return np.abs((headings - other + 180) % 360 - 180)


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """Where the stations are.

    Attributes
    ----------
    network
        The given network, or the corridor that the stations form.
    table
        One row for each placed station: `station`, `link` (an index), `link_id`, `offset_m` along
        it, `lanes` (the link's if not stated), `distance_m` from it, `doubtful` and `why`.
        `stated_m` is the position along the road that its file gave, `in_miles` or not.
    unplaced
        The other stations, each with the reason.
    """

    network: Network
    table: pd.DataFrame
    unplaced: dict[str, str]

    def __repr__(self) -> str:
        return (
            f"<Placement: {len(self.table):,} stations, {self.table.doubtful.sum():,} doubtful, "
            f"{len(self.unplaced):,} unplaced>"
        )

    def to_dict(self) -> Json:
        """The number of stations placed, and the reasons for doubtful and unplaced ones."""
        doubtful = self.table[self.table.doubtful]
        return {
            "placed": len(self.table),
            "doubtful": dict(zip(doubtful.station, doubtful.why, strict=True)),
            "unplaced": self.unplaced,
        }


def place_stations(
    stations: TableLike,
    network: Network | None = None,
    *,
    only: Iterable[str] | None = None,
    scattered: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Placement:
    """Match stations to links by id or by coordinates, or with no network, form a corridor.

    Parameters
    ----------
    stations
        A table of stations, PeMS metadata or a PeMS station list, or SUMO's loop definitions.
    network
        The map. On a corridor, a station is on the link that bears its id.
    only
        The stations that have readings. Others in the file, which may cover a whole district,
        are left out.
    scattered
        With no network, accept stations with latitudes and longitudes that form no corridor.
    encoding, decimal
        As for `read_detectors`.
    """
    listed = read_stations(stations, encoding=encoding, decimal=decimal)
    unplaced: dict[str, str] = {}
    if only is not None:
        listed, unplaced = _restrict(listed, list(dict.fromkeys(map(str, only))))
    if network is None:
        reasons = [_off_corridor(station) for _, station in listed.iterrows()]
        unplaced |= {s: why for s, why in zip(listed.station, reasons, strict=True) if why}
        listed = listed[[not why for why in reasons]]
        _check_some(listed, unplaced)
        try:
            network, listed = build_corridor(listed)
        except TurnsBackError:
            if not (scattered and (listed.lat + listed.lon).notna().all()):
                raise
            network, listed = build_scattered(listed)
        matches = listed[["offset_m", "why"]].assign(link=listed.index, distance_m=0.0)
    else:
        found = [_locate(network, station) for _, station in listed.iterrows()]
        matches = pd.DataFrame(found, index=listed.index)
        lost = matches.link < 0
        unplaced |= dict(zip(listed.station[lost], matches.why[lost], strict=True))
        listed, matches = listed[~lost], matches[~lost]
        _check_some(listed, unplaced)

    links = matches.link.to_numpy()
    table = pd.DataFrame(
        {
            "station": listed.station,
            "link": links,
            "link_id": [network.link_ids[link] for link in links],
            "offset_m": matches.offset_m,
            "lanes": np.where(listed.lanes >= 1, listed.lanes, network.lanes[links]).astype(int),
            "distance_m": matches.distance_m,
            "doubtful": matches.why != "",
            "why": matches.why,
            "stated_m": listed.position_m,
            "in_miles": listed.pems,
        }
    )
    return warn_of_doubts(Placement(network, table.reset_index(drop=True), unplaced))


def warn_of_doubts(placement: Placement) -> Placement:
    """`placement`, after a warning of what was left out or is doubtful."""
    network, unplaced = placement.network, placement.unplaced
    for lead, named in (("Left out", unplaced), ("Doubtful", placement.to_dict()["doubtful"])):
        if named and (named is unplaced or network.kind != "corridor"):
            warnings.warn(f"{lead}: {listing(named)}.", StochrouteWarning, stacklevel=3)
    return placement


def _restrict(listed: pd.DataFrame, wanted: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
    # A spreadsheet strips leading zeros, often from one of the two files alone.
    unlisted = set(wanted) - set(listed.station)
    spelled = {name.lstrip("0"): name for name in sorted(unlisted) if name.isdigit()}
    bare = listed.station.str.lstrip("0")
    respelled = bare.map(spelled).where(~listed.station.isin(wanted) & ~bare.duplicated(keep=False))
    listed = listed.assign(station=listed.station.where(respelled.isna(), respelled))
    kept = listed[listed.station.isin(wanted)]
    if kept.empty:
        raise InputError(
            f"The readings are for stations such as {wanted[:3]}, but the stations file lists "
            f"{listed.station.head(3).tolist()}. Use the same ids in both; --station names the "
            "station of a file that has no column for it."
        )
    known = set(kept.station)
    return kept, {name: "is not in the stations file" for name in wanted if name not in known}


def _off_corridor(station: pd.Series) -> str:
    if station.aside:
        return f"measures {station.aside}"
    if np.isnan([station.position_m, station.lat + station.lon, station.x + station.y]).all():
        if station.link_id:
            return "has a link id, which needs the map as SOURCE"
        return "has no position (position_m, position_km, postmile_mi, or lat and lon)"
    return ""


def _locate(network: Network, station: pd.Series) -> Match:
    link_id = station.link_id
    has_coordinates = not np.isnan([station.lat, station.x]).all()
    if not link_id and (network.kind in ("corridor", "scattered") or not has_coordinates):
        link_id = station.station if station.station in network.link_index else ""
    if not link_id:
        # PeMS gives ramps and carpool lanes the coordinates of the main carriageway.
        if station.aside:
            return Match(-1, why=f"measures {station.aside}, which needs a link id")
        return match_station(network, station)
    link = network.link_index.get(link_id, network.link_index.get(link_id.removeprefix("link:")))
    if link is None:
        return Match(-1, why=f"is on link {link_id!r}, which the network does not have")
    length_m = network.length_m[link]
    # SUMO counts a negative position back from the lane's end.
    offset_m = np.nan_to_num(station.offset_m + length_m * (station.offset_m < 0), nan=length_m / 2)
    partial = station.lanes < network.lanes[link] and not np.isnan(station.offset_m)
    why = f"has loops on {station.lanes:g} of {network.lanes[link]} lanes" * bool(partial)
    return Match(link, float(np.clip(offset_m, 0, length_m)), 0.0, why)


def _check_some(placed: pd.DataFrame, unplaced: Mapping[str, str]) -> None:
    if placed.empty:
        raise InputError(f"No station can be placed: {listing(unplaced)}. Mend the stations file.")


def listing(reasons: Mapping[str, str]) -> str:
    """The first few stations, each with its reason."""
    shown = ", ".join(f"station {name} ({why})" for name, why in list(reasons.items())[:5])
    return shown + f" and {len(reasons) - 5:,} more" * (len(reasons) > 5)
