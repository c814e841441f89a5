"""What more or less traffic does to a link's speed, by the link's own fundamental diagram."""

from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import RoadClass
from stochroute.traffic.model import Model
from stochroute.traffic.usual import MIN_SPEED_MPS

_POINTS = 65  # at which each diagram is read
_MOST_LOAD = 4.0
_JUNCTION_VPS = 0.25  # for each lane: a saturation flow of 1,800 an hour, for half of the time


class Traffic(NamedTuple):
    """Some links' volumes and speeds, at one time or as (times, links)."""

    volume: Floats
    speed_mps: Floats


def flow_vps(model: Model, traffic: Traffic, links: Ints) -> Floats:
    """Vehicles per second."""
    return traffic.volume * traffic.speed_mps / model.effective_length_m[links]


def with_more_flow(model: Model, traffic: Traffic, links: Ints, added_vps: Floats) -> Traffic:
    """The traffic once `added_vps` more want to pass, which may be fewer.

    A link's load is the flow that wants to pass, over its capacity. Up to 1 the time to cross
    follows the free branch of the diagram, and beyond that it grows with the square of the load.
    Only the ratio of two such times is used, so the fitted speeds stay the starting point.
    """
    diagrams, lanes = model.diagrams, model.network.lanes[links]
    lane_m, row = model.effective_length_m[links] * lanes, diagrams.row[links]
    critical, loads, speeds = _free_branches(model)
    capacity_vps = np.maximum(critical[row] * speeds[row, -1] * diagrams.scale[links] * lanes, 1e-6)
    filled = traffic.volume / lane_m / critical[row]
    steps = np.linspace(0, 1, _POINTS)
    load = np.where(filled < 1, _read(steps + 0 * loads, loads, row, filled), filled)
    passing_vps = np.minimum(capacity_vps, _junction_vps(model, links))
    load, capacity_vps = load * capacity_vps / passing_vps, passing_vps

    def relative_speed(load: Floats) -> Floats:
        return _read(loads, speeds, row, load) / np.clip(load, 1, _MOST_LOAD) ** 2

    ratio = relative_speed(load + added_vps / capacity_vps) / relative_speed(load)
    top_speed = np.maximum(model.flow.top_speed_mps[links], traffic.speed_mps)
    speed_mps = np.clip(traffic.speed_mps * ratio, MIN_SPEED_MPS, top_speed)
    wanted_vps = np.maximum(flow_vps(model, traffic, links) + added_vps, 0)
    most = np.maximum(diagrams.density[row, -1] * lane_m, traffic.volume)
    volume = np.minimum(wanted_vps * model.effective_length_m[links] / speed_mps, most)
    return Traffic(volume, speed_mps)


def _junction_vps(model: Model, links: Ints) -> Floats:
    """The flow that the junction at each link's end lets through, or its busiest usual flow.

    A diagram that was fitted to light traffic knows nothing of this limit.
    """
    network, usual = model.network, model.usual
    merging = np.diff(network.incoming[0])[network.turn_to] > 1
    shared = np.bincount(network.turn_from, merging, network.n_links)[links] > 0
    seen = flow_vps(model, Traffic(usual.volume[:, links], usual.speed_mps[:, links]), links)
    most_vps = np.maximum(_JUNCTION_VPS * network.lanes[links], seen.max(axis=0))
    return np.where(shared & (network.road_class[links] > RoadClass.TRUNK), most_vps, np.inf)


def _free_branches(model: Model) -> tuple[Floats, Floats, Floats]:
    """Each diagram's density at capacity, and its load and speed at even steps up to there."""
    diagrams, steps = model.diagrams, np.linspace(0, 1, _POINTS)
    rows = np.arange(len(diagrams.density))[:, None]

    def speeds_at(density: Floats) -> Floats:
        return np.maximum(_read(diagrams.density, diagrams.speed_mps, rows, density), 1e-6)

    density = diagrams.density[:, -1:] * steps
    critical = np.take_along_axis(density, (density * speeds_at(density)).argmax(1)[:, None], 1)
    speeds = np.minimum.accumulate(speeds_at(critical * steps), axis=1)
    loads = np.maximum.accumulate(steps * speeds, axis=1)
    return critical[:, 0], loads / loads[:, -1:], speeds


def _read(x: Floats, y: Floats, row: Ints, at: Floats) -> Floats:
    """Linear interpolation in the given rows of two tables, which are laid end to end for it."""
    shift = (float(x.max()) + 1) * np.arange(len(x))
    return np.interp(np.clip(at, 0, x[row, -1]) + shift[row], (x.T + shift).T.ravel(), y.ravel())
