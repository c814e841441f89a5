"""Fitting turn delays, the waits at fixed-time signals, and a prior for links that nobody drove.

A pass takes the time to cross the junction before its link, the link's mean time, and what its
next turn costs beyond that mean. Both turn effects lean on a regression over the turns' traits,
because a planner will find the turns that no car has driven.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.networks.network import Network
from stochroute.networks.turns import GIVE_WAY_DELAY_S, SIGNAL_DELAY_S, STRAIGHT_DEG, U_TURN_DEG
from stochroute.observations.vehicles.passes import Passes, group_means
from stochroute.observations.vehicles.recording import Recording, SignalTiming
from stochroute.traffic.parameters import Turns

_PRIOR_PASSES = 4.0  # the traits count for this many of a turn's own passes
_ROUNDS = 12
_CAR_ROOM_M = 7.5
_CRAMPED_DELAY_S = 150.0
_SIGNAL_PASSES = 30
_LEADS = np.linspace(0, 1, 6)  # as shares of the time that cars lose before the turn


class Surroundings(NamedTuple):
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
        turns_s = self.crossing_s[passes.turn_in] + self.waiting_s[passes.turn_out]
        return passes.end_s - passes.start_s - turns_s

    def entry_s(self, passes: Passes) -> Floats:
        """When each car was through the junction."""
        return passes.start_s + self.crossing_s[passes.turn_in]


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


def random_waits_s(network: Network, signals: Sequence[SignalTiming]) -> Floats:
    """Each turn's mean wait for a car that comes at a random time."""
    waits_s = SIGNAL_DELAY_S * network.turn_signalled
    for signal in signals:
        waits_s[signal.turn] = wait_for_green_s(signal, np.arange(0.5, signal.cycle_s)).mean()
    return waits_s


def _crossing_traffic(network: Network, flow_vps: Floats) -> Floats:
    """For each turn that gives way, the flow that reaches its junction by other links."""
    at_node = np.bincount(network.link_to, flow_vps, len(network.node_ids))
    return (at_node[network.link_to] - flow_vps)[network.turn_from] * network.turn_yields


def _link_means(network: Network, per_turn: Floats, share: Floats) -> Floats:
    total = np.bincount(network.turn_from, share, network.n_links)
    return np.bincount(network.turn_from, share * per_turn, network.n_links) / (total + 1e-9)


def _junction_s(network: Network) -> Floats:
    """The map's prior delays without the waits, which a link's measured time already holds."""
    waits_s = SIGNAL_DELAY_S * network.turn_signalled + GIVE_WAY_DELAY_S * network.turn_yields
    return np.maximum(network.turn_delay_s - waits_s, 0)


def fit_turn_effects(
    network: Network,
    passes: Passes,
    link_time_s: Floats,
    around: Surroundings,
) -> TurnEffects:
    """Split what each pass took beyond `link_time_s`, its link's mean, between its two turns."""
    share, flow_vps, waits_s = around
    angle, traffic = network.turn_angle_deg, _crossing_traffic(network, flow_vps)
    left, right = angle > STRAIGHT_DEG, angle < -STRAIGHT_DEG
    junction_s = _junction_s(network)
    crossing_traits = np.column_stack(
        [junction_s / 5, 0 * angle + 1, left, right, network.turn_yields, traffic, traffic * left]
    )
    own_traits: list[Any] = [
        waits_s / 10,
        left,
        right,
        network.turn_yields,
        traffic,
        traffic * left,
    ]
    waiting_traits = np.column_stack(
        [t - _link_means(network, t, share)[network.turn_from] for t in own_traits]
    )
    waiting_prior_s = 10 * waiting_traits[:, 0]
    beyond_s = passes.end_s - passes.start_s - link_time_s
    waiting_s: Floats = waiting_prior_s
    for _ in range(_ROUNDS):
        rest_s = beyond_s - waiting_s[passes.turn_out]
        crossing_s = _shrunk(passes.turn_in, rest_s, crossing_traits, junction_s / 2)
        crossing_s = np.maximum(crossing_s, 0)
        rest_s = beyond_s - crossing_s[passes.turn_in]
        waiting_s = _shrunk(passes.turn_out, rest_s, waiting_traits, waiting_prior_s)
    return TurnEffects(waiting_s + _cramped_s(network, passes), crossing_s)


def _cramped_s(network: Network, passes: Passes) -> Floats:
    """A car that turns round on a link shorter than itself can block its own way until teleported.

    No trait of the turns that were driven shows that, so it is assumed until cars have shown
    otherwise.
    """
    shorter_m = np.minimum(network.length_m[network.turn_from], network.length_m[network.turn_to])
    cramped = (np.abs(network.turn_angle_deg) >= U_TURN_DEG) & (shorter_m < _CAR_ROOM_M)
    untried = np.bincount(passes.turn_out, minlength=network.n_turns) < _PRIOR_PASSES
    return _CRAMPED_DELAY_S * (cramped & untried)


def _shrunk(turn: Ints, seconds: Floats, traits: Floats, prior_s: Floats) -> Floats:
    """Each turn's mean, leaning on a ridge regression of all turns' means on their traits."""
    count = np.bincount(turn, minlength=len(traits))
    surplus = group_means(turn, seconds - prior_s[turn], len(traits), 0, 1e-9)
    weighted = traits.T * count / (count + 3 * _PRIOR_PASSES)
    ridge = weighted @ traits + 0.5 * np.eye(traits.shape[1])
    expected_s = prior_s + traits @ np.linalg.solve(ridge, weighted @ np.clip(surplus, -30, 30))
    return group_means(turn, seconds, len(traits), expected_s, _PRIOR_PASSES)


def prior_link_times_s(
    network: Network,
    mean_s: Floats,
    cars: Floats,
    around: Surroundings,
) -> Floats:
    """What each link's traits say of its time, from a regression on those that `cars` drove."""
    share, flow_vps, waits_s = around
    free_s = network.length_m / network.free_speed_mps
    per_turn: tuple[Any, ...] = (
        waits_s,
        network.turn_yields,
        _crossing_traffic(network, flow_vps),
        _junction_s(network),
    )
    wait_s, *others = (_link_means(network, trait, share) for trait in per_turn)
    load = flow_vps / network.lanes
    traits = np.column_stack([free_s, wait_s, *others, load * wait_s, load * free_s])
    assumed = np.array([0.1, 1.0, 1.0, 10.0, 0.2, 0.0, 0.0])
    lost_s = np.nan_to_num(mean_s - free_s)
    # Relative errors, so that a few jammed links do not set the time of every quiet one.
    weight = np.sqrt(cars / (cars + 10)) / (np.maximum(traits @ assumed, lost_s / 2) + 3)
    pull = np.diag(0.3 * np.abs(traits).mean(axis=0) + 1e-6)
    fitted = nnls(
        np.vstack([traits * weight[:, None], pull]), np.append(lost_s * weight, pull @ assumed)
    )[0]
    return free_s + traits @ fitted


def fit_signals(
    network: Network,
    signals: Sequence[SignalTiming],
    passes: Passes,
    effects: TurnEffects,
    *,
    link_time_s: Floats,
    least_s: Floats,
) -> tuple[Turns, Floats]:
    """Turns with the signals that explain something, and each pass's wait beyond the mean one.

    `link_time_s` is what each pass's link took at about that time; `least_s` is per link.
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
        lead = mean_wait = float(wait_for_green_s(signal, np.arange(0.5, signal.cycle_s)).mean())
        if len(own) >= _SIGNAL_PASSES:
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


def with_spreads(turns: Turns, turn: Ints, error_s: Floats, waits_s: Floats) -> Turns:
    """Add how much cars differ on each turn, from passes' errors against their link at the time."""
    prior_s = 1 + 0.7 * waits_s * (turns.cycle_s == 0)
    return replace(
        turns, spread_s=np.sqrt(group_means(turn, error_s**2, len(waits_s), prior_s**2, 4))
    )
