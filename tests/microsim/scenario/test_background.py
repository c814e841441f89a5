import pytest

from stochroute.errors import SumoError
from stochroute.io.safe_xml import xml_tree
from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.process import run_tool
from stochroute.microsim.scenario.background import CAR_TYPE, load_background
from support.sumo import MAIN, SIDE, blockage, running, write_fork

pytestmark = pytest.mark.sumo

# SUMO routes these as they leave, so some take the side road once main2 is blocked.
LOOSE = (
    '<flow id="f" begin="0" end="400" period="10" from="in" to="out"/>'
    + blockage(40)
    + '<trip id="t" depart="45" from="in" to="out" via="side1 side2">'
    '<stop lane="side2_0" endPos="50" duration="5"/></trip>'
)


def routes_driven(background, until_s=700):
    """Each vehicle's route as last seen, and its scheduled departure."""
    seen = {}
    with running(background) as on:
        vehicle = on.sumo.vehicle
        for time_s in range(10, until_s, 10):
            on.sumo.simulationStep(time_s)
            for name in vehicle.getIDList():
                scheduled_s = vehicle.getDeparture(name) - vehicle.getDepartDelay(name)
                seen[name] = " ".join(vehicle.getRoute(name)), scheduled_s
    return seen


def test_loose_vehicles_keep_the_routes_of_the_scenario_as_it_is(tmp_path):
    config = write_fork(tmp_path, LOOSE)
    fixed = routes_driven(load_background(config))
    arguments = ["-c", config, "--vehroute-output", "own.xml", "--vehroute-output.last-route"]
    run_tool("sumo", arguments, cwd=tmp_path)
    root = xml_tree((tmp_path / "own.xml").read_bytes(), "")
    own = {v.get("id"): v.find("route").get("edges") for v in root.iter("vehicle")}
    assert {name: route for name, (route, _) in fixed.items()} == own
    assert {own[f"f.{i}"] for i in range(40)} == {MAIN, SIDE}
    assert [fixed[f"f.{i}"][1] for i in range(40)] == list(range(0, 400, 10))


@pytest.mark.parametrize("peer", [Device(), Device(separate_turns=1, tls_penalty=9, probes=True)])
@pytest.mark.parametrize(
    "own", [{}, {"device.rerouting.probability": 1, "device.rerouting.period": 20}]
)
def test_a_peers_options_do_not_steer_the_background(tmp_path, peer, own):
    stubborn = f'<vehicle id="v" depart="300"><route edges="{MAIN}"/></vehicle>'
    background = load_background(write_fork(tmp_path, LOOSE + stubborn, options=own))
    plain = routes_driven(background)
    assert routes_driven(peer.equip(background)) == plain
    assert plain["v"][0] == (SIDE if own else MAIN)


def test_a_trips_stop_survives(tmp_path):
    with running(write_fork(tmp_path, LOOSE)) as on:
        on.sumo.simulationStep(60)
        assert [stop.lane for stop in on.sumo.vehicle.getStops("t")] == ["side2_0"]


def test_a_random_flow_on_one_route_stays_random(tmp_path):
    flow = '<flow id="f" begin="0" end="200" probability="0.1" from="in" to="out"/>'
    background = load_background(write_fork(tmp_path, flow))
    departures = []
    for seed in (1, 2):
        with running(background, seed=seed) as on:
            on.sumo.simulationStep(80)
            departures.append(list(map(on.sumo.vehicle.getDeparture, on.sumo.vehicle.getIDList())))
    assert departures[0] != departures[1]


def test_what_is_read_off_the_routes(tmp_path):
    routes = (
        '<vTypeDistribution id="mix"><vType id="rare" accel="1" probability="1"/>'
        '<vType id="common" accel="1.7" speedDev="0.2" probability="3"/></vTypeDistribution>'
        '<vType id="lorry" vClass="truck" accel="0.5"/>'
        f'<route id="side" edges="{SIDE}"/>'
        f'<flow id="a" type="mix" begin="0" end="1000" vehsPerHour="360">'
        f'<route edges="{MAIN}"/></flow>'
        '<flow id="b" type="lorry" begin="0" end="1000" number="200" route="side"/>'
    )
    background = load_background(write_fork(tmp_path, routes))
    assert background.vehicles == 300
    assert [background.passes.get(e) for e in ("in", "main1", "side1", "join")] == [
        None,
        100,
        200,
        300,
    ]
    assert background.starts == {"in": 300}
    assert background.busy_s == pytest.approx((150, 850), abs=6)
    assert background.end_s == 995 + 1800
    with running(background) as on:
        types = on.sumo.vehicletype
        assert (types.getAccel(CAR_TYPE), types.getSpeedDeviation(CAR_TYPE)) == (1.7, 0)


def test_a_trip_with_no_route_is_tolerated_only_if_the_scenario_says_so(tmp_path):
    routes = '<trip id="ok" depart="0" from="in" to="out"/>'
    routes += '<trip id="no" depart="1" from="out" to="in"/>'
    config = write_fork(tmp_path, routes, options={"ignore-route-errors": "true"})
    # SUMO inserts such a car anyway, on its two ends.
    assert routes_driven(load_background(config), 30) == {"ok": (MAIN, 0), "no": ("out in", 1)}
    with pytest.raises(SumoError, match="'no'"):
        load_background(write_fork(tmp_path, routes))
