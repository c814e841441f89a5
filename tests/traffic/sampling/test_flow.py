"""Equation 2: by hand, and what holds for every network."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stochroute.networks.sources.builtin import grid61
from stochroute.traffic.assumed import assume_traffic
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import MIN_SPEED_MPS
from support.roads import build_network
from support.traffic import JAM_DENSITY, bare_model, changed, ring, run, start, without_noise

lengths = st.lists(st.floats(-1, 4).map(lambda power: 10**power), min_size=6, max_size=6)


def braid(lengths_m):
    """Six links with forks and merges, on which nothing leaves."""
    ends = ["ab", "bc", "bd", "cd", "de", "ea"]
    speeds = [30, 8, 14, 25, 5, 14]
    return build_network([(e, *e, m, v) for e, m, v in zip(ends, lengths_m, speeds, strict=True)])


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        # A link passes v δt / L = (1, 2.5, 0.5) per m/s to the next, at the next one's speed.
        (
            "conserving",
            [20 - 1 * 1 + 0.5 * 1.6, 50 - 2.5 * 1.8 + 1 * 1, 10 - 0.5 * 1.6 + 2.5 * 1.8],
        ),
        # As printed, what arrives is at the sender's speed.
        ("printed", [20 - 1 * 1 + 0.5 * 1.8, 50 - 2.5 * 1.8 + 1 * 1.6, 10 - 0.5 * 1.6 + 2.5 * 1]),
    ],
)
def test_one_step_by_hand(equation, expected):
    model = bare_model(ring([1000] * 3, speed_mps=2), step_s=50.0, equation=equation)
    sampler = start(model, TrafficState(time_s=0, volume=np.array([20.0, 50, 10])))
    assert run(sampler, 1)[0, :, 0] == pytest.approx([1.6, 1, 1.8])
    assert sampler.volumes()[0] == pytest.approx(expected)


def test_a_fork_and_a_ramp_by_hand():
    network = build_network([("in", 0, 1, 1000, 20), ("a", 1, 2, 1000, 20), ("b", 1, 3, 1000, 20)])
    share = np.where(network.turn_to == 1, 0.75, 0.25)
    model = bare_model(network, density=0, share=share, ramp_vps=np.array([0.2, 0, 0]))
    sampler = start(model, TrafficState(time_s=0, volume=np.array([40.0, 50, 0])))
    run(sampler, 1)
    to_a, to_b, leaving_a = 0.75 * 40 * 10 * 0.005, 0.25 * 40 * 20 * 0.005, 50 * 20 * 0.005
    assert sampler.volumes()[0] == pytest.approx([41 - to_a - to_b, 50 + to_a - leaving_a, to_b])


@given(lengths, st.lists(st.floats(0.01, 1), min_size=6, max_size=6))
def test_vehicles_are_conserved_without_ramps_or_volume_noise(lengths_m, fullness):
    model = bare_model(braid(lengths_m), speed_noise=0.1)
    volume = JAM_DENSITY * np.array(fullness) * model.effective_length_m
    sampler = start(model, TrafficState(time_s=0, volume=volume))
    run(sampler, 1, 720)
    assert sampler.volumes().sum(axis=1) == pytest.approx(volume.sum(), rel=1e-4)


def test_the_printed_equation_does_not_conserve_vehicles():
    model = bare_model(grid61(), equation="printed")
    volume = np.random.default_rng(0).uniform(10, 40, 144)
    sampler = start(model, TrafficState(time_s=0, volume=volume))
    run(sampler, 1, 360)
    assert abs(sampler.volumes()[0].sum() / volume.sum() - 1) > 0.02


@given(lengths, st.sampled_from(["conserving", "printed"]), st.booleans())
def test_a_whole_day_stays_finite_and_in_range(lengths_m, equation, anchored):
    model = changed(
        assume_traffic(braid(lengths_m), level="heavy"),
        flow={"equation": equation, "anchored": anchored},
        incidents={"rate_per_s": np.full(6, 1e-4)},
    )
    jam_volume = model.diagrams.density[0, -1] * model.effective_length_m
    sampler = start(model)
    for _hour in range(24):
        speeds, volumes = run(sampler, 120), sampler.volumes()
        assert speeds.min() >= 0.999 * MIN_SPEED_MPS
        assert (speeds <= model.flow.top_speed_mps[:, None]).all()
        assert volumes.min() >= 0
        # Conserving, a full link still admits a trickle, so a blocked one overfills for a while.
        assert (volumes <= (1.001 if equation == "printed" else 100) * jam_volume).all()
        assert volumes.sum(axis=1).mean() < jam_volume.sum()


@pytest.mark.parametrize("anchored", [True, False])
def test_a_blocked_link_slows_those_upstream(anchored):
    model = bare_model(ring([200] * 30), density=0.03, anchored=anchored)
    model = changed(model, incidents={"delay_s": 600.0})
    state = TrafficState(
        time_s=0, incident_chance=np.arange(30) == 10, incident_left_s=np.full(30, 1e4)
    )
    speeds = run(start(model, state), 60)[..., 0]
    assert speeds[-1, [8, 9, 10]].max() < 0.3 * 14
    assert speeds[-1, 12] > 14
    jammed_at = (speeds[:, [9, 8, 7]] < 7).argmax(axis=0)
    assert 0 < jammed_at[0] < jammed_at[1] < jammed_at[2]


@pytest.mark.parametrize("equation", ["conserving", "printed"])
@pytest.mark.parametrize("links", [None, range(40, 90)])
def test_the_anchored_mean_run_is_the_usual_day(equation, links):
    model = changed(
        without_noise(assume_traffic(grid61())), flow={"equation": equation}, usual={"spread": 0.0}
    )
    sampler, usual = start(model, TrafficState(time_s=5 * 3600), links=links), model.usual
    for _hour in range(6):
        speeds = run(sampler, 120)[-1, :, 0]
        at = (sampler.time_s - 15, 0, sampler.region.links)
        assert speeds == pytest.approx(usual.at(usual.speed_mps, *at), rel=1e-3)
        assert sampler.volumes()[0] == pytest.approx(usual.at(usual.volume, *at), rel=1e-3)
