"""With no test car, we run the traffic that plain `sumo -c` runs."""

import dataclasses
import shutil
from collections import Counter
from xml.etree import ElementTree

import pytest

from stochroute import InputError
from stochroute.microsim.process import run_tool, wheel_home
from stochroute.microsim.scenario.background import load_background
from stochroute.microsim.scenario.config import read_scenario
from support.sumo import MAIN, SIDE, running, write_fork

pytestmark = pytest.mark.sumo

GAMES = wheel_home() / "tools" / "game"
OPTIONS = (
    "--vehroute-output driven.xml --vehroute-output.last-route --vehroute-output.write-unfinished "
    "--vehroute-output.intended-depart --no-warnings --xml-validation never --random false"
)
TRIPS = 'from="in" to="out" begin="0" end="200"'
ROUTES = f'<route id="main" edges="{MAIN}"/><route id="side" edges="{SIDE}"/>'
EITHER = ROUTES + '<routeDistribution id="either" routes="main side" probabilities="0.9 0.1"/>'
PEOPLE = (
    '<personFlow id="p" begin="0" end="200" period="10">'
    '<personTrip from="in" to="out" modes="car"/></personFlow>'
)


def traffic(config, folder, end_s):
    """Each vehicle's type, last edge and parking places, and the ids of the persons."""
    folder.mkdir(exist_ok=True)
    run_tool("sumo", ["-c", config, "--end", end_s, *OPTIONS.split()], cwd=folder)
    root = ElementTree.parse(folder / "driven.xml")
    vehicles = {
        vehicle.get("id"): (
            vehicle.get("type", "DEFAULT_VEHTYPE").partition("@")[0],
            vehicle.find("route").get("edges").split()[-1],
            *(stop.get("parkingArea") for stop in vehicle.iter("stop")),
        )
        for vehicle in root.iter("vehicle")
    }
    return vehicles, {person.get("id") for person in root.iter("person")}


def both(config, folder, span_s):
    scenario = read_scenario(config)
    end_s = min(scenario.begin_s + span_s, scenario.end_s or float("inf"))
    shortened = dataclasses.replace(scenario, options={**scenario.options, "end": str(end_s)})
    (folder / "ours").mkdir()
    ours = load_background(shortened).scenario.unpack(folder / "ours", {})
    return traffic(config, folder / "plain", end_s), traffic(ours, folder / "ours", end_s)


CASES = {
    "scale below 1": (
        EITHER + '<flow id="f" route="either" end="200" period="0.5"/>',
        {"scale": 0.1},
    ),
    "scale above 1": (
        f'<flow id="f" {TRIPS} period="20"/><trip id="t" depart="5" from="in" to="join"/>',
        {"scale": 2.5},
    ),
    "a type's scale": (
        f'<vType id="half" scale="0.5"/><flow id="f" type="half" {TRIPS} period="5"/>'
        '<flow id="g" end="200" period="20"><route edges="main1 main2"/></flow>',
        {},
    ),
    "persons": (PEOPLE, {}),
    "scaled persons and cars": (PEOPLE + f'<flow id="f" {TRIPS} period="9"/>', {"scale": 0.5}),
    "flows in an interval": (
        EITHER + '<interval begin="50" end="150"><flow id="f" route="either" number="9"/>'
        '<flow id="g" from="in" to="join" number="4"/></interval>',
        {},
    ),
    "a mixed default type": (
        '<vTypeDistribution id="DEFAULT_VEHTYPE"><vType id="car"/><vType id="van" length="7"/>'
        f'</vTypeDistribution><flow id="f" {TRIPS} period="8"/>',
        {},
    ),
    "stops of a drawn route": (
        f'<routeDistribution id="either"><route edges="{MAIN}"/><route edges="{SIDE}">'
        '<stop lane="side1_0" duration="2"/></route></routeDistribution>'
        '<flow id="f" route="either" end="200" period="15"/>',
        {},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_small_scenarios(tmp_path, name):
    routes, options = CASES[name]
    plain, ours = both(write_fork(tmp_path, routes, options=options), tmp_path, 900)
    assert len(plain[0]) > 10
    assert ours == plain


def test_a_mixed_flow_keeps_each_type_on_its_own_roads(tmp_path):
    routes = (
        '<vTypeDistribution id="mix"><vType id="car"/><vType id="coach" vClass="bus"/>'
        f'</vTypeDistribution><flow id="f" type="mix" {TRIPS} period="8"/>'
    )
    config = write_fork(tmp_path, routes)
    net = tmp_path / "fork.net.xml"
    net.write_text(net.read_text().replace('id="main1_0"', 'id="main1_0" allow="bus"'))
    background = load_background(config)
    types = Counter(kind for kind, _ in traffic(config, tmp_path, 900)[0].values())
    assert (background.passes["main1"], background.passes["side1"]) == (
        types["coach"],
        types["car"],
    )
    plain, ours = both(config, tmp_path, 900)
    assert ours == plain


def test_a_parking_rerouter_still_sends_cars_on(tmp_path):
    places = (
        '<parkingArea id="near" lane="main1_0" endPos="50" roadsideCapacity="1"/>'
        '<parkingArea id="far" lane="side2_0" endPos="300" roadsideCapacity="20"/>'
        '<rerouter id="r" edges="in"><interval end="900"><parkingAreaReroute id="near" '
        'visible="true"/><parkingAreaReroute id="far" visible="true"/></interval></rerouter>'
    )
    routes = f'<flow id="f" {TRIPS} period="70"><stop parkingArea="near" duration="300"/></flow>'
    plain, ours = both(write_fork(tmp_path, routes, additional=places), tmp_path, 900)
    assert [place for *_, place in ours[0].values()].count("far") == 2
    assert ours == plain


def test_a_saved_state_sets_the_begin(tmp_path):
    routes = (
        f'{ROUTES}<flow id="f" {TRIPS} period="8"/>'
        '<flow id="g" route="side" begin="0" end="200" number="4"/>'
        '<flow id="h" route="side" begin="120" end="200" number="2"/>'
        '<vehicle id="v" depart="130" route="main"/><trip id="t" depart="150" from="in" to="join"/>'
    )
    saving = ["--save-state.times", 100, "--save-state.files", "state.xml.gz"]
    run_tool("sumo", ["-c", write_fork(tmp_path, routes), *saving], cwd=tmp_path)
    config = write_fork(tmp_path, routes, options={"load-state": "state.xml.gz"})
    background = load_background(config)
    assert background.scenario.begin_s == 100
    plain, ours = both(config, tmp_path, 900)
    assert len(plain[0]) == background.vehicles == 25 + 4 + 2 + 2
    assert ours == plain


def test_what_is_read_off_persons_cars_and_stated_probabilities(tmp_path):
    assert load_background(write_fork(tmp_path, PEOPLE)).passes["main1"] == 20
    cars = "".join(f'<vehicle id="{i}" depart="{i}" route="either"/>' for i in range(10))
    passes = load_background(write_fork(tmp_path, EITHER + cars)).passes
    assert (passes["main1"], passes["side1"]) == pytest.approx((9, 1))


@pytest.mark.parametrize("file", ["", '<param key="device.ssm.file" value="own.xml"/>'])
def test_ssm_devices_and_saved_states_leave_the_working_folder_alone(
    backend, tmp_path, monkeypatch, file
):
    routes = f'<vType id="t"><param key="has.ssm.device" value="true"/>{file}</vType>'
    routes += f'<flow id="f" type="t" {TRIPS} period="50"/>'
    config = write_fork(tmp_path, routes, options={"save-state.times": 100})
    (working := tmp_path / "working").mkdir()
    monkeypatch.chdir(working)
    with running(config, options=read_scenario(config).output_options) as on:
        on.step(300)
    assert not list(working.iterdir())


@pytest.fixture(scope="module")
def games(tmp_path_factory):
    """A copy, since some of them write outputs."""
    return shutil.copytree(GAMES, tmp_path_factory.mktemp("copy") / "game")


@pytest.mark.parametrize(
    "name", sorted(str(p.relative_to(GAMES)) for p in GAMES.rglob("*.sumocfg"))
)
@pytest.mark.slow
def test_sumos_own_games(games, tmp_path, name):
    refusals = {"bs3d": "osg-view", "bs3Dosm": "osg-view", "hiking": "No vehicle departs"}
    if cause := refusals.get((games / name).stem):  # plain sumo refuses them too, or has no vehicle
        with pytest.raises(InputError, match=cause):
            load_background(games / name)
        return
    plain, ours = both(games / name, tmp_path, 60)
    assert plain[0]
    assert ours == plain


@pytest.mark.realdata
@pytest.mark.parametrize(
    "name", ["bologna_acosta", "bologna_joined", "brunswick_port_random", "wildau"]
)
def test_real_cities(real_data, tmp_path, name):
    plain, ours = both(real_data / "scenarios" / name / "run.sumocfg", tmp_path, 120)
    assert len(plain[0]) > 50
    assert ours == plain
