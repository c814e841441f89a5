"""The regressions on cars' passes, against cases worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest

from stochroute.calibration.regressions.turn_delays import (
    Covariates,
    TurnEffects,
    common_signals,
    fit_signals,
    fit_turn_effects,
    prior_link_times_s,
    random_waits_s,
    wait_for_green_s,
)
from stochroute.observations.vehicles.recording import (
    Journeys,
    Passes,
    Recording,
    SignalTiming,
    collect_passes,
)
from support.roads import build_network

NETWORK = build_network(
    [
        ("in", "a", "b", 100, 10),
        ("mid", "b", "c", 100, 10),
        ("left", "c", "d", 100, 10),
        ("right", "c", "e", 100, 10),
    ]
)
IN, MID, LEFT, RIGHT = range(4)
ONTO_MID, TO_LEFT, TO_RIGHT = (
    NETWORK.turn_between(*pair) for pair in ((IN, MID), (MID, LEFT), (MID, RIGHT))
)
COVARIATES = Covariates(np.array([1, 0.5, 0.5]), np.full(4, 0.1), np.zeros(3))
HALF_GREEN = SignalTiming(TO_LEFT, 60.0, ((10.0, 40.0),))


def passes_over_mid(turn_out, start_s, end_s):
    same = np.zeros(len(start_s), int)
    return Passes(same, same + MID, same + ONTO_MID, same + turn_out, start_s, end_s)


def test_passes_leave_out_links_driven_in_part_and_disturbed_cars():
    journeys = Journeys(
        start=np.array([0, 3, 6, 8]),
        link=np.array([IN, MID, LEFT, IN, MID, RIGHT, MID, RIGHT]),
        exit_s=np.array([10.0, 25, 35, 12, 400, 410, 50, 60]),
        depart_s=np.zeros(3),
        depart_offset_m=np.array([5.0, 5, 50]),
        arrival_offset_m=np.full(3, 100.0),
        disturbed=np.array([False, True, False]),
    )
    run = Recording(seed=1, demand=1, observations=None, journeys=journeys)
    passes = collect_passes(NETWORK, [replace(run, journeys=None), run])
    assert [*zip(*vars(passes).values(), strict=True)] == [
        (1, IN, -1, ONTO_MID, 0, 10),
        (1, MID, ONTO_MID, TO_LEFT, 10, 25),
    ]


def test_turns_out_of_a_first_link_are_fitted_too():
    turn_out = np.repeat([TO_LEFT, TO_RIGHT], 500)
    passes = passes_over_mid(turn_out, np.zeros(1000), np.where(turn_out == TO_LEFT, 30.0, 10.0))
    starting = replace(passes, turn_in=np.full(1000, -1))
    effects = fit_turn_effects(NETWORK, starting, np.full(1000, 20.0), COVARIATES)
    assert effects.waiting_s[[TO_LEFT, TO_RIGHT]] == pytest.approx([10, -10], abs=0.3)
    assert (effects.entry_s(starting) == 0).all()


def test_turn_effects_tell_a_slow_turn_from_a_quick_one():
    turn_out = np.repeat([TO_LEFT, TO_RIGHT], 500)
    taken_s = np.where(turn_out == TO_LEFT, 32.0, 12.0)
    passes = passes_over_mid(turn_out, np.zeros(1000), taken_s)
    effects = fit_turn_effects(NETWORK, passes, np.full(1000, 20.0), COVARIATES)
    assert effects.waiting_s[TO_LEFT] - effects.waiting_s[TO_RIGHT] == pytest.approx(20, abs=0.3)
    assert effects.link_time_s(passes) == pytest.approx(20, abs=0.2)


def test_a_link_that_nobody_drove_is_given_its_red_light():
    covariates = COVARIATES._replace(waits_s=np.array([15.0, 0, 0]))
    times_s = prior_link_times_s(NETWORK, np.full(4, 10.0), np.array([0, 99, 99, 99]), covariates)
    assert times_s[IN] == pytest.approx(25, abs=1.5)
    assert times_s[LEFT] == pytest.approx(10, abs=1.5)


def test_waits_for_green():
    times_s = np.array([0.0, 10, 39.5, 40, 59, 125])
    assert wait_for_green_s(HALF_GREEN, times_s).tolist() == [10, 0, 0, 30, 11, 5]
    assert random_waits_s(NETWORK, [HALF_GREEN])[TO_LEFT] == pytest.approx(30**2 / 2 / 60)


def test_only_signals_that_all_runs_share_and_that_change_are_kept():
    always = SignalTiming(TO_RIGHT, 60.0, ((0.0, 60.0),))
    run = Recording(seed=1, demand=1, observations=None, signals=(HALF_GREEN, always))
    assert common_signals([run, run]) == [HALF_GREEN]
    assert common_signals([run, replace(run, signals=(always,))]) == []


@pytest.mark.parametrize("obeyed", [True, False])
def test_a_signal_is_kept_if_it_explains_the_waits(obeyed):
    start_s = np.arange(0.5, 600)
    waits_s = wait_for_green_s(HALF_GREEN, start_s + 10) if obeyed else np.full(600, 7.5)
    passes = passes_over_mid(TO_LEFT, start_s, start_s + 10 + waits_s)
    effects = TurnEffects(np.zeros(3), np.zeros(3))
    link_time_s, least_s = np.full(600, 17.5), np.full(4, 10.0)
    turns, surplus_s = fit_signals(NETWORK, [HALF_GREEN], passes, effects, link_time_s, least_s)
    assert turns.cycle_s[TO_LEFT] == 60 * obeyed
    assert turns.mean_wait_s[TO_LEFT] == pytest.approx(7.5 * obeyed)
    assert surplus_s == pytest.approx(waits_s - 7.5)


@pytest.mark.parametrize(
    ("length_m", "cars", "avoided"), [(2, 0, True), (2, 9, False), (50, 0, False)]
)
def test_an_untried_u_turn_on_a_link_shorter_than_a_car_is_avoided(length_m, cars, avoided):
    network = build_network(
        [("in", "a", "b", 100, 10), ("stub", "b", "c", length_m, 10), ("back", "c", "b", 50, 10)]
    )
    turn = network.turn_between(1, 2)
    network = replace(network, turn_angle_deg=180.0 * (np.arange(network.n_turns) == turn))
    passes = passes_over_mid(turn, np.zeros(cars), np.full(cars, 5.0))
    covariates = Covariates(np.ones(network.n_turns), np.zeros(3), np.zeros(network.n_turns))
    effects = fit_turn_effects(network, passes, np.full(cars, 5.0), covariates)
    assert (effects.waiting_s[turn] > 100) == avoided
