"""A model from GPS traces and recorded trips: the steps, in order."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Bools, Floats
from stochroute.calibration.vehicles import account as hourly_factors
from stochroute.calibration.vehicles.account import account_of, report_tables
from stochroute.calibration.vehicles.assemble import (
    Persistence,
    fit_persistence,
    hourly_prior,
    with_persistence,
    with_shares,
    with_times,
)
from stochroute.calibration.vehicles.drivers import driving_samples, fit_drivers, quantiles_s
from stochroute.calibration.vehicles.evidence import Evidence, gather
from stochroute.calibration.vehicles.means import Regression, build_terms
from stochroute.clock import DAY_S
from stochroute.demand.trips import Demand, Routes
from stochroute.io.tables import TableLike
from stochroute.networks.network import Network
from stochroute.observations.vehicles.options import TracesLike, VehicleOptions, require_geographic
from stochroute.observations.vehicles.spans import Spans
from stochroute.progress import track
from stochroute.traffic.model import Model
from stochroute.traffic.whole_trips import Drivers, TripFacts

_ROUNDS = 3  # of routing the recorded trips and fitting to those routes
_ITERATIONS = 50
_FOLDS = 4
_ENOUGH_HELD_OUT = 40_000  # trips; no further folds are fitted after this many
_BASELINE_TRIPS = 10_000
_MOST_ROUTES_KEPT = 20_000
_QUICKEST = 0.7  # no link's usual time is less than this share of its free-flow time
_SHORTEST_S = 30.0  # a matched piece that is shorter is no trip


class HeldOut(NamedTuple):
    """Spans with the times that a fit without their days expects of them."""

    spans: Spans
    usual_s: Floats
    ends_s: Floats
    link_s: Floats  # per entry

    @classmethod
    def of(cls, spans: Spans, regression: Regression) -> "HeldOut":
        """From a regression that has not seen them."""
        times = regression.times()
        return cls(
            spans,
            usual_s=times.driving_s(spans.timed(regression.usual)),
            ends_s=times.start[spans.first_link] + times.end[spans.last_link],
            link_s=spans.link_share * spans.on_entries(times.link, regression.usual),
        )

    def delay_s(self, model: Model) -> Floats:
        """Each entry's time beyond that at top speed."""
        return np.maximum(self.link_s - self.spans.link_share * model.least_s[self.spans.link], 0)

    @classmethod
    def joined(cls, folds: Sequence["HeldOut"]) -> "HeldOut":
        """All folds as one."""
        spans, *arrays = zip(*folds, strict=True)
        return cls(Spans.joined(spans), *map(np.concatenate, arrays))


def calibrate_from_vehicles(
    assumed: Model,
    traces: TracesLike | None,
    trips: TableLike | Sequence[TableLike] | None,
    options: VehicleOptions,
    *,
    detectors: Model | None = None,
    seed: int,
    progress: bool = False,
) -> Model:
    """Fit what vehicles show. `detectors` is a model whose measured links are to be kept."""
    require_geographic(assumed.network, "traces and trips")
    prior, times, fixed = hourly_prior(assumed, detectors)
    network, evidence = prior.network, gather(prior, traces, trips, options, progress=progress)
    least_s = (_QUICKEST * network.length_m / network.free_speed_mps).astype(np.float32)
    least_s = np.minimum(least_s, 0.9 * times.link.min(axis=0))

    def regression(chosen: Callable[[Floats], Bools]) -> Regression:
        pieces = evidence.pieces and evidence.pieces.take(chosen(evidence.pieces.depart_s))
        passes = np.bincount(pieces.link if pieces else [], minlength=network.n_links)
        terms = build_terms(network, prior.usual.weekday_type, passes, fixed)
        return Regression(terms, times, least_s, prior.usual)

    whole = regression(np.isfinite)
    routed = _fit_means(whole, evidence, progress)
    held_out = _cross_validate(regression, evidence, routed, whole, progress)

    model = with_times(prior, whole.times(), detectors, fixed)
    model = with_shares(model, evidence.pieces)
    persistence, gaps = None, held_out.get("gaps")
    if detectors is None and gaps is not None:
        persistence = _persistence(model, gaps, evidence, seed)
    model = with_persistence(model, persistence, fixed)
    assert model.whole_trips is not None
    planned = replace(model.whole_trips.planned, detour=whole.detour)
    checked = {}
    fitted = {"planned": planned, "known": replace(planned, detour=1.0)}
    for kind in (kind for kind in fitted if kind in held_out):
        fitted[kind], checked[kind] = _drivers(model, held_out[kind], fitted[kind], kind, seed)
    if "known" not in held_out:
        fitted["known"] = fitted["planned"]
    whole_trips = replace(model.whole_trips, planned=fitted["planned"], known=fitted["known"])
    model = replace(model, whole_trips=whole_trips, calibrated=True)

    tables = model.tables | report_tables(model, evidence, routed, checked)
    tables["vehicle_noise"] = {
        "variance_s": whole.noise.dispersion_s,
        "factor": _gap_factor(model, gaps),
    }
    if routes := evidence.routes:
        some = routes.placed[:: 1 + len(routes.placed) // _BASELINE_TRIPS]
        timed = routes.trips.duration_s[some], routes.trips.depart_s[some]
        factors = hourly_factors.fit_hourly_factors(routes.free_flow_s(some), *timed)
        tables["hourly_factors"] = {"factor": factors}
    fit = account_of(evidence, tables, checked, persistence, detectors) | {"seed": seed}
    return replace(model, fit=fit, tables=tables, demand=_traced_demand(network, evidence.pieces))


def _traced_demand(network: Network, pieces: Spans | None) -> Demand | None:
    """The routes that were driven, by the hour of the day."""
    if not pieces:
        return None
    routes = Routes(pieces.start, pieces.link)
    legal = np.flatnonzero(routes.totals(routes.turns(network) < 0) == 1)
    some = legal[:: 1 + len(legal) // _MOST_ROUTES_KEPT]
    return Demand.of_cars("traces", routes.take(some), pieces.depart_s[some] % DAY_S, slot_s=3600.0)


def _fit_means(regression: Regression, evidence: Evidence, progress: bool) -> Spans | None:
    """Fit and reroute in turn. Returns the recorded trips on their last routes."""
    routes, routed = evidence.routes, None
    steps = [False] * bool(evidence.gaps) + [True] * (_ROUNDS if routes else 0)
    for with_trips in track(steps, "Fitting", total=len(steps), show=progress):
        if with_trips and routes:
            routed = routes.fastest(regression.times(), routes.placed)
        regression.fit(evidence.gaps, routed, _ITERATIONS)
    return routed


def _cross_validate(
    regression: Callable[[Callable[[Floats], Bools]], Regression],
    evidence: Evidence,
    routed: Spans | None,
    whole: Regression,
    progress: bool,
) -> dict[str, HeldOut]:
    """Fit anew without some days, and time those days' spans: "gaps", "known" and "planned"."""
    fold_of, routes = _folds(evidence.departures_s), evidence.routes
    known = {"gaps": evidence.gaps, "known": _whole_pieces(evidence)}
    folds: dict[str, list[HeldOut]] = {}
    for fold in track(range(_FOLDS), "Testing", total=_FOLDS, show=progress):
        if sum(len(part.spans) for part in folds.get("planned", ())) >= _ENOUGH_HELD_OUT:
            continue
        fitted = regression(lambda depart_s, fold=fold: fold_of(depart_s) != fold)  # type: ignore[misc]
        gaps, trips = (s and s.take(fold_of(s.depart_s) != fold) for s in (evidence.gaps, routed))
        fitted.take_after(whole)
        fitted.fit(gaps, trips, 2 * _ITERATIONS)
        unseen = {kind: s and s.take(fold_of(s.depart_s) == fold) for kind, s in known.items()}
        if routes:
            chosen = routes.placed[fold_of(routes.trips.depart_s[routes.placed]) == fold]
            unseen["planned"] = routes.fastest(fitted.times(), chosen)
        for kind, spans in unseen.items():
            if spans:
                folds.setdefault(kind, []).append(HeldOut.of(spans, fitted))
    return {kind: HeldOut.joined(parts) for kind, parts in folds.items()}


def _folds(depart_s: Floats) -> Callable[[Floats], np.ndarray]:
    """Whole days are held out together, or shorter periods if there are few days."""
    for period_s in (DAY_S, 7200, 600, 1):
        if len(periods := np.unique(depart_s // period_s)) >= _FOLDS:
            break
    return lambda times_s: np.searchsorted(periods, times_s // period_s) % _FOLDS


def _whole_pieces(evidence: Evidence) -> Spans | None:
    """The pieces that are a trip from its start to its end."""
    if evidence.pieces is None or evidence.matched is None:
        return None
    pieces, matched = evidence.pieces, evidence.matched
    unbroken = (np.bincount(pieces.trip)[pieces.trip] == 1) & (matched.share[pieces.trip] == 1)
    return pieces.take(unbroken & (pieces.duration_s >= _SHORTEST_S))


def _persistence(model: Model, gaps: HeldOut, evidence: Evidence, seed: int) -> Persistence | None:
    assert evidence.matched is not None
    spans = gaps.spans
    delay_s = gaps.delay_s(model)
    vehicle = np.unique(evidence.matched.traces.vehicles.astype(str), return_inverse=True)[1]
    zone = model.deviations.zone
    return fit_persistence(spans, gaps.usual_s, delay_s, vehicle[spans.trip], zone, seed)


def _gap_factor(model: Model, gaps: HeldOut | None) -> float:
    """Live spans are set against their usual time × this, so that a usual day reads as usual."""
    if gaps is None:
        return 1.0
    weight = gaps.spans.total(gaps.delay_s(model)) / (gaps.usual_s + 10)
    return 1 + float(weight @ gaps.spans.residuals_s(gaps.usual_s) / (weight @ gaps.usual_s + 100))


def _drivers(
    model: Model, trips: HeldOut, prior: Drivers, kind: str, seed: int
) -> tuple[Drivers, Floats]:
    """The fitted drivers, and the actual times above their quantiles, as (1 + levels, trips)."""
    spans, some = trips.spans, slice(None, None, 1 + len(trips.spans) // _ENOUGH_HELD_OUT)
    least_s = spans.total(spans.link_share * model.least_s[spans.link])
    columns = trips.usual_s, least_s, trips.ends_s, spans.depart_s, np.ones(len(spans))
    facts, actual_s = TripFacts(*(column[some] for column in columns)), spans.duration_s[some]
    driving_s = driving_samples(model, spans, trips.usual_s[some], seed)
    drivers = fit_drivers(prior, facts, driving_s, actual_s, fit_ends=kind == "known")
    return drivers, np.vstack([actual_s, quantiles_s(drivers, facts, driving_s)])
