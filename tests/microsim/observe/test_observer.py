import numpy as np
import pytest

from stochroute.errors import InputError
from stochroute.microsim.observe.junctions import read_signals
from stochroute.microsim.observe.lanes import read_lanes
from stochroute.microsim.observe.observer import (
    LoopObserver,
    Observer,
    choose_loop_links,
    join_intervals,
)
from stochroute.microsim.process import BACKEND_VARIABLE
from stochroute.microsim.record import observed_through
from stochroute.microsim.scenario.background import load_background
from support.roads import build_network
from support.sumo import MAIN, STEADY, blockage, fork_network, links, running, write_fork

pytestmark = pytest.mark.sumo


def watch(on, until_s, sensor=Observer, step_s=1):
    observer, seen = sensor(on.sumo, fork_network(), on.lanes), []
    while (now_s := on.sumo.simulation.getTime()) < until_s:
        on.sumo.simulationStep(now_s + step_s)
        seen += observer.look()
    return join_intervals(seen)


def test_one_stopped_car_on_two_lanes_reads_as_stopped(backend, tmp_path):
    stopped = (
        '<vehicle id="v" depart="0" departPos="100" departLane="0"><route edges="approach"/>'
        '<stop lane="approach_0" endPos="101" duration="500"/></vehicle>'
    )
    approach, main, side = links("approach main1 side1")
    with running(write_fork(tmp_path, stopped)) as on:
        seen = watch(on, 60)
    assert (seen.start_s, seen.interval_s, len(seen.volume)) == (0, 15, 4)
    assert (seen.volume[-1, approach], seen.speed_mps[-1, approach]) == (1, 0)
    assert seen.standing_s[-1, approach] == pytest.approx(57, abs=3)
    assert seen.volume[-1, main] == 0
    assert np.isnan(seen.speed_mps[-1, main])
    turns = [fork_network().turn_between(approach, link) for link in (main, side)]
    assert seen.turn_volume[-1, turns].tolist() == [1, 0]
    assert seen.turn_standing_s[-1, turns].tolist() == [seen.standing_s[-1, approach], 0]


def test_figures_agree_with_a_count_at_every_step(tmp_path):
    config = write_fork(tmp_path)
    speeds = {link: [] for link in links(MAIN)}
    with running(config) as on:
        for _ in range(780):
            on.sumo.simulationStep()
            for name in on.sumo.vehicle.getIDList():
                link = fork_network().link_index.get(on.sumo.vehicle.getRoadID(name))
                speeds.get(link, []).append(on.sumo.vehicle.getSpeed(name))
    with running(config) as on:
        seen = watch(on, 780)
    for link in links("approach main1 join"):
        assert seen.volume[:, link].mean() == pytest.approx(len(speeds[link]) / 780, rel=0.03)
        driven = np.nansum(seen.volume[:, link] * seen.speed_mps[:, link])
        assert driven / seen.volume[:, link].sum() == pytest.approx(np.mean(speeds[link]), rel=0.01)
    # Also on `tiny`, which most cars cross between two polls.
    assert seen.flow_vps.sum(axis=0)[list(links(MAIN))] * 15 == pytest.approx([75] * 7)


def test_both_backends_see_the_same(tmp_path, monkeypatch):
    config, seen = write_fork(tmp_path, STEADY + blockage(40)), []
    for backend in ("libsumo", "traci"):
        monkeypatch.setenv(BACKEND_VARIABLE, backend)
        with running(config) as on:
            seen.append(watch(on, 210))
    for name, figures in vars(seen[0]).items():
        np.testing.assert_array_equal(figures, getattr(seen[1], name))


def test_long_steps_lose_no_interval(tmp_path):
    with running(write_fork(tmp_path)) as on:
        seen = watch(on, 120, step_s=40)
    assert len(seen.volume) == 8
    assert seen.volume[-1].sum() > 5


def test_loops_tell_a_standing_queue_from_an_empty_road(backend, tmp_path):
    background = load_background(write_fork(tmp_path, STEADY + blockage(250)))
    looped = observed_through(background, fork_network(), ["main1", "side1"])
    with running(looped) as on:
        seen = watch(on, 615, LoopObserver, step_s=15)
    with running(background) as on:
        truth = watch(on, 615, step_s=3)
    main, side, join = links("main1 side1 join")
    flowing = slice(5, 16)
    for name in ("volume", "speed_mps", "flow_vps"):
        own, true = (np.nanmean(getattr(o, name)[flowing, main]) for o in (seen, truth))
        assert own == pytest.approx(true, rel=0.1)
    standing = seen.speed_mps[:, main] == 0
    assert standing.sum() > 3
    assert (seen.volume[standing, main] > 30).sum() > 3
    assert (seen.volume[:, side] == 0).all()
    assert np.isnan(seen.volume[:, join]).all()


def test_a_share_of_loops_goes_to_the_busiest_links():
    passes = np.zeros(9)
    passes[list(links("tiny join main1 in"))] = 9, 8, 7, 6
    assert set(choose_loop_links(0.2, fork_network(), passes)) == set(links("join main1"))


@pytest.mark.parametrize("loops", [0, 1.5, float("nan"), [], ["bus"]])
def test_bad_loops_are_refused(loops):
    with pytest.raises(InputError, match="share"):
        choose_loop_links(loops, fork_network(), np.zeros(9))


def test_signal_timing_from_an_additional_file_matches_the_lights(backend, tmp_path):
    phases = zip((20, 3, 30, 10), ("GG", "yy", "rr", "gg"), strict=True)
    program = '<tlLogic id="f" programID="own" type="static" offset="17">{}</tlLogic>'.format(
        "".join(f'<phase duration="{d}" state="{state}"/>' for d, state in phases)
    )
    with running(write_fork(tmp_path, additional=program, options={"begin": 100})) as on:
        (timing,) = read_signals(on.sumo, fork_network(), on.lanes)
        assert (timing.turn, timing.cycle_s) == (
            fork_network().turn_between(*links("join tiny")),
            63,
        )
        for time_s in range(100, 230):
            on.sumo.simulationStep()
            green = on.sumo.trafficlight.getRedYellowGreenState("f")[0] in "Gg"
            assert green == any(a <= time_s % 63 < b for a, b in timing.green_s)
        assert read_signals(on.sumo, fork_network(), on.lanes) == (timing,)


def test_an_actuated_signal_has_no_timing(tmp_path):
    program = (
        '<tlLogic id="f" programID="own" type="actuated"><phase duration="9" minDur="5" '
        'maxDur="50" state="GG"/><phase duration="9" state="rr"/></tlLogic>'
    )
    with running(write_fork(tmp_path, additional=program)) as on:
        assert read_signals(on.sumo, fork_network(), on.lanes) == ()


@pytest.mark.parametrize("edge", ["elsewhere", "bus"])
def test_another_network_is_refused(tmp_path, edge):
    with running(write_fork(tmp_path)) as on, pytest.raises(InputError, match=edge):
        read_lanes(on.sumo, build_network([(edge, 0, 1, 100, 10)]))
