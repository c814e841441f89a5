import numpy as np
import pytest

from stochroute.errors import InputError
from stochroute.microsim.drive.peers.device import Device
from stochroute.microsim.record import record_runs
from stochroute.microsim.runs import design_runs
from stochroute.microsim.scenario.background import CAR_TYPE, load_background
from stochroute.microsim.scenario.config import read_scenario
from stochroute.microsim.staging import Staging
from stochroute.networks.sources.sumo import read_sumo_network
from stochroute.observations.vehicles.recording import Incident
from support.sumo import MAIN, SIDE, STEADY, blockage, fork_network, links, running, write_fork

pytestmark = pytest.mark.sumo


def record(config, **options):
    options = {"runs": 1, "seed": 1, "purpose": "calibrate", "workers": 1, **options}
    return record_runs(config, fork_network(), **options)


def test_runs_cover_the_demand_evenly_and_purposes_share_no_seed():
    fitting, scoring = (
        design_runs(runs=4, seed=1, purpose=purpose, incidents=0, demand=(0.6, 1.0))
        for purpose in ("calibrate", "score")
    )
    assert [run.demand for run in fitting] == pytest.approx([0.65, 0.75, 0.85, 0.95])
    assert len({run.seed % 2**31 for run in fitting + scoring}) == 8


@pytest.mark.parametrize(
    "option",
    [{"runs": 0}, {"incidents": -1}, {"incidents": 50}, {"demand": (1, 0.5)}, {"demand": np.nan},
     {"demand": "heavy"}],
)  # fmt: skip
def test_bad_options_are_refused(tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option))):
        record(write_fork(tmp_path), **option)


def test_journeys_are_those_of_passenger_cars(backend, tmp_path):
    car = '<vehicle id="{}" depart="{}" {}><route edges="{}"/>{}</vehicle>'
    steady = 'type="steady" departPos="50" departSpeed="15" arrivalPos="-100"'
    routes = "".join([
        '<vType id="steady" sigma="0" speedDev="0"/><vType id="lorry" vClass="truck"/>',
        car.format("a", 0, steady, MAIN, ""),
        car.format("b", 20, 'type="lorry"', SIDE, ""),
        car.format("c", 30, "", MAIN, '<stop lane="main1_0" endPos="50" duration="9"/>'),
        car.format("d", 270, "", MAIN, ""),
    ])  # fmt: skip
    (run,) = record(write_fork(tmp_path, routes, options={"end": 300}), demand=1)
    journeys, network = run.journeys, fork_network()
    assert journeys.depart_s.tolist() == [0, 30, 270]
    assert journeys.disturbed.tolist() == [False, True, True]
    assert np.diff(journeys.start).tolist() == [7, 7, 1]
    assert tuple(journeys.link[:7]) == links(MAIN)
    assert journeys.depart_offset_m[0] == 50
    assert journeys.arrival_offset_m[0] == pytest.approx(
        network.length_m[links("out")] - 100, abs=0.1
    )
    assert journeys.exit_s[6] == pytest.approx((1700 - 150) / 15, abs=2)
    turns = [network.turn_between(*links(pair)) for pair in ("in approach", "approach side1")]
    assert run.turn_counts[turns].tolist() == [4, 1]


def test_runs_differ_by_seed_and_demand_but_not_by_workers(tmp_path):
    config = write_fork(tmp_path, options={"end": 750})
    here, apart = (record(config, runs=2, demand=(0.2, 1.0), workers=n) for n in (1, 2))
    assert [len(run.journeys.depart_s) for run in here] == [30, 60]
    for one, other in zip(here, apart, strict=True):
        np.testing.assert_array_equal(one.observations.speed_mps, other.observations.speed_mps)
    first, second = record(config, runs=2, demand=1)
    assert not np.array_equal(first.journeys.exit_s, second.journeys.exit_s)


def test_an_incident_blocks_a_lane_for_as_long_as_it_says(backend, tmp_path):
    (run,) = record(write_fork(tmp_path, options={"end": 1500}), incidents=1)
    (incident,) = run.incidents
    assert 420 <= incident.duration_s <= 780
    assert incident.link in links("approach main1 main2 join")
    standing_s = run.observations.standing_s[:, incident.link]
    assert standing_s.max() == pytest.approx(incident.duration_s, abs=20)
    assert standing_s.argmax() * 15 == pytest.approx(incident.start_s + incident.duration_s, abs=35)


def test_the_rerouting_device_sees_a_breakdown_on_one_lane_of_two(backend, tmp_path):
    late = f'<vehicle id="v" depart="900"><route edges="{MAIN}"/></vehicle>'
    background = Device().equip(load_background(write_fork(tmp_path, late)))
    with running(background) as on:
        sumo, incident = on.sumo, Incident(*links("approach"), lane=1, start_s=5, duration_s=400)
        made = Staging(
            sumo, background, fork_network(), on.lanes, breakdowns=[incident], events=(), seed=0
        )
        on = on._replace(staging=made)
        sumo.route.add("r", ["side1"])
        sumo.vehicle.add("probe", "r", CAR_TYPE)
        sumo.vehicle.setStop("probe", "side1", 100, duration=900)
        seen_s = []
        for time_s in range(1, 701):
            on.step(time_s)
            seen_s.append(
                float(sumo.vehicle.getParameter("probe", "device.rerouting.edge:approach"))
            )
    # One standing car and one empty lane average half of the limit.
    assert [seen_s[390] / seen_s[0], seen_s[-1] / seen_s[0]] == pytest.approx([2, 1], rel=0.02)


def test_a_car_that_a_calibrator_removes_is_no_whole_journey(tmp_path):
    for edge in ("main2", "out"):
        removing = (
            f'<route id="r" edges="{edge}"/><calibrator id="c" edge="{edge}" pos="20">'
            '<flow begin="0" end="900" vehsPerHour="0" route="r"/></calibrator>'
        )
        (run,) = record(write_fork(tmp_path, additional=removing, options={"end": 300}))
        assert len(run.journeys.disturbed) > 20
        assert run.journeys.disturbed.all()


@pytest.mark.parametrize("patience_s", [-1, 300])
def test_a_gridlock_with_no_end_time_still_ends(tmp_path, patience_s):
    routes = STEADY.replace('end="600"', 'end="100"') + blockage(1, duration=10**6)
    (run,) = record(
        write_fork(tmp_path, routes, options={"time-to-teleport": patience_s}), demand=1
    )
    assert len(run.observations.volume) == (96 + 1800) // 15
    assert run.journeys.disturbed.all()
    assert (run.teleports > 0) == (patience_s > 0)


def test_loops_change_what_is_seen_and_not_the_traffic(tmp_path):
    config = write_fork(tmp_path, options={"end": 300})
    (full,), (sparse,) = record(config), record(config, loops=["main1"])
    np.testing.assert_array_equal(full.journeys.exit_s, sparse.journeys.exit_s)
    assert np.flatnonzero(np.isfinite(sparse.observations.volume[-1])) == links("main1")


@pytest.mark.realdata
def test_wildau(real_data):
    scenario = read_scenario(real_data / "scenarios/wildau/run.sumocfg")
    network = read_sumo_network(scenario.network_path)
    (run,) = record_runs(scenario, network, runs=1, seed=1, purpose="a", incidents=2, workers=1)
    assert run.observations.start_s == 53_990
    assert len(run.incidents) == 2
    counted = np.bincount(run.journeys.link, minlength=network.n_links)
    observed = run.observations.flow_vps.sum(axis=0) * 15
    assert np.abs(observed - counted).sum() < 0.1 * counted.sum()
