import pandas as pd
import pytest

import stochroute as sr
from support.taxis import TRIPS, drive, taxi_model

FORECAST = ["mean_s", "p10_s", "p50_s", "p90_s"]


def test_trips_are_planned_as_a_batch_and_their_durations_are_not_seen():
    trips = pd.read_csv(TRIPS)[:40]
    planned = sr.plan_batch(taxi_model(), trips, seed=3).trips[FORECAST]
    for factor in (1, 3):
        recorded = trips.assign(duration_s=factor * trips.duration_s)
        assert sr.score(taxi_model(), trips=recorded, seed=3).table[FORECAST].equals(planned)


def test_the_figures_by_hand_and_a_bad_row():
    trips = pd.read_csv(TRIPS)[:4]
    trips.loc[3, "to_lat"] = 50.3
    scores = sr.score(taxi_model(), trips=trips)
    table, figures = scores.table[:3], scores.to_dict()
    assert "from the nearest road" in scores.table.error[3]
    assert (figures["trips"], figures["failed"]) == (3, 1)
    errors = [abs(row.p50_s - row.duration_s) for row in table.itertuples()]
    assert figures["trip_mae_s"]["model"] == pytest.approx(sum(errors) / 3)
    assert figures["mape"] == pytest.approx(sum(errors / table.duration_s) / 3)


def test_a_known_route_is_timed_without_its_count_of_points():
    points = drive(150, "2026-03-09", 1, seed=9)
    scores = sr.score(taxi_model(), traces=points)
    assert scores.to_dict()["coverage_80"] == pytest.approx(0.8, abs=0.1)
    first = points.groupby("id").time.transform("first")
    slower = sr.score(
        taxi_model(), traces=points.assign(time=first + 2 * (points.time - first))
    ).table
    assert slower.duration_s.tolist() == (2 * scores.table.duration_s).tolist()
    assert (slower.p50_s / scores.table.p50_s).median() == pytest.approx(1, abs=0.002)


def test_one_kind_of_data_at_a_time():
    with pytest.raises(sr.InputError, match="one kind of data"):
        sr.score(taxi_model(), trips=TRIPS, traces=TRIPS)
