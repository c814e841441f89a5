"""Turning shares θ from turn counts, and the prior that thinly observed turns borrow from.

Without turn counts, see `from_links`.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from stochroute.arrays import Bools, Floats
from stochroute.networks.network import Network
from stochroute.networks.turns import U_TURN_DEG

PRIOR_VEHICLES = 4.0  # the prior counts as this many on each link
DETERMINED_SD = 0.1

# Log-odds per right angle turned, for a U-turn, per class stepped down and per doubling of lanes.
_ASSUMED_LOGIT = np.array([-1.0, -1.5, -0.5, 0.3])
_ASSUMED_TRIP_M = 5000.0


class ShareFit(NamedTuple):
    """θ per turn. What a link's shares lack of 1 is the trips that end there."""

    share: Floats
    undetermined: Bools  # the share rests more on the prior than on the data
    standard_error: Floats  # NaN where the data say next to nothing
    observations: Floats  # vehicles, or readings


def shares_from_turn_counts(
    network: Network,
    turn_counts: Floats,
    *,
    left: Floats | None = None,
    speed_mps: Floats | None = None,
) -> ShareFit:
    """θ as each turn's part of the vehicles that left its link, shrunk toward a fitted prior.

    Parameters
    ----------
    turn_counts
        Vehicles per turn; NaN where a turn was not counted.
    left
        Vehicles that left each link, those whose trip ended there included. Without it, a link
        loses only what it receives beyond what it passes on.
    speed_mps
        Each link's mean speed. Equation 2 multiplies θ by the speed of the link entered, so with
        these θ reproduces the counted flows. Without them it is the plain share of vehicles.
    """
    link, counted = network.turn_from, np.isfinite(turn_counts)
    counts = np.where(counted, np.maximum(turn_counts, 0), 0.0)
    passed = link_sums(network, counts)
    if left is None:
        left = np.bincount(network.turn_to, counts, network.n_links).astype(float)
    complete = link_sums(network, 1.0 * ~counted) == 0
    ended = np.where(complete, np.fmax(left - passed, 0), 0)

    choice = prior_choice(network, np.where(complete[link], counts, 0))
    mass = link_sums(network, choice * counted)[link]
    among_counted = (mass * counts + PRIOR_VEHICLES * choice) / (passed[link] + PRIOR_VEHICLES)
    driven_m = (passed + ended) @ network.length_m
    trip_m = (driven_m + _ASSUMED_TRIP_M) / (ended.sum() + 1)
    staying = (passed + PRIOR_VEHICLES * prior_staying(network, trip_m)) / (
        passed + ended + PRIOR_VEHICLES
    )
    share = staying[link] * np.where(counted, among_counted, choice)
    # That of a Dirichlet posterior, which takes vehicles to choose independently.
    vehicles = (passed + ended)[link]
    relative_error = np.sqrt((1 - share).clip(0) / share / (vehicles + PRIOR_VEHICLES + 1))
    relative_error[~(complete[link] & (vehicles > PRIOR_VEHICLES))] = np.nan
    if speed_mps is not None:
        speed = np.where(speed_mps > 0, speed_mps, network.free_speed_mps)
        share = share / speed[network.turn_to]
        share /= (link_sums(network, share) + (1 - staying) / speed)[link]

    has_choice = np.diff(network.turn_start)[link] > 1
    thin = passed[link] + PRIOR_VEHICLES < 0.25 / DETERMINED_SD**2
    return ShareFit(share, has_choice & (thin | ~counted), share * relative_error, vehicles)


def link_sums(network: Network, per_turn: Floats) -> Floats:
    """The sum over the turns out of each link."""
    return np.bincount(network.turn_from, per_turn, network.n_links).astype(float)


def prior_staying(network: Network, trip_m: float = _ASSUMED_TRIP_M) -> Floats:
    """The share of each link's vehicles that drive on, if trips end evenly along the way."""
    return np.exp(-network.length_m / trip_m)


def prior_choice(network: Network, counts: Floats | None = None) -> Floats:
    """A multinomial logit model of each turn's share, from angle, road class and lanes alone.

    With `counts`, the coefficients are fitted to the network's drivers.
    """
    link, target, angle = network.turn_from, network.turn_to, np.abs(network.turn_angle_deg)
    attributes = np.column_stack(
        [
            angle / 90,
            angle >= U_TURN_DEG,
            network.road_class[target],
            np.log2(network.lanes[target]),
        ]
    )

    def choice(coefficients: Floats) -> Floats:
        odds = np.exp(attributes @ coefficients)
        return odds / link_sums(network, odds)[link]

    if counts is None or not counts.any():
        return choice(_ASSUMED_LOGIT)
    # Each link counts as one observation of the coefficients, however busy it is.
    votes = counts / (link_sums(network, counts) + PRIOR_VEHICLES)[link]
    link_votes = link_sums(network, votes)[link]

    def loss(coefficients: Floats) -> tuple[float, Floats]:
        chosen, moved = choice(coefficients), coefficients - _ASSUMED_LOGIT
        gradient = moved + (link_votes * chosen - votes) @ attributes
        return moved @ moved / 2 - votes @ np.log(chosen), gradient

    return choice(
        minimize(loss, _ASSUMED_LOGIT, jac=True, bounds=[(-8, 8)] * attributes.shape[1]).x
    )
