"""The road's own clock."""

import warnings
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np

from stochroute.arrays import Floats
from stochroute.clock import RoadZone
from stochroute.errors import StochrouteWarning
from stochroute.networks.network import Network


def road_zone(network: Network) -> ZoneInfo:
    """The time zone at the middle of a geographic network."""
    from tzfpy import get_tz

    name = get_tz(*np.quantile(network.node_xy, 0.5, axis=0, method="lower").tolist())
    if name.startswith("Etc/"):
        message = f"{network.name} lies at sea, so its clock is taken to be {name}."
        warnings.warn(message, StochrouteWarning, stacklevel=2)
    return ZoneInfo(name)


def zone_around(lon_lat: Floats) -> ZoneInfo | None:
    """The time zone at the middle of some points; None at sea, or if no point is known."""
    if not len(known := lon_lat[np.isfinite(lon_lat).all(axis=1)]):
        return None
    from tzfpy import get_tz

    name = get_tz(*np.quantile(known, 0.5, axis=0, method="lower").tolist())
    return None if name.startswith("Etc/") else ZoneInfo(name)


def clock_of(network: Network) -> RoadZone:
    """`road_zone`, found only when a time needs it. Without one, times are taken as written."""

    @cache
    def zone() -> ZoneInfo | None:
        if network.geographic:
            return road_zone(network)
        message = (
            f"{network.name} has no latitudes and longitudes, so its time zone is not known. "
            "Times are taken as written, without their zone."
        )
        warnings.warn(message, StochrouteWarning, stacklevel=2)
        return None

    return zone
