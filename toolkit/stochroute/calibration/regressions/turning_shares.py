"""Fitting the turning shares θ, from turn counts or from link flows alone.

Without turn counts, see `from_links`.

Shares are held to θ ≥ 0 and Σθ ≤ 1 on each link, and drawn toward a prior where data are silent.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from stochroute.arrays import Bools, Floats, Ints
from stochroute.networks.network import Network
from stochroute.networks.turns import U_TURN_DEG

PRIOR_VEHICLES = 4.0  # the prior counts as this many on each link
DETERMINED_SD = 0.1

# Log-odds per right angle turned, for a U-turn, per class stepped down and per doubling of lanes.
_ASSUMED_LOGIT = np.array([-1.0, -1.5, -0.5, 0.3])
_ASSUMED_TRIP_M = 5000.0

_STAYING_SD = 0.1
_MEAN_COUNT_ERROR = 0.05  # of a station's mean: calibration error, and trips that start nearby
_SOURCE_LOG_SD = 2.5
_GATE_M = 1000.0  # a lane from outside the map brings in the trips of this much street
_PRIOR_READINGS = 5
_LEAST_FOR_LEVEL = 20  # counted links, to tell the network's swings from their own
_PROBES = 64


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


class Balance(NamedTuple):
    """One link's vehicles over many readings: `gain = per_share @ θ[turns] + offset + noise`."""

    turns: Ints
    per_share: Floats  # (readings, turns)
    gain: Floats
    offset_sd: float = np.inf  # how large the offset may be


class _Quadratic(NamedTuple):
    """The loss `θ' precision θ / 2 - moment' θ`."""

    precision: sparse.csr_array
    moment: Floats


def shares_from_link_counts(
    network: Network, counts: Floats, *, links: Ints | None = None
) -> ShareFit:
    """θ from the vehicles counted on some links or all.

    Mean counts first bend the prior, through any links between the counted ones. Then, wherever
    a link and one that feeds it are both counted, their ups and downs tell the share between them.

    Parameters
    ----------
    counts
        Vehicles per interval as (..., columns), NaN where there is no reading. Intervals should be
        several times longer than a link takes to cross; a few minutes suit a city.
    links
        The link of each column, none twice. By default the columns are all links.
    """
    links = np.arange(network.n_links) if links is None else np.asarray(links)
    counts = counts.reshape(-1, len(links))
    readings = np.isfinite(counts).sum(axis=0)
    counts, links, readings = counts[:, readings > 0], links[readings > 0], readings[readings > 0]
    mean = np.nansum(counts, axis=0) / readings
    prior, source = _match_means(network, links, mean, readings)
    total, usual_total = np.nansum(counts, axis=1), np.isfinite(counts) @ mean
    column = np.full(network.n_links, -1)
    column[links] = np.arange(len(links))
    starts, entering = network.incoming

    def balances() -> Iterator[Balance]:
        for here, link in enumerate(links):
            turns = entering[starts[link] : starts[link + 1]]
            feeders = column[network.turn_from[turns]]
            counted = feeders >= 0
            if counted.any() and counted.all():
                offset_sd = source[link] + _MEAN_COUNT_ERROR * mean[here]
                yield Balance(turns, counts[:, feeders], counts[:, here] - source[link], offset_sd)
            elif counted.any() and len(links) >= _LEAST_FOR_LEVEL:
                # The uncounted feeders rise and fall with the network, so take that swing out.
                near = [*feeders[counted], here]
                elsewhere = total - counts[:, near].sum(axis=1)
                level = elsewhere / np.maximum(usual_total - mean[near].sum(), 1e-9)
                own = counts[:, near] - np.outer(level, mean[near])
                yield Balance(turns[counted], own[:, :-1], own[:, -1])

    return solve_balances(network, balances(), prior)


def _match_means(
    network: Network, links: Ints, mean: Floats, readings: Ints
) -> tuple[Floats, Floats]:
    """The shares and the trips starting on each link, nearest the prior, that give these means."""
    link, target, size = network.turn_from, network.turn_to, network.n_links
    onward = np.abs(network.turn_angle_deg) < U_TURN_DEG
    is_entry = np.bincount(target[onward], minlength=size) == 0
    is_exit = link_sums(network, 1.0 * onward) == 0
    staying = np.clip(prior_staying(network), 0.5, 0.999) * np.where(is_exit, 0.3, 1)
    prior = prior_choice(network) * staying[link]
    prior_odds = prior / (1 - staying[link])
    identity = sparse.eye_array(size, format="csc")

    def spread(share: Floats) -> "sparse.linalg.SuperLU":
        return splu(identity - sparse.csc_array((share, (target, link)), shape=(size, size)))

    usual_source = network.length_m + _GATE_M * network.lanes * is_entry
    if not mean.any():
        return prior, np.zeros(size)
    usual_source *= mean.sum() / spread(prior).solve(usual_source)[links].sum()
    # On square roots, the counting error is the same at any flow.
    weight = 4 / (1 / readings + _MEAN_COUNT_ERROR**2 * mean)

    def unpack(moves: Floats) -> tuple[Floats, Floats]:
        odds = prior_odds * np.exp(moves[size:])
        source = usual_source * np.exp(_SOURCE_LOG_SD * moves[:size])
        return odds / (1 + link_sums(network, odds))[link], source

    def loss(moves: Floats) -> tuple[float, Floats]:
        share, source = unpack(moves)
        factors = spread(share)
        flow = np.maximum(factors.solve(source), 1e-12)
        miss = np.sqrt(flow[links]) - np.sqrt(mean)
        by_flow = np.bincount(links, weight * miss / (2 * np.sqrt(flow[links])), size)
        by_source = factors.solve(by_flow, trans="T")
        by_log_share = by_source[target] * flow[link] * share
        by_odds = by_log_share - share * link_sums(network, by_log_share)[link]
        gradient = moves + np.concatenate([by_source * source * _SOURCE_LOG_SD, by_odds])
        return (weight @ miss**2 + moves @ moves) / 2, gradient

    start = np.zeros(size + network.n_turns)
    bounds = np.tile([-8.0, 8.0], (len(start), 1))
    return unpack(minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 200}).x)


def _evidence(balances: Iterable[Balance], n_turns: int) -> _Quadratic:
    """Sum the balances' regressions, each weighted by its own scatter."""
    rows, columns, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    moment = np.zeros(n_turns)
    for turns, per_share, gain, offset_sd in balances:
        table = np.vstack([per_share.T, gain], dtype=float)
        if not (whole := np.isfinite(table).all(axis=0)).all():
            table = table[:, whole]
        if not (count := table.shape[1]):
            continue
        mean = table.mean(axis=1)
        table -= mean[:, None]
        products = table @ table.T
        slopes = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-9)[0]
        unexplained = max(products[-1, -1] - slopes @ products[:-1, -1], 0)
        guess = (products[-1, -1] + abs(mean[-1]) + 1e-3) / count
        spare = max(count - len(turns) - 1, 0)
        variance = (unexplained + _PRIOR_READINGS * guess) / (spare + _PRIOR_READINGS)
        products = products / variance + np.outer(mean, mean) / (variance / count + offset_sd**2)
        rows.append(np.repeat(turns, len(turns)))
        columns.append(np.tile(turns, len(turns)))
        values.append(products[:-1, :-1].ravel())
        np.add.at(moment, turns, products[:-1, -1])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return _Quadratic(sparse.csr_array(entries, shape=(n_turns, n_turns)), moment)


def solve_balances(network: Network, balances: Iterable[Balance], prior: Floats) -> ShareFit:
    """The most probable θ, given the balances and a Gaussian prior around `prior`."""
    if not network.n_turns:
        return ShareFit(prior, np.zeros(0, bool), np.zeros(0), np.zeros(0))
    readings = np.zeros(network.n_turns)

    def counted(balance: Balance) -> Balance:
        readings[balance.turns] = np.maximum(readings[balance.turns], len(balance.gain))
        return balance

    data = _evidence(map(counted, balances), network.n_turns)
    owner = sparse.csr_array(
        (np.ones(network.n_turns), np.arange(network.n_turns), network.turn_start)
    )
    belief = owner.T @ owner / _STAYING_SD**2 + sparse.diags_array(
        (PRIOR_VEHICLES + 1) / (prior * (1 - prior) + 0.05)
    )
    total = _Quadratic(data.precision + belief, data.moment + belief @ prior)
    has_choice = np.diff(network.turn_start)[network.turn_from] > 1
    variance = _variances(total.precision)
    vague = variance > np.minimum(DETERMINED_SD**2, _variances(belief) / 2)
    error = np.sqrt(np.where(vague | (variance <= 0), np.nan, variance))
    return ShareFit(_minimise(network, total, prior), has_choice & vague, error, readings)


def _variances(precision: sparse.csr_array) -> Floats:
    """The diagonal of the inverse, by Hutchinson's estimator with random signs."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (precision.shape[0], _PROBES))
    return (signs * splu(precision.tocsc()).solve(signs)).mean(axis=1)


def _minimise(network: Network, loss: _Quadratic, start: Floats) -> Floats:
    """FISTA (accelerated projected gradient descent) with restarts, and a step size per link."""
    stiffness = np.zeros(network.n_links)
    np.maximum.at(stiffness, network.turn_from, abs(loss.precision).sum(axis=1))
    step = 1 / stiffness[network.turn_from]
    share = ahead = start
    age = 0
    for _ in range(5000):
        moved = _project(network, ahead - step * (loss.precision @ ahead - loss.moment))
        if np.abs(moved - ahead).max() < 1e-7:
            return moved
        overshot = ((ahead - moved) / step) @ (moved - share) > 0
        age = 0 if overshot else age + 1
        share, ahead = moved, moved + age / (age + 3) * (moved - share)
    return share


def _project(network: Network, share: Floats) -> Floats:
    """Michelot's projection onto shares that are not negative and sum to at most 1 per link."""
    kept: Bools = share > 0
    while True:
        excess = np.maximum(link_sums(network, share * kept) - 1, 0)
        lowered = (
            share - (excess / np.maximum(link_sums(network, 1.0 * kept), 1))[network.turn_from]
        )
        if (lowered[kept] > 0).all():
            return np.where(kept, lowered, 0)
        kept &= lowered > 0
