"""Fitting each turn's delay, and its wait at a fixed-time signal.

A pass takes the time to cross the junction before its link, the link's mean time, and what its
next turn costs beyond that mean. The two turn effects are fitted by backfitting. Each is shrunk
toward a ridge regression on the turns' attributes (empirical Bayes), because a planner will find
the turns that no car has driven.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.networks.network import Network
from stochroute.networks.turns import GIVE_WAY_DELAY_S, SIGNAL_DELAY_S, STRAIGHT_DEG, U_TURN_DEG
from stochroute.observations.vehicles.recording import Passes, Recording, SignalTiming
from stochroute.traffic.parameters import Turns

_PRIOR_PASSES = 4.0  # the regression counts for this many of a turn's own passes
_BACKFITTING_ROUNDS = 12
_CAR_ROOM_M = 7.5
_CRAMPED_DELAY_S = 150.0

_FEWEST_PASSES = 30  # with fewer, a signal's timing is believed untested
_LEADS = np.linspace(0, 1, 6)  # the leads tried, as shares of the time lost before the turn


class Covariates(NamedTuple):
    """What is known of every link and turn, driven or not."""

    share: Floats  # (turns,), all positive
    flow_vps: Floats  # (links,), in the busy period
    waits_s: Floats  # (turns,), at a signal, for a car that comes at a random time


@dataclass(frozen=True, eq=False)
class TurnEffects:
    """Seconds per turn: on the link before it, beyond that link's mean, and in the junction."""

    waiting_s: Floats
    crossing_s: Floats

    def link_time_s(self, passes: Passes) -> Floats:
        """What is left of each pass for its link."""
        return passes.end_s - self.entry_s(passes) - self.waiting_s[passes.turn_out]

    def entry_s(self, passes: Passes) -> Floats:
        """When each car was through the junction."""
        return passes.start_s + _crossed_s(self.crossing_s, passes)


def _crossed_s(crossing_s: Floats, passes: Passes) -> Floats:
    return np.where(passes.turn_in >= 0, crossing_s[passes.turn_in], 0)


def shrunk_means(
    group: Ints, values: Floats, size: int, prior: Floats | float, weight: float
) -> Floats:
    """The mean in each group, shrunk toward `prior` as if by `weight` further values."""
    total, count = np.bincount(group, values, size), np.bincount(group, minlength=size)
    return (total + weight * prior) / (count + weight)


def _crossing_traffic(network: Network, flow_vps: Floats) -> Floats:
    """For each turn that gives way, the flow that reaches its junction by other links."""
    at_node = np.bincount(network.link_to, flow_vps, len(network.node_ids))
    return (at_node[network.link_to] - flow_vps)[network.turn_from] * network.turn_yields


def _link_means(network: Network, per_turn: Floats, share: Floats) -> Floats:
    """The mean over the turns out of each link, weighted by their shares."""
    total = np.bincount(network.turn_from, share, network.n_links)
    return np.bincount(network.turn_from, share * per_turn, network.n_links) / (total + 1e-9)


def _junction_s(network: Network) -> Floats:
    """The map's prior delays without the waits, which a link's measured time already holds."""
    waits_s = SIGNAL_DELAY_S * network.turn_signalled + GIVE_WAY_DELAY_S * network.turn_yields
    return np.maximum(network.turn_delay_s - waits_s, 0)


def fit_turn_effects(
    network: Network, passes: Passes, link_time_s: Floats, covariates: Covariates
) -> TurnEffects:
    """Split what each pass took beyond `link_time_s`, its link's mean, between its two turns."""
    share, flow_vps, waits_s = covariates
    angle, traffic = network.turn_angle_deg, _crossing_traffic(network, flow_vps)
    left, right = angle > STRAIGHT_DEG, angle < -STRAIGHT_DEG
    junction_s = _junction_s(network)
    manoeuvre = np.array([left, right, network.turn_yields, traffic, traffic * left], float)
    crossing_design = np.column_stack([junction_s / 5, np.ones(network.n_turns), *manoeuvre])
    # The link's mean time already holds the mean wait of its turns, so only the rest is a turn's.
    waiting_design = np.column_stack(
        [x - _link_means(network, x, share)[network.turn_from] for x in (waits_s / 10, *manoeuvre)]
    )
    waiting_prior_s = 10 * waiting_design[:, 0]
    beyond_s = passes.end_s - passes.start_s - link_time_s
    waiting_s: Floats = waiting_prior_s
    turned = passes.turn_in >= 0
    for _ in range(_BACKFITTING_ROUNDS):
        rest_s = (beyond_s - waiting_s[passes.turn_out])[turned]
        crossing_s = _turn_means(passes.turn_in[turned], rest_s, crossing_design, junction_s / 2)
        crossing_s = np.maximum(crossing_s, 0)
        rest_s = beyond_s - _crossed_s(crossing_s, passes)
        waiting_s = _turn_means(passes.turn_out, rest_s, waiting_design, waiting_prior_s)
    return TurnEffects(waiting_s + _cramped_s(network, passes), crossing_s)


def _cramped_s(network: Network, passes: Passes) -> Floats:
    """A penalty on untried U-turns into or out of a link that is shorter than a car.

    In SUMO such a car can block its own way until it is teleported. The turns that were driven
    cannot show that, so the penalty holds until some cars have made the turn.
    """
    shorter_m = np.minimum(network.length_m[network.turn_from], network.length_m[network.turn_to])
    cramped = (np.abs(network.turn_angle_deg) >= U_TURN_DEG) & (shorter_m < _CAR_ROOM_M)
    untried = np.bincount(passes.turn_out, minlength=network.n_turns) < _PRIOR_PASSES
    return _CRAMPED_DELAY_S * (cramped & untried)


def _turn_means(turn: Ints, seconds: Floats, design: Floats, prior_s: Floats) -> Floats:
    """Each turn's mean, shrunk toward a ridge regression of all turns' means on `design`."""
    count = np.bincount(turn, minlength=len(design))
    surplus = shrunk_means(turn, seconds - prior_s[turn], len(design), 0, 1e-9)
    weighted = design.T * count / (count + 3 * _PRIOR_PASSES)
    ridge = weighted @ design + 0.5 * np.eye(design.shape[1])
    expected_s = prior_s + design @ np.linalg.solve(ridge, weighted @ np.clip(surplus, -30, 30))
    return shrunk_means(turn, seconds, len(design), expected_s, _PRIOR_PASSES)


def prior_link_times_s(
    network: Network, mean_s: Floats, cars: Floats, covariates: Covariates
) -> Floats:
    """Each link's time as its attributes predict it.

    A non-negative ridge regression is fitted to `mean_s` of the links that some `cars` drove.
    """
    share, flow_vps, waits_s = covariates
    free_s = network.length_m / network.free_speed_mps
    wait_s, load = _link_means(network, waits_s, share), flow_vps / network.lanes
    # Each regressor stands beside the coefficient that is assumed for it.
    regressors = [
        (free_s, 0.1),
        (wait_s, 1.0),
        (_link_means(network, 1.0 * network.turn_yields, share), 1.0),
        (_link_means(network, _crossing_traffic(network, flow_vps), share), 10.0),
        (_link_means(network, _junction_s(network), share), 0.2),
        (load * wait_s, 0.0),
        (load * free_s, 0.0),
    ]
    design, assumed = (np.array(part).T for part in zip(*regressors, strict=True))
    lost_s = np.nan_to_num(mean_s - free_s)
    # Errors are relative, so that a few jammed links do not set the time of every quiet one.
    weight = np.sqrt(cars / (cars + 10)) / (np.maximum(design @ assumed, lost_s / 2) + 3)
    penalty = np.diag(0.3 * np.abs(design).mean(axis=0) + 1e-6)
    rows = np.vstack([design * weight[:, None], penalty])
    return free_s + design @ nnls(rows, np.append(lost_s * weight, penalty @ assumed))[0]


def with_spreads(turns: Turns, turn: Ints, error_s: Floats, waits_s: Floats) -> Turns:
    """Add the standard deviation between cars on each turn.

    `error_s` is each pass's time less its link's at that time, and `turn` the turn that it took.
    """
    prior_s = 1 + 0.7 * waits_s * (turns.cycle_s == 0)
    variance = shrunk_means(turn, error_s**2, len(waits_s), prior_s**2, _PRIOR_PASSES)
    return replace(turns, spread_s=np.sqrt(variance))


def common_signals(recordings: Sequence[Recording]) -> list[SignalTiming]:
    """The timings that all runs share, of turns that are green at some times and not at others."""
    shared = set.intersection(*(set(recording.signals) for recording in recordings))
    useful = (s for s in shared if 0 < sum(end - start for start, end in s.green_s) < s.cycle_s)
    return sorted(useful, key=lambda signal: signal.turn)


def wait_for_green_s(signal: SignalTiming, time_s: Floats) -> Floats:
    """How long a car that reaches the line at each time waits."""
    starts, ends = np.array(signal.green_s).T
    phase = time_s % signal.cycle_s
    starts = np.append(starts, starts[0] + signal.cycle_s)
    return np.maximum(starts[np.searchsorted(ends, phase, side="right")] - phase, 0)


def _mean_wait_s(signal: SignalTiming) -> float:
    return float(wait_for_green_s(signal, np.arange(0.5, signal.cycle_s)).mean())


def random_waits_s(network: Network, signals: Sequence[SignalTiming]) -> Floats:
    """Each turn's mean wait for a car that comes at a random time."""
    waits_s = SIGNAL_DELAY_S * network.turn_signalled
    for signal in signals:
        waits_s[signal.turn] = _mean_wait_s(signal)
    return waits_s


def fit_signals(
    network: Network,
    signals: Sequence[SignalTiming],
    passes: Passes,
    effects: TurnEffects,
    link_time_s: Floats,
    least_s: Floats,
) -> tuple[Turns, Floats]:
    """Keep each signal whose timing lowers the variance of its cars' times.

    A car joins the queue some time before it would finish the link. That lead is found by a grid
    search.

    Parameters
    ----------
    link_time_s
        For each pass, what its link took at about that time.
    least_s
        For each link, the time at its top speed.

    Returns
    -------
    The turns with their signals, and each pass's wait beyond its turn's mean wait.
    """
    cycle_s, lead_s, mean_wait_s = np.zeros((3, network.n_turns))
    surplus_s = np.zeros(len(passes))
    windows = np.zeros(network.n_turns, int)
    greens: list[tuple[float, float]] = []
    entry_s, error_s = effects.entry_s(passes), effects.link_time_s(passes) - link_time_s
    for signal in signals:
        own = np.flatnonzero(passes.turn_out == signal.turn)
        end_s = entry_s[own] + link_time_s[own]
        soonest_s = entry_s[own] + least_s[network.turn_from[signal.turn]]
        lead = mean_wait = _mean_wait_s(signal)
        if len(own) >= _FEWEST_PASSES:
            leads_s = _LEADS * np.mean(end_s - soonest_s)
            at_line_s = np.maximum(end_s - leads_s[:, None], soonest_s)
            waits_s = at_line_s + wait_for_green_s(signal, at_line_s) + leads_s[:, None] - end_s
            best = np.var(error_s[own] - waits_s, axis=1).argmin()
            if np.var(error_s[own] - waits_s[best]) > np.var(error_s[own]):
                continue
            lead, mean_wait = leads_s[best], waits_s[best].mean()
            surplus_s[own] = waits_s[best] - mean_wait
        cycle_s[signal.turn], windows[signal.turn] = signal.cycle_s, len(signal.green_s)
        lead_s[signal.turn], mean_wait_s[signal.turn] = lead, mean_wait
        greens += signal.green_s
    turns = Turns(
        delay_s=effects.waiting_s + effects.crossing_s,
        cycle_s=cycle_s,
        signal_lead_s=lead_s,
        mean_wait_s=mean_wait_s,
        green_start=row_starts(windows),
        green_s=np.reshape(greens, (-1, 2)),
    )
    return turns, surplus_s
