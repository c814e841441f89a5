"""From fitted times to the parts of a `Model`."""

from dataclasses import replace

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.regressions.turning_shares.from_turns import shares_from_turn_counts
from stochroute.calibration.vehicles.means import Times
from stochroute.calibration.vehicles.persistence import Persistence
from stochroute.calibration.vehicles.terms import HOURS
from stochroute.observations.vehicles.spans import Spans
from stochroute.traffic.assumed.junctions import unshifted
from stochroute.traffic.fitted import evidence_for, with_evidence
from stochroute.traffic.model import Model, effective_length
from stochroute.traffic.parameters import Turns
from stochroute.traffic.usual import MIN_SPEED_MPS, UsualDay

# A large map gets fewer types of day, so that its model stays quick to load.
_WEEKS = ((0, 1, 2, 3, 4, 5, 6), (0, 0, 0, 0, 0, 1, 2), (0, 0, 0, 0, 0, 1, 1))
_TABLE_CELLS = 8_000_000
_LEAST_TURN_S, _LEAST_END_S = 0.5, 5.0  # the terms are factors, which could not raise a zero
_HEADROOM = 1.05
_TURN_SPREAD = 0.8  # a turn's standard deviation between cars, over its mean
_UNMEASURED_SPREAD = 0.5  # of the assumed spread; drivers are fitted to make up the rest


def hourly_prior(assumed: Model, detectors: Model | None) -> tuple[Model, Times, Ints]:
    """The model to start from with hourly rows, its times, and the links that detectors timed."""
    model, network = detectors or assumed, assumed.network
    fitting = (week for week in _WEEKS if (week[-1] + 1) * HOURS * network.n_links <= _TABLE_CELLS)
    week, knot_s = next(fitting, _WEEKS[-1]), (np.arange(HOURS) + 0.5) * 3600
    usual = resampled(assumed.usual, knot_s, week)
    fixed = np.zeros(0, int)
    if detectors is not None:
        measured = resampled(detectors.usual, knot_s, week)
        if detectors.fit["links_with_speeds"]:
            fixed = np.unique(detectors.tables["stations"]["link"])
        usual.speed_mps[:, fixed] = measured.speed_mps[:, fixed]
        usual = replace(measured, speed_mps=usual.speed_mps)
    assert assumed.whole_trips is not None
    end_s = np.maximum(assumed.whole_trips.end_s, _LEAST_END_S)
    link_s = network.length_m.astype(np.float32) / usual.speed_mps
    times = Times(link_s, np.maximum(assumed.turns.delay_s, _LEAST_TURN_S), end_s, end_s)
    return replace(model, usual=usual, whole_trips=unshifted(assumed.whole_trips)), times, fixed


def resampled(usual: UsualDay, knot_s: Floats, week: tuple[int, ...]) -> UsualDay:
    """The same day, with a row for each of these knots and types of day."""
    links, days = np.arange(usual.volume.shape[1]), np.unique(week, return_index=True)[1]
    return UsualDay(
        knot_s=knot_s,
        row=np.arange(len(days) * len(knot_s)).reshape(len(days), -1),
        weekday_type=week,
        wraps=True,
        **{
            name: np.vstack([usual.over(getattr(usual, name), knot_s, day, links) for day in days])
            for name in ("volume", "speed_mps", "spread")
        },
    )


def with_times(prior: Model, times: Times, detectors: Model | None, fixed: Ints) -> Model:
    """The usual day, the turns and the ends. Measured times already hold volume and incidents."""
    network, flow = prior.network, prior.flow
    usual = replace(prior.usual, speed_mps=np.maximum(network.length_m / times.link, MIN_SPEED_MPS))
    if detectors is not None and len(fixed):
        # The detectors' own day is finer, and their state estimator was trained on it.
        knot_s = detectors.usual.knot_s
        roomy = 7 * len(knot_s) * network.n_links <= _TABLE_CELLS
        week = _WEEKS[0] if roomy else detectors.usual.weekday_type
        fitted, usual = (resampled(day, knot_s, week) for day in (usual, detectors.usual))
        others = np.setdiff1d(np.arange(network.n_links), fixed)
        usual.speed_mps[:, others] = fitted.speed_mps[:, others]
    top_speed = np.maximum(flow.top_speed_mps, _HEADROOM * usual.speed_mps.max(axis=0))
    top_speed[fixed] = flow.top_speed_mps[fixed]
    length_m = effective_length(network, top_speed, flow.step_s)
    usual = replace(usual, volume=usual.volume * (length_m / prior.effective_length_m))
    # Speeds give no volumes, so the diagrams are scaled to pass through the usual traffic.
    density = usual.volume.mean(axis=0) / (length_m * network.lanes)
    scale = prior.diagrams.scale * usual.speed_mps.mean(axis=0)
    scale /= np.maximum(prior.diagrams.mean_speed(density), MIN_SPEED_MPS)
    scale[fixed] = prior.diagrams.scale[fixed]
    assert prior.whole_trips is not None
    return replace(
        prior,
        usual=usual,
        flow=replace(flow, top_speed_mps=top_speed, diagram_weight=0.0),
        diagrams=replace(prior.diagrams, scale=scale),
        incidents=replace(prior.incidents, rate_per_s=np.zeros(network.n_links)),
        turns=Turns(delay_s=times.turn, spread_s=_TURN_SPREAD * times.turn),
        whole_trips=replace(
            prior.whole_trips,
            start_s=times.start,
            end_s=times.end,
            exposure=np.ones_like(times.end),
        ),
    )


def with_shares(model: Model, pieces: Spans | None) -> Model:
    """θ from the matched turns, on the links that any vehicle left."""
    if pieces is None:
        return model
    network = model.network
    counts = np.bincount(pieces.turn, pieces.turn_share, network.n_turns)[: network.n_turns] * 1.0
    left = np.bincount(pieces.link, minlength=network.n_links).astype(float)
    speed_mps = model.usual.speed_mps.mean(axis=0)
    fitted = shares_from_turn_counts(network, counts, left=left, speed_mps=speed_mps)
    driven = left[network.turn_from] > 0
    share = np.where(driven, fitted.share, model.flow.share)
    own = fitted.standard_error, fitted.observations
    evidence = np.where(driven, own, evidence_for(model.tables, "share", share))
    tables = with_evidence(model.tables, "share", *evidence)
    return replace(model, flow=replace(model.flow, share=share), tables=tables)


def with_persistence(model: Model, persistence: Persistence | None, fixed: Ints) -> Model:
    """The fitted deviations, or the prior's at a size that leaves the drivers room."""
    spread = model.usual.spread * _UNMEASURED_SPREAD
    spread[:, fixed] = model.usual.spread[:, fixed]
    if persistence is not None:
        spread[:] = persistence.spread
        deviations = persistence.deviations(model.deviations.zone, model.flow.frame_s)
        model = replace(model, deviations=deviations)
    return replace(model, usual=replace(model.usual, spread=spread))
