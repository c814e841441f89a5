"""The kernel on roads, merges and signals that can be worked out by hand, and against its twin."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute import load_network
from stochroute.demand.gravity import draw_routes
from stochroute.loading.area import Area
from stochroute.loading.events import Event
from stochroute.loading.load import Itineraries, Vehicles, load
from stochroute.loading.queue_kernels import STUCK_S
from stochroute.loading.state_kernels import Fate
from stochroute.networks.supply import Driving, assume_supply
from support.engine import PLAIN, event_on, links_of, loaded, plain_supply, stream, turn_of
from support.roads import build_network
from support.slow_loading import SlowLoading


def roads(*rows, lanes=1):
    """Links of 100 m that take 10 s, each named by its two nodes."""
    return build_network([(name, *name, 100, 10, lanes) for name in rows])


CHAIN, MERGE, FORK = roads("ab", "bc", "cd"), roads("ac", "bc", "cd"), roads("ab", "bc", "bd", "ce")
DIAMOND = roads("ab", "bc", "bx", "xc", "cd")
ALONG = "ab bc cd"


def close_to(times_s):
    return pytest.approx(list(times_s), abs=0.05)


def with_headway(network, turn, headway_s, **more):
    supply = plain_supply(network, **more)
    slow = np.arange(network.n_turns) == turn_of(network, turn)
    return replace(supply, headway_s=np.where(slow, headway_s, supply.headway_s))


def entries_s(network, done, link):
    _, links, entry_s, _ = done.passages()
    return entry_s[links == network.link_index[link]]


def test_a_lone_car_takes_its_running_and_crossing_times():
    supply = plain_supply(CHAIN, crossing_s=np.array([1.0, 3.0]))
    done = loaded(CHAIN, supply, [(ALONG, 7.5)], pace=np.array([1.1]))
    assert done.arrive_s == close_to([7.5 + 33 + 4])


def test_a_bottleneck_passes_one_car_in_each_headway():
    done = loaded(CHAIN, with_headway(CHAIN, "bc cd", 5), stream(ALONG, 2, 8))
    assert done.arrive_s == close_to(30 + 5 * np.arange(8))


def test_a_queue_fills_its_link_and_then_the_one_behind():
    done = loaded(CHAIN, with_headway(CHAIN, "bc cd", 20), stream(ALONG, 2, 25))
    # Car n leaves bc at 20 + 20 n. It holds ten, so car n + 10 enters in the second after that.
    assert entries_s(CHAIN, done, "bc")[11:] == close_to(41 + 20 * np.arange(14))
    assert entries_s(CHAIN, done, "ab")[21:] == close_to(42 + 20 * np.arange(4))


def test_a_gap_takes_time_to_travel_back_through_a_queue():
    supply = with_headway(CHAIN, "bc cd", 20, driving=replace(PLAIN, wave_mps=100 / 12.5))
    done = loaded(CHAIN, supply, stream(ALONG, 2, 15))
    assert entries_s(CHAIN, done, "bc")[11:] == close_to(53 + 20 * np.arange(4))


def test_a_full_exit_holds_up_the_cars_for_the_other_one():
    cars = [*stream("ab bc ce", 2, 12), ("ab bd", 24)]
    done = loaded(FORK, with_headway(FORK, "bc ce", 100), cars)
    # The twelfth car gets into bc when the second has left it, at 120 s.
    assert done.arrive_s[-1] == pytest.approx(121 + 2 + 10, abs=0.05)


def test_a_signal_stores_a_queue_in_red_and_lets_it_go_in_green():
    supply = plain_supply(CHAIN, signals={"ab bc": (9, 51)})
    done = loaded(CHAIN, supply, stream(ALONG, 4, 7))
    assert entries_s(CHAIN, done, "bc") == close_to([60, 62, 64, 66, 68, 120, 122])


def test_an_actuated_green_lasts_while_cars_come():
    supply = plain_supply(CHAIN, signals={"ab bc": (5, 15)})
    supply = replace(supply, rules=replace(supply.rules, longest_s=np.array([11.0, 15])))
    done = loaded(CHAIN, supply, stream(ALONG, 2, 7))
    assert entries_s(CHAIN, done, "bc") == close_to([20, 22, 24, 26, 28, 30, 46])


def test_a_turn_with_a_green_of_its_own_does_not_hold_one_in_which_it_gives_way():
    rules = plain_supply(MERGE, yields=[("bc cd", "ac cd")]).rules
    shared = replace(
        rules,
        signal=np.zeros(2, int),
        green_start=np.array([0, 2, 4]),
        green=np.array([True, False, True, False]),
        phase_start=np.array([0, 2]),
        shortest_s=np.full(2, 5.0),
        longest_s=np.full(2, 50.0),
        offset_s=np.zeros(1),
    )
    assert shared.holds_green().tolist() == [True, False, True, False]
    protected = replace(shared, green=np.array([True, False, True, True]))
    assert protected.holds_green().tolist() == [True, False, False, True]


def test_two_turns_share_the_capacity_of_their_exit():
    done = loaded(MERGE, plain_supply(MERGE), stream("ac cd", 2, 50) + stream("bc cd", 2, 50))
    assert np.sort(done.arrive_s) == close_to(20 + 2 * np.arange(100))


def test_a_minor_road_waits_for_a_gap():
    supply = plain_supply(MERGE, yields=[("bc cd", "ac cd")])
    done = loaded(MERGE, supply, [*stream("ac cd", 3, 10), ("bc cd", 1)])
    assert done.arrive_s == close_to([*(20 + 3 * np.arange(10)), 37 + 4 + 10])


def test_a_minor_road_carries_what_sieglochs_formula_says():
    supply = plain_supply(MERGE, yields=[("bc cd", "ac cd")], saturation_s=np.full(3, 0.01))
    supply = replace(supply, headway_s=np.array([0.01, 2.5]))
    main_s = np.cumsum(np.random.default_rng(1).exponential(5, 4000))
    cars = [*(("ac cd", time_s) for time_s in main_s), *stream("bc cd", 2, 9000)]
    done = loaded(MERGE, supply, cars, end_s=18_000)
    minor_vps = np.isfinite(done.arrive_s[4000:]).sum() / 18_000
    assert minor_vps == pytest.approx(supply.capacity_vps(np.array([0.2, 0]))[1], rel=0.1)


def test_a_blockage_holds_cars_until_it_ends():
    event = event_on(CHAIN, "bc", start_s=20, end_s=100)
    done = loaded(CHAIN, plain_supply(CHAIN), stream(ALONG, 10, 12), [event])
    held_s = [max(115 + 2 * n, 40 + 10 * n) for n in range(11)]
    assert done.arrive_s == close_to([30, *held_s])


def test_one_closed_lane_of_two_halves_the_capacity():
    wide = roads("ab", "bc", "cd", lanes=2)
    event = event_on(wide, "bc", start_s=0, end_s=999, lanes_closed=1)
    cars = stream(ALONG, 1, 200)
    spans_s = [np.ptp(loaded(wide, plain_supply(wide), cars, e).arrive_s) for e in ([], [event])]
    assert spans_s == pytest.approx([199, 398], abs=2)


def test_a_lower_limit_lasts_as_long_as_its_event():
    event = event_on(CHAIN, "bc", "works", end_s=100, lanes_closed=0, speed_mps=2.5)
    done = loaded(CHAIN, plain_supply(CHAIN), stream(ALONG, 200, 2), [event])
    assert done.arrive_s == close_to([60, 230])


def test_cars_go_round_works_and_queue_at_an_incident():
    cars, span = stream(ALONG, 100, 3), {"start_s": 50, "end_s": 180}
    works, crash = (
        loaded(DIAMOND, plain_supply(DIAMOND), cars, [event_on(DIAMOND, "bc", kind, **span)])
        for kind in ("works", "incident")
    )
    assert works.arrive_s == close_to([30, 140, 230])
    assert works.fate.tolist() == [Fate.KEPT, Fate.DIVERTED, Fate.KEPT]
    assert crash.arrive_s == close_to([30, 195, 230])
    assert not crash.fate.any()


def test_a_driver_who_hears_of_an_incident_avoids_its_queue():
    event, cars = event_on(DIAMOND, "bc", start_s=0, end_s=900), stream(ALONG, 200, 2)
    done = loaded(DIAMOND, plain_supply(DIAMOND), cars, [event], informed=np.array([False, True]))
    assert done.arrive_s == close_to([915, 240])


def test_a_car_that_a_queue_makes_late_for_works_turns_away():
    events = [
        event_on(DIAMOND, "ab", start_s=0, end_s=100),
        event_on(DIAMOND, "bc", "works", start_s=50, end_s=900),
    ]
    done = loaded(DIAMOND, plain_supply(DIAMOND), [(ALONG, 0)], events)
    assert (done.fate[0], done.arrive_s[0]) == (Fate.DIVERTED, pytest.approx(136, abs=0.05))


def test_a_car_foresees_works_that_begin_while_it_is_on_its_first_link():
    event = event_on(CHAIN, "bc", "works", start_s=5, end_s=900)
    done = loaded(CHAIN, plain_supply(CHAIN), [(ALONG, 0)], [event])
    assert (done.fate[0], len(done.passages()[0])) == (Fate.NO_WAY, 0)


def test_a_car_with_no_way_round_does_not_leave():
    done = loaded(CHAIN, plain_supply(CHAIN), [(ALONG, 0)], [event_on(CHAIN, "bc", "works")])
    assert (done.fate[0], done.arrive_s[0], len(done.passages()[0])) == (Fate.NO_WAY, np.inf, 0)


def test_a_car_that_waits_to_start_chooses_its_route_when_it_does():
    # Twenty cars enter ab one in 2 s, so the last is still outside when the works end.
    event = event_on(DIAMOND, "bc", "works", start_s=0, end_s=30)
    done = loaded(DIAMOND, plain_supply(DIAMOND), stream(ALONG, 0.01, 20), [event])
    assert (done.fate[0], done.fate[-1]) == (Fate.DIVERTED, Fate.KEPT)


def test_chosen_cars_are_counted_on_the_links_that_they_drove():
    cars = [(ALONG, 50), ("bx xc", 20), (ALONG, 0)]
    done = loaded(
        DIAMOND, plain_supply(DIAMOND), cars, [event_on(DIAMOND, "bc", "works", end_s=30)]
    )
    counts = done.cars_on_links(np.array([False, True, True]))
    assert counts[links_of(DIAMOND, "ab bc bx xc cd")].tolist() == [1, 0, 2, 2, 1]


def test_a_ring_that_locks_comes_free_again():
    ring = roads("ab", "bc", "ca")
    cars = [car for way in ("ab bc ca", "bc ca ab", "ca ab bc") for car in stream(way, 2, 10)]
    supply = plain_supply(ring, running_s=np.full(3, 30.0))
    assert STUCK_S < loaded(ring, supply, cars, end_s=9000).arrive_s.max() < np.inf


def test_a_turn_that_no_car_took_is_timed_behind_the_queue():
    event = event_on(FORK, "ab", start_s=0, end_s=200)
    done = loaded(FORK, plain_supply(FORK), stream("ab bc", 5, 4), [event])
    # The four cars leave ab from 205 s to 211 s. One more that enters at 60 s would be next.
    lost_s = done.lost_s(np.array([turn_of(FORK, "ab bd")]))[0]
    assert lost_s[[2, 10]] == close_to([213 - 70, 0])


def test_without_its_two_limits_it_holds_the_volumes_of_equation_2():
    lengths_m = np.array([400.0, 100, 300, 200, 500])
    network = build_network(
        [(n, *n, m, 10) for n, m in zip(DIAMOND.link_ids, lengths_m, strict=True)]
    )
    tiny = {"headway_s": np.full(network.n_turns, 0.001), "saturation_s": np.full(5, 0.001)}
    supply = plain_supply(network, storage=np.full(5, 1e6), **tiny)
    # Five cars a second are ten times what the lane could pass.
    cars = stream(ALONG, 1 / 4, 4000) + stream("ab bx xc cd", 1, 1000)
    _, link, entry_s, exit_s = loaded(network, supply, cars).passages()
    share, volume = np.zeros((5, 5)), np.zeros(5)
    for turn, value in {"ab bc": 0.8, "ab bx": 0.2, "bx xc": 1, "bc cd": 1, "xc cd": 1}.items():
        share[tuple(links_of(network, turn))] = value
    for _ in range(2000):
        leaving = volume * 10 / lengths_m
        volume += [5, 0, 0, 0, 0] + leaving @ share - leaving
    on_links = np.bincount(link[(entry_s <= 900.99) & (exit_s > 900.99)])
    assert on_links == pytest.approx(volume)


def across_a_median(length_m, cars):
    """Two streams share `bc`, and the exit of one of them is blocked for 250 s."""
    lengths_m = {"ab": 100, "fb": 100, "bc": length_m, "cd": 60, "ce": 100}
    network = build_network([(name, *name, own_m, 10) for name, own_m in lengths_m.items()])
    supply = plain_supply(network, storage=np.array([10.0, 10, 3, 6, 10]))
    return loaded(network, supply, cars, [event_on(network, "cd", start_s=0, end_s=250)])


def test_cars_wait_before_a_link_that_is_too_short_to_hold_them():
    cars = stream("ab bc cd", 10, 8) + stream("fb bc ce", 10, 10, first_s=105)
    short, longer = (across_a_median(length_m, cars).arrive_s for length_m in (5, 10))
    assert short[8:] == pytest.approx(105 + 10 * np.arange(10) + 20.5)
    assert (longer[8:] > 250).all()
    assert np.isfinite(short).all()


def test_cars_that_start_on_a_short_link_do_not_overfill_the_next():
    _, link, entry_s, _ = across_a_median(5, stream("bc cd", 5, 30)).passages()
    assert ((link == 3) & (entry_s < 250)).sum() == 3  # the half before the blockage


@given(st.integers(0, 10**6))
def test_the_kernel_agrees_with_its_twin(seed):
    random, rows = np.random.default_rng(seed), ("ab", "bc", "bd", "ce", "cf")
    network = build_network([(n, *n, random.uniform(20, 120), 10) for n in rows])
    supply = plain_supply(
        network,
        signals={turn: random.integers(5, 25, 2) for turn in ("ab bd", "bc ce")},
        driving=Driving(),
        headway_s=random.uniform(1.5, 4, network.n_turns),
        crossing_s=random.uniform(0, 3, network.n_turns),
    )
    ways = random.choice(["ab bd", "ab bc ce", "ab bc cf", "ab bc"], 60)
    depart_s, size = np.sort(random.uniform(0, 300, 60)), random.choice([1, 1, 2.5], 60)
    pace, span_s = random.uniform(0.9, 1.1, 60), (random.uniform(0, 100), random.uniform(100, 200))
    event = event_on(network, "bc", start_s=span_s[0], end_s=span_s[1])
    done = loaded(
        network, supply, [*zip(ways, depart_s, strict=True)], [event], size=size, pace=pace
    )
    routes = [links_of(network, way) for way in ways]
    twin = SlowLoading(network, supply, (1, *span_s))
    assert done.arrive_s == pytest.approx([*map(twin.drive, routes, depart_s, size, pace)])


@given(st.integers(0, 10**6))
def test_no_car_is_lost_made_or_overtaken_in_a_jammed_grid(seed):
    grid, random = load_network("grid61"), np.random.default_rng(seed)
    area, supply, ones = Area(grid), assume_supply(grid), np.ones(grid.n_links)
    routes = draw_routes(area.graph(supply.running_s[grid.turn_to]), (ones, ones), 60, 6, random)
    route = random.integers(routes.size, size=1500)
    cars = Vehicles.of(route, random.uniform(0, 600, 1500), np.ones(1500), random, 0.3)
    events = [
        Event(name="", kind=kind, links=random.choice(routes.link, 1), start_s=100, end_s=700)
        for kind in ("works", "works", "incident")
    ]
    done = load(area, area.roads(supply), Itineraries.of(area, routes), cars, (0, 30_000), events)
    car, link, entry_s, exit_s = (
        v[np.argsort(done.passages()[0], kind="stable")] for v in done.passages()
    )
    assert (np.isfinite(done.arrive_s) == (done.fate != Fate.NO_WAY)).all()
    assert (exit_s - entry_s >= supply.running_s[link] * cars.pace[car] - 1e-6).all()
    goes_on = car[1:] == car[:-1]
    assert (entry_s[1:] == exit_s[:-1])[goes_on].all()
    assert (grid.link_from[link[1:]] == grid.link_to[link[:-1]])[goes_on].all()
    last = np.append(~goes_on, True) & np.isfinite(done.arrive_s[car])
    assert (link[last] == routes.link[routes.start[1:] - 1][route[car[last]]]).all()
    for one in np.flatnonzero(grid.lanes == 1):
        assert (np.diff(exit_s[link == one][np.argsort(entry_s[link == one])]) >= 0).all()
    for event in events[:2]:
        late = (link == event.links[0]) & (entry_s > 101) & (entry_s < 700)
        assert not (late & np.append(False, goes_on)).any()
