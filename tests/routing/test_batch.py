"""Batches: order, errors, sharing, workers and output."""

import json

import numpy as np
import pandas as pd
import pytest

import stochroute
from stochroute import InputError, Planner, plan_batch
from stochroute.io.tables import read_table
from stochroute.planning import future as outlook
from support.cluster import cluster  # noqa: F401

COLUMNS = ["id", "length_m", "mean_s", "p10_s", "p50_s", "p90_s", "error"]


@pytest.fixture(scope="module")
def model():
    return stochroute.load_model("grid61")


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(outlook, "SMALL_NETWORK_LINKS", 0)


def random_trips(model, count, departures=("17:00", "08:00", "sat 08:00", "08:10")):
    ends = np.random.default_rng(0).choice(
        [f"node:{n}" for n in model.network.node_ids], (2, count)
    )
    return pd.DataFrame({"from": ends[0], "to": ends[1], "depart": np.resize(departures, count)})


def planned_alone(model, trips):
    return [
        stochroute.plan(model, origin, destination, depart=depart, alternatives=0, seed=1)
        for origin, destination, depart in trips.to_numpy()
    ]


def test_rows_come_in_order_and_equal_single_plans(model):
    trips = random_trips(model, 9, ("17:00", "03:00", "sat 08:00"))
    batch = plan_batch(model, trips, routes=True, seed=1)
    assert list(batch.trips) == [*COLUMNS, "links"]
    assert batch.trips["id"].tolist() == list("123456789")
    for row, plan in zip(batch.trips.itertuples(), planned_alone(model, trips), strict=True):
        times = plan.travel_time
        expected = plan.length_m, times.mean(), *map(times.quantile, (0.1, 0.5, 0.9))
        assert row[2:7] == pytest.approx(expected, abs=0.006)
        assert row.links.split() == plan.links
    assert repr(batch) == "<Batch best-of-k: 9 planned, 0 failed, assumed traffic>"


def test_a_bad_row_gets_its_error_and_the_rest_go_on(model):
    good = random_trips(model, 4, ("08:00",))
    bad = pd.DataFrame(
        [["node:Z9", "node:A5", ""], ["node:A5", "", ""], ["node:A5", "node:I5", "soon"]],
        columns=good.columns,
    )
    table = plan_batch(model, pd.concat([good[:1], bad, good[1:]]), seed=1).trips
    for cause, error in zip(
        ("'Z9' is not", "destination is empty", "'soon'"), table["error"][1:4], strict=True
    ):
        assert cause in error
    assert table.iloc[1:4, 1:6].isna().all(axis=None)
    assert (
        table["mean_s"].dropna().tolist()
        == plan_batch(model, good, seed=1).trips["mean_s"].tolist()
    )
    assert plan_batch(model, bad[1:]).to_dict()["failed"] == 2


@pytest.mark.usefixtures("as_if_large")
def test_on_a_large_network_every_row_equals_its_single_plan(model):
    trips = random_trips(model, 12, ["08:00", "08:05", "12:00"])
    alone = [plan.travel_time.mean() for plan in planned_alone(model, trips)]
    assert plan_batch(model, trips, seed=1).trips.mean_s.tolist() == pytest.approx(alone, abs=0.006)


def test_workers_do_not_change_the_result(model, cluster):  # noqa: F811
    trips = random_trips(model, 50)
    here = plan_batch(model, trips, seed=1, workers=1).trips
    assert here.equals(plan_batch(model, trips, seed=1, workers=2).trips)
    assert here.equals(plan_batch(model, trips, seed=1, scheduler=cluster.address).trips)
    assert not here.equals(plan_batch(model, trips, seed=2, workers=1).trips)


def test_rows_stream_out_but_the_name_is_taken_only_when_whole(model, tmp_path):
    (output := tmp_path / "out.csv").write_text("earlier")
    seen = []

    class Interrupted(Planner):
        def choose(self, situation):
            seen.append(len(next(tmp_path.glob(".*out.csv")).read_text().splitlines()))
            if len(seen) == 45:
                raise KeyboardInterrupt
            return situation.fastest_route(situation.speeds_mps)

    with pytest.raises(KeyboardInterrupt):
        plan_batch(
            model,
            random_trips(model, 50, ("08:00",)),
            planner=Interrupted(),
            output=output,
            workers=1,
        )
    assert (seen[0], seen[-1]) == (0, 41)
    assert output.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.parametrize("ending", [".csv", ".tsv", ".csv.gz", ".parquet", ".xlsx", ".json"])
def test_every_format_reads_back(model, tmp_path, ending):
    trips = random_trips(model, 25, ("08:00",)).assign(id=["007", "=1+1", 'ü,"', *range(22)])
    batch = plan_batch(model, trips, planner="max-speed", output=tmp_path / f"out{ending}")
    table = read_table(tmp_path / f"out{ending}")
    assert list(table.headers) == COLUMNS
    assert table.text(0).tolist() == list(map(str, trips["id"]))
    assert table.numbers(2) == pytest.approx(batch.trips["mean_s"])


@pytest.mark.parametrize(
    "option",
    [
        {"samples": 0},
        {"workers": -1},
        {"planner": "best"},
        {"output": "x.gpx"},
        {"depart": "25:00"},
        {"objective": "on-time"},
    ],
)
def test_options_are_checked_before_the_work(option):
    with pytest.raises(InputError, match=r"samples|workers|planner|format|departure|deadline"):
        plan_batch("missing.model", "missing.csv", **option)


def test_the_command(cli, tmp_path):
    (tmp_path / "trips.csv").write_text("id,from,to\na,node:A5,node:I5\nb,node:A5,node:Z9\n")
    done = cli("batch", "grid61", "trips.csv", "-o", "out.csv", "--seed", 3, "--json")
    assert json.loads(done.stdout) == {
        "trips": 2, "planned": 1, "failed": 1,
        "planner": "best-of-k", "calibrated": False, "seed": 3,
    }  # fmt: skip
    assert "assumed traffic" in done.stderr
    assert (tmp_path / "out.csv").read_text().startswith(",".join(COLUMNS) + "\na,4000.0,")
    assert (
        "replace the trips" in cli("batch", "grid61", "trips.csv", "-o", "trips.csv", code=2).stderr
    )
