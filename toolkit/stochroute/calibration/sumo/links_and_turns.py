"""Fitting a model to recorded SUMO runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.calibration.regressions.deviations import fit_deviations
from stochroute.calibration.regressions.diagrams import diagram_points, fit_diagrams
from stochroute.calibration.regressions.turn_delays import common_signals
from stochroute.calibration.regressions.turning_shares import (
    ShareFit,
    shares_from_link_counts,
    shares_from_turn_counts,
)
from stochroute.calibration.regressions.usual_day import fit_usual
from stochroute.calibration.regressions.volume_noise import noise_from_averages
from stochroute.calibration.sumo.estimator import fit_estimator
from stochroute.calibration.sumo.run_tables import RunTables, history_of, separate_turns
from stochroute.errors import InputError
from stochroute.estimation.vehicles import estimator as live
from stochroute.networks.network import Network
from stochroute.observations.history import History
from stochroute.observations.vehicles.recording import Recording, collect_passes
from stochroute.traffic.assumed import INCIDENTS_PER_VEHICLE_M, assume_traffic, zones
from stochroute.traffic.fitted import with_evidence
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Deviations, Incidents, Turns

_TOP_SPEED_RATIO = 1.3  # SUMO's drivers exceed the limit by up to about a fifth
_ZONE_M = 300.0
_LIFETIMES_S = (120.0, 700.0, 6 * 3600.0)
_BLOCKED_CROSSING_S = 900.0  # in effect, until the road clears
_LEAST_DURATION_SPREAD = 0.2
_CROSSINGS_OUTLASTED = 5
# Rare long queues widen a link's spread far beyond what is left once its state is known.
_WIDEST_SPREAD = 0.8
_SPREAD_CAP = 0.4  # the widest spread of a turn, as a share of the time usually lost there
_FEWEST_PASSES = 5
_MOST_POINTS = 40_000  # kept for the report's diagrams


def fit_runs(network: Network, recordings: Sequence[Recording]) -> Model:
    """The regressions on links and turns. `fit_trips` completes the model."""
    observed = [recording for recording in recordings if recording.observations is not None]
    if not observed:
        raise InputError(
            "These SUMO files hold no speeds. Add edgeData, E1 or vehroute output (the last with "
            "--vehroute-output.exit-times)."
        )
    tables = RunTables(network, observed)
    if not np.nansum(tables.movement):
        raise InputError("No vehicle moves in these runs. Check the scenario's begin and end.")
    shares, passes = _fit_shares(tables, recordings), collect_passes(network, observed)
    model, times = separate_turns(
        _prior(network, shares.share), tables, passes, common_signals(observed)
    )
    busy = np.nansum(tables.flow_vps, axis=(0, 2)) + 1e-9
    driven = np.bincount(passes.turn_out, minlength=network.n_turns)
    model = replace(
        model,
        calibrated=True,
        default_depart_s=float(round(np.average(tables.middles_s, weights=busy), -1)),
        incidents=_fit_incidents(tables),
        tables=with_evidence(model.tables, "share", shares.standard_error, shares.observations),
        fit={
            "source": "sumo",
            "runs": len(recordings),
            "passes": len(passes),
            "timed_signals": int((model.turns.cycle_s > 0).sum()),
            "undetermined": [
                *_counted("turning shares", shares.undetermined, "turns"),
                *_counted("turn delays", driven < _FEWEST_PASSES, "turns"),
                *["incident duration"] * (not any(tables.incidents)),
            ],
        },
    )
    history = history_of(model, tables, times)
    model, usual_lost_s = _with_usual_day(model, history)
    model = _with_volume_noise(_with_diagrams(model, tables), history)
    if not len(passes):
        return noting(model, ["state estimator"])
    table = live.as_table(tables.norms(), *fit_estimator(model, tables, times, usual_lost_s))
    return replace(model, tables={**model.tables, "live": table})


def refit_usual(model: Model, recordings: Sequence[Recording]) -> Model:
    """The model with the usual day, the deviations and the turns of other runs."""
    network = model.network
    tables, passes = RunTables(network, recordings), collect_passes(network, recordings)
    prior = replace(_prior(network, model.flow.share), fit={"undetermined": []})
    prior, times = separate_turns(prior, tables, passes, common_signals(recordings))
    fitted, _ = _with_usual_day(prior, history_of(prior, tables, times))
    return replace(model, usual=fitted.usual, deviations=fitted.deviations, turns=fitted.turns)


def noting(model: Model, undetermined: Sequence[str] = (), **facts: object) -> Model:
    """Add to the account of the fit."""
    left = [*model.fit["undetermined"], *undetermined]
    return replace(model, fit={**model.fit, **facts, "undetermined": left})


def _counted(name: str, undetermined: Bools, unit: str = "links") -> list[str]:
    count = int(undetermined.sum())
    return [f"{name} on {count:,} of {len(undetermined):,} {unit}"] * (count > 0)


def _fit_shares(tables: RunTables, recordings: Sequence[Recording]) -> ShareFit:
    counted = [r.turn_counts for r in recordings if r.turn_counts is not None]
    if not counted:
        return shares_from_link_counts(tables.network, tables.flow_vps * tables.bin_s)
    counts = np.where(np.isfinite(counted).any(axis=0), np.nansum(counted, axis=0), np.nan)
    return shares_from_turn_counts(tables.network, counts)


def _prior(network: Network, share: Floats) -> Model:
    model = assume_traffic(network, level="light")
    top = _TOP_SPEED_RATIO * network.free_speed_mps
    return replace(
        model,
        flow=replace(model.flow, share=share, top_speed_mps=top, diagram_weight=0.0),
        deviations=replace(model.deviations, zone=zones(network, _ZONE_M)),
    )


def _with_usual_day(model: Model, history: History) -> tuple[Model, Floats]:
    """The model, and each run's usual lost time (runs, bins, links) as fitted on the other runs."""
    top = model.flow.top_speed_mps
    fitted = fit_usual(history, model, top)
    deviations, account = fit_deviations(
        history, fitted.deviation, model, lifetimes_s=_LIFETIMES_S, horizon_s=600.0
    )
    lost_s = model.least_s * (top / fitted.speed_mps - 1)
    usual = replace(fitted.usual, spread=np.minimum(fitted.usual.spread, _WIDEST_SPREAD))
    model = replace(model, usual=usual, deviations=deviations)
    model = replace(
        model, turns=_with_capped_spreads(model), deviations=_outlasting_crossings(model)
    )
    thin = _counted("usual speeds", history.speed_weight.sum(axis=(0, 1)) < 2)
    undetermined = [*thin, *account.pop("undetermined")]
    return noting(model, undetermined, **fitted.account, **account), lost_s


def _with_diagrams(model: Model, tables: RunTables) -> Model:
    network = model.network
    density = tables.volume / (network.length_m * network.lanes)
    speed = tables.movement / np.where(tables.volume > 0, tables.volume, np.nan)
    cars = tables.movement * tables.bin_s / network.length_m
    fitted = fit_diagrams(network, density, speed, weight=np.minimum(cars / 5, 1))
    shown = np.where(cars >= 1, speed, np.nan)
    points = diagram_points(np.arange(network.n_links), density, shown, _MOST_POINTS)
    stored = with_evidence(model.tables, "diagram_speed", fitted.speed_error, fitted.observations)
    return noting(
        replace(model, diagrams=fitted.diagrams, tables={**stored, "diagram_points": points}),
        _counted("diagrams", fitted.undetermined)
        + _counted("congested branches of diagrams", fitted.congestion_undetermined),
    )


def _with_volume_noise(model: Model, history: History) -> Model:
    fitted = noise_from_averages(model, history)
    stored = with_evidence(
        model.tables, "volume_variance", fitted.variance_error, fitted.observations
    )
    model = replace(model, flow=replace(model.flow, volume_noise=fitted.noise), tables=stored)
    return noting(model, _counted("volume noise", fitted.undetermined))


def _with_capped_spreads(model: Model) -> Turns:
    """Cap each turn's spread. No car beats the top speed, so a wide one would raise the mean."""
    network, turns = model.network, model.turns
    pace = 1 / np.quantile(model.usual.speed_mps, 0.7, axis=0) - 1 / model.flow.top_speed_mps
    lost_s = (network.length_m * pace)[network.turn_from] + turns.delay_s - turns.mean_wait_s
    return replace(turns, spread_s=np.minimum(turns.spread_s, _SPREAD_CAP * np.maximum(lost_s, 0)))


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


def _fit_incidents(tables: RunTables) -> Incidents:
    """Standstills that close a road, at the assumed total rate until `fit_trips` scales it.

    They fall where the traffic is. One blocked lane of several shows in the deviations instead.
    """
    network = tables.network
    durations_s = [incident.duration_s for incidents in tables.incidents for incident in incidents]
    exposure = tables.cars * np.minimum(network.length_m, 100) / network.lanes**2
    total_per_s = INCIDENTS_PER_VEHICLE_M * (tables.cars @ network.length_m) / tables.busy_s
    return Incidents(
        rate_per_s=total_per_s * exposure / max(exposure.sum(), 1e-9),
        delay_s=_BLOCKED_CROSSING_S,
        duration_s=float(np.mean(durations_s)) if durations_s else 600.0,
        duration_spread=max(float(np.std(np.log(durations_s))), _LEAST_DURATION_SPREAD)
        if len(durations_s) > 1
        else 2 * _LEAST_DURATION_SPREAD,
    )
