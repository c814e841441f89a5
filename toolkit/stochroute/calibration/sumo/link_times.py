"""From cars' passes in SUMO runs to each link's own time, with the turns' part taken out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.calibration.regressions.signals import fit_signals, random_waits_s
from stochroute.calibration.regressions.turn_delays import (
    Covariates,
    fit_turn_effects,
    prior_link_times_s,
    shrunk_means,
    with_spreads,
)
from stochroute.calibration.sumo.run_tables import RunTables
from stochroute.observations.history import History
from stochroute.observations.vehicles.passes import Passes
from stochroute.observations.vehicles.recording import SignalTiming
from stochroute.traffic.model import Model
from stochroute.traffic.usual import UsualDay

_JUNCTION_S = 1.5  # taken off a pass where no sensor tells the link's time from the junction's


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkTimes:
    """When each pass entered its link, and the time on it if signals had cost their mean wait."""

    passes: Passes
    entry_s: Floats
    time_s: Floats
    usual: Bools  # the pass met no standstill during an incident


def separate_turns(
    model: Model, tables: RunTables, passes: Passes, signals: Sequence[SignalTiming]
) -> tuple[Model, LinkTimes]:
    """The model with fitted turns, and a prior usual day from the links' attributes."""
    network = model.network
    usual = ~tables.blocked(passes)
    clear = passes.where(usual)
    driven = np.bincount(clear.link, minlength=network.n_links)
    covariates = Covariates(
        share=model.flow.share + 0.02,
        flow_vps=np.maximum(tables.cars, driven / len(tables.runs)) / tables.busy_s,
        waits_s=random_waits_s(network, signals),
    )
    mean_s, sensed = _mean_times(tables, clear)
    effects = fit_turn_effects(network, clear, mean_s[clear.link], covariates)
    prior_s = prior_link_times_s(network, mean_s, np.maximum(driven, sensed), covariates)

    entry_s, time_s = effects.entry_s(passes), effects.link_time_s(passes)
    cell = (clear.run * tables.bins + tables.bin_of(entry_s[usual])) * network.n_links + clear.link
    cell = np.unique(cell, return_inverse=True)[1]

    def of_others(values: Floats) -> Floats:
        """The mean of the other passes of the same link, run and bin."""
        total = np.bincount(cell, values)[cell] - values + mean_s[clear.link]
        return total / np.bincount(cell)[cell]

    link_time_s = of_others(time_s[usual])
    turns, waited_s = fit_signals(network, signals, clear, effects, link_time_s, model.least_s)
    time_s[usual] -= waited_s
    error_s = time_s[usual] - of_others(time_s[usual])
    turns = with_spreads(turns, clear.turn_out, error_s, covariates.waits_s)
    volume, speed_mps = covariates.flow_vps * prior_s + 0.01, network.length_m / prior_s
    model = replace(model, turns=turns, usual=UsualDay.constant(volume, speed_mps, spread=0.4))
    return model, LinkTimes(passes=passes, entry_s=entry_s, time_s=time_s, usual=usual)


def _mean_times(tables: RunTables, passes: Passes) -> tuple[Floats, Floats]:
    """Each link's mean time, and the cars that sensors timed on it."""
    network = tables.network
    cars = np.nansum(tables.movement, axis=(0, 1)) * tables.bin_s / network.length_m
    # Little's law holds where all of a link's vehicles are seen; a loop sees one spot.
    whole = all(np.isfinite(run.volume).all() for run in tables.runs)
    cars *= (cars >= 1) & (whole or not len(passes))
    sensed_s = np.nansum(tables.volume, axis=(0, 1)) * tables.bin_s / np.maximum(cars, 1)
    timed_s = shrunk_means(passes.link, passes.end_s - passes.start_s, network.n_links, 0, 1e-9)
    timed_s = np.maximum(timed_s - _JUNCTION_S, network.length_m / network.free_speed_mps)
    return np.where(cars > 0, sensed_s, timed_s), cars


def history_of(model: Model, tables: RunTables, times: LinkTimes) -> History:
    """Link speeds from the passes, and from the sensors on links where no car was timed."""
    network, passes = model.network, times.passes
    cars, seconds = np.zeros((2, *tables.volume.shape))
    cell = passes.run, tables.bin_of(times.entry_s), passes.link
    np.add.at(cars, cell, times.usual)
    np.add.at(seconds, cell, times.usual * times.time_s)
    untimed = cars.sum(axis=(0, 1)) == 0
    cars[..., untimed] = (tables.movement * tables.bin_s / network.length_m)[..., untimed]
    seconds[..., untimed] = tables.volume[..., untimed] * tables.bin_s
    return History(
        start_s=tables.start_s,
        interval_s=tables.bin_s,
        links=np.arange(network.n_links),
        speed_mps=np.where(cars > 0.2, network.length_m * cars / np.maximum(seconds, 1e-3), np.nan),
        volume=tables.volume * model.effective_length_m / network.length_m,
        flow_vps=tables.flow_vps,
        weight=np.minimum(np.sqrt(cars / 4), 1),
    )
