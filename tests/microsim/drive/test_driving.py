import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from stochroute import InputError, Pilot, Planner, load_model
from stochroute.loading.events import Event
from stochroute.microsim.drive.steering import Steered, Steering
from stochroute.microsim.drive.traffic import LiveTraffic
from stochroute.microsim.drive.world import ScheduledTrip, SumoWorld
from stochroute.microsim.observe.observer import Observer
from stochroute.networks.network import Position
from stochroute.planning.driving import judge
from stochroute.planning.planners.catalogue import make_planner
from support.sumo import MAIN, SIDE, STEADY, blockage, fork_network, links, running, write_fork

pytestmark = pytest.mark.sumo
EMPTY = '<vehicle id="other" depart="0"><route edges="out"/></vehicle>'


@cache
def model():
    return load_model(fork_network(), traffic="light")


class Fickle(Planner):
    """Changes its mind whenever it may, and notes what it was asked."""

    online = True

    def __init__(self):
        self.asked = []

    def __deepcopy__(self, _memo):
        return self  # so that the test sees what it was asked

    def choose(self, situation):
        self.asked.append((situation.time_s, situation.origins[0].link))
        speeds = np.full(situation.network.n_links, 15.0)
        shunned = "main1" if links("main1")[0] in (situation.current_route or ()) else "side1"
        speeds[links(shunned)] = 0.1
        return situation.fastest_route(speeds)


def trip(depart_s):
    route = links(MAIN)
    return ScheduledTrip(
        "trip", depart_s, Position(route[0], 20.0), Position(route[-1], 100.0), route
    )


def drive_one(config, planner, depart_s, limit_s=1500):
    planner = make_planner(planner)
    with running(config) as on:
        traffic = LiveTraffic(model(), Observer(on.sumo, fork_network(), on.lanes), 0)
        world = SumoWorld(
            on, fork_network(), [trip(depart_s)], limit_s=limit_s,
            traffic=traffic, online=planner.online,
        )  # fmt: skip
        judge(world, model(), planner, seed=1)
        (done,) = world.drives.values()
        return done, on.sumo.simulation.getTime()


@pytest.mark.parametrize(("wrecks", "lanes_closed"), [((1,), 1), ((0, 1), None)])
def test_traffic_that_gets_past_a_reported_incident_shows_its_lanes(tmp_path, wrecks, lanes_closed):
    standing = "".join(
        f'<vehicle id="wreck{lane}" depart="0" departPos="150" departLane="{lane}">'
        f'<route edges="approach"/><stop lane="approach_{lane}" endPos="151" duration="900"/>'
        "</vehicle>"
        for lane in wrecks
    )
    unknown = {"end_s": None, "lanes_closed": None}
    report = Event(
        name="", kind="incident", links=np.array(links("approach")), start_s=0, **unknown
    )
    with running(write_fork(tmp_path, standing + STEADY)) as on:
        traffic = LiveTraffic(model(), Observer(on.sumo, fork_network(), on.lanes), 0)
        traffic.hear(lambda: [report])
        heard = []
        for second in range(1, 151):
            on.step(second)
            traffic.look()
            if second in (30, 150):
                heard += [event.lanes_closed for event in traffic.state().disruption.events]
    assert heard == [None, lanes_closed]


def test_a_road_is_blocked_after_departure_and_the_online_planner_goes_around(backend, tmp_path):
    # A slow first link gives the queue time to show before the car reaches the fork.
    slow = '<variableSpeedSign id="s" lanes="in_0"><step time="0" speed="2"/></variableSpeedSign>'
    traffic = STEADY.replace("in approach", "approach")
    config = write_fork(tmp_path, traffic + blockage(110), additional=slow)
    online, ended_s = drive_one(config, "k-beam-greedy", 100)
    fixed, _ = drive_one(config, "best-of-k", 100)
    assert [" ".join(route) for _, route in fixed.routes] == [MAIN]
    assert online.routes[0] == (100, MAIN.split())
    assert online.routes[1][0] > 110
    assert online.links == SIDE.split()
    assert online.arrived_s < fixed.arrived_s - 300
    assert (online.teleports, online.refused_routes) == (0, 0)
    assert ended_s == online.arrived_s + 1


def test_a_drive_lists_every_link_even_one_crossed_within_a_step(tmp_path):
    done, _ = drive_one(write_fork(tmp_path, EMPTY), "max-speed", 10)
    assert done.links == MAIN.split()
    assert done.entered_s == sorted(done.entered_s)
    assert done.entered_s[0] == done.departed_s == 10
    assert done.entered_s[2] - done.entered_s[1] == pytest.approx(300 / 15, abs=2)


@pytest.mark.parametrize("step_s", [1, 0.25])
def test_a_fickle_planner_is_asked_once_per_state_and_never_too_late(tmp_path, step_s):
    planner = Fickle()
    config = write_fork(tmp_path, STEADY, options={"step-length": step_s})
    done, _ = drive_one(config, planner, 100)
    assert (done.teleports, done.refused_routes) == (0, 0)
    assert len(done.routes) == len(planner.asked) > 1
    assert {link for _, link in planner.asked[1:]} == set(links("approach"))
    assert len({time_s // 15 for time_s, _ in planner.asked[1:]}) == len(planner.asked) - 1
    assert planner.asked[-1][0] < done.entered_s[2] - 4


def test_a_choice_closes_earlier_at_speed(tmp_path):
    with running(write_fork(tmp_path)) as on:
        steering = Steering(on.sumo, fork_network(), on.lanes)
        (standing,), (fast,) = (steering.choices(links(MAIN)[1:], 100, 0, v) for v in (0, 12))
    to_go_m = fork_network().length_m[links("approach")] - 100
    assert (standing.place, standing.distance_m) == (0, to_go_m)
    assert standing.slack_m == pytest.approx(to_go_m - 20)
    assert fast.slack_m == pytest.approx(to_go_m - (12 + 18) - (20 + 24))


def test_inside_a_junction_the_new_route_keeps_the_exit(backend, tmp_path):
    crawler = (
        '<vType id="slow" maxSpeed="2"/><vehicle id="v" type="slow" depart="0" departPos="-10">'
        f'<route edges="{MAIN}"/></vehicle>'
    )
    with running(write_fork(tmp_path, crawler)) as on:
        while not on.sumo.vehicle.getRoadID("v").startswith(":"):
            on.sumo.simulationStep()
        steering, car = Steering(on.sumo, fork_network(), on.lanes), Steered("v", planned=True)
        request = steering.request(car, now_s=0, known_s=0)
        assert request.origins == (Position(*links("approach"), 0),)
        assert (request.route, request.driven) == (links(MAIN)[1:], links("in"))
        assert steering.follow(car, links(SIDE)[1:])
        assert on.sumo.vehicle.getRoute("v") == tuple(SIDE.split())


@pytest.mark.parametrize("lenient", [False, True])
@pytest.mark.parametrize("edges", ["in main1 out", "side1 side2"])
def test_a_refused_route_is_counted_and_the_old_one_kept(backend, tmp_path, edges, lenient):
    with running(write_fork(tmp_path, options={"ignore-route-errors": lenient})) as on:
        on.sumo.simulationStep(5)
        car = Steered("f.0")
        assert not Steering(on.sumo, fork_network(), on.lanes).follow(car, links(edges))
        assert car.refused == 1
        assert on.sumo.vehicle.getRoute("f.0") == tuple(MAIN.split())


@pytest.mark.parametrize("remove", [False, True])
def test_a_teleport_is_counted_and_a_removed_car_has_not_arrived(backend, tmp_path, remove):
    config = write_fork(tmp_path, blockage(1), options={"time-to-teleport.remove": remove})
    done, _ = drive_one(config, "max-speed", 10)
    assert done.teleports == 1
    assert (done.arrived_s is None) == remove


def test_a_car_that_never_finds_room_is_given_up_at_the_limit(backend, tmp_path):
    parked = (
        '<vehicle id="v" depart="0" departPos="21"><route edges="in"/>'
        '<stop lane="in_0" endPos="22" duration="9999"/></vehicle>'
    )
    done, ended_s = drive_one(write_fork(tmp_path, parked), "k-beam-greedy", 10, limit_s=60)
    assert (done.departed_s, done.arrived_s, done.links) == (None, None, [])
    assert ended_s == 71


def test_one_pilot_steers_several_cars_in_the_users_own_loop(backend, tmp_path):
    car = '<vehicle id="{}" depart="{}"><route edges="{}"/>{}</vehicle>'
    stop = '<stop lane="main1_0" endPos="50" duration="1"/>'
    routes = STEADY + blockage(1) + "".join(
        car.format(name, 200 + 10 * i, MAIN, stop * (name == "calls"))
        for i, name in enumerate(["online", "fixed", "calls", "left"])
    )  # fmt: skip
    with running(write_fork(tmp_path, routes)) as on:
        pilot = Pilot(model(), on.sumo, seed=1)
        for name in ("online", "calls", "left", "never"):
            pilot.attach(name, "greedy-snapshot")
        pilot.attach("fixed", "snapshot")
        pilot.detach("left")
        changed, arrived = [], []
        for _ in range(420):
            on.sumo.simulationStep()
            changed += pilot.step()
            arrived += on.sumo.simulation.getArrivedIDList()
    assert changed == ["online", "fixed"]
    assert {"online", "fixed"} == {name for name in arrived if not name.startswith("f.")}
    assert pilot.refused_routes == 0


def test_a_fleets_car_is_routed_before_it_leaves_and_so_starts_in_the_right_lane(backend, tmp_path):
    car = (
        '<vehicle id="car" depart="200" departLane="best">'
        f'<route edges="{MAIN.removeprefix("in ")}"/></vehicle>'
    )
    with running(write_fork(tmp_path, STEADY + blockage(1) + car)) as on:
        pilot, vehicle = Pilot(model(), on.sumo, seed=1), on.sumo.vehicle
        for name in ("car", "f.0", "f.1", "f.2", "f.3", "f.4"):
            pilot.attach(name)
        changed = []
        while "car" not in vehicle.getIDList():
            changed += pilot.step()
            on.sumo.simulationStep()
        assert changed.count("car") == 1
        assert (vehicle.getLaneID("car"), vehicle.getRoute("car")[1]) == ("approach_1", "side1")


def test_a_fleets_car_goes_round_a_queue_that_other_cars_of_the_fleet_stand_in(tmp_path):
    car = f'<vehicle id="car" depart="200"><route edges="{MAIN}"/></vehicle>'
    with running(write_fork(tmp_path, STEADY + blockage(1) + car)) as on:
        pilot = Pilot(model(), on.sumo, seed=1)
        for name in ("car", "f.0", "f.1", "f.2", "f.3", "f.4"):
            pilot.attach(name)
        for _ in range(210):
            pilot.step()
            on.sumo.simulationStep()
        assert " ".join(on.sumo.vehicle.getRoute("car")) == SIDE


def test_cars_in_a_long_queue_to_leave_are_routed_as_their_turn_nears(tmp_path):
    names = [f"car{i}" for i in range(40)]
    cars = "".join(
        f'<vehicle id="{n}" depart="200"><route edges="{MAIN}"/></vehicle>' for n in names
    )
    with running(write_fork(tmp_path, STEADY + blockage(1) + cars)) as on:
        pilot, routed_s = Pilot(model(), on.sumo, seed=1), {}
        for name in (*names, "f.0", "f.1", "f.2", "f.3", "f.4"):
            pilot.attach(name)
        for now_s in range(330):
            routed_s = dict.fromkeys(pilot.step(), now_s) | routed_s
            on.sumo.simulationStep()
    times_s = np.array([routed_s[name] for name in names])
    # 45 s hold 15 cars that are 3 s apart.
    assert np.count_nonzero(times_s == times_s.min()) == 15


def test_a_pilot_needs_a_running_simulation():
    import traci

    with pytest.raises(InputError, match="Start SUMO first"):
        Pilot(model(), traci)


@pytest.mark.slow
def test_the_example_arrives(tmp_path):
    script = Path(__file__).parents[3] / "examples" / "own_traci_loop.py"
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, check=True)
    assert b"Arrived after" in done.stdout
