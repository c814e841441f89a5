"""What counts as now, and which departures the measurements speak for."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.estimation.estimator import KindEstimator, end_of_bulk
from stochroute.estimation.now import KINDS, estimate_state, extend_feed
from stochroute.networks.network import RoadClass
from stochroute.traffic.disruption import unexplained
from stochroute.traffic.state import EXTRA_KNOTS_S
from support.osm import TOWN
from support.roads import build_network
from support.taxis import TRACES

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


@pytest.mark.parametrize("flows", [False, True])
@pytest.mark.parametrize("normal", [0, 10])
def test_a_detector_that_crawls_slows_its_own_link_and_not_the_city(normal, flows):
    model = sr.load_model("berlin")
    network, usual = model.network, sr.speeds(model, "mon 08:15", seed=1).table
    busy = usual[network.length_m > 60].nlargest(200, "flow_vph")[::18][: 1 + normal]
    rows = busy[["link_id", "speed_kph", *["flow_vph"] * flows]].rename(
        columns={"link_id": "station"}
    )
    rows.iloc[0, 1] = 3
    times = pd.date_range("2026-03-02 08:00", periods=3, freq="5min")
    now = sr.speeds(model, now=pd.concat(rows.assign(time=time) for time in times), seed=1).table
    xy = network.node_xy[network.link_to] * (67_800, 111_200)
    far = np.hypot(*(xy - xy[busy.index[0]]).T) > 800
    assert now.speed_kph[busy.index[0]] <= 8
    assert (np.abs(now.speed_kph / usual.speed_kph - 1)[far] < 0.05).mean() >= 0.9


def test_a_measured_jam_queues_back_unless_a_report_explains_it():
    road = build_network([(n, n, n + 1, 100, 14, 1, RoadClass.PRIMARY) for n in range(6)])
    model = sr.load_model(road, traffic="heavy")
    times = pd.date_range("2026-03-02 08:00", periods=3, freq="5min")
    state = estimate_state(model, pd.DataFrame({"station": "4", "time": times, "speed_kph": 2}))
    ((jam),) = state.suspected
    assert (jam.links.tolist(), jam.start_s, jam.end_s) == ([4], 8 * 3600, None)
    now, usual = (
        sr.speeds(model, "mon 08:15", seed=1, **given).table.speed_kph
        for given in ({"now": state}, {})
    )
    assert (now[2:5] < usual[2:5] / 3).all()
    assert now[5] > 0.8 * usual[5]
    assert unexplained(road, state, [replace(jam, links=np.array([5]), name="report")]) == []


def test_readings_and_traces_count_together():
    model = sr.calibrate(TOWN, traces=TRACES)
    traces = pd.read_csv(TRACES, parse_dates=["time"])
    end = traces.time.iloc[len(traces) // 2].floor("5min")
    traces = traces[traces.time.between(end - pd.Timedelta("25min"), end)]
    by_traces = estimate_state(model, traces, at=end)
    unseen = by_traces.deviation_sd.sum(axis=0).argmax()
    kph = 0.5 * 3.6 * by_traces.speed_mps[unseen]
    reading = {"station": model.network.link_ids[unseen], "speed_kph": kph}
    readings = pd.DataFrame({**reading, "time": pd.date_range(None, end, 4, "5min")[:-1]})
    by_readings, both = (estimate_state(model, now) for now in (readings, [traces, readings]))
    assert both.speed_mps[unseen] < 0.8 * by_traces.speed_mps[unseen]
    assert both.deviation_sd.sum() < min(
        by_traces.deviation_sd.sum(), by_readings.deviation_sd.sum()
    )
    feed = extend_feed(model, extend_feed(model, None, traces, {}), readings, {})
    assert feed.state.speed_mps == pytest.approx(both.speed_mps, rel=1e-3)


class TollWaits(KindEstimator):
    """A kind of observation that the package does not know: the wait at every turn."""

    kind, memory_s, lacking = "waits", 600.0, "No wait shortly"

    @classmethod
    def recognises(cls, table, options):
        return "wait_s" in table

    @classmethod
    def read(cls, model, given):
        table = pd.concat(given.tables)
        made = cls(model, np.array([t.timestamp() for t in table.time]), np.zeros(len(table), int))
        made.table = table
        return made

    @classmethod
    def extend(cls, model, given, earlier):
        return cls.read(model, given)

    def update(self, prior, at_s):
        shape = self.model.network.n_turns, len(EXTRA_KNOTS_S)
        return replace(prior, turn_extra_s=np.full(shape, self.table.wait_s.mean()))

    def has_recent(self, at_s):
        return self.ends_s[-1] > at_s - self.memory_s

    def recent_table(self, at_s):
        return self.table

    def places(self, at_s):
        return [], np.zeros(0, int)

    def interval_s(self, at_s):
        return 60.0


def test_a_new_kind_of_observation_needs_one_class_and_one_entry(model, monkeypatch):
    monkeypatch.setattr("stochroute.estimation.now.KINDS", [*KINDS, TollWaits])
    waits = pd.DataFrame({"time": [NOW[TIME].max()], "wait_s": 10.0})
    plain, waiting = (
        sr.plan(model, "node:0", "node:8", now=now, seed=1) for now in (NOW, [waits, NOW])
    )
    added_s = waiting.travel_time.mean() - plain.travel_time.mean()
    assert added_s == pytest.approx(10 * (len(plain.links) - 1), rel=0.2)
    feed = extend_feed(model, extend_feed(model, None, NOW, {}), waits, {})
    assert (feed.kind, feed.rows, feed.state.turn_extra_s.max()) == ("waits", len(NOW) + 1, 10)
    late = waits.assign(time=waits.time + pd.Timedelta("1D"))
    assert extend_feed(model, feed, late, {}).rows == 1
