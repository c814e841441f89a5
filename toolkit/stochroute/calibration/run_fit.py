"""Fitting a model to recorded SUMO runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochroute.arrays import Floats
from stochroute.calibration.deviation_fit import fit_deviations
from stochroute.calibration.diagram_fit import fit_diagrams
from stochroute.calibration.history import LEAST_DELAY, History
from stochroute.calibration.live_fit import Targets, fit_estimator
from stochroute.calibration.passes import Passes, collect_passes, group_means
from stochroute.calibration.run_tables import RunTables
from stochroute.calibration.shares import ShareFit, shares_from_turn_counts
from stochroute.calibration.shares_from_links import shares_from_link_counts
from stochroute.calibration.turn_fit import (
    TurnEffects,
    common_signals,
    fit_signals,
    fit_turn_effects,
    prior_link_times_s,
    random_waits_s,
    with_spreads,
)
from stochroute.calibration.usual_fit import fit_usual
from stochroute.calibration.volume_noise import noise_from_averages
from stochroute.errors import InputError
from stochroute.microsim.recording import Recording
from stochroute.networks.network import Network
from stochroute.traffic import live
from stochroute.traffic.assumed import assume_traffic, zones
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Deviations, Incidents, Turns
from stochroute.traffic.usual import UsualDay

TOP_SPEED_RATIO = 1.3  # SUMO's drivers exceed the limit by up to about a fifth
_ZONE_M = 300.0
_LIFETIMES_S = (120.0, 700.0, 6 * 3600.0)
_BLOCKED_CROSSING_S = 900.0  # in effect, until the road clears
_THIN_CARS = 20
_ROOM = 0.4
_MOST_POINTS = 40_000  # kept for the report's diagrams
_CROSSINGS_OUTLASTED = 5
# Rare long queues widen a link's spread far beyond what is left once its state is known.
_WIDEST_SPREAD = 0.8


@dataclass(frozen=True, eq=False, kw_only=True)
class _LinkTimes:
    """The passes that met no standstill, with their time on the link alone."""

    passes: Passes
    entry_s: Floats
    time_s: Floats
    effects: TurnEffects
    waited_s: Floats


def fit_runs(network: Network, recordings: Sequence[Recording]) -> Model:
    """Every regression but the last step, which sets the overall spread on whole trips."""
    observed = [recording for recording in recordings if recording.observations is not None]
    if not observed:
        raise InputError(
            "These SUMO files hold no speeds. Add edgeData, E1 or vehroute output (the last with "
            "--vehroute-output.exit-times)."
        )
    tables = RunTables(network, observed)
    if not np.nansum(tables.movement):
        raise InputError("No vehicle moves in these runs. Check the scenario's begin and end.")
    shares = _fit_shares(tables, recordings)
    model = _prior(network, shares.share)
    everything = collect_passes(network, observed)
    passes = everything.where(~tables.blocked(everything))
    model, times = _with_turns(model, tables, passes, observed)
    history = _history(model, tables, times)
    usual = fit_usual(history, model, model.flow.top_speed_mps)
    deviations, account = fit_deviations(
        history, usual.deviation, model, lifetimes_s=_LIFETIMES_S, horizon_s=600.0
    )
    level = _level_correction(model, tables, times, usual.speed_mps)
    top = model.flow.top_speed_mps
    speed = top / (1 + (top / usual.usual.speed_mps - 1) * level)
    lane_m = network.length_m * network.lanes
    with np.errstate(invalid="ignore", divide="ignore"):
        density, seen_speed = tables.volume / lane_m, tables.movement / tables.volume
    cars = tables.movement * tables.bin_s / network.length_m
    diagrams = fit_diagrams(network, density, seen_speed, weight=np.minimum(cars / 5, 1))
    busy = np.nansum(tables.flow_vps, axis=(0, 2))
    model = replace(
        model,
        calibrated=True,
        default_depart_s=float(round(np.average(tables.middles_s, weights=busy + 1e-9), -1)),
        usual=replace(
            usual.usual, speed_mps=speed, spread=np.minimum(usual.usual.spread, _WIDEST_SPREAD)
        ),
        deviations=deviations,
        diagrams=diagrams.diagrams,
        incidents=_fit_incidents(tables),
    )
    model = replace(model, turns=_with_room(model), deviations=_outlasting_crossings(model))
    assert history.volume is not None
    noise = noise_from_averages(
        model, history.volume, start_s=tables.start_s, interval_s=tables.bin_s
    )
    model = replace(model, flow=replace(model.flow, volume_noise=noise.noise))
    if len(passes):
        model = _with_estimator(
            model, tables, everything, times, (top / usual.speed_mps - 1) * level
        )
    undetermined = {
        "turning shares": int(shares.undetermined.sum()),
        "turn delays": int((np.bincount(passes.turn_out, minlength=network.n_turns) < 5).sum()),
        "usual speeds": int((history.speed_weight.sum(axis=(0, 1)) < 2).sum()),
        "diagrams": int(diagrams.undetermined.sum()),
        "congested branches of diagrams": int(diagrams.congestion_undetermined.sum()),
        "volume noise": int(noise.undetermined.sum()),
    }
    whole = [*account.pop("undetermined")]
    whole += ["state estimator"] * (not len(passes))
    whole += ["incident duration"] * (not any(tables.incidents))
    fit: dict[str, Any] = {
        "source": "sumo",
        "runs": len(recordings),
        "passes": len(passes),
        "timed_signals": int((model.turns.cycle_s > 0).sum()),
        **usual.account,
        **account,
        "undetermined": [*_counted(network, undetermined), *whole],
    }
    seen = np.flatnonzero((cars >= 1) & np.isfinite(seen_speed))
    shown = np.random.default_rng(0).permutation(seen)[:_MOST_POINTS]
    points = {
        "link": shown % network.n_links,
        "density": density.ravel()[shown].astype(np.float32),
        "speed_mps": seen_speed.ravel()[shown],
    }
    return replace(model, fit=fit, tables={**model.tables, "diagram_points": points})


def _counted(network: Network, counts: dict[str, int]) -> list[str]:
    return [
        f"{name} on {count:,} of "
        + (
            f"{network.n_turns:,} turns"
            if name.startswith("turn")
            else f"{network.n_links:,} links"
        )
        for name, count in counts.items()
        if count
    ]


def _fit_shares(tables: RunTables, recordings: Sequence[Recording]) -> ShareFit:
    counted = [r.turn_counts for r in recordings if r.turn_counts is not None]
    if not counted:
        return shares_from_link_counts(tables.network, tables.flow_vps * tables.bin_s)
    counts = np.where(np.isfinite(counted).any(axis=0), np.nansum(counted, axis=0), np.nan)
    return shares_from_turn_counts(tables.network, counts)


def _prior(network: Network, share: Floats) -> Model:
    model = assume_traffic(network, level="light")
    top = TOP_SPEED_RATIO * network.free_speed_mps
    return replace(
        model,
        flow=replace(model.flow, share=share, top_speed_mps=top, diagram_weight=0.0),
        deviations=replace(model.deviations, zone=zones(network, _ZONE_M)),
    )


def _with_turns(
    model: Model, tables: RunTables, passes: Passes, recordings: Sequence[Recording]
) -> tuple[Model, _LinkTimes]:
    """Turn delays and signals, and a usual day from the links' traits for the data to move."""
    network, signals = model.network, common_signals(recordings)
    size, top = network.n_links, model.flow.top_speed_mps
    seconds, cars = (
        np.nansum(tables.volume, axis=1),
        np.nansum(tables.movement, axis=1) / network.length_m,
    )
    driven = np.bincount(passes.link, minlength=size)
    busy_s = tables.bin_s * _busy_bins(tables)
    flow_vps = np.maximum(tables.cars, driven / len(tables.runs)) / busy_s
    waits_s = random_waits_s(network, signals)
    context = {"share": model.flow.share + 0.02, "flow_vps": flow_vps, "waits_s": waits_s}
    # Little's law gives a link's mean time where all its vehicles are seen; a loop sees one spot.
    whole = all(run.standing_s is not None or np.isfinite(run.volume).all() for run in tables.runs)
    known = (cars.sum(axis=0) * tables.bin_s >= 1) & (whole or not len(passes))
    mean_s = np.where(known, seconds.sum(axis=0) / np.maximum(cars.sum(axis=0), 1e-9), np.nan)
    taken_s = passes.end_s - passes.start_s
    by_passes_s = group_means(passes.link, taken_s, size, network.length_m / top, 1e-9)
    mean_s = np.where(
        known, mean_s, np.maximum(by_passes_s - 1.5, network.length_m / network.free_speed_mps)
    )
    effects = fit_turn_effects(network, passes, mean_s[passes.link], **context)
    evidence = np.maximum(driven, known * cars.sum(axis=0) * tables.bin_s)
    prior_s = prior_link_times_s(network, mean_s, evidence, **context)

    entry_s, time_s = effects.entry_s(passes), effects.link_time_s(passes)
    cell = (passes.run * tables.bins + tables.bin_of(entry_s)) * size + passes.link
    cell = np.unique(cell, return_inverse=True)[1]

    def of_others(values: Floats) -> Floats:
        """The mean of the other passes of the same link, run and bin."""
        total = np.bincount(cell, values)[cell] - values + mean_s[passes.link]
        return total / np.bincount(cell)[cell]

    turns, waited_s = fit_signals(
        network, signals, passes, effects,
        link_time_s=of_others(time_s), least_s=network.length_m / top,
    )  # fmt: skip
    time_s = time_s - waited_s
    turns = with_spreads(turns, passes.turn_out, time_s - of_others(time_s), waits_s)
    usual = UsualDay.constant(flow_vps * prior_s + 0.01, network.length_m / prior_s, 0.4)
    return replace(model, turns=turns, usual=usual), _LinkTimes(
        passes=passes, entry_s=entry_s, time_s=time_s, effects=effects, waited_s=waited_s
    )


def _with_room(model: Model) -> Turns:
    """No car beats the top speed, so a spread wider than the time usually lost would add to it."""
    network, turns = model.network, model.turns
    pace = 1 / np.quantile(model.usual.speed_mps, 0.7, axis=0) - 1 / model.flow.top_speed_mps
    lost_s = (network.length_m * pace)[network.turn_from] + turns.delay_s - turns.mean_wait_s
    return replace(turns, spread_s=np.minimum(turns.spread_s, _ROOM * np.maximum(lost_s, 0)))


def _outlasting_crossings(model: Model) -> Deviations:
    """Slow each deviation down to outlast the crossing of its link.

    The fit is to whole crossings. A car that met several values on one link would make up time in
    the quick ones, and arrive early on average.
    """
    parts = model.deviations
    crossing_s = model.network.length_m / model.usual.speed_mps.min(axis=0)
    rate = np.maximum(1 - parts.keep, 1e-9) / model.flow.frame_s
    pace = np.minimum(1 / (rate * _CROSSINGS_OUTLASTED * crossing_s), 1)
    keep = 1 - (1 - parts.keep) * pace
    return replace(
        parts,
        keep=keep,
        downstream=parts.downstream * pace,
        upstream=parts.upstream * pace,
        shock=parts.shock * np.sqrt((1 - keep**2) / np.maximum(1 - parts.keep**2, 1e-9)),
    )


def _busy_bins(tables: RunTables) -> float:
    """How many bins at the typical busy rate would carry all of a run's traffic."""
    flow = np.nansum(tables.flow_vps, axis=(0, 2))
    return max(flow.sum() ** 2 / max(flow @ flow, 1e-12), 1.0)


def _history(model: Model, tables: RunTables, times: _LinkTimes) -> History:
    """Link speeds from the passes, and from the sensors on links where no car was timed."""
    network, passes = model.network, times.passes
    cars, seconds = np.zeros((2, *tables.volume.shape))
    cell = passes.run, tables.bin_of(times.entry_s), passes.link
    np.add.at(cars, cell, 1)
    np.add.at(seconds, cell, times.time_s)
    untimed = cars.sum(axis=(0, 1)) == 0
    cars[..., untimed] = (tables.movement * tables.bin_s / network.length_m)[..., untimed]
    seconds[..., untimed] = tables.volume[..., untimed] * tables.bin_s
    with np.errstate(invalid="ignore", divide="ignore"):
        speed = np.where(cars > 0.2, network.length_m * cars / np.maximum(seconds, 1e-3), np.nan)
    return History(
        start_s=tables.start_s,
        interval_s=tables.bin_s,
        links=np.arange(network.n_links),
        speed_mps=speed,
        volume=tables.volume * model.effective_length_m / network.length_m,
        flow_vps=tables.flow_vps,
        weight=np.minimum(np.sqrt(cars / 4), 1),
    )


def _level_correction(
    model: Model, tables: RunTables, times: _LinkTimes, usual_speed: Floats
) -> Floats:
    """The factor on each link's usual delay that makes its cars' mean time come out right."""
    network, passes = model.network, times.passes
    least_s = (network.length_m / model.flow.top_speed_mps)[passes.link]
    speed = usual_speed[passes.run, tables.bin_of(times.entry_s), passes.link]
    usual_s = np.bincount(
        passes.link, network.length_m[passes.link] / speed - least_s, network.n_links
    )
    lost_s = np.bincount(passes.link, times.time_s - least_s, network.n_links)
    cars = np.bincount(passes.link, minlength=network.n_links)
    ratio = np.clip(lost_s / np.maximum(usual_s, 1e-9), LEAST_DELAY, 3)
    return 1 + (ratio - 1) * cars / (cars + _THIN_CARS)


def _with_estimator(
    model: Model, tables: RunTables, passes: Passes, times: _LinkTimes, delay: Floats
) -> Model:
    least_s = model.network.length_m / model.flow.top_speed_mps
    lost_s = times.effects.link_time_s(passes) + model.turns.delay_s[passes.turn_out]
    lost_s[~tables.blocked(passes)] -= times.waited_s
    targets = Targets(
        passes=passes,
        entry_s=times.effects.entry_s(passes),
        lost_s=lost_s - least_s[passes.link],
        usual_lost_s=least_s * delay,
    )
    table = live.as_table(tables.norms(), *fit_estimator(model, tables, targets))
    return replace(model, tables={**model.tables, live.TABLE: table})


def _fit_incidents(tables: RunTables) -> Incidents:
    """Standstills that close a road, at a rate that `fit_trips` scales.

    They fall where the traffic is. One blocked lane of several shows in the deviations instead.
    """
    network = tables.network
    durations_s = [incident.duration_s for incidents in tables.incidents for incident in incidents]
    exposure = tables.cars * np.minimum(network.length_m, 100) / network.lanes**2
    return Incidents(
        rate_per_s=exposure / max(exposure.sum(), 1e-9) / 3600,
        delay_s=_BLOCKED_CROSSING_S,
        duration_s=float(np.mean(durations_s)) if durations_s else 600.0,
    )
