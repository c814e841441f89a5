"""The ends that incidents get in each future, and the difference between two loadings."""

import numpy as np
import pytest
from scipy.stats import lognorm

from stochroute.loading.difference import added_time_s, discounted_s
from stochroute.loading.events import ALL_LANES, Durations, Event, as_reported, draw_events

DURATIONS = Durations(mean_s=900, spread=0.6)


def event(kind="incident", **details):
    return Event(name="", kind=kind, links=np.array([0]), **details)


@pytest.mark.parametrize("lasted_s", [0, 600, 2000])
def test_an_end_is_drawn_given_how_long_the_incident_has_lasted(lasted_s):
    known = lognorm(0.6, scale=900 * np.exp(-0.18))
    crash, random = event(start_s=100, end_s=None), np.random.default_rng(1)
    ends_s = [own.end_s for (own,) in draw_events((crash,), DURATIONS, 100 + lasted_s, 400, random)]
    expected_s = known.expect(lb=lasted_s, conditional=True)
    assert np.mean(ends_s) - 100 == pytest.approx(expected_s, rel=0.01)
    assert min(ends_s) > 100 + lasted_s


def test_an_incident_that_has_lasted_all_day_does_not_end_at_once():
    assert DURATIONS.quantile(0.5, 30_000) > 33_000


def test_unknown_lanes_are_mostly_one():
    crash = event(start_s=0, end_s=60, lanes_closed=None)
    futures = draw_events((crash,), DURATIONS, 0, 20, np.random.default_rng(1))
    assert sorted(own.lanes_closed for (own,) in futures) == [1] * 16 + [2] * 3 + [ALL_LANES]


def test_a_planner_hears_of_an_incident_once_it_has_begun_and_never_of_its_end():
    events = event(start_s=100, end_s=500), event("works", start_s=900, end_s=1000)

    def heard(now_s, announce):
        return [(e.kind, e.end_s) for e in as_reported(events, now_s, announce=announce)]

    assert heard(99, True) == heard(200, False) == [("works", 1000)]
    assert heard(100, True) == [("incident", None), ("works", 1000)]


def test_chance_is_filtered_out_and_a_real_delay_is_kept():
    before_s, after_s = np.random.default_rng(1).normal(30, 10, (2, 8, 200, 120))
    after_s[:, 0, 40:80] += 200
    added_s = added_time_s(before_s, after_s, np.zeros(0, int), 30)
    assert added_s[:, 0, 45:75].mean() == pytest.approx(200, rel=0.02)
    assert np.abs(added_s[:, 1:]).mean() < 0.2 * np.abs(after_s - before_s)[:, 1:].mean()


def test_a_long_delay_is_doubted_among_cars_that_no_event_concerns_and_a_relief_is_not():
    added_s = np.tile([30.0, 240, -40], (1, 3, 1))
    counted_s = discounted_s(added_s, np.array([1, 0.5, 0]))
    assert counted_s[0].tolist() == [[30, 240, -40], [25, 160, -40], [20, 80, -40]]
