import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from stochroute.errors import InputError
from stochroute.experiments.statistics import compare_all, paired_difference, summarise


def rows(times_by_planner, scenario="town"):
    """Per-trip rows from a (runs, trips) array of times for each planner."""
    parts = []
    for planner, times in times_by_planner.items():
        run, trip = np.indices(np.shape(times)).reshape(2, -1)
        parts.append(
            pd.DataFrame({"planner": planner, "run": run, "trip": trip, "time_s": np.ravel(times)})
        )
    return pd.concat(parts, ignore_index=True).assign(scenario=scenario, arrived=True, teleports=0)


def test_with_equal_runs_the_interval_is_students_on_the_run_means():
    random = np.random.default_rng(1)
    base = random.uniform(200, 400, (5, 7))
    ours = base + random.normal(-10, 20, base.shape)
    found = paired_difference(
        rows({"ours": ours, "base": base}).sample(frac=1, random_state=1), "ours", "base"
    )
    interval = stats.ttest_rel(ours.mean(axis=1), base.mean(axis=1)).confidence_interval()
    assert (found["low_s"], found["high_s"]) == pytest.approx(tuple(interval))
    assert found["difference_percent"] == pytest.approx(100 * (ours.mean() / base.mean() - 1))
    assert (found["trips"], found["runs"], found["faster"]) == (35, 5, (ours < base).sum())


def test_pooled_cities_are_strata_whose_difference_is_no_noise():
    random = np.random.default_rng(2)
    gaps = {"a": random.normal(-300, 40, (4, 6)), "b": random.normal(100, 10, (4, 6))}
    base = np.full((4, 6), 500.0)
    trips = pd.concat(rows({"ours": base + gap, "base": base}, city) for city, gap in gaps.items())
    found = paired_difference(trips, "ours", "base")
    welch = stats.ttest_ind(gaps["a"].mean(axis=1), -gaps["b"].mean(axis=1), equal_var=False)
    interval_s = np.array(welch.confidence_interval()) / 2
    assert [found["low_s"], found["high_s"]] == pytest.approx(interval_s)
    assert [found["low_percent"], found["high_percent"]] == pytest.approx(interval_s / 5)


def test_a_gain_in_proportion_to_the_trip_leaves_no_doubt_in_per_cent():
    base = np.random.default_rng(3).uniform(100, 900, (3, 4))
    found = paired_difference(rows({"ours": 0.9 * base, "base": base}), "ours", "base")
    assert [found["low_percent"], found["high_percent"]] == pytest.approx([-10, -10])
    assert found["high_s"] - found["low_s"] > 1


def test_one_run_gives_no_interval():
    found = paired_difference(rows({"a": [[1.0, 2.0]], "b": [[2.0, 5.0]]}), "a", "b")
    assert found["difference_s"] == -2
    assert math.isnan(found["low_s"])


def test_comparisons_are_with_sumos_routers_or_else_the_first_planner():
    def pairs(*names):
        table = compare_all(rows(dict.fromkeys(names, np.ones((2, 1)))))
        return [(row.planner, row.baseline) for row in table.itertuples()]

    assert pairs("x", "duarouter", "sumo-device") == [
        ("x", "sumo-device"), ("duarouter", "sumo-device"), ("x", "duarouter"),
    ]  # fmt: skip
    assert pairs("x", "y") == [("y", "x")]
    assert pairs("x") == []
    with pytest.raises(InputError, match="Use one of: x"):
        paired_difference(rows({"x": [[1.0]]}), "x", "z")


def test_the_summary_drops_no_trip():
    trips = rows({"a": [[110.0, 200.0, 3600.0]]}).assign(
        arrived=[True, True, False], teleports=[0, 2, 0], refused_routes=[0, 0, 1], reroutes=0,
        wait_s=10.0, length_m=1.0, decisions=[1, 3, 0], decision_ms=[8.0, 4.0, np.nan],
        predicted_s=90.0, predicted_p10_s=80.0, predicted_p90_s=105.0,
        removed=[False, False, True], diverted=False,
    )  # fmt: skip
    row = summarise(trips).loc["a"]
    assert row.mean_s == pytest.approx(3910 / 3)
    assert (row.arrived, row.teleported, row.unfinished, row.refused_routes) == (2, 1, 1, 1)
    assert (row.removed, row.diverted) == (1, 0)
    assert (row.decision_ms, row.prediction_bias_s, row.coverage_80) == (5, -10, 1)
