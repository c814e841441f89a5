"""Assumed traffic is a judgement, so these are bounds on what a driver would believe."""

import numpy as np
import pytest

import stochroute
from stochroute.clock import DAY_S
from stochroute.traffic.assumed import unshifted
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay
from stochroute.traffic.whole_trips import TripFacts
from support.traffic import run, start


@pytest.fixture(scope="module")
def berlin():
    return stochroute.load_model("berlin")


@pytest.mark.parametrize("hour", [3, 8])
def test_the_mean_of_the_futures_is_the_usual_day(berlin, hour):
    sampler = start(berlin, TrafficState(time_s=hour * 3600 - 1230), samples=256)
    run(sampler, 1, 40)
    (speeds,) = run(sampler, 1, 2)
    usual, length_m = berlin.usual, berlin.network.length_m
    volume, speed = (usual.at(table, hour * 3600) for table in (usual.volume, usual.speed_mps))
    # Of the peak: noise lifts an almost empty street by more in proportion, but slows nobody.
    margin = 0.02 * float(usual.volume.sum(axis=1).max())
    assert sampler.volumes().mean(axis=0).sum() == pytest.approx(volume.sum(), abs=margin)
    assert (length_m @ (1 / speeds)).mean() == pytest.approx(length_m @ (1 / speed), rel=0.02)


def test_the_hour_is_in_the_links_and_only_an_unmeasured_city_takes_its_level_from_others(berlin):
    def factor(whole, hour):
        trip = TripFacts(*np.array([600, 300, 30, 3600 * hour, 1.0]))
        return whole.planned.factors(trip, np.zeros(1))[0]

    assert factor(berlin.whole_trips, 0) == factor(berlin.whole_trips, 18)
    assert factor(berlin.whole_trips, 0) == pytest.approx(np.exp(-0.08))
    assert factor(unshifted(berlin.whole_trips), 0) == 1


def test_shares_follow_the_demand_or_are_even(berlin):
    network = berlin.network
    assert np.bincount(network.turn_from, berlin.flow.share).max() <= 1
    assert berlin.flow.share.min() > 0
    even = stochroute.load_model(berlin, shares="even").flow.share
    assert even * np.diff(network.turn_start)[network.turn_from] == pytest.approx(1)
    assert np.abs(even - berlin.flow.share).max() > 0.4


@pytest.mark.parametrize("option", ["traffic", "shares"])
def test_an_unknown_option_is_refused(option):
    with pytest.raises(stochroute.InputError, match=f"Unknown {option} 'awful'"):
        stochroute.load_model("grid61", **{option: "awful"})


def test_the_usual_day_runs_on_into_the_next_type_of_day():
    table = np.array([[10.0], [20], [30], [40]])
    usual = UsualDay(
        knot_s=np.array([6, 18]) * 3600.0, row=np.array([[0, 1], [2, 3]]), wraps=True,
        weekday_type=(0, 0, 0, 0, 0, 1, 1), volume=table, speed_mps=table, spread=table,
    )  # fmt: skip
    friday, saturday, monday = 4, 5, 0
    assert usual.at(table, 12 * 3600, friday) == pytest.approx(15)
    assert usual.at(table, DAY_S, friday) == usual.at(table, 0, saturday) == pytest.approx(25)
    assert usual.at(table, 3 * 3600, monday) == pytest.approx(17.5)


@pytest.mark.realdata
def test_a_trip_across_heidelberg_is_believable(real_data):
    network = stochroute.load_network(real_data / "maps" / "heidelberg.osm.pbf")
    models = {
        level: stochroute.load_model(network, traffic=level)
        for level in ("light", "typical", "heavy")
    }

    def minutes(level, depart):
        ends = "49.4037,8.6757", "49.4152,8.7620"
        plan = stochroute.plan(
            models[level], *ends, depart=depart, samples=96, alternatives=0, seed=1
        )
        return np.quantile(plan.travel_time.samples, [0.1, 0.5, 0.9]) / 60

    night, sunday = minutes("typical", "03:00"), minutes("typical", "sun 08:00")
    light, typical, heavy = (minutes(level, "08:00") for level in models)
    assert night[1] < sunday[1] < light[1] < typical[1] < heavy[1] < 2.5 * night[1]
    assert 1.2 < typical[1] / night[1] < 1.8
    # Daytime taxi trips of 5.5 to 8 km spread about their forecasts by 0.47 of the median in San
    # Francisco and 0.75 in Porto, and an unknown city adds to that. At their paces, 98% of them
    # would take 7.5 to 39 minutes here.
    assert (typical[2] - typical[0]) / typical[1] > 0.47
    assert 7.5 < typical[0] < typical[2] < 39
    assert night[2] - night[0] < typical[2] - typical[0] < heavy[2] - heavy[0]
    assert typical[2] - typical[1] > typical[1] - typical[0]
