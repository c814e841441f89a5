"""A network for stations on many roads that come without a map: one unconnected link for each."""

import pandas as pd

from stochroute.networks.assemble import XY, Link, assemble
from stochroute.networks.network import Network, RoadClass
from stochroute.observations.detectors.stations.corridors import (
    DEFAULT_LANES,
    FREE_SPEED_MPS,
    LONE_LENGTH_M,
)

_HALF_DEG = 0.0005  # a link is drawn as a dash through its station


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
