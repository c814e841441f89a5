"""A model's own traffic as a SUMO scenario's cars, and how well SUMO then meets its counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import dijkstra

from stochroute.arrays import Floats, Ints, path_to, row_owners
from stochroute.demand.counts import GOOD_GEH, geh
from stochroute.demand.pool import RoutePool
from stochroute.demand.trips import Demand, Routes
from stochroute.microsim.incidents import empty_roads
from stochroute.microsim.record import record
from stochroute.microsim.runs import Run
from stochroute.microsim.scenario.background import load_background
from stochroute.microsim.scenario.brisk import FixedSignals
from stochroute.networks.network import Network
from stochroute.networks.turns import turns_between
from stochroute.observations.vehicles.recording import Recording
from stochroute.plottable import Plottable
from stochroute.text import Json
from stochroute.traffic.experiments import demand_between, has_measured_flows, link_times_s
from stochroute.traffic.model import Model

_LONGEST_TRIP_S = 1800.0
_LONGEST_GAP_S = 60.0  # to bridge where netconvert has merged junctions
_MOST_CORRECTIONS, _SCALING_ROUNDS = 4, 30
_GOOD_ENOUGH, _FEW_TELEPORTS = 0.95, 0.002
_JAM_S = 90.0  # the mean delay that makes a link a jam


class TwinPeriod(NamedTuple):
    """When a scenario's cars are counted."""

    weekday: int
    start_s: float
    end_s: float


class TwinCars(NamedTuple):
    """In order of departure, each with a route of its own."""

    routes: Routes
    depart_s: Floats
    size: Floats  # in cars
    brisk: Sequence[Element] = ()  # the retimed signals and the drivers, if those are needed


class Twin:
    """A model's demand in one period, on the network that SUMO will drive."""

    def __init__(
        self, model: Model, network: Network, net_file: Path, period: TwinPeriod, scale: float
    ) -> None:
        self._signals = FixedSignals(net_file, network) if model.counts else None
        self.model, self.network, self.period = model, network, period
        self._scale, self._link_s = scale, link_times_s(model)
        self.demand = demand_between(
            model, period.weekday, period.start_s - _LONGEST_TRIP_S, period.end_s
        )
        self._link = np.array([network.link_index.get(name, -1) for name in model.network.link_ids])

    def cars(
        self, demand: Demand, random: np.random.Generator, *, jammed: bool = False
    ) -> TwinCars:
        """Those that would be under way at the start begin where they would then be."""
        route, depart_s = demand.draw(random, self._scale)
        routes, (_, start_s, end_s) = demand.routes.take(route), self.period
        car, link_s = row_owners(routes.start), self._link_s[routes.link]
        entry_s = np.cumsum(link_s) - link_s
        entry_s += (depart_s - entry_s[routes.start[:-1]])[car]
        kept = (entry_s >= start_s) & (depart_s < end_s)[car] & (self._link[routes.link] >= 0)
        car, link, entry_s = car[kept], self._link[routes.link[kept]], entry_s[kept]
        first = np.flatnonzero(np.diff(car, prepend=-1))
        routes, piece = self._joined(Routes(np.append(first, len(car)), link))
        order = np.argsort(entry_s[piece], kind="stable")
        size = demand.size[route[car[piece]]]
        brisk = self._brisk(routes, jammed=jammed)
        return TwinCars(routes.take(order), entry_s[piece][order], size[order], brisk)

    def _brisk(self, routes: Routes, *, jammed: bool) -> Sequence[Element]:
        """Counted cars did pass, so signals that cannot pass them are not the street's."""
        if self._signals is None:
            return ()
        turns = np.bincount(routes.turns(self.network) + 1, minlength=self.network.n_turns + 1)
        flow_vph = turns[1:] / self._scale * 3600 / (self.period.end_s - self.period.start_s)
        is_needed = jammed or self._signals.are_overloaded(flow_vph)
        return [*self._signals.brisk(flow_vph)] if is_needed else ()

    def _joined(self, routes: Routes) -> tuple[Routes, Ints]:
        """Legal routes, with the entry at which each starts. A gap is bridged, or else cuts one."""
        gaps = np.setdiff1d(np.flatnonzero(routes.turns(self.network) < 0), routes.start[1:] - 1)
        graph, bridges = empty_roads(self.network), dict[tuple[int, int], tuple[int, ...] | None]()
        pairs = [*zip(routes.link[gaps].tolist(), routes.link[gaps + 1].tolist(), strict=True)]
        for link, following in set(pairs):
            limit_s = _LONGEST_GAP_S + graph[[link]].max() + graph[[following]].max()
            time_s, parent = dijkstra(graph, indices=link, return_predecessors=True, limit=limit_s)
            joins = time_s[following] < np.inf and link != following
            bridges[link, following] = path_to(following, parent)[1:-1] if joins else None
        between = [bridges[pair] for pair in pairs]
        added = np.array([len(own or ()) for own in between], int)
        link = np.insert(
            routes.link, np.repeat(gaps + 1, added), [n for own in between for n in own or ()]
        )
        first = np.union1d(routes.start[:-1], gaps[[own is None for own in between]] + 1)
        shift = np.append(0, np.cumsum(added))[np.searchsorted(gaps + 1, first, "right")]
        return Routes(np.append(first + shift, len(link)), link), first

    def sites(self, demand: Demand) -> pd.DataFrame:
        """Each counted `site` with its `place` and `counted_vph`; with no counts, every link."""
        model, network = self.model, self.model.network
        if model.counts and np.isfinite(flow_vph := model.counts.between(*self.period)).any():
            names, place = np.array(model.counts.names), model.counts.place
        else:
            flow_vph = self._intended_vph(demand)
            flow_vph[(flow_vph < 1) | (network.original != np.arange(network.n_links))] = np.nan
            names, place = np.array(network.link_ids), np.arange(network.n_links)
        link = np.r_[np.arange(network.n_links), network.turn_from][place]
        columns = {
            "site": names,
            "place": place,
            "link": link,
            "counted_vph": self._scale * flow_vph,
        }
        return pd.DataFrame(columns).dropna().reset_index(drop=True)

    def _intended_vph(self, demand: Demand) -> Floats:
        """The usual flows where those were measured. Otherwise the demand has none to meet."""
        model, (weekday, start_s, end_s) = self.model, self.period
        if has_measured_flows(model):
            return 3600 * model.usual_flow_vps(np.linspace(start_s, end_s, 12), weekday).mean(0)
        own = demand.between(weekday, start_s, end_s)
        route_vph = np.bincount(own.route, own.vehicles, len(own.size)) * 3600 / np.ptp(own.span_s)
        entry_vph = route_vph[row_owners(own.route_start)]
        return np.bincount(own.link, entry_vph, model.network.n_links).astype(float)

    def check(self, config: Path, demand: Demand, cars: TwinCars, seed: int) -> "Fit":
        """Run the scenario in SUMO, and set what passed each site against its count."""
        (run,) = record(
            load_background(config), self.network, [Run(0, seed, 1.0, 0)], None, workers=1
        )
        assert run.movements is not None
        moved, network, sites = run.movements, self.model.network, self.sites(demand)
        turn = Routes(moved.start, moved.link).turns(self.network)
        entered, left = (times_s < self.period.end_s for times_s in (moved.entry_s, moved.exit_s))
        on_links = np.bincount(moved.link[entered], minlength=self.network.n_links)
        on_turns = np.bincount(turn[left] + 1, minlength=self.network.n_turns + 1)[1:]
        turns = turns_between(
            self.network, *(self._link[own].clip(0) for own in (network.turn_from, network.turn_to))
        )
        driven = np.r_[np.append(on_links, np.nan)[self._link], np.append(on_turns, np.nan)[turns]]
        sites["driven_vph"] = driven[sites.place] * 3600 / (self.period.end_s - self.period.start_s)
        sites["geh"] = geh(sites.counted_vph, sites.driven_vph)
        wait_s = moved.entry_s[moved.start[:-1]] - moved.due_s
        return Fit(
            self.model,
            self.period,
            sites,
            len(cars.depart_s),
            run.teleports,
            wait_s,
            self._delay_s(run),
        )

    def _delay_s(self, run: Recording) -> Floats:
        """The mean time that SUMO's cars lost on each of the model's links."""
        assert run.movements is not None
        moved, size = run.movements, self.network.n_links
        entered = np.isfinite(moved.entry_s)
        spent_s = (np.fmin(moved.exit_s, self.period.end_s) - moved.entry_s)[entered].clip(0)
        cars, total_s = (np.bincount(moved.link[entered], x, size) for x in (None, spent_s))
        free_s = self.network.length_m / self.network.free_speed_mps
        return np.append(total_s / cars.clip(1) - free_s, 0)[self._link]

    def corrected(self, demand: Demand, fit: "Fit") -> Demand:
        """With fewer cars through the jams that a run had, and with the counts met again.

        A site's target moves by what the run lacked there, unless a jam held its cars back.
        """
        sites, routes = fit.sites.dropna(), demand.routes
        passes = RoutePool(self.model.network, routes, np.zeros(0)).passes[sites.place.to_numpy()]
        before = np.bincount(demand.route, demand.vehicles, routes.size)
        worst_s = np.maximum.reduceat(fit.delay_s[routes.link], routes.start[:-1])
        jammed = worst_s > _JAM_S
        held_back = passes @ (before * jammed) > 0.3 * (passes @ before)
        ratio = ((sites.counted_vph + 5) / (sites.driven_vph + 5)).clip(0.5, 1.5).to_numpy() ** 0.7
        wanted = (passes @ before) * np.where(held_back, np.minimum(ratio, 1), ratio)
        after, passed = before * _JAM_S / np.maximum(worst_s, _JAM_S), passes.sum(axis=0).clip(1)
        for _ in range(_SCALING_ROUNDS if has_measured_flows(self.model) else 0):
            after *= np.exp(np.log((wanted + 1) / (passes @ after + 1)) @ passes / passed)
        return replace(demand, vehicles=demand.vehicles * (after / (before + 1e-9))[demand.route])

    def best(self, write: Callable[[TwinCars], Path], seed: int) -> tuple[TwinCars, "Fit"]:
        """The cars that met the counts best, in a few runs that each correct the last."""
        demand, jammed, tried = self.demand, False, list[tuple[TwinCars, Fit]]()
        while True:
            cars = self.cars(demand, np.random.default_rng(seed), jammed=jammed)
            tried.append((cars, fit := self.check(write(cars), demand, cars, seed)))
            is_good = (
                fit.geh_under_5 >= _GOOD_ENOUGH and fit.teleported <= _FEW_TELEPORTS * fit.vehicles
            )
            if is_good or len(tried) > _MOST_CORRECTIONS:
                cars, fit = max(tried, key=lambda own: own[1].merit)
                return cars, replace(fit, runs=len(tried), brisk=bool(cars.brisk))
            if self._signals and not cars.brisk and np.nanmax(fit.delay_s) > _JAM_S:
                jammed = True
            else:
                demand = self.corrected(demand, fit)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Plottable):
    """One SUMO run of a twin, against the counts."""

    model: Model
    period: TwinPeriod
    sites: pd.DataFrame  # as in `Twin.sites`, with `driven_vph` and `geh`; NaN if SUMO lacks it
    vehicles: int
    teleported: int
    wait_s: Floats  # to depart, of each car that did
    delay_s: Floats  # by link
    runs: int = 1
    brisk: bool = False  # whether the signals were retimed

    @property
    def geh_under_5(self) -> float:
        """The share of the sites that SUMO meets."""
        return float((self.sites.geh.dropna() < GOOD_GEH).mean())

    @property
    def merit(self) -> float:
        """By which runs are compared. 1% of the cars teleported weighs as much as 5% of sites."""
        return self.geh_under_5 - 5 * self.teleported / self.vehicles - self.sites.geh.mean() / 100

    def to_dict(self) -> Json:
        """What `stochroute scenario --check --json` adds."""
        return {
            "sites": int(self.sites.geh.count()),
            "geh_under_5": round(self.geh_under_5, 3),
            "teleported": self.teleported,
            "mean_wait_to_depart_s": round(float(self.wait_s.mean()), 1),
            "never_departed": max(self.vehicles - len(self.wait_s), 0),
            "runs": self.runs,
        }
