"""A model from detector readings: on a map, or on the network that the sensors form."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.calibration.detectors.account import (
    account_of,
    fit_blend,
    report_tables,
    with_corridor_ranges,
)
from stochroute.calibration.detectors.estimator import with_learnt_estimator
from stochroute.calibration.detectors.mapless import learn_neighbours, mapless_model
from stochroute.calibration.regressions.deviations import fit_deviations
from stochroute.calibration.regressions.diagrams import capacities, fit_diagrams
from stochroute.calibration.regressions.turning_shares import shares_from_link_counts
from stochroute.calibration.regressions.usual_day import fit_usual, top_speeds
from stochroute.calibration.regressions.volume_noise import noise_from_averages
from stochroute.clock import DAY_S
from stochroute.errors import InputError, StochrouteWarning
from stochroute.io.tables import TableLike
from stochroute.limits import check_memory
from stochroute.networks.network import RoadClass
from stochroute.observations.detectors.on_links import (
    LinkReadings,
    placed,
    tidy_readings,
    weekday_of,
)
from stochroute.observations.detectors.segments import place_segments, read_segments
from stochroute.observations.detectors.stations.placement import place_stations
from stochroute.observations.history import History
from stochroute.traffic.assumed import unshifted
from stochroute.traffic.fitted import with_evidence
from stochroute.traffic.load import ModelLike, load_model
from stochroute.traffic.model import Model
from stochroute.traffic.usual import LEAST_DELAY

# Whole days show more time scales than a SUMO run does.
_LIFETIMES_S = (100.0, 600.0, 2400.0, 20_000.0)
_INTERVALS_S = np.array([n for n in range(60, DAY_S + 1, 30) if DAY_S % n == 0], float)
_HEADROOM = 1.15
_MOST_LINKS_FOR_NOISE = 2000  # fitting σ runs the whole network many times
_BYTES_PER_CELL = 250


def calibrate_from_detectors(
    source: ModelLike | None,
    readings: TableLike | Sequence[TableLike],
    stations: TableLike | None,
    segments: TableLike | None = None,
    *,
    seed: int,
    progress: bool = False,
) -> Model:
    """Fit what the readings determine, and keep assumed traffic for the rest."""
    listed = None if segments is None else read_segments(segments)
    table = tidy_readings(readings, stations, segments)
    prior = None if source is None else load_model(source)
    if prior is not None and prior.calibrated:
        prior = load_model(prior.network)
    network = None if prior is None else prior.network
    if listed is None:
        assert stations is not None
        placement = place_stations(stations, network, only=table.station.unique(), scattered=True)
    else:
        placement = place_segments(listed, network, only=table.station.unique())
    history = _history(LinkReadings(table, placed(placement), placement.network.lanes))
    neighbours = None
    if placement.network.kind == "scattered":
        neighbours = learn_neighbours(placement.network, history)
    if prior is None:
        prior = mapless_model(placement.network, history, neighbours, listed)
    elif listed is not None:
        prior = _without_turn_delays(prior, history.links)
    undetermined: list[str] = []
    top = top_speeds(history, prior, headroom=_HEADROOM)
    model = replace(prior, flow=replace(prior.flow, top_speed_mps=top), calibrated=True, tables={})
    model, history = _with_flows(model, history, undetermined)
    usual = fit_usual(history, prior, top)
    model = _with_speeds(replace(model, usual=usual.usual), history)
    deviations, drift = fit_deviations(
        history, usual.deviation, model, lifetimes_s=_LIFETIMES_S, horizon_s=3600
    )
    undetermined += drift.pop("undetermined")
    model = _with_noise(replace(model, deviations=deviations), history, seed, undetermined)
    model = with_learnt_estimator(model, history, usual, neighbours, seed=seed, progress=progress)
    learnt = "learnt_estimator" in model.tables
    if learnt and model.network.kind == "corridor":
        model = with_corridor_ranges(model)
    fit = account_of(history, model, placement, table, undetermined)
    fit |= usual.account | drift | {"estimator": "learnt" if learnt else "linear", "seed": seed}
    if not fit["links_with_speeds"] or not (fit["links_with_flows"] or listed is not None):
        warnings.warn(fit["notes"][0], StochrouteWarning, stacklevel=3)
    seen_s = history.middles_s[np.isfinite(np.fmax(history.speed_mps, _flows(history))).any((0, 2))]
    mornings = np.abs(seen_s - model.default_depart_s).min() <= history.interval_s
    return replace(
        _without_drivers(model, history.links),
        fit=fit,
        default_depart_s=model.default_depart_s if mornings else float(np.median(seen_s)),
        tables=model.tables
        | report_tables(history, model, placement, listed)
        | {"blend": fit_blend(history, usual)},
    )


def _without_turn_delays(model: Model, measured: Ints) -> Model:
    """A segment's travel time already holds the junctions along it."""
    network, turns = model.network, model.turns
    outside = ~np.isin(network.original[network.turn_from], measured)
    outside |= ~np.isin(network.original[network.turn_to], measured)
    delay_s, spread_s = turns.delay_s * outside, turns.spread_s * outside
    return replace(model, turns=replace(turns, delay_s=delay_s, spread_s=spread_s))


def _without_drivers(model: Model, measured: Ints) -> Model:
    """The wide spread of an unmeasured city is not for measured links, or for fast roads at all."""
    if (whole := model.whole_trips) is None:
        return model
    exposure = whole.exposure * (model.network.road_class > RoadClass.TRUNK)
    exposure[measured] = 0
    return replace(model, whole_trips=replace(unshifted(whole), exposure=exposure))


def _flows(history: History) -> Floats:
    assert history.flow_vps is not None
    return history.flow_vps


def _history(readings: LinkReadings) -> History:
    """The days and links that have a speed or a flow, on the readings' usual interval."""
    rows = np.flatnonzero(np.isfinite(readings.values[:2]).any(axis=0))
    if not len(rows):
        raise InputError(
            "No placed station has a usable speed or flow. `stochroute detectors FILE` shows how "
            "the readings were read, and what was masked."
        )
    typical_s = np.quantile(readings.interval_s[rows], 0.5, method="lower")
    interval_s = float(_INTERVALS_S[np.searchsorted(_INTERVALS_S, typical_s - 1e-3)])
    date, time_s = np.divmod(readings.end_s[rows] - readings.interval_s[rows] / 2, DAY_S)
    dates, day = np.unique(date, return_inverse=True)
    links, times = np.unique(readings.spread(rows)[1]), round(DAY_S / interval_s)
    cells = (len(dates) + 7) * times * len(links)
    check_memory(cells * _BYTES_PER_CELL, "These readings", "Use fewer days or stations.")
    interval = day * times + (time_s // interval_s).astype(int)
    speed, flow, occupancy = (
        part.reshape(len(dates), times, -1).astype(np.float32)
        for part in readings.binned(rows, interval, len(dates) * times, links)
    )
    return History(
        start_s=0.0,
        interval_s=interval_s,
        links=links,
        speed_mps=speed,
        flow_vps=flow,
        occupancy=occupancy,
        weekday=weekday_of(dates * DAY_S),
    )


def _with_flows(model: Model, history: History, undetermined: list[str]) -> tuple[Model, History]:
    """Fit the diagrams and θ, and add volumes to `history`."""
    network, links, flow = model.network, history.links, _flows(history)
    if not np.isfinite(flow).any():
        undetermined += ["usual volumes", "diagrams", "turning shares"]
        return model, history
    lanes, speed = network.lanes[links], history.speed_mps
    density = np.where(flow == 0, 0, flow / speed / lanes)
    fitted = fit_diagrams(network, density, speed, links=links)
    if fitted.undetermined[links].all():
        undetermined.append("diagrams")
    else:
        tables = with_evidence(
            model.tables, "diagram_speed", fitted.speed_error, fitted.observations
        )
        model = replace(model, diagrams=fitted.diagrams, tables=tables)
        if jamless := int(fitted.congestion_undetermined[links].sum()):
            undetermined.append(f"the diagram's congested branch on {jamless} observed links")
    untimed = np.flatnonzero(~np.isfinite(speed).any(axis=(0, 1)))
    density[..., untimed] = _free_density(
        model, flow[..., untimed] / lanes[untimed], links[untimed]
    )
    shares = shares_from_link_counts(network, flow * history.interval_s, links=links)
    settled = np.bincount(network.turn_from, ~shares.undetermined, network.n_links) > 0
    if (assumed := int((~settled[network.turn_from]).sum())) > 0:
        undetermined.append(f"turning shares of {assumed:,} of {network.n_turns:,} turns")
    share = np.where(settled[network.turn_from], shares.share, model.flow.share)
    volume = density * lanes * model.effective_length_m[links]
    tables = with_evidence(model.tables, "share", shares.standard_error, shares.observations)
    model = replace(model, flow=replace(model.flow, share=share), tables=tables)
    return model, replace(history, volume=volume)


def _free_density(model: Model, lane_flow: Floats, links: Ints) -> Floats:
    """The density at which each diagram carries this flow, taking the road to be uncongested."""
    diagrams, density = model.diagrams, np.empty_like(lane_flow)
    critical = capacities(diagrams)[1]
    for column, link in enumerate(links):
        grid, row = np.linspace(0, critical[link], 32), diagrams.row[link]
        speed = np.interp(grid, diagrams.density[row], diagrams.speed_mps[row])
        density[..., column] = np.interp(
            lane_flow[..., column], grid * speed * diagrams.scale[link], grid
        )
    return density


def _with_speeds(model: Model, history: History) -> Model:
    """Let deviations carry all that was measured of speed, and the diagram what was not."""
    timed = np.isfinite(history.speed_mps).any(axis=(0, 1))
    weight, rate = model.flow.diagram_weight.copy(), model.incidents.rate_per_s.copy()
    # Measured speeds already hold the effect of volume and of incidents.
    weight[history.links[timed]] = rate[history.links[timed]] = 0
    speed, counted = model.usual.speed_mps.copy(), history.links[~timed]
    if len(counted):
        diagrams = model.diagrams
        own = replace(diagrams, row=diagrams.row[counted], scale=diagrams.scale[counted])
        lane_m = (model.effective_length_m * model.network.lanes)[counted]
        fastest = model.flow.top_speed_mps[counted] / (1 + LEAST_DELAY)
        speed[:, counted] = np.minimum(
            own.mean_speed(model.usual.volume[:, counted] / lane_m), fastest
        )
    return replace(
        model,
        flow=replace(model.flow, diagram_weight=weight),
        incidents=replace(model.incidents, rate_per_s=rate),
        usual=replace(model.usual, speed_mps=speed),
    )


def _with_noise(model: Model, history: History, seed: int, undetermined: list[str]) -> Model:
    if history.volume is not None and model.network.n_links <= _MOST_LINKS_FOR_NOISE:
        fitted = noise_from_averages(model, history, seed=seed)
        if not fitted.undetermined.all():
            tables = with_evidence(
                model.tables, "volume_variance", fitted.variance_error, fitted.observations
            )
            return replace(
                model, flow=replace(model.flow, volume_noise=fitted.noise), tables=tables
            )
    undetermined.append("volume noise")
    return model
