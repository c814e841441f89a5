"""Which scattered stations tell most about each other, where no map says how they are joined."""

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.regressions.profiles import day_kinds
from stochroute.estimation.detectors.features import NEIGHBOURS
from stochroute.networks.geometry import local_metres
from stochroute.networks.network import Network
from stochroute.observations.history import History

_LEAD_S = 900.0
_REACH_M = 4000.0  # a correlation counts 1 / e as much at this distance
_NEARNESS = 0.02  # added to each correlation, so that distance decides where readings cannot


def learn_neighbours(network: Network, history: History) -> Ints:
    """As `station_neighbours`: the stations that lead each one, and those that move with it.

    A leader's deviation from its usual speed correlates with the part of the station's deviation,
    a quarter of an hour later, that the station's own does not explain.
    """
    deviation = _deviations(history)
    lag = min(max(round(_LEAD_S / history.interval_s), 1), deviation.shape[1] - 1)
    size, times = len(history.links), deviation.shape[1]
    now, later = (
        _unit(part.reshape(-1, size)) for part in (deviation[:, : times - lag], deviation[:, lag:])
    )
    together, lagged = now.T @ now, later.T @ now
    own = np.diag(lagged)[:, None]
    leading = (lagged - own * together) / np.sqrt((1.01 - own**2) * (1.01 - together**2))
    xy = local_metres(network, network.node_xy[network.link_from[history.links]])
    distance_m = np.linalg.norm(xy[:, None] - xy, axis=2)
    score = (np.maximum([leading, together], 0) + _NEARNESS) * np.exp(-distance_m / _REACH_M)
    score[:, np.arange(size), np.arange(size)] = -1
    nearest = np.argsort(-score, axis=2, kind="stable")[..., : min(NEIGHBOURS, size - 1)]
    return np.pad(nearest, ((0, 0), (0, 0), (0, NEIGHBOURS - nearest.shape[2])), constant_values=-1)


def _deviations(history: History) -> Floats:
    """Speeds less their mean at that time on days of that kind; 0 where there is none."""
    speed, kinds = np.ma.masked_invalid(history.speed_mps), day_kinds(history)[0]
    for kind in np.unique(kinds):
        speed[kinds == kind] -= speed[kinds == kind].mean(axis=0)
    return speed.filled(0)


def _unit(columns: Floats) -> Floats:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-6)
