import dataclasses
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import stochroute as sr
from stochroute.experiments.validation import runs as validation_runs
from stochroute.experiments.validation import runs as validation_tuning
from stochroute.experiments.validation.study import Study
from stochroute.experiments.validation.trips import read_trips
from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.drive.peers.duarouter import Duarouter
from stochroute.microsim.scenario.background import load_background
from stochroute.seeds import derive_seed
from stochroute.traffic.usual import UsualDay
from support.sumo import MAIN, SIDE, STEADY, blockage, fork_network, links, write_fork

pytestmark = pytest.mark.sumo


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHROUTE_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def simulated(monkeypatch):
    """The (planner, run) of each simulation that is really run."""
    calls, real = [], validation_runs._simulate

    def counting(study, simulation):
        calls.append((simulation.name, simulation.run.number))
        return real(study, simulation)

    monkeypatch.setattr(validation_runs, "_simulate", counting)
    return calls


@cache
def model():
    return sr.load_model(fork_network(), traffic="light")


def through(*departs):
    return pd.DataFrame({"from": "in", "to": "out", "depart": departs})


def validate(config, planners, own_model=None, **options):
    options = {"trips": through(50), "runs": 1, "seed": 1, "workers": 1, **options}
    return sr.validate(own_model or model(), sumo=config, planners=planners, **options)


def driven(result, planner):
    own = result.drives[result.drives.planner == planner]
    return own.groupby(["run", "trip"]).link.agg(" ".join).tolist()


class Shun(sr.Planner):
    def __init__(self, edge="main1"):
        self.edge = edge

    def choose(self, situation):
        speeds = situation.speeds_mps
        speeds[situation.network.link_index[self.edge]] = 0
        return situation.fastest_route(speeds)


def test_the_devices_reroute_on_the_way_and_duarouter_does_not(tmp_path):
    slow = '<variableSpeedSign id="s" lanes="in_0"><step time="0" speed="2"/></variableSpeedSign>'
    routes = STEADY.replace("in approach", "approach") + blockage(110)
    config = write_fork(tmp_path, routes, additional=slow)
    peers = ["sumo-device", "sumo-device-tuned", "duarouter"]
    result = validate(config, peers, trips=through(100), limit="8min")
    assert result.trips.reroutes.tolist() == [1, 1, 0]
    assert [driven(result, peer) for peer in peers[:2]] == [[SIDE], [SIDE]]
    assert result.routes[result.routes.time_s == 100].links.tolist() == [tuple(MAIN.split())] * 3
    stuck = result.planners.loc["duarouter"]
    assert (stuck.arrived, stuck.unfinished, stuck.mean_s) == (0, 1, 480)
    assert result.compare("sumo-device", "duarouter")["difference_s"] < -150


def test_duarouter_follows_the_usual_times_by_time_of_day(tmp_path):
    speeds = np.full((2, fork_network().n_links), 15.0)
    speeds[1, links("main2")] = 1
    usual = UsualDay(
        knot_s=np.array([300.0, 301.0]), row=np.array([[0, 1]]), speed_mps=speeds,
        volume=0 * speeds, spread=0 * speeds,
    )  # fmt: skip
    jammed_later = dataclasses.replace(model(), usual=usual)
    result = validate(write_fork(tmp_path), "duarouter", jammed_later, trips=through(20, 400))
    assert driven(result, "duarouter") == [MAIN, SIDE]


def test_duarouter_with_turns_avoids_a_slow_turn(tmp_path):
    delay_s = model().turns.delay_s.copy()
    delay_s[fork_network().turn_between(*links("approach main1"))] = 60
    own = dataclasses.replace(model(), turns=dataclasses.replace(model().turns, delay_s=delay_s))
    result = validate(write_fork(tmp_path), "duarouter,duarouter-turns", own)
    assert driven(result, "duarouter") + driven(result, "duarouter-turns") == [MAIN, SIDE]


def test_hindsight_avoids_a_road_that_is_blocked_only_later_and_lateness_is_counted(tmp_path):
    config = write_fork(tmp_path, STEADY + blockage(120, 200))
    planners = ["hindsight", "best-of-k", "on-time"]
    result = validate(config, planners, trips=through(10, 100), deadline=1.8)
    assert driven(result, "hindsight") == [MAIN, SIDE]
    assert driven(result, "best-of-k") == [MAIN, MAIN]
    assert result.planners.late[planners[:2]].tolist() == [0, 1]
    network, route = fork_network(), list(links(MAIN))
    speeds = model().usual.at(model().usual.speed_mps, 10)
    turns = [*map(network.turn_between, route[:-1], route[1:])]
    usual_s = (network.length_m / speeds)[route].sum() + model().turns.delay_s[turns].sum()
    assert result.trips.allowed_s.tolist() == pytest.approx([1.8 * usual_s] * 6, rel=0.01)


def test_every_planner_meets_the_same_background(tmp_path):
    routes = '<flow id="f" begin="0" end="600" probability="0.15" from="in" to="out"/>'
    flags = ("intended-depart", "write-unfinished", "speedfactor")
    options = {"vehroute-output": "cars.xml", **{f"vehroute-output.{f}": True for f in flags}}
    config = write_fork(tmp_path / "scenario", routes, options=options)
    planners = ["max-speed", "sumo-device", "sumo-device-tuned", Shun()]
    result = validate(
        config, planners, trips=through(100, 600), incidents=1, outputs=tmp_path / "kept"
    )
    assert len(result.incidents) == 1

    def background(folder):
        cars = pd.read_xml(folder / "cars.xml", parser="etree", xpath="vehicle")
        own = cars[(cars.depart < 500) & ~cars.id.str.startswith("stochroute.car")]
        return sorted(own[["id", "depart", "speedFactor"]].itertuples(index=False))

    first, *others = map(background, (tmp_path / "kept").iterdir())
    assert len(first) > 30
    assert others == [first] * 3


def test_one_worker_or_two_give_the_same_table(tmp_path):
    config = write_fork(tmp_path)
    one, two = (
        validate(config, ["k-beam-greedy", "sumo-device"], trips=4, runs=2, workers=n, resume=False)
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(*(r.trips.drop(columns="decision_ms") for r in (one, two)))
    pd.testing.assert_frame_equal(one.drives, two.drives)


def test_finished_runs_are_reused_only_while_their_inputs_stand(tmp_path, simulated):
    config, planners = write_fork(tmp_path), ["snapshot", "sumo-device"]
    first = validate(config, planners)

    def redone(*arguments, **options):
        simulated.clear()
        validate(config, planners, *arguments, **options)
        return [name for name, _ in simulated]

    pd.testing.assert_frame_equal(validate(config, planners).trips, first.trips)
    assert redone() == []
    assert redone(sr.load_model(fork_network(), traffic="heavy")) == ["snapshot"]
    assert redone(loops=0.5) == ["snapshot"]
    for change in (
        {"seed": 2},
        {"incidents": 1, "limit": 99},
        {"trips": through(51)},
        {"resume": False},
    ):
        assert redone(**change) == planners
    for file in (tmp_path / "cache" / "validation").iterdir():
        file.write_bytes(file.read_bytes()[:20])
    assert redone() == planners
    write_fork(tmp_path, STEADY.replace('"8"', '"9"'))
    assert redone() == planners


def test_an_interrupted_study_resumes_even_without_a_seed(tmp_path, simulated, monkeypatch):
    config, counting = write_fork(tmp_path), validation_runs._simulate

    def interrupted(study, simulation):
        if simulation.run.number == 1:
            raise KeyboardInterrupt
        return counting(study, simulation)

    with monkeypatch.context() as patch:
        patch.setattr(validation_runs, "_simulate", interrupted)
        for planner in (Shun(), Shun("side1")):
            with pytest.raises(KeyboardInterrupt):
                validate(config, [planner], runs=2, seed=None)
    assert driven(validate(config, [Shun()], runs=2, seed=None), "Shun") == [SIDE, SIDE]
    assert simulated == [("Shun", 0), ("Shun", 0), ("Shun", 1)]


def test_tuning_picks_the_faster_setting_on_runs_of_its_own(tmp_path, monkeypatch):
    background = load_background(write_fork(tmp_path, STEADY + blockage(100)))
    study = Study(model=model(), background=background, seed=1, limit_s=400, workers=1)
    seeds = []

    def one_trip(_background, network, runs, _trips):
        seeds.extend(run.seed for run in runs)
        return [read_trips(through(250), background, network)]

    monkeypatch.setattr(validation_tuning, "draw_trips", one_trip)
    grid = [Device(adaptation_steps=3600), Device(adaptation_steps=60)]
    best, table = validation_tuning.tune_device(study, runs=1, trips=1, grid=grid)
    assert best == grid[1]
    assert table.mean_s[1] < table.mean_s[0] == 400
    assert seeds == [derive_seed(1, "tune", 0)]


def test_too_many_test_cars_are_warned_of(tmp_path):
    with pytest.warns(sr.StochrouteWarning, match="traffic themselves"):
        validate(write_fork(tmp_path), "sumo-device", trips=8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planners": "teleporter"}, "Unknown planner.*sumo-device"),
        ({"planners": "snapshot,snapshot"}, "Two planners"),
        ({"planners": []}, "No planner"),
        ({"trips": 0}, "trips must be"),
        ({"trips": 2.5}, "whole number"),
        ({"trips": 2, "runs": 3}, "cannot fill"),
        ({"limit": 0}, "limit"),
        ({"loops": 2.0}, "share"),
        ({"device": {"tls": 1}}, "no setting 'tls'"),
        ({"device": {"tls_penalty": np.nan}}, "tls_penalty must be"),
        ({"planners": "snapshot", "tuning_runs": 1}, "Add it to the planners"),
        ({"own_model": "grid61"}, "not a SUMO network"),
    ],
)
def test_bad_options_are_refused_before_any_run(tmp_path, simulated, options, message):
    with pytest.raises(sr.InputError, match=message):
        validate(write_fork(tmp_path), **{"planners": "sumo-device-tuned", **options})
    assert not simulated


def test_the_command_with_a_planner_of_ones_own(tmp_path, cli):
    config = write_fork(tmp_path / "fork")
    model().save(tmp_path / "fork.model")
    (tmp_path / "trips.csv").write_text("id,from,to\n=1+1,in,out\n")
    (tmp_path / "mine.py").write_text(
        "import stochroute\n"
        "class Chatty(stochroute.Planner):\n"
        "    def choose(self, situation):\n"
        "        print('thinking')\n"
        "        return situation.fastest_route(situation.speeds_mps)\n"
    )
    arguments = [
        "validate", "fork.model", "--sumo", config, "--trips", "trips.csv", "--runs", 2,
        "--planners", "mine:Chatty,sumo-device-tuned", "--device", "tls-penalty=1", "--workers", 1,
    ]  # fmt: skip
    document = json.loads(cli(*arguments, "--json", "-o", "rows.csv").stdout)
    wanted = {"mean_s", "p90_s", "arrived", "teleported", "unfinished", "refused_routes"}
    assert wanted <= set(document["planners"]["Chatty"])
    assert document["planners"]["Chatty"]["arrived"] == 2
    assert document["devices"]["sumo-device-tuned"]["tls_penalty"] == 1
    assert [row["baseline"] for row in document["comparisons"]] == ["sumo-device-tuned"]
    assert pd.read_csv(tmp_path / "rows.csv").trip.tolist() == ["'=1+1"] * 4
    assert "format" in cli(*arguments, "-o", "rows.doc", code=2).stderr


def test_the_printed_summary(tmp_path, capsys):
    from stochroute.cli.commands.validate import say_validation

    say_validation(
        validate(write_fork(tmp_path), {"own": Shun(), "duarouter": "duarouter"}, limit=60)
    )
    text = capsys.readouterr().out
    assert "against duarouter" in text
    assert "An unfinished trip counts as 60 s" in text
    assert "need two runs" in text


def calibrator(edge, route):
    return (
        f'<route id="r" edges="{route}"/><calibrator id="c" edge="{edge}" pos="20">'
        '<flow begin="0" end="900" vehsPerHour="0" route="r"/></calibrator>'
    )


def rerouter(action):
    return f'<rerouter id="r" edges="main1"><interval end="900">{action}</interval></rerouter>'


@pytest.mark.parametrize(
    ("additional", "fate"),
    [
        (calibrator("main2", "main2 join"), "removed"),
        (calibrator("out", "out"), "removed"),
        (rerouter('<destProbReroute id="join"/>'), "diverted"),
        (rerouter('<destProbReroute id="terminateRoute"/>'), "removed"),
    ],
    ids=["calibrator", "calibrator on the last link", "new destination", "route ended"],
)
def test_a_car_that_never_reaches_its_destination_has_not_arrived(tmp_path, additional, fate):
    config = write_fork(tmp_path, additional=additional)
    with pytest.warns(sr.StochrouteWarning, match=f"{fate} 2"):
        result = validate(config, ["k-beam-greedy", "sumo-device"], limit="10min")
    counts = result.planners[["arrived", "unfinished", fate, "mean_s"]]
    assert counts.to_numpy().tolist() == [[0, 1, 1, 600]] * 2


def test_a_diverted_car_arrives_if_it_passes_its_destination(tmp_path):
    trips = pd.DataFrame({"from": ["in"], "to": "main2", "depart": 50})
    plain = validate(write_fork(tmp_path), ["max-speed"], trips=trips).trips
    config = write_fork(tmp_path, additional=rerouter('<destProbReroute id="out"/>'))
    sent_on = validate(config, ["max-speed"], trips=trips).trips
    assert (sent_on.arrived[0], sent_on.diverted[0]) == (True, False)
    assert sent_on.time_s[0] == pytest.approx(plain.time_s[0], abs=2)


def test_kept_outputs_cover_the_whole_scenario_and_a_result_saves_as_a_picture(tmp_path):
    config = write_fork(tmp_path, options={"tripinfo-output": "trips.xml"})
    result = validate(config, ["max-speed"], demand=1, outputs=tmp_path / "kept")
    (kept,) = (tmp_path / "kept").glob("*/trips.xml")
    assert kept.read_text().count("<tripinfo ") == 600 // 8 + 1
    result.save(tmp_path / "a.png")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_planner_that_is_told_of_a_blockage_goes_round_before_a_queue_shows(tmp_path):
    crash = [
        {"kind": "incident", "where": "link:main2", "start": 70, "end": 500, "lanes_closed": 1}
    ]
    config = write_fork(tmp_path)
    blind, told = (
        validate(config, ["k-beam-greedy"], events=crash, announce=announce)
        for announce in (False, True)
    )
    assert (driven(blind, "k-beam-greedy"), driven(told, "k-beam-greedy")) == ([MAIN], [SIDE])
    assert told.trips.time_s[0] < 200 < 450 < blind.trips.time_s[0]


def test_works_are_known_to_all_and_nobody_drives_through_them(tmp_path):
    works = [{"kind": "works", "where": "link:main2"}]
    result = validate(write_fork(tmp_path), ["max-speed", "duarouter", "sumo-device"], events=works)
    assert {way for name in result.planners.index for way in driven(result, name)} == {SIDE}


@pytest.mark.parametrize("turns", [False, True])
def test_duarouter_counts_each_junction_once(tmp_path, turns):
    network, route = fork_network(), links(MAIN)
    background = load_background(write_fork(tmp_path))
    trips = read_trips(through(10), background, network)
    ((edges, expected_s),) = Duarouter(turns=turns).search(background, model(), trips, 600)
    link_s = network.length_m / model().usual.at(model().usual.speed_mps, 150)
    turn_s = model().turns.delay_s[[*map(network.turn_between, route[:-1], route[1:])]]
    assert edges == MAIN.split()
    assert expected_s == pytest.approx(link_s[list(route)].sum() + turns * turn_s.sum(), abs=0.2)
