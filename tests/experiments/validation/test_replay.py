import json
import subprocess
import sys

import pandas as pd
import pytest

import stochroute as sr
from stochroute.errors import InputError, StochrouteWarning
from support.segments import feed, segments

PLANNERS = "usual,blend,omniscient,best-of-k,k-beam-greedy"


@pytest.fixture(scope="module")
def model():
    return sr.calibrate(readings=feed("2026-03-02", 4, noise=0.1), segments=segments())


def jammed(since):
    """A Monday on which BD takes 600 s from `since` on."""
    rows = feed("2026-03-09", 1)
    rows.loc[(rows.segment == "BD") & (rows.time >= f"2026-03-09 {since}"), "travel_time_s"] += 500
    return rows


def replay(model, rows, depart, **options):
    trips = pd.DataFrame({"from": ["node:A"], "to": "node:D", "depart": depart})
    options = {"planners": PLANNERS, "seed": 1, "workers": 1} | options
    return sr.validate(model, replay=rows, trips=trips, **options).trips.set_index("planner")


def test_cars_move_at_the_recorded_speeds(model):
    # BD is entered at 07:59:10. Half of it is left at 08:00, and that takes 300 s.
    trips = replay(model, jammed("08:00"), "07:57:30")
    assert trips.time_s.usual == pytest.approx(100 + 50 + 300, abs=0.01)
    assert trips.time_s.omniscient == pytest.approx(260, abs=0.01)
    assert trips.predicted_s.omniscient == pytest.approx(260, abs=0.01)
    assert (trips.length_m == 3000).all()


def test_planners_see_an_interval_only_once_it_has_ended(model):
    before, calm = (replay(model, jammed(since), "08:04:59") for since in ("08:00", "23:00"))
    seeing = ["blend", "best-of-k", "k-beam-greedy"]
    assert before.predicted_s[seeing].tolist() == calm.predicted_s[seeing].tolist()
    assert before.time_s[seeing].tolist() == pytest.approx([700] * 3, abs=0.01)
    after = replay(model, jammed("08:00"), "08:05:00")
    assert after.time_s[seeing].tolist() == pytest.approx([260] * 3, abs=0.01)
    assert after.time_s.usual == pytest.approx(700, abs=0.01)


def test_an_online_planner_turns_off_when_it_learns_of_a_jam():
    listed = segments()
    lead_in = listed[:1].assign(segment="ZA", from_node="Z", to_node="A", from_lon=10.08)
    listed = pd.concat([listed, lead_in.assign(to_lat=56.15, to_lon=10.1)])
    history = [feed("2026-03-02", 4, noise=0.1, **own) for own in ({}, {"usual_s": {"ZA": 100}})]
    model = sr.calibrate(readings=pd.concat(history), segments=listed)
    rows = pd.concat([jammed("08:00"), feed("2026-03-09", 1, usual_s={"ZA": 100})])
    trips = pd.DataFrame({"from": ["node:Z"], "to": "node:D", "depart": "08:04"})
    result = sr.validate(model, replay=rows, trips=trips, planners=PLANNERS, seed=1, workers=1)
    assert result.planners.mean_s["best-of-k"] == pytest.approx(800, abs=0.01)
    assert result.planners.mean_s["k-beam-greedy"] == pytest.approx(360, abs=0.01)
    assert result.planners.reroutes_per_trip["k-beam-greedy"] == 1


def test_gaps_are_bridged_and_a_trip_past_the_limit_is_unfinished(model):
    rows = jammed("08:05")
    rows = rows[(rows.segment != "BD") | (rows.time != "2026-03-09 08:00")]
    # BD is entered at 08:01:40 and takes 350 s then, halfway from 100 s to 600 s.
    expected_s = 100 + 200 + (1 - 200 / 350) * 600
    assert replay(model, rows, "08:00").time_s.usual == pytest.approx(expected_s, abs=0.01)
    cut_short = replay(model, rows, "08:00", limit="5min")
    assert (cut_short.time_s.usual, cut_short.arrived.usual) == (300, False)
    assert cut_short.arrived.omniscient


def test_the_command_compares_by_day_and_nobody_beats_hindsight(model, tmp_path):
    model.save(tmp_path / "city.model")
    feed("2026-03-12", 3, noise=0.3).to_csv(tmp_path / "later.csv", index=False)
    command = f"validate city.model --replay later.csv --trips 20 --planners {PLANNERS} --seed 1"
    command += " --workers 1 --json -o trips.csv -o report.html"
    done = subprocess.run(
        [sys.executable, "-m", "stochroute", *command.split()],
        cwd=tmp_path,
        capture_output=True,
        check=True,
    )
    summary = json.loads(done.stdout)
    assert summary["days"] == ["2026-03-12", "2026-03-13"]  # the third is a Saturday
    assert {row["runs"] for row in summary["comparisons"]} == {2}
    assert summary["planners"]["blend"]["coverage_80"] is None
    assert 0 < summary["planners"]["best-of-k"]["coverage_80"] <= 1
    times_s = pd.read_csv(tmp_path / "trips.csv").pivot(index="trip", columns="planner").time_s
    assert len(times_s) == 20
    assert (times_s.min(axis=1) >= times_s.omniscient - 1e-6).all()


def test_what_cannot_be_replayed_is_refused(model):
    rows = feed("2026-03-09", 1)
    for options, message in (
        ({}, "one world"),
        ({"replay": rows, "sumo": "x.sumocfg"}, "one world"),
        ({"replay": rows, "incidents": 1}, "--incidents applies to SUMO"),
        ({"replay": rows, "planners": "duarouter"}, "Unknown planner.*omniscient"),
        ({"replay": rows.assign(count=0)}, "no speeds"),
    ):
        with pytest.raises(InputError, match=message):
            sr.validate(model, **options)
    with pytest.raises(InputError, match=r"row \d: No day has readings"):
        replay(model, rows, "tue 08:00")
    with pytest.warns(StochrouteWarning, match="flatter"):
        replay(model, feed("2026-03-03", 1), "08:00", planners="usual")


def test_an_announced_incident_is_avoided_before_the_readings_show_it(model):
    crash = [
        {"kind": "incident", "where": "link:BD", "start": "2026-03-09 08:00", "lanes_closed": "all"}
    ]
    blind, told = (
        replay(
            model, jammed("08:00"), "08:01", planners="best-of-k", events=crash, announce=announce
        )
        for announce in (False, True)
    )
    assert [blind.time_s.item(), told.time_s.item()] == pytest.approx([700, 260], abs=1)
