"""Where on a map each link lies: in which zone, near which town, and in town or country."""

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.networks.geometry import local_metres
from stochroute.networks.network import Network

ZONE_M = 1000.0

_NEIGHBOURHOOD_M, _CITY_M = 10_000.0, 70_000.0  # across: less has no country, and less is one town
_MOST_CELLS = 1000  # along one side of the grid
_BLUR_M = 2000.0
_STREETS_IN_TOWN = 0.01  # metres of link in a square metre
_COUNTRY_LOAD = 0.4  # of a town's
_TOWNS_APART_M = 12_000.0


def _end_points_m(network: Network) -> Floats:
    xy = network.node_xy[network.link_to]
    xy = local_metres(network, xy) if network.geographic else xy
    return xy - xy.min(axis=0)


def zones(network: Network, size_m: float = ZONE_M) -> Ints:
    """For each link, the number of the square of the map in which it ends."""
    xy = network.node_xy[network.link_to]
    if network.geographic:
        xy = xy * 111_200 * [np.cos(np.radians(xy[:, 1].mean())), 1]
    column, row = ((xy - xy.min(axis=0)) // size_m).astype(np.int64).T
    return np.unique(column * (row.max() + 1) + row, return_inverse=True)[1]


def towns(network: Network) -> tuple[Ints, Floats]:
    """Each link's district, which is its nearest town, and its load as a share of a town's.

    A town is where streets are dense. Towns that nearly touch share their good and bad days.
    """
    xy, one = _end_points_m(network), np.zeros(network.n_links, int)
    if network.kind != "osm" or xy.max() < _NEIGHBOURHOOD_M:
        return one, one + 1.0
    from scipy import ndimage

    cell_m = max(ZONE_M, xy.max() / _MOST_CELLS)
    cell = tuple((xy // cell_m).astype(int).T)
    streets_m = np.zeros([own.max() + 1 for own in cell])
    np.add.at(streets_m, cell, np.minimum(network.length_m, cell_m) * ~network.ferry)
    density = ndimage.gaussian_filter(streets_m / cell_m**2, _BLUR_M / cell_m) / _STREETS_IN_TOWN
    load = np.interp(density[cell], (0.2, 1), (_COUNTRY_LOAD, 1))
    if xy.max() < _CITY_M:
        return one, load
    in_town = density >= min(0.7, density.max())
    apart, nearest = ndimage.distance_transform_edt(~in_town, return_indices=True)
    town = ndimage.label(apart * cell_m <= _TOWNS_APART_M / 2)[0]
    return town[tuple(nearest)][cell] - 1, load
