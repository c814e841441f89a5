"""Calibrating from counts: reading them, and fitting a demand that meets them."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from stochroute.arrays import Bools, Floats, Ints
from stochroute.clock import DAY_S, FIRST_WEEKDAY
from stochroute.demand.counts import GOOD_GEH, Timetable, geh, guessed_vph, mean_flows_vph
from stochroute.demand.gravity import street_length_m
from stochroute.demand.pool import RoutePool, TripTable, draw_pool
from stochroute.demand.trips import Counts, Demand
from stochroute.errors import InputError, StochrouteWarning, refusing
from stochroute.io.files import existing_file
from stochroute.io.safe_xml import amount, parse_xml
from stochroute.io.tables import TableLike, read_table
from stochroute.networks.network import Network, RoadClass
from stochroute.observations.detectors.formats.loops import is_xml
from stochroute.observations.detectors.on_links import Stations, seconds, weekday_of
from stochroute.observations.detectors.read import read_detectors
from stochroute.observations.detectors.stations.placement import listing
from stochroute.observations.places import placed, read_places
from stochroute.traffic.experiments import link_times_s, supply_of
from stochroute.traffic.model import Model
from stochroute.traffic.usual import UsualDay

_FROM = ("from_link", "from", "from_edge", "from_link_id")
_TO = ("to_link", "to", "to_edge", "to_link_id")
_ORIGIN, _DESTINATION = ("origin", "from", "from_id", "o"), ("destination", "to", "to_id", "d")
_TRIPS = ("trips", "vehicles", "count", "flow", "demand", "value")
_SLOTS_S = (900.0, 1200.0, 1800.0, 3600.0)
_WHOLE_DAY_S = 20 * 3600
_ARROW = " → "

_FOLDS, _LEAST_SITES = 4, 8
# Real counts are best served by the first blend. A few sites tell blends apart poorly, so another
# must be clearly better, as one is for counts that do add up.
_BLENDS, _HANDICAPS = np.array([0.7, 0.3, 0.0]), np.array([1, 1.1, 1.1])
_MOST_FLOWS, _MOST_CELLS = 600_000, 8_000_000  # of the demand, and of each table of the usual day
_LEAST_FLOW_VPH = 0.002


def link_counts(readings: pd.DataFrame, stations: Stations, network: Network) -> pd.DataFrame:
    """The readings of placed stations with their `place`, scaled up to their links' lanes."""
    index = pd.Index(stations.names).get_indexer(readings.station)
    rows, index = readings[index >= 0], index[index >= 0]
    link = network.original[stations.link[index]]
    return rows.assign(
        place=link, flow_vph=rows.flow_vph * network.lanes[link] / stations.lanes[index]
    )


def turn_counts(source: TableLike | Sequence[TableLike], network: Network) -> pd.DataFrame:
    """As `link_counts`, from SUMO's `edgeRelation` files or from tables."""
    sources = source if isinstance(source, list | tuple) else [source]
    rows = read_detectors([_relations(one) if is_xml(one) else _turn_table(one) for one in sources])
    place, unknown = {}, {}
    for name in rows.station.unique():
        ends = [network.link_index.get(end.removeprefix("link:"), -1) for end in name.split(_ARROW)]
        turn = None if -1 in ends or len(ends) != 2 else network.turn_between(*ends)
        if turn is None:
            unknown[name] = "is no turn that cars may take"
        else:
            place[name] = network.n_links + turn
    if not place:
        raise InputError(
            f"No turn count fits {network.name}: {listing(unknown)}. Use its link ids."
        )
    if unknown:
        warnings.warn(f"Left out: {listing(unknown)}.", StochrouteWarning, stacklevel=3)
    rows = rows[rows.station.isin(place)]
    return rows.assign(place=rows.station.map(place))


def _relations(source: TableLike) -> pd.DataFrame:
    path, rows, span = existing_file(source, "turn counts"), [], [0.0, 0.0]

    def on_start(tag: str, at: dict[str, str]) -> None:
        if tag == "interval":
            span[:] = amount(at["begin"]), amount(at["end"])
        elif tag == "edgeRelation":
            rows.append((at["from"] + _ARROW + at["to"], *span, amount(at["count"])))

    parse_xml(path, on_start)
    if not rows:
        raise InputError(f"{path} holds no edgeRelation with a count. Give SUMO's turn counts.")
    station, begin_s, end_s, count = map(np.array, zip(*rows, strict=True))
    time = pd.to_datetime(begin_s, unit="s")
    return pd.DataFrame(
        {"station": station, "time": time, "interval_s": end_s - begin_s, "count": count}
    )


def _turn_table(source: TableLike) -> pd.DataFrame:
    table = read_table(source, "turn counts", known=(*_FROM, *_TO, "time", "count"))
    start, end = table.require(*_FROM), table.require(*_TO)
    others = [n for n in range(len(table.headers)) if n not in (start, end)]
    rows = table.cells.iloc[:, others].set_axis([table.headers[n] for n in others], axis=1)
    return rows.assign(station=table.ids(start) + _ARROW + table.ids(end))


def mean_days(rows: pd.DataFrame) -> tuple[Counts, dict[str, int]]:
    """The sites' mean flows, and by site the days that were left out for counting nothing."""
    start_s = seconds(rows.time)
    rows = rows.assign(start_s=start_s, date=start_s // DAY_S)
    days = rows.groupby(["station", "date"])
    silent = (days.flow_vph.transform("max") == 0) & (
        days.interval_s.transform("sum") >= _WHOLE_DAY_S
    )
    outages = rows[silent].groupby("station").date.nunique().to_dict()
    rows = rows[~silent & rows.flow_vph.notna()]
    if not rows.flow_vph.sum():
        raise InputError("No placed station has counted a vehicle. Check the counts.")
    typical_s = rows.interval_s.median()
    slot_s = next((own for own in _SLOTS_S if own >= typical_s - 1), _SLOTS_S[-1])
    # A reading counts in each slot that it overlaps, by the length of that overlap.
    first = (rows.start_s // slot_s).to_numpy(int)
    spans = np.ceil((rows.start_s + rows.interval_s) / slot_s).to_numpy(int) - first
    row = np.repeat(np.arange(len(rows)), spans)
    slot = first[row] + np.arange(len(row)) - np.repeat(np.cumsum(spans) - spans, spans)
    from_s, for_s, flow_vph = rows[["start_s", "interval_s", "flow_vph"]].to_numpy(float)[row].T
    overlap_s = np.minimum(from_s + for_s, (slot + 1) * slot_s) - np.maximum(from_s, slot * slot_s)
    kind = np.clip(weekday_of(slot * slot_s) - 4, 0, None)  # working days, Saturday, Sunday
    kinds, day_type = np.unique(kind, return_inverse=True)
    site, names = pd.factorize(rows.station.to_numpy())
    shape = len(kinds), round(DAY_S / slot_s), len(names)
    cell = np.ravel_multi_index((day_type, slot % shape[1], site[row]), shape)
    seen_s, total = (
        np.bincount(cell, x, np.prod(shape)) for x in (overlap_s, overlap_s * flow_vph)
    )
    counts = Counts(
        names=tuple(map(str, names)),
        place=rows.place.groupby(site).first().to_numpy(),
        slot_s=slot_s,
        # A kind of day with no counts takes the nearest: a Sunday is more like a Saturday.
        weekday_type=tuple(int(np.abs(kinds - max(d - 4, 0) - 0.1).argmin()) for d in range(7)),
        flow_vph=(total / np.where(seen_s > 0, seen_s, np.nan)).reshape(shape),
    )
    return counts, outages


def rows_of(counts: Counts) -> pd.DataFrame:
    """A model's counts as the readings of one week, to be fitted again beside new ones."""
    by_day = counts.flow_vph[list(counts.weekday_type)]
    day, slot, site = np.nonzero(np.isfinite(by_day))
    columns = {
        "station": np.array(counts.names, object)[site],
        "time": pd.to_datetime((day - FIRST_WEEKDAY) % 7 * DAY_S + slot * counts.slot_s, unit="s"),
        "interval_s": counts.slot_s,
        "flow_vph": by_day[day, slot, site],
        "speed_kph": np.nan,
        "place": counts.place[site],
    }
    return pd.DataFrame(columns)


def read_trip_table(od: TableLike, zones: TableLike, network: Network) -> TripTable:
    """From an Open Matrix file or a long table, and the zones that it names."""
    places = read_places(zones, "origin")
    names = pd.Index([str(one) for one in places.ids])
    rows = _open_matrix(Path(od), names) if _is_hdf5(od) else _long_table(od)
    ends = [names.get_indexer(rows[end]) for end in ("origin", "destination")]
    if unknown := sorted({*rows.origin[ends[0] < 0], *rows.destination[ends[1] < 0]}):
        raise InputError(
            f"The trip table names zones that are not listed: {unknown[:5]}. Add them."
        )
    if not ((rows.trips >= 0) & np.isfinite(rows.trips)).all():
        raise InputError("The trip table has negative or infinite trips. Correct them.")
    trips = sparse.coo_array((rows.trips.to_numpy(float), ends), (len(names),) * 2).toarray()
    middle = (network.node_xy[network.link_from] + network.node_xy[network.link_to]) / 2
    tree = shapely.STRtree(shapely.points(middle))
    weight = street_length_m(network) * np.where(network.road_class > RoadClass.TRUNK, 1, 1e-3)
    shares, lost = sparse.lil_array((len(names), network.n_links)), []
    for row, point in enumerate(places.points):
        links = tree.query(places.zones[row], "intersects") if row in places.zones else []
        if not len(links):
            found = (placed(network, point, role) for role in ("origin", "destination"))
            links = [p.link for own in found if not isinstance(own, str) for p in own]
        links = np.unique(network.original[links])
        shares[row, links] = weight[links] / weight[links].sum()
        lost += [row] * (not len(links))
    trips[lost], trips[:, lost] = 0, 0
    if not trips.any():
        raise InputError(
            f"No trip of the table joins two zones on {network.name}. Check the zones."
        )
    if lost:
        message = f"Zones far from any road are left out, with their trips: {[*names[lost][:5]]}."
        warnings.warn(message, StochrouteWarning, stacklevel=3)
    return TripTable(shares.tocsr(), trips)


def _is_hdf5(source: TableLike) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    with existing_file(source, "trip table").open("rb") as stream:
        return stream.read(4) == b"\x89HDF"


def _long_table(source: TableLike) -> pd.DataFrame:
    table = read_table(source, "trip table", known=(*_ORIGIN, *_DESTINATION, *_TRIPS))
    origin, destination = (table.ids(table.require(*names)) for names in (_ORIGIN, _DESTINATION))
    trips = np.nan_to_num(table.numbers(table.require(*_TRIPS)), posinf=np.inf)
    return pd.DataFrame({"origin": origin, "destination": destination, "trips": trips})


def _open_matrix(path: Path, names: pd.Index) -> pd.DataFrame:
    """The sum of its matrices. Without a lookup, its rows are the zones in their order."""
    import h5py

    with (
        refusing(f"{path} is not a readable OMX file", "Export it again."),
        h5py.File(path) as file,
    ):
        matrices = [*file["data"].values()]
        ids = next(
            (own[:].astype(str) for own in file.get("lookup", {}).values()), names.to_numpy()
        )
        if any(own.shape != (len(ids),) * 2 for own in matrices) or len(ids) > len(names):
            raise InputError(f"{path} is not a matrix of the {len(names)} zones. Check both files.")
        trips = np.nan_to_num(sum(own[:] for own in matrices))
        origin, destination = np.nonzero(trips)
    return pd.DataFrame(
        {
            "origin": ids[origin],
            "destination": ids[destination],
            "trips": trips[origin, destination],
        }
    )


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
    silent = {name: f"{days} days" for name, days in outages.items()}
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
    chance, counted = np.minimum(flow_vph / least_vph, 1), pool.passes[place]
    chance[(counted * flow_vph).argmax(axis=1)] = 1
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
    size, counted = pool.network.n_links, np.isfinite(counts.flow_vph)
    links_vph = np.where(counted.any(axis=2, keepdims=True), routed_vph, np.nan).astype(np.float32)
    for kind, slot in zip(*np.nonzero(counted.any(axis=2)), strict=True):
        seen, own = counted[kind, slot] & (counts.place < size), links_vph[kind, slot]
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
