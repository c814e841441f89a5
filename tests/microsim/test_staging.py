import numpy as np
import pytest

from stochroute.io.files import scratch_folder
from stochroute.loading.events import Event
from stochroute.microsim.record import record
from stochroute.microsim.runs import Run, start_run
from stochroute.microsim.scenario.background import load_background
from support.sumo import fork_network, write_fork

pytestmark = pytest.mark.sumo
THROUGH_APPROACH = (
    '<flow id="f" begin="0" end="600" period="30"><route edges="in approach main1"/></flow>'
)


def observe(tmp_path, kind, look):
    """What `look` gives before the surprise, during it and after it."""
    background = load_background(write_fork(tmp_path, THROUGH_APPROACH))
    run = Run(0, 1, 1.0, 1, kind)
    with (
        scratch_folder() as folder,
        start_run(background, fork_network(), run, folder, options={}) as on,
    ):
        (incident,), seen = on.incidents, []
        assert fork_network().link_ids[incident.link] == "approach"
        for after_s in range(-10, 1200, 10):
            on.step(incident.start_s + after_s)
            if after_s in (-10, 200, 1190):
                seen.append(look(on.sumo))
    return seen


def ours(sumo, kind):
    return [name for name in sumo.vehicle.getIDList() if name.startswith(f"stochroute.{kind}")]


def test_a_closure_blocks_every_lane(tmp_path):
    lanes = observe(tmp_path, "closure", lambda s: {*map(s.vehicle.getLaneID, ours(s, "break"))})
    assert lanes == [set(), {"approach_0", "approach_1"}, set()]


def test_a_slow_zone_is_local_and_ends(tmp_path):
    limits = observe(
        tmp_path, "slow-zone", lambda s: [*map(s.lane.getMaxSpeed, ("approach_1", "out_0"))]
    )
    assert limits == [[15, 15], [3, 15], [15, 15]]


def test_a_surge_heads_for_one_place(tmp_path):
    goals = observe(
        tmp_path, "surge", lambda s: [s.vehicle.getRoute(n)[-1] for n in ours(s, "surge")]
    )
    assert (goals[0], set(goals[1]), goals[2]) == ([], {"approach"}, [])
    assert len(goals[1]) >= 5


def test_a_stated_blockage_keeps_to_its_times_on_a_road_with_no_gap(tmp_path):
    route = '<route edges="main1 main2"/>'
    dense = f'<flow id="f" end="600" period="1" departSpeed="avg">{route}</flow>'
    network = fork_network()
    link = network.link_index["main2"]
    blockage = Event(name="", kind="incident", links=np.array([link]), start_s=200, end_s=400)
    background = load_background(write_fork(tmp_path, dense))
    (run,) = record(background, network, [Run(0, 1, 1.0, 0, events=(blockage,))], None, workers=1)
    left_s = run.movements.exit_s[run.movements.link == link]
    before, during, after = np.histogram(left_s, [140, 240, 400, 500])[0]
    assert during == 0
    assert min(before, after) > 20
