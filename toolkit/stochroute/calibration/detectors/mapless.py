"""The start of a fit on a network that stations or segments made, where no map says more."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.calibration.regressions.usual_day import day_kinds
from stochroute.estimation.detectors.learnt import NEIGHBOURS
from stochroute.networks.geometry import local_metres
from stochroute.networks.network import Network
from stochroute.networks.turns import with_turns
from stochroute.observations.history import History
from stochroute.traffic.assumed import assume_traffic, zones
from stochroute.traffic.model import Model, effective_length

_LEAD_S = 900.0
_REACH_M = 4000.0  # a correlation counts 1 / e as much at this distance
_NEARNESS = 0.02  # added to each correlation, so that distance decides where readings cannot

_STEP_S = 15.0
_CORRIDOR_FRAME_S = 60.0
_LONGEST_FRAME_S = 300.0
_ZONE_M = 3000.0
_COUPLED = 2  # of a scattered station's neighbours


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


def mapless_model(
    network: Network, history: History, neighbours: Ints | None, segments: pd.DataFrame | None
) -> Model:
    """Free speeds come from the readings, unless `segments` state them.

    Scattered stations get turns to the `neighbours` that lead them. No car takes those, but
    deviations are coupled along them.
    """
    free = _free_speeds(network, history)
    if segments is not None:
        free = np.where(segments.free_speed_kph.notna(), network.free_speed_mps, free)
    network = replace(network, free_speed_mps=free)
    if neighbours is not None:
        station, rank = np.nonzero(neighbours[0, :, :_COUPLED] >= 0)
        leader = neighbours[0, station, rank]
        network = with_turns(network, history.links[station], history.links[leader])
    # Readings say nothing of changes within an interval, and sampling some widens a trip's range.
    frame_s = min(history.interval_s, _LONGEST_FRAME_S)
    model = _coarse_model(network, _CORRIDOR_FRAME_S if network.kind == "corridor" else frame_s)
    return replace(model, flow=replace(model.flow, antithetic=segments is not None))


def _free_speeds(network: Network, history: History) -> Floats:
    timed = np.isfinite(history.speed_mps).any(axis=(0, 1))
    if not timed.any():
        return network.free_speed_mps
    quick = np.nanquantile(history.speed_mps[..., timed], 0.85, axis=(0, 1))
    free = np.full(network.n_links, np.median(quick))
    # A station that was only ever seen in a jam is on the same kind of road as the others.
    least = 0 if network.kind == "segments" else 0.7 * np.median(quick)
    free[history.links[timed]] = np.maximum(quick, least)
    return free


def _coarse_model(network: Network, frame_s: float) -> Model:
    """These links are long, so steps and frames can be too."""
    model = assume_traffic(network)
    longer = frame_s / model.flow.frame_s
    parts = model.deviations
    coarse = effective_length(network, model.flow.top_speed_mps, _STEP_S)
    return replace(
        model,
        usual=replace(model.usual, volume=model.usual.volume * coarse / model.effective_length_m),
        flow=replace(
            model.flow,
            step_s=_STEP_S,
            steps_per_frame=round(frame_s / _STEP_S),
        ),
        deviations=replace(
            parts,
            keep=parts.keep**longer,
            downstream=parts.downstream * (1 - parts.keep**longer) / (1 - parts.keep),
            shock=parts.shock * np.sqrt((1 - parts.keep ** (2 * longer)) / (1 - parts.keep**2)),
            zone=zones(network, _ZONE_M),
        ),
    )
