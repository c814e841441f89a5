"""Calibrating from counts: a demand that meets them, and the usual flows that follow."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from stochroute.arrays import Bools, Floats, Ints
from stochroute.calibration.count_tables import mean_days
from stochroute.clock import DAY_S
from stochroute.demand.counts import GOOD_GEH, Timetable, geh, guessed_vph, mean_flows_vph
from stochroute.demand.pool import RoutePool, TripTable, draw_pool
from stochroute.demand.trips import Counts, Demand
from stochroute.errors import StochrouteWarning
from stochroute.observations.detectors.stations.placement import listing
from stochroute.text import counted
from stochroute.traffic.experiments import link_times_s, supply_of
from stochroute.traffic.model import Model
from stochroute.traffic.usual import UsualDay

_FOLDS, _LEAST_SITES = 4, 8
# Real counts are best served by the first blend. A few sites tell blends apart poorly, so another
# must be clearly better, as one is for counts that do add up.
_BLENDS, _HANDICAPS = np.array([0.7, 0.3, 0.0]), np.array([1, 1.1, 1.1])
_MOST_FLOWS, _MOST_CELLS = 600_000, 8_000_000  # of the demand, and of each table of the usual day
_LEAST_FLOW_VPH = 0.002


def with_counts(model: Model, rows: pd.DataFrame, table: TripTable | None = None) -> Model:
    """`rows` are readings with a `place`. Routes that the model holds serve as the prior."""
    network, (counts, outages) = model.network, mean_days(rows)
    own = model.demand
    known = (
        (own.routes, np.bincount(own.route, own.vehicles, len(own.size)) + 1e-9) if own else None
    )
    link_s = link_times_s(model)
    pool = draw_pool(network, link_s, counts.place, table, known)
    level, mean_vph = _separated(counts.flow_vph)
    blend, held_out = _cross_validated(pool, counts.place, mean_vph)
    fitted = replace(pool, prior=mean_flows_vph(pool, counts.place, mean_vph))
    thinned = _thinned(fitted, counts.place, _MOST_FLOWS // int(np.count_nonzero(level)))
    timetable, supply = Timetable(thinned, link_s, counts.slot_s), supply_of(model)
    flows_vph = np.array(
        [
            timetable.fitted_vph(np.outer(own, thinned.prior), counts.place, count_vph, supply)
            for own, count_vph in zip(level, counts.flow_vph, strict=True)
        ]
    )
    fitted_vph = np.array([timetable.passing_vph(own, counts.place) for own in flows_vph])
    contradicted = _contradicted(counts, fitted_vph)
    silent = {name: counted(days, "day") for name, days in outages.items()}
    for lead, named in (
        ("Days with no vehicle are left out", silent),
        ("These counts contradict others", contradicted),
    ):
        if named:
            warnings.warn(f"{lead}: {listing(named)}.", StochrouteWarning, stacklevel=3)
    account = {
        "sites": len(counts.names),
        "geh_under_5": round(1 - len(contradicted) / len(counts.names), 3),
        "held_out_error": held_out,
        "regression_weight": blend,
        "contradicted": contradicted,
        "days_of_zeros": outages,
    }
    # With its speeds, a link's own counts gave the volumes that its diagram rests on.
    measured = rows.place[rows.speed_kph.notna() & rows.flow_vph.notna()].unique()
    routed_vph = np.array([timetable.passing_vph(own, slice(network.n_links)) for own in flows_vph])
    believed = ~np.isin(counts.names, list(contradicted))
    links_vph = _link_flows_vph(pool, routed_vph, counts, believed, blend)
    return replace(
        _with_usual_flows(model, counts, links_vph, measured),
        calibrated=True,
        fit=model.fit | {"counts": account},
        counts=counts,
        demand=_demand(thinned, counts, flows_vph),
    )


def _separated(flow_vph: Floats) -> tuple[Floats, Floats]:
    """The counts as a level for each slot, 0 if it has none, times a flow for each site."""
    seen, known = np.isfinite(flow_vph), np.nan_to_num(flow_vph)
    mean_vph = np.ones(flow_vph.shape[2])
    for _ in range(5):
        level = known.sum(axis=2) / (seen @ mean_vph + 1e-9) + 1e-6 * seen.any(axis=2)
        level /= level.max()  # so that the flows are those of the busiest slot
        mean_vph = known.sum(axis=(0, 1)) / (level[..., None] * seen).sum(axis=(0, 1))
    return level, mean_vph


def _cross_validated(pool: RoutePool, place: Ints, flow_vph: Floats) -> tuple[float, float | None]:
    """The regression's best share in an uncounted link's flow, and the error at sites left out.

    Real counts do not add up as routes do, so the regression may be the better guess.
    """
    network, links = pool.network, np.flatnonzero(place < pool.network.n_links)
    if len(links) < _LEAST_SITES:
        return 0.0, None
    junction = np.unique(network.link_to[place[links]], return_inverse=True)[1]
    fold, guesses = np.random.default_rng(0).permutation(len(links))[junction] % _FOLDS, []
    for out in (links[fold == number] for number in range(_FOLDS)):
        kept = np.delete(place, out), np.delete(flow_vph, out)
        if kept[1].sum():
            routed_vph = pool.passes[place[out]] @ mean_flows_vph(pool, *kept)
            guesses.append([routed_vph, guessed_vph(pool, *kept)[place[out]], flow_vph[out]])
    routed_vph, guess_vph, true_vph = np.hstack([np.zeros((3, 0)), *guesses])
    blended_vph = routed_vph + _BLENDS[:, None] * (guess_vph - routed_vph)
    errors = np.abs(blended_vph - true_vph).sum(axis=1) / (true_vph.sum() + 1e-9)
    best = (errors * _HANDICAPS).argmin()
    return float(_BLENDS[best]), round(float(errors[best]), 3)


def _thinned(pool: RoutePool, place: Ints, most: int) -> RoutePool:
    """About `most` routes that carry the same flows on average, and each count's busiest."""
    flow_vph, least_vph = pool.prior, _LEAST_FLOW_VPH
    while np.minimum(flow_vph / least_vph, 1).sum() > most:
        least_vph *= 1.2
    chance, passes = np.minimum(flow_vph / least_vph, 1), pool.passes[place]
    chance[(passes * flow_vph).argmax(axis=1)] = 1
    # Sampling systematically along similar routes keeps the links' flows near what they were.
    routes = pool.routes
    order = np.lexsort((routes.link[routes.start[1:] - 1], routes.link[routes.start[:-1]]))
    kept = order[np.diff(np.floor(np.cumsum(chance[order]) + 0.5), prepend=0) > 0]
    return RoutePool(pool.network, routes.take(kept), flow_vph[kept] / chance[kept])


def _contradicted(counts: Counts, fitted_vph: Floats) -> dict[str, str]:
    """The sites that no demand can meet together with the others, in their busiest hour."""
    slots, sites = round(3600 / counts.slot_s), np.arange(len(counts.names))
    seen = np.isfinite(counts.flow_vph)
    count_vph, fitted_vph, share = (
        uniform_filter1d(np.where(seen, own, 0), slots, 1, mode="wrap").reshape(-1, len(sites))
        for own in (counts.flow_vph, fitted_vph, 1.0)
    )
    busiest = (count_vph + 1e-3 * share).argmax(axis=0), sites
    count_vph, fitted_vph = (own[busiest] / share[busiest] for own in (count_vph, fitted_vph))
    misfit = geh(count_vph, fitted_vph)
    return {
        counts.names[n]: f"{count_vph[n]:.0f} veh/h, where the others allow {fitted_vph[n]:.0f}"
        for n in np.argsort(-misfit)
        if misfit[n] >= GOOD_GEH
    }


def _link_flows_vph(
    pool: RoutePool, routed_vph: Floats, counts: Counts, believed: Bools, blend: float
) -> Floats:
    """As (types, slots, links): the `believed` counts where there are any; NaN in a slot with none.

    `pool` must not have seen the counts, or the regression would only repeat the routes.
    """
    size, known = pool.network.n_links, np.isfinite(counts.flow_vph)
    links_vph = np.where(known.any(axis=2, keepdims=True), routed_vph, np.nan).astype(np.float32)
    for kind, slot in zip(*np.nonzero(known.any(axis=2)), strict=True):
        seen, own = known[kind, slot] & (counts.place < size), links_vph[kind, slot]
        count_vph = counts.flow_vph[kind, slot]
        if blend and seen.sum() >= _LEAST_SITES:
            own += blend * (guessed_vph(pool, counts.place[seen], count_vph[seen]) - own)
        links, count_vph = counts.place[seen & believed], count_vph[seen & believed]
        own[links] = np.bincount(links, count_vph)[links] / np.bincount(links)[links]
    return links_vph


def _demand(pool: RoutePool, counts: Counts, flows_vph: Floats) -> Demand:
    by_route = flows_vph.reshape(-1, pool.routes.size).T
    route, slot = np.nonzero(by_route > _LEAST_FLOW_VPH)
    return Demand(
        source="counts",
        route_start=pool.routes.start,
        link=pool.routes.link,
        size=np.ones(pool.routes.size),
        slot_s=counts.slot_s,
        route=route,
        from_s=slot * counts.slot_s,
        vehicles=by_route[route, slot] * counts.slot_s / 3600,
        weekday_type=counts.weekday_type,
    )


def _with_usual_flows(model: Model, counts: Counts, links_vph: Floats, measured: Ints) -> Model:
    """The model with usual volumes that give these flows, on all links but the `measured`."""
    usual, network = model.usual, model.network
    pairs = [*zip(usual.weekday_type, counts.weekday_type, strict=True)]
    days = [pairs.index(pair) for pair in dict.fromkeys(pairs)]
    middles_s = (np.arange(links_vph.shape[1]) + 0.5) * counts.slot_s
    counted_s = middles_s[np.isfinite(links_vph[..., 0]).any(axis=0)]
    knot_s, links = np.union1d(usual.knot_s, counted_s), np.arange(network.n_links)
    if len(days) * len(knot_s) * len(links) > _MOST_CELLS:
        knot_s = usual.knot_s
    volume, speed_mps, spread = (
        np.array([usual.over(table, knot_s, day, links) for day in days])
        for table in (usual.volume, usual.speed_mps, usual.spread)
    )
    slot = (knot_s % DAY_S // counts.slot_s).astype(int)
    flow_vps = (
        links_vph[[counts.weekday_type[day] for day in days]][:, slot][..., network.original] / 3600
    )
    changed = np.isfinite(flow_vps) & ~np.isin(links, measured)
    volume = np.where(changed, flow_vps * model.effective_length_m / speed_mps, volume)
    day = UsualDay(
        knot_s=knot_s,
        row=np.arange(len(days) * len(knot_s)).reshape(len(days), -1),
        weekday_type=tuple(days.index(pairs.index(pair)) for pair in pairs),
        wraps=usual.wraps,
        volume=volume.reshape(-1, len(links)),
        speed_mps=speed_mps.reshape(-1, len(links)),
        spread=spread.reshape(-1, len(links)),
    )
    return replace(model, usual=day)
