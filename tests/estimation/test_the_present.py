"""What counts as now, and which departures the measurements speak for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.estimation.estimator import end_of_bulk
from stochroute.estimation.feed import extend_feed

CORRIDOR = Path(__file__).parents[2] / "networks" / "corridor"
NOW = pd.read_csv(CORRIDOR / "now.csv", parse_dates=[0])
TIME, DAY_S = NOW.columns[0], 86_400
STRAY = NOW[-1:].assign(**{TIME: NOW[TIME].max() + pd.Timedelta(days=365)})


@pytest.fixture(scope="module")
def model():
    return sr.calibrate(readings=CORRIDOR / "train.csv", stations=CORRIDOR / "stations.csv")


@pytest.mark.parametrize(
    ("later_s", "sources", "end_s"),
    [
        ([9e8], [0], 3000),
        ([5000], [0], 3000),
        ([4e7, 9e8], [0, 1], 3000),
        (3 * DAY_S + np.arange(50), [7] * 50, 3000),  # one vehicle with a wrong clock
        ([3300], [0], 3300),  # the first station of the next interval
        ([9 * DAY_S] * 8, range(8), 9 * DAY_S),  # all stations, after an outage
        (5000 + np.arange(9), [7] * 9, 5008),  # a lone vehicle at night
    ],
)
def test_the_end_of_the_bulk(later_s, sources, end_s):
    times_s = np.append(np.repeat(np.arange(0, 3001, 300), 8), later_s)
    assert end_of_bulk(times_s, np.append(np.tile(np.arange(8), 11), sources)) == end_s


def test_a_stray_row_hides_no_jam_in_a_file_or_in_a_feed(model):
    plain = sr.plan(model, "node:0", "node:8", now=NOW, seed=1)
    with pytest.warns(sr.StochrouteWarning, match="1 stray from 2027"):
        plan = sr.plan(model, "node:0", "node:8", now=pd.concat([NOW, STRAY]), seed=1)
    assert plan.travel_time.mean() == plain.travel_time.mean()
    feed = extend_feed(model, None, NOW, {})
    with pytest.warns(sr.StochrouteWarning, match="1 stray"):
        assert extend_feed(model, feed, STRAY, {}).at_s == feed.at_s


def test_last_weeks_readings_are_not_todays(model):
    today = NOW[TIME].max() + pd.Timedelta("10min")
    with pytest.raises(sr.InputError, match=f"on {today:%Y-%m-%d}, and the time must be within"):
        sr.plan(model, "node:0", "node:8", now=NOW, depart=today + pd.Timedelta(days=7))
    departures = [today, today + pd.Timedelta(days=7)]
    trips = pd.DataFrame({"from": "node:0", "to": "node:8", "depart": departures})
    assert (sr.plan_batch(model, trips, now=NOW).trips.error != "").tolist() == [False, True]
