"""Intervals that are told from the spacing of the times. The true flow is 1,200 veh/h."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from stochroute import StochrouteWarning, read_detectors
from stochroute.observations.detectors.formats.viterbi_kernels import cheapest_states

pytestmark = pytest.mark.filterwarnings("ignore:.*uneven times")
START = pd.Timestamp("2026-03-17 08:00")


def counts(minutes, *, ending=False, **more):
    """Back-to-back readings of these lengths."""
    ends = np.cumsum(minutes)
    times = START + pd.to_timedelta(ends if ending else ends - minutes, unit="min")
    return pd.DataFrame({"station": "A", "time": times, "count": 20 * np.array(minutes), **more})


def read(rows, **options):
    return read_detectors(rows, stuck_after=0, **options)


LENGTHS = {
    "longer": [5] * 8 + [15] * 4,
    "shorter": [15] * 4 + [5] * 8,
    "there and back": [5] * 6 + [10] * 3 + [5] * 6,
    "minutes, then hours": [1] * 30 + [60] * 3,
    "uneven": [5, 2, 8, 5, 3, 7, 5, 2, 8],
    "uneven multiples": [5, 10, 5, 15, 10, 5, 20, 5],
    "one interval split": [5] * 5 + [2, 3] + [5] * 5,
    "two intervals joined": [5] * 5 + [10] + [5] * 5,
    "signal cycles": [1.5, 1.25, 2, 1.75, 1.25, 1.5, 2],
}


@pytest.mark.parametrize("ending", [False, True])
@pytest.mark.parametrize("name", LENGTHS)
def test_each_count_is_divided_by_its_own_length(name, ending):
    readings = read(counts(LENGTHS[name], ending=ending), stamp="end" if ending else "start")
    assert (readings.interval_s / 60).tolist() == LENGTHS[name]
    assert set(readings.flow_vph) == {1200}
    assert readings.time[0] == START


def test_uneven_times_are_pointed_out():
    with pytest.warns(StochrouteWarning, match="uneven times.*--interval"):
        read(counts(LENGTHS["uneven"]))


def test_stations_with_few_rows_keep_their_own_interval():
    rows = pd.concat([counts([5] * 12), counts([15] * 3, station="B")])
    assert set(read(rows).flow_vph) == {1200}
    wide = rows.pivot(index="time", columns="station", values="count").add_suffix("_count")
    assert set(read(wide).flow_vph.dropna()) == {1200}


@pytest.mark.parametrize("missing", [[4, 5, 10], [1], [18], range(3, 17, 2), range(2, 15)])
def test_missing_rows_stay_gaps(missing):
    readings = read(counts([5] * 20).drop(missing))
    assert (set(readings.interval_s), set(readings.flow_vph)) == ({300}, {1200})


@pytest.mark.parametrize("mean", [2, 20, 300])
def test_noisy_counts_with_a_fifth_of_the_rows_missing(mean):
    random = np.random.default_rng(mean)
    rows = counts([5] * 2000)
    rows["count"] = random.poisson(mean * (1.1 + np.sin(np.arange(2000) / 46)))
    assert set(read(rows[random.random(2000) > 0.2]).interval_s) == {300}


def test_stamps_that_jitter_do_not_change_the_interval():
    rows = counts([5] * 50)
    rows["time"] += pd.to_timedelta(np.random.default_rng(1).integers(-15, 15, 50), unit="s")
    assert set(read(rows.drop([7, 20])).flow_vph) == {1200}


def test_speeds_alone_show_a_lasting_change():
    rows = counts([5] * 12 + [15] * 10).rename(columns={"count": "speed_kph"})
    assert read(rows).interval_s.tolist() == [300] * 12 + [900] * 10


@pytest.mark.parametrize("seed", range(5))
def test_the_viterbi_path_is_the_cheapest_of_all(seed):
    random = np.random.default_rng(seed)
    (costs, levels), weights, rows = random.random((2, 5, 3)), random.random(5), np.arange(5)

    def total(path):
        jumps = weights[1:] @ np.abs(np.diff(levels[rows, path]))
        return costs[rows, path].sum() + jumps + 0.2 * np.count_nonzero(np.diff(path))

    states = np.empty(5, np.int64)
    cheapest_states(costs.copy(), levels, weights, 0.2, np.empty((5, 3), np.int64), states)
    assert tuple(states) == min(product(range(3), repeat=5), key=total)
