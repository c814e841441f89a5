"""Finding a station's link from its coordinates and direction."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stochroute.arrays import Floats
from stochroute.networks.geometry import displacement_m, distances_along_m
from stochroute.networks.network import Network, RoadClass
from stochroute.networks.snapping import nearby_links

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
