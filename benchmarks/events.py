"""Closures and blockages against SUMO: the tables of docs/results/events.md.

Finished simulations, models and scores are kept in the work folder, so the study can resume.

Usage: python benchmarks/events.py DATA_FOLDER [--parts PART ...]
"""

import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
from setting import duration, timed

sys.path.append(str(Path(__file__).parents[1] / "calibration"))
from cities import DEMAND, INCIDENTS, JUDGING_SEED, SEED, City, against, parser, print_table

import stochroute as sr
from stochroute.calibration.calibrate import RUNS
from stochroute.calibration.sumo.fit import closable_links, recorded_demand
from stochroute.calibration.sumo.whole_trips import Cohort, sampled_times
from stochroute.loading.events import Event
from stochroute.microsim.incidents import busy_links
from stochroute.microsim.process import find_binary, tool_environment
from stochroute.microsim.record import record
from stochroute.microsim.runs import Run
from stochroute.observations.vehicles.recording import Recording
from stochroute.planning.objectives import quantile
from stochroute.planning.search.route_set import RouteSet
from stochroute.seeds import derive_seed
from stochroute.traffic.disruption import disrupted
from stochroute.traffic.state import TrafficState

# The engine's settings were chosen on these. No reported link carries the same cars as one of them.
TUNING_LINKS = {
    "bologna_acosta": ["122", "69", "72[0]", "79", "58[0]"],
    "bologna_joined": ["b56[1][0]", "b5[1][1][1]", "a113", "a69", "a1b"],
    "wildau": ["-4895001#0", "131942152", "-502325084#1", "-782714966#0", "-311298665"],
    "berlin": ["-142575655#10", "-142575655#4", "142575655#4", "-142575655#0", "142575674#3"],
}
LINKS, SEEDS, TRIPS = 3, 7, 200
LEAST_ADDED_S = 20.0
BLOCKED_S, AROUND_S, BLOCKAGES = 600.0, 300.0, 8
ANNOUNCED_RUNS, PROBES = 8, 0.05
# The planner, whether it is told, and the share of cars that it sees if not all.
DRIVERS = {
    "not told": ("k-beam-greedy", False, None),
    "told": ("k-beam-greedy", True, None),
    "mean": ("mean-future", True, None),
    "probes": ("k-beam-greedy", False, PROBES),
    "probes told": ("k-beam-greedy", True, PROBES),
}


@dataclass
class Case:
    """One city, with the links and seeds that are either reported or tuned on."""

    city: City
    tuning: bool
    seeds: int = SEEDS  # of each closure

    @cached_property
    def links(self) -> list[int]:
        """The busiest links of 40 m or more that have a way round, and different cars."""
        network = self.city.network
        tuned = [network.link_index[name] for name in TUNING_LINKS[self.city.name]]
        if self.tuning:
            return tuned
        demand = recorded_demand(self.city.runs("calibrate", RUNS), 1.0)
        short = np.flatnonzero(network.length_m < 40)
        return closable_links(network, demand, spared=tuned, never=short)[:LINKS]

    def runs(self, name: str, events: Sequence[tuple[Event, ...]]) -> list[Recording]:
        """At the scenario's own demand, with a seed for each entry of `events`."""
        purpose = "tuning events" if self.tuning else "reported events"
        design = [
            Run(n, derive_seed(SEED, purpose, n), 1.0, 0, events=own)
            for n, own in enumerate(events)
        ]
        simulate = partial(record, self.city.background, self.city.network, design, None)
        return self.city.kept(f"{purpose}-{name}", partial(simulate, progress=True, label=name))

    def model(self, spared: Sequence[int] = ()) -> sr.Model:
        """That of `calibrate --sumo CFG` with default options."""
        return self.city.model(spared=spared, incidents=0)

    def scored(self, name: str, score: Callable[["Case"], pd.DataFrame]) -> pd.DataFrame:
        """A table of results, which is kept too."""
        return self.city.kept(f"scores-{name}{'-tuning' * self.tuning}", partial(score, self))

    def times_s(self, link: int | None = None) -> pd.DataFrame:
        """Each car's time on the road, with a column for each seed, and `link` closed all day."""
        closed = () if link is None else (Event(name="", kind="works", links=np.array([link])),)
        runs = self.runs(f"closed-{link}", [closed] * self.seeds)[: self.seeds]
        return pd.concat([cars_of(run).time_s for run in runs], axis=1, ignore_index=True)

    def blockages(self) -> list[tuple[Event, Recording]]:
        """Of all lanes of a busy link, each in a run of its own."""
        network, background = self.city.network, self.city.background
        tuned = [network.link_index[name] for name in TUNING_LINKS[self.city.name]]
        busy = tuned if self.tuning else np.setdiff1d(busy_links(background, network), tuned)
        random = np.random.default_rng(derive_seed(SEED, "blockages", self.tuning))
        first_s, last_s = background.busy_s
        starts_s = random.uniform(first_s, last_s - BLOCKED_S, BLOCKAGES).round()
        events = [
            Event(name="", kind="incident", links=np.array([link]), start_s=s, end_s=s + BLOCKED_S)
            for link, s in zip(
                np.resize(random.permutation(busy), BLOCKAGES), starts_s, strict=True
            )
        ]
        return list(zip(events, self.runs("blocked", [(e,) for e in events]), strict=True))


def cars_of(run: Recording) -> pd.DataFrame:
    """The cars that keep to the roads for cars. One that never arrived takes for ever."""
    moved = run.movements
    depart_s = moved.entry_s[moved.start[:-1]]
    time_s = np.nan_to_num(moved.exit_s[moved.start[1:] - 1] - depart_s, nan=np.inf)
    routes = np.split(moved.link, moved.start[1:-1])
    cars = pd.DataFrame(
        {"depart_s": depart_s, "time_s": time_s, "route": routes}, list(moved.names)
    )
    return cars[~cars.index.duplicated(keep=False) & (moved.size < 1.5)]


def missed(ours_s: pd.Series, sumos_s: pd.Series) -> str:
    """The mean error of a trip's added time, over the mean size of that time."""
    return f"{(ours_s - sumos_s).abs().mean() / max(sumos_s.abs().mean(), LEAST_ADDED_S):.0%}"


def times_along(
    model: sr.Model, cars: pd.DataFrame, first_s: float, last_s: float, events: Sequence[Event]
) -> np.ndarray:
    """Each car's time on its own route in 40 futures, for departures between two times."""
    end_m = model.network.length_m[[route[-1] for route in cars.route]]
    cohort = Cohort(0, first_s, RouteSet.of([*cars.route], 0, end_m, cars.depart_s), cars.time_s)
    state = disrupted(model, TrafficState(time_s=first_s), events, departures_s=(first_s, last_s))
    return sampled_times(model, [cohort], [state], samples=40, seed=SEED)


def closure_trips(case: Case, model: sr.Model) -> pd.DataFrame:
    """Some trips of the busy period for each closure, with the time that it adds in SUMO.

    Ours is given for the `planned` routes between their ends, and for the cars' `own` routes. A
    car that must leave its own route gets the planned one.
    """
    network, (first_s, last_s) = model.network, case.city.background.busy_s
    open_s, ids = case.times_s(), np.array(network.link_ids)
    cars = cars_of(case.runs("closed-None", [()] * case.seeds)[0]).query(
        f"{first_s} <= depart_s <= {last_s}"
    )
    parts = []
    for link in case.links:
        added_s = (case.times_s(link) - open_s).reindex(cars.index)
        halves = (added_s.iloc[:, n::2].median(axis=1) for n in (0, 1))
        trips = cars.assign(
            sumo_s=added_s.median(axis=1),
            noise_s=np.subtract(*halves) / 2,
            diverts=[link in route for route in cars.route],
        )
        trips = trips[np.isfinite(trips.sumo_s + trips.noise_s)].sample(frac=1, random_state=0)
        trips = trips.groupby("diverts").head(TRIPS)
        ends = {
            name: [f"link:{ids[r[end]]}" for r in trips.route]
            for name, end in (("from", 0), ("to", -1))
        }
        asked = pd.DataFrame(ends | {"depart_s": trips.depart_s})
        before, after = (
            sr.plan_batch(model, asked, closed=closed, seed=SEED, workers=1).trips.mean_s
            for closed in (None, f"link:{ids[link]}")
        )
        closure = Event(name="", kind="works", links=np.array([link]))
        usual_s, closed_s = (
            times_along(model, trips, first_s, last_s, events).mean(axis=1)
            for events in ([], [closure])
        )
        added_s = {
            "planned": after - before,
            "own": np.where(trips.diverts, after, closed_s) - usual_s,
        }
        parts.append(trips.assign(**added_s, link=ids[link]).dropna())
    return pd.concat(parts)


def closure_cells(trips: pd.DataFrame) -> list[str]:
    cells = []
    for own in (trips[trips.diverts], trips[~trips.diverts]):
        cells += [f"{own.own.mean():+.0f} / {own.sumo_s.mean():+.0f} s"]
        answers_s = own.own, own.planned, own.sumo_s + own.noise_s
        cells += [missed(answer_s, own.sumo_s) for answer_s in answers_s]
    return cells


def print_closures(title: str, cases: Sequence[Case], model_of: Callable[[Case], sr.Model]) -> None:
    trips = {
        case.city.name: case.scored(title, lambda case: closure_trips(case, model_of(case)))
        for case in cases
    }
    each = {
        f"{name} `{link}`": own
        for name, city in trips.items()
        for link, own in city.groupby("link", sort=False)
    }
    groups = each | trips | {"Together": pd.concat(trips)}
    header = [
        f"{who}{what}"
        for who in ("Divert: ", "Others: ")
        for what in ("ours / SUMO's", "missed", "by plans", "SUMO's noise")
    ]
    print_table([title, *header], [[name, *closure_cells(own)] for name, own in groups.items()])


def closures(cases: Sequence[Case]) -> None:
    print_closures("Default calibration", cases, Case.model)


def spared(cases: Sequence[Case]) -> None:
    title = "These links never closed in calibration"
    print_closures(title, cases, lambda case: case.model(case.links))


def assumed(cases: Sequence[Case]) -> None:
    title = "No fitted capacities or trips"
    print_closures(title, cases, lambda case: replace(case.model(), supply=None, demand=None))


def blockage_trips(case: Case, model: sr.Model) -> pd.DataFrame:
    """The trips that start around a blockage of all lanes, each forecast along its own route."""
    empty = replace(model, demand=replace(model.demand, vehicles=0 * model.demand.vehicles))
    parts = []
    for event, run in case.blockages():
        first_s, last_s = event.start_s - AROUND_S, event.end_s + AROUND_S
        cars = cars_of(run).query(f"{first_s} <= depart_s <= {last_s} and time_s < inf")
        told = {
            "usual": (model, []),
            "wait": (empty, [event]),
            "ours": (model, [event]),
            "open": (model, [replace(event, end_s=None)]),
        }
        for name, (own, known) in told.items():
            times_s = times_along(own, cars, first_s, last_s, known)
            cars[name] = np.abs(np.median(times_s, axis=1) - cars.time_s)
            cars[f"{name}_held"] = cars.time_s.between(*(quantile(times_s, q) for q in (0.1, 0.9)))
        parts.append(cars.assign(passes=[event.links[0] in route for route in cars.route]))
    return pd.concat(parts)


def print_blockages(name: str, cases: Sequence[Case], model_of: Callable[[Case], sr.Model]) -> None:
    trips = {
        case.city.name: case.scored(name, lambda case: blockage_trips(case, model_of(case)))
        for case in cases
    }
    trips["Together"] = pd.concat(trips)
    header = [
        "Usual day",
        "and the wait",
        "Ours",
        "Ratio",
        "Range holds",
        "End unknown",
        "Range holds",
    ]
    for title, chosen in (
        ("All trips", lambda own: own),
        ("Through the blockage", lambda own: own[own.passes]),
    ):
        means = {name: chosen(own).mean(numeric_only=True) for name, own in trips.items()}
        rows = [
            [
                name,
                f"{m.usual:.0f} s",
                f"{m.wait:.0f} s",
                f"{m.ours:.0f} s",
                f"{m.ours / m.wait:.2f}",
                f"{m.ours_held:.0%}",
                f"{m.open:.0f} s",
                f"{m.open_held:.0%}",
            ]
            for name, m in means.items()
        ]
        print_table([title, *header], rows)


def blockages(cases: Sequence[Case]) -> None:
    print_blockages("blockages", cases, Case.model)


def announced_trips(case: Case, name: str) -> pd.DataFrame:
    planner, told, probes = DRIVERS[name]
    validate = partial(
        sr.validate,
        case.city.model(),
        sumo=case.city.config,
        planners={name: planner},
        announce=told,
        probes=probes,
        incidents=INCIDENTS,
        demand=DEMAND,
        deadline=1.2,
        limit="25min",
        runs=ANNOUNCED_RUNS,
        trips=80 * ANNOUNCED_RUNS,
        seed=JUDGING_SEED + 100 * case.tuning,
        progress=True,
    )
    trips = case.scored(f"announced-{name}", lambda _: validate().trips)
    return trips.assign(scenario=case.city.name)


def announced(cases: Sequence[Case]) -> None:
    trips = pd.concat(announced_trips(case, name) for case in cases for name in DRIVERS)
    groups = {**dict(list(trips.groupby("scenario", sort=False))), "Together": trips}
    rows = [
        [
            name,
            f"{own.time_s[own.planner == 'not told'].mean():.0f} s",
            against(own, "told", "not told"),
            against(own, "told", "mean"),
            f"{own.time_s[own.planner == 'probes'].mean():.0f} s",
            against(own, "probes told", "probes"),
        ]
        for name, own in groups.items()
    ]
    header = ["Not told", "Told", "Told, against planning on the mean", "Probes: not told", "Told"]
    print_table(["", *header], rows)


def speed(cases: Sequence[Case]) -> None:
    """Each answer is a first one, from a newly opened model, with the kernels compiled."""
    rows = []
    for case in cases:
        model, network, background = case.model(), case.city.network, case.city.background
        begin_s, binary = background.scenario.begin_s, find_binary("sumo")
        hour = [binary, "-c", case.city.config, "--end", str(begin_s + 3600), "--no-step-log"]
        sumo_s = timed(
            partial(
                subprocess.run, hour, check=True, capture_output=True, env=tool_environment(binary)
            )
        )
        route = max(cars_of(case.city.runs("calibrate", RUNS)[0]).route, key=len)
        trip = [f"link:{network.link_ids[route[end]]}" for end in (0, -1)]
        others = np.setdiff1d(busy_links(background, network, at_least=90), route)
        starts_s = begin_s + 100 * np.arange(30)
        many = pd.DataFrame(
            {
                "where": [f"link:{network.link_ids[n]}" for n in others[:30]],
                "kind": "works",
                "start": starts_s,
                "end": starts_s + 900,
            }
        )

        def answer_s(model: sr.Model = model, trip: list[str] = trip, **events: object) -> float:
            ask = partial(sr.plan, origin=trip[0], destination=trip[1], seed=SEED, **events)
            return float(np.median([timed(ask, replace(model)) for _ in range(5)]))

        one_s = np.mean([answer_s(closed=f"link:{network.link_ids[n]}") for n in case.links])
        many_s = answer_s(events=many)
        rows.append(
            [
                case.city.name,
                *map(duration, (sumo_s, one_s)),
                f"{one_s / sumo_s:.3f} ×",
                duration(many_s),
                f"{many_s / one_s:.1f} ×",
            ]
        )
    print_table(["", "SUMO's hour", "One closure", "Of SUMO's", "30 closures", "Of one"], rows)


PARTS = {part.__name__: part for part in (closures, spared, assumed, blockages, announced, speed)}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    arguments.add_argument(
        "--tuning", action="store_true", help="use the links and seeds for tuning"
    )
    arguments.add_argument("--seeds", type=int, default=SEEDS, help="SUMO runs of each closure")
    options = arguments.parse_args()
    cases = [
        Case(City(name, options.data, options.work), options.tuning, options.seeds)
        for name in options.cities
    ]
    for part in options.parts:
        PARTS[part](cases)


if __name__ == "__main__":
    main()
