"""What each planner promises, on the paper's model and on tiny ones."""

from dataclasses import replace

import numpy as np
import pytest

from stochroute.experiments.paper.model import PaperSetting, burnt_in_state, paper_model
from stochroute.experiments.paper.reproduce import paper_planners
from stochroute.planning.future import Future
from stochroute.planning.objectives import Objective, quantile
from stochroute.planning.planners import best_of_k as monte_carlo
from stochroute.planning.planners.best_of_k import BestOfK, KBeamGreedy
from stochroute.planning.planners.greedy import Greedy
from stochroute.planning.planners.one_search import MaxSpeed, Snapshot
from stochroute.planning.search.router import Found, Router
from stochroute.planning.situation import Situation, ask
from stochroute.planning.trip import Trip
from stochroute.traffic.sampling.sampler import Region
from stochroute.traffic.state import TrafficState
from support.models import doubtful_state, driven_s, names, steady_model, trip_on, worlds
from support.roads import build_network


def calls_to(monkeypatch, owner, name):
    """A list that grows by the arguments of each call."""
    calls, original = [], getattr(owner, name)

    def spy(*arguments, **options):
        calls.append(arguments)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, spy)
    return calls


def forked(*, shared_links):
    """`shared_links` of 50 s, then two branches of which either may be blocked."""
    stem = [(f"stem{n}", n, n + 1, 500, 10) for n in range(shared_links)]
    branches = [(name, shared_links, "b", 1000, 10) for name in ("left", "right")]
    model = steady_model(build_network(stem + branches), obstacle_s={"left": 300, "right": 300})
    return trip_on(model, doubtful_state(model, {"left": 0.7, "right": 0.2}), 0, "b")


def test_quantiles_lie_at_n_plus_one_times_p():
    samples = np.array([30.0, 10, 90, 20, 50, 40, 70, 60, 80])
    assert [quantile(samples, p) for p in (0.1, 0.25, 0.5, 0.9)] == pytest.approx([10, 25, 50, 90])


def test_the_range_of_forty_samples_covers_what_it_says():
    samples = np.random.default_rng(0).uniform(size=(4000, 40))
    assert (quantile(samples, 0.9) - quantile(samples, 0.1)).mean() == pytest.approx(0.8, abs=0.005)


def test_snapshot_avoids_the_jam_that_max_speed_ignores():
    model = steady_model(build_network([("near", "a", "b", 100, 10), ("far", "a", "b", 200, 10)]))
    jammed = TrafficState(time_s=0.0, speed_mps=np.array([4.0, 10.0]))
    situation = Situation(trip_on(model, jammed, "a", "b"))
    assert names(model, ask(MaxSpeed(), situation)) == "near"
    assert names(model, ask(Snapshot(), situation)) == "far"


def test_a_trip_that_outlasts_the_horizon_extends_it():
    model = steady_model(build_network([("road", "a", "b", 1000, 10)]), obstacle_s={"road": 4900})
    trip = trip_on(model, doubtful_state(model, {"road": 1}), "a", "b")
    (future,) = trip.sample(1)
    assert future._futures.horizon_s < 200
    assert trip.fastest_in([future])[0].arrival_s == pytest.approx(5000, rel=1e-4)
    assert future._futures.horizon_s >= 5000


def test_an_obstacle_that_clears_past_the_first_horizon_is_seen_to_clear():
    model = steady_model(build_network([("road", "a", "b", 1000, 10)]), obstacle_s={"road": 1e5})
    state = replace(doubtful_state(model, {"road": 1}), incident_left_s=np.array([1000.0]))
    trip = trip_on(model, state, "a", "b")
    times_s = trip.durations((0,), trip.sample(16))
    assert 500 + 90 < times_s.min() < times_s.max() < 1500 + 110


@pytest.mark.parametrize("equation", ["conserving", "printed"])
def test_without_noise_the_forecasting_planners_equal_omniscient(equation):
    model = paper_model(PaperSetting(equation=equation, volume_noise=0, variety=0.3))
    model = replace(model, diagrams=replace(model.diagrams, noise_mps=0))
    planners, snapshot_lost = paper_planners(k=2, m=2), False
    for seed in range(3):
        volume = np.random.default_rng(seed).uniform(0, 40, model.network.n_links)
        speeds = model.diagrams.mean_speed(volume / model.network.length_m)
        case = model, TrafficState(time_s=0.0, volume=volume, speed_mps=speeds), "A3", "I7"
        best_s = worlds(*case, count=1)[0].omniscient().arrival_s
        for name in ("mean-speed", "best-of-k", "k-beam-greedy"):
            assert driven_s(model, planners[name], worlds(*case, count=1)) == pytest.approx(best_s)
        snapshot_lost |= driven_s(model, Snapshot(), worlds(*case, count=1))[0] > best_s + 1
    assert snapshot_lost


@pytest.mark.parametrize(
    ("shared_links", "binding_m", "scored"),
    [(0, 0, True), (1, 0, True), (2, 0, False), (2, 499, False), (2, 500, True), (3, 500, False)],
)
def test_k_beam_scores_only_when_the_first_step_is_in_doubt(
    monkeypatch, shared_links, binding_m, scored
):
    trip = forked(shared_links=shared_links)
    assert len({found.route for found in trip.fastest_in(trip.sample(10))}) == 2
    scorings = calls_to(monkeypatch, Objective, "best")
    ask(KBeamGreedy(blends=False), Situation(trip, binding_m=binding_m))
    assert bool(scorings) == scored


def test_best_of_k_scores_a_late_difference_on_m_other_futures(monkeypatch):
    trip, timings = forked(shared_links=3), calls_to(monkeypatch, Trip, "durations")
    searches = calls_to(monkeypatch, Trip, "fastest_in")
    route = ask(BestOfK(k=10, m=20, blends=False), Situation(trip))
    assert names(trip.outlook.model, route).endswith("right")

    def identities(futures):
        return {(future._futures.seed, future._samples) for future in futures}

    planning, judging = identities(searches[0][1]), identities(timings[0][2])
    assert (len(planning), len(judging), planning & judging) == (10, 20, set())


def test_footnote_3_scores_each_candidate_on_the_other_planning_futures(monkeypatch):
    trip = forked(shared_links=1)
    own = [(0, 1), (0, 2), (0, 2)]
    # With its own future counted, the first route would win: 21 against 24.
    times_s = {(0, 1): np.array([1.0, 10, 10]), (0, 2): np.array([8.0, 8, 8])}
    monkeypatch.setattr(trip, "fastest_in", lambda _: [Found(route, 0) for route in own])
    monkeypatch.setattr(trip, "durations", lambda route, *_, **__: times_s[route])
    sampled = calls_to(monkeypatch, Trip, "sample")
    assert ask(BestOfK(k=3, score_on="planning", blends=False), Situation(trip)) == (0, 2)
    assert sum(count for _trip, count, *_ in sampled) == 3


@pytest.mark.parametrize(("budget_s", "batches"), [(0, 1), (3.5, 3), (10.5, 10)])
def test_the_anytime_form_samples_batches_while_they_fit_the_budget(monkeypatch, budget_s, batches):
    trip, sampled = forked(shared_links=1), calls_to(monkeypatch, Trip, "sample")
    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: float(len(sampled)))})
    monkeypatch.setattr(monte_carlo, "time", clock)  # a batch takes one second
    ask(BestOfK(k=1, m=1, budget_s=budget_s, blends=False), Situation(trip))
    assert len(sampled) == batches


def test_more_time_mends_the_choices_of_a_single_small_batch(monkeypatch):
    first, sampled = forked(shared_links=1), calls_to(monkeypatch, Trip, "sample")
    clock = type("Clock", (), {"perf_counter": staticmethod(lambda: float(len(sampled)))})
    monkeypatch.setattr(monte_carlo, "time", clock)
    model, state = first.outlook.model, first.outlook.state

    def choices(budget_s):
        planner = BestOfK(k=1, m=1, budget_s=budget_s, blends=False)
        trips = [trip_on(model, state, 0, "b", seed=seed) for seed in range(8)]
        return {names(model, ask(planner, Situation(trip))) for trip in trips}

    assert choices(0) == {"stem0 left", "stem0 right"}
    assert choices(30) == {"stem0 right"}


def test_the_mean_speed_heuristic_is_searched_once_for_samples_that_arrive_together(monkeypatch):
    trip, searches = forked(shared_links=3), calls_to(monkeypatch, Router, "fastest")
    trip.sample(10)[0]._futures.extend_to(1000)
    ask(Greedy(heuristic="mean-speed", n=10), Situation(trip))
    assert len(searches) == 1


def test_the_snapshot_heuristic_is_cached_for_each_sample(monkeypatch):
    trip, searches = forked(shared_links=1), calls_to(monkeypatch, Router, "fastest")
    futures = trip.sample(10)
    situation = Situation(trip)
    first = [situation.onward(0, 50.0, future, frozen=True) for future in futures]
    again = [situation.onward(0, 51.0, future, frozen=True) for future in futures]
    assert len(searches) == 10
    assert [found.route for found in first] == [found.route for found in trip.fastest_in(futures)]
    assert [found.arrival_s + 1 for found in first] == pytest.approx([f.arrival_s for f in again])


def test_a_planner_sees_no_future_of_the_world_that_judges_it():
    model = paper_model(PaperSetting())
    state = burnt_in_state(Region(model), 1)
    trip = trip_on(model, state, "A3", "I7", seed=987)
    route = ask(MaxSpeed(), Situation(trip))
    futures = Situation(trip).sample(8)
    assert all(isinstance(future, Future) for future in futures)
    true_s = driven_s(model, MaxSpeed(), worlds(model, state, "A3", "I7", count=8, seed=987))
    assert not np.isin(true_s, trip.durations(route, futures)).any()
