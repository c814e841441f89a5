"""Assumed traffic, as the start of a fit, on a network that stations or segments form."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import Network
from stochroute.networks.turns import with_turns
from stochroute.observations.history import History
from stochroute.traffic.assumed.defaults import assume_traffic
from stochroute.traffic.assumed.places import zones
from stochroute.traffic.model import Model, effective_length

_STEP_S = 15.0
_CORRIDOR_FRAME_S = 60.0
_LONGEST_FRAME_S = 300.0
_ZONE_M = 3000.0
_COUPLED = 2  # of a scattered station's neighbours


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
