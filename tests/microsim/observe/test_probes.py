import numpy as np
import pytest

from stochroute import InputError, Pilot, load_model
from stochroute.arrays import row_owners
from stochroute.microsim.drive.traffic import watch
from stochroute.microsim.observe.junctions import read_right_of_way
from stochroute.microsim.observe.probes import Probes
from stochroute.observations.vehicles.spans import Spans
from support.sumo import MAIN, STEADY, blockage, fork_network, links, running, write_fork

pytestmark = pytest.mark.sumo


def test_a_probes_spans_add_up_to_its_drive(tmp_path):
    car = f'<vehicle id="v" depart="0" departPos="0"><route edges="{MAIN}"/></vehicle>'
    with running(write_fork(tmp_path, car)) as on:
        probes, seen, driven_m = Probes(on.sumo, fork_network(), 1, seed=0), [], []
        for time_s in range(15, 91, 15):
            on.step(time_s)
            seen.append(probes.look().spans)
            driven_m.append(on.sumo.vehicle.getDistance("v"))
    spans = Spans.joined([one for one in seen if one])
    metres = (spans.link_share * fork_network().length_m[spans.link]).sum()
    assert (spans.depart_s.tolist(), spans.duration_s.tolist()) == ([15, 45], [30, 30])
    assert metres == pytest.approx(driven_m[4] - driven_m[0], abs=30)  # but for the junctions


@pytest.mark.parametrize(("share", "sees_it"), [(0.5, True), (0, False)])
def test_probes_that_stand_show_a_blocked_road(tmp_path, share, sees_it):
    model = load_model(fork_network(), traffic="light")
    with running(write_fork(tmp_path, STEADY + blockage(1))) as on:
        traffic = watch(model, on.sumo, on.lanes, seed=1, probes=share)
        for time_s in range(1, 181):
            on.step(time_s)
            traffic.look()
        with pytest.raises(InputError, match="probes must be a share"):
            Pilot(model, on.sumo, probes=5)
    state, (main2,) = traffic.state(), links("main2")
    waiting = fork_network().turn_from[state.turn_extra_s[:, 0] > 100]
    assert waiting.tolist() == [main2] * sees_it


def test_slow_probes_lower_the_estimated_speed(tmp_path):
    slow = (
        '<variableSpeedSign id="s" lanes="main1_0"><step time="0" speed="5"/></variableSpeedSign>'
    )
    model = load_model(fork_network(), traffic="light")
    with running(write_fork(tmp_path, additional=slow)) as on:
        traffic = watch(model, on.sumo, on.lanes, seed=1, probes=0.5)
        for time_s in range(15, 301, 15):
            on.step(time_s)
            traffic.look()
    ratio = traffic.state().speed_mps / model.usual.at(model.usual.speed_mps, 300)
    assert ratio.argmin() == links("main1")[0]
    assert ratio.min() < 1


def test_green_shares_and_priority_are_read_from_the_simulation(tmp_path):
    phases = '<phase duration="20" state="GG"/><phase duration="60" state="rr"/>'
    signal = f'<tlLogic id="f" programID="own" type="static">{phases}</tlLogic>'
    network = fork_network()
    with running(write_fork(tmp_path, additional=signal)) as on:
        rules = read_right_of_way(on.sumo, network, on.lanes)

    def turn(edges):
        return network.turn_between(*links(edges))

    assert np.flatnonzero(rules.cycle_s()).tolist() == [turn("join tiny")]
    assert (rules.green_share()[turn("join tiny")], rules.cycle_s().max()) == (0.25, 80)
    assert [*zip(row_owners(rules.foe_start), rules.foe, strict=True)] == [
        (turn("side2 join"), turn("main2 join"))
    ]
