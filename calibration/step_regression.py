"""θ and σ by regression of Equation 2 itself, for data at the model's own step.

No sensor gives such data, so only the study of recovery uses this.
"""

from collections.abc import Iterator

import numpy as np

from stochroute.arrays import Floats
from stochroute.calibration.regressions.turning_shares.from_links import Balance, solve_balances
from stochroute.calibration.regressions.turning_shares.from_turns import (
    ShareFit,
    prior_choice,
    prior_staying,
)
from stochroute.calibration.regressions.volume_noise import LEAST_READINGS, NoiseFit, with_borrowed
from stochroute.networks.network import Network
from stochroute.traffic.model import effective_length
from stochroute.traffic.parameters import Flow

_CLEAR_OF_ZERO_SD = 2.5


def shares_from_volumes(
    network: Network,
    flow: Flow,
    volume: Floats,
    speed_mps: Floats,
    *,
    usual_speed_mps: Floats | None = None,
) -> ShareFit:
    """θ by regression of Equation 2 itself. The arguments are those of `step_balances`."""
    prior = prior_choice(network) * prior_staying(network)[network.turn_from]
    return solve_balances(
        network, step_balances(network, flow, volume, speed_mps, usual_speed_mps), prior
    )


def noise_from_steps(
    network: Network,
    flow: Flow,
    volume: Floats,
    speed_mps: Floats,
    *,
    usual_speed_mps: Floats | None = None,
) -> NoiseFit:
    """σ as the scatter of Equation 2's one-step errors under `flow`, around a constant ramp term.

    The arguments are those of `step_balances`.
    """
    variance, readings = np.zeros((2, network.n_links))
    balances = step_balances(network, flow, volume, speed_mps, usual_speed_mps)
    for link, (turns, per_share, gain, _) in enumerate(balances):
        error = gain - per_share @ flow.share[turns]
        known = np.isfinite(error)
        readings[link] = known.sum()
        if readings[link] < 2:
            continue
        error = error[known] - error[known].mean()
        # Volumes stop at zero, which cuts the noise short on a nearly empty link.
        expected = volume[:, 1:, link].ravel()[known] - error
        clear = expected > _CLEAR_OF_ZERO_SD * error.std()
        variance[link] = np.var(error[clear] if clear.sum() >= LEAST_READINGS else error, ddof=1)
    seen = np.isfinite(volume).sum(axis=(0, 1))
    moved_m = np.nansum(volume * speed_mps, axis=(0, 1)) / np.maximum(seen, 1) * flow.step_s
    passing = moved_m / effective_length(network, flow.top_speed_mps, flow.step_s)
    passing[seen == 0] = passing.sum() / max(np.count_nonzero(seen), 1)
    return with_borrowed(network, variance, readings >= LEAST_READINGS, passing)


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
