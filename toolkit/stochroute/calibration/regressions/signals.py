"""The waits at fixed-time signals, and whether a signal's timing explains its cars' times."""

from collections.abc import Sequence

import numpy as np

from stochroute.arrays import Floats, row_starts
from stochroute.calibration.regressions.turn_delays import TurnEffects
from stochroute.networks.network import Network
from stochroute.networks.turns import SIGNAL_DELAY_S
from stochroute.observations.vehicles.passes import Passes
from stochroute.observations.vehicles.recording import Recording, SignalTiming
from stochroute.traffic.parameters import Turns

_FEWEST_PASSES = 30  # with fewer, a signal's timing is believed untested
_LEADS = np.linspace(0, 1, 6)  # the leads tried, as shares of the time lost before the turn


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
