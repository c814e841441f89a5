"""Equation 2 as one linear regression per link, for data at the model's own step."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import Network
from stochroute.traffic.model import effective_length
from stochroute.traffic.parameters import Flow


class Balance(NamedTuple):
    """One link's vehicles over many readings: `gain = per_share @ θ[turns] + offset + noise`."""

    turns: Ints
    per_share: Floats  # (readings, turns)
    gain: Floats
    offset_sd: float = math.inf  # how large the offset may be


def step_balances(
    network: Network,
    flow: Flow,
    volume: Floats,
    speed_mps: Floats,
    usual_speed_mps: Floats | None = None,
) -> Iterator[Balance]:
    """Each link's balance, in order. The offset is its ramp term, in vehicles per step.

    Parameters
    ----------
    flow
        Gives the step, the form of the equation and the return rate; its shares are not read.
    volume, speed_mps
        At the start of each step, as (runs, steps, links); NaN where there is no reading.
    usual_speed_mps
        At which trips that end on a link leave it. By default its mean speed.
    """
    step_per_m = flow.step_s / effective_length(network, flow.top_speed_mps, flow.step_s)
    now, following, speed = map(_by_link, (volume[:, :-1], volume[:, 1:], speed_mps[:, :-1]))
    speed = np.where(now == 0, np.where(np.isnan(speed), flow.top_speed_mps[:, None], speed), speed)
    if usual_speed_mps is None:
        usual_speed_mps = np.nansum(speed, axis=1) / np.maximum(np.isfinite(speed).sum(axis=1), 1)
    return_share = flow.return_rate * flow.step_s * flow.anchored
    starts, entering = network.incoming
    for link in range(network.n_links):
        inward = entering[starts[link] : starts[link + 1]]
        outward = np.arange(network.turn_start[link], network.turn_start[link + 1])
        senders, usual = network.turn_from[inward], usual_speed_mps[link]
        pace = speed[link] if flow.equation == "conserving" else speed[senders]
        received = now[senders] * step_per_m[senders, None] * pace
        sending = now[link] * step_per_m[link]
        # As if every vehicle left at the usual speed; each turn then corrects for its own.
        gain = following[link] - now[link] * (1 - return_share) + sending * usual
        passed_on = sending * (usual - speed[network.turn_to[outward]])
        yield Balance(np.concatenate([inward, outward]), np.vstack([received, passed_on]).T, gain)


def _by_link(readings: Floats) -> Floats:
    return np.ascontiguousarray(np.moveaxis(readings, -1, 0)).reshape(readings.shape[-1], -1)
