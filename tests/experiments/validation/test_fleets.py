import gzip
import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import sumo

import stochroute as sr
from stochroute.microsim.drive.peers.equilibrium import Equilibrium
from stochroute.microsim.runs import Run
from stochroute.microsim.scenario.background import load_background
from support.sumo import ALWAYS_GREEN, MAIN, blockage, fork_network, write_fork

pytestmark = pytest.mark.sumo
CARS = f'<flow id="f" begin="0" end="300" period="5"><route edges="{MAIN}"/></flow>'


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("STOCHROUTE_CACHE", str(tmp_path / "cache"))


@cache
def model():
    return sr.load_model(fork_network(), traffic="light")


def validate(config, planners, share, **options):
    options = {"runs": 1, "seed": 1, "workers": 1, "demand": 1, **options}
    return sr.validate(model(), sumo=config, planners=planners, share=share, **options)


def test_guided_cars_go_round_a_blocked_road_and_every_method_gets_the_same_cars(tmp_path):
    config = write_fork(tmp_path, CARS + blockage(1, 400))
    result = validate(config, ["k-beam-greedy", "none", "sumo-device"], [1, 0.5])
    fleets = result.fleets.set_index(["planner", "share"])
    ours, none = fleets.loc["k-beam-greedy"], fleets.loc["none"]
    assert ours.all_mean_s[1] < ours.all_mean_s[0.5] < none.all_mean_s[0.5] == none.all_mean_s[1]
    assert ours.guided_mean_s[0.5] < ours.unguided_mean_s[0.5] - 60
    assert fleets.all_mean_s["sumo-device", 1] < none.all_mean_s[1] - 30
    guided = result.trips[result.trips.guided].groupby(["share", "planner"]).trip.agg(frozenset)
    assert guided[0.5].nunique() == 1
    assert 20 < len(guided[0.5].iloc[0]) < 40
    assert guided[1].iloc[0] == {f"f.{n}" for n in range(60)}  # and not the car with a stop
    gap_s = result.compare("k-beam-greedy", "none", 0.5)["difference_s"]
    assert gap_s == pytest.approx(ours.all_mean_s[0.5] - none.all_mean_s[0.5])
    result.save(tmp_path / "fleets.png")


def test_times_are_those_of_sumos_tripinfo_with_the_wait_to_depart(tmp_path):
    crowd = CARS.replace('end="300" period="5"', 'end="40" period="0.5"')
    config = write_fork(tmp_path, crowd, options={"tripinfo-output": "trips.xml"})
    ours = validate(config, "none", 1, outputs=tmp_path / "kept").trips.set_index("trip")
    (file,) = (tmp_path / "kept").glob("*/trips.xml")
    sumos = pd.read_xml(file, parser="etree").set_index("id").loc[ours.index]
    assert ours.wait_s.max() > 30
    assert ours.time_s.tolist() == pytest.approx((sumos.duration + sumos.departDelay).tolist())


def test_cars_that_never_leave_or_arrive_count_with_the_limit(tmp_path):
    parked = (
        '<vehicle id="v" depart="0" departPos="6"><route edges="in"/>'
        '<stop lane="in_0" endPos="7" duration="9999"/></vehicle>'
    )
    config = write_fork(tmp_path, parked + CARS.replace('"0"', '"5"'), options={"end": 300})
    (row,) = validate(config, "none", 1, limit=100).fleets.to_dict("records")
    assert (row["vehicles"], row["unfinished"], row["all_mean_s"]) == (60, 60, 100)


def test_the_equilibrium_moves_cars_off_a_slow_road(tmp_path):
    slow = (
        '<variableSpeedSign id="s" lanes="main1_0"><step time="0" speed="2"/></variableSpeedSign>'
    )
    config = write_fork(tmp_path, CARS, additional=slow)
    result = validate(config, ["none", Equilibrium(iterations=2)], 1)
    assert result.compare("dua-iterate", "none")["difference_s"] < -30
    assert result.settings["equilibria"][0]["iteration"] > 0


@pytest.mark.slow
def test_the_equilibrium_is_that_of_sumos_own_script(tmp_path):
    slow = (
        '<variableSpeedSign id="s" lanes="main1_0"><step time="0" speed="6"/></variableSpeedSign>'
    )
    cars = "".join(
        f'<vehicle id="{n}" depart="{4 * n}"><route edges="{MAIN}"/></vehicle>' for n in range(100)
    )
    config, steps = write_fork(tmp_path, cars, additional=ALWAYS_GREEN + slow), 4
    script = Path(sumo.SUMO_HOME) / "tools" / "assign" / "duaIterate.py"
    options = f"-n fork.net.xml -r fork.rou.xml -+ fork.add.xml --skip-first-routing -l {steps + 1}"
    environment = {**os.environ, "SUMO_HOME": sumo.SUMO_HOME}
    command = [sys.executable, script, *options.split()]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)

    def on_the_side_road(step):
        (path,) = tmp_path.glob(f"{step:03}/fork_{step:03}.rou.xml.gz")
        return gzip.decompress(path.read_bytes()).count(b"side1")

    place = load_background(config), fork_network(), Run(0, 23423, 1.0, 0)  # SUMO's default seed
    ours = list(Equilibrium(iterations=steps).iterate(*place, 1.0, 1))
    moved = [sum("side1" in route.edges for route in one.routes.values()) for one in ours]
    assert moved[1:] == [*map(on_the_side_road, range(1, steps + 1))]
    assert ours[0].gap > ours[-1].gap


def test_a_users_planner_is_asked_for_every_car_of_a_fleet(tmp_path):
    class Roundabout(sr.Planner):
        def choose(self, situation):
            speeds = situation.speeds_mps
            speeds[situation.network.link_index["main1"]] = 0
            return situation.fastest_route(speeds)

    trips = validate(write_fork(tmp_path, CARS), ["none", Roundabout()], 1).trips
    times_s = trips.groupby("planner").time_s
    assert times_s.mean()["Roundabout"] > times_s.mean()["none"] + 15


def test_the_command(tmp_path, cli):
    model().save(tmp_path / "fork.model")
    arguments = ["validate", "fork.model", "--sumo", write_fork(tmp_path / "fork", CARS)]
    arguments += ["--planners", "none,sumo-device", "--runs", 1, "--workers", 1, "--seed", 1]
    fleets = json.loads(cli(*arguments, "--share", "0.5,1", "--json").stdout)["fleets"]
    wanted = {"all_mean_s", "guided_mean_s", "unguided_mean_s", "teleported", "unfinished"}
    assert all(wanted <= set(row) for row in fleets)
    assert [(row["planner"], row["share"]) for row in fleets[1::2]] == [
        ("sumo-device", 0.5),
        ("sumo-device", 1),
    ]
    assert "sumo-device at 50%" in cli(*arguments, "--share", "0.5,1").stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 10}, "shares of the cars"),
        ({"share": []}, "shares of the cars"),
        ({"planners": "duarouter"}, "Unknown planner.*dua-iterate"),
        ({"trips": 5}, "--trips applies to test cars"),
        ({"deadline": 1.2}, "--deadline applies to test cars"),
        ({"surprise": "flood", "incidents": 1}, "Unknown surprise"),
        ({"surprise": "closure"}, "--incidents 1"),
        ({"probes": 0.1, "loops": 0.1}, "one of them"),
        ({"share": None, "deadline": 600}, "multiple of each trip's usual time"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sr.InputError, match=message):
        validate("never read.sumocfg", **{"planners": "snapshot", "share": 1, **options})
