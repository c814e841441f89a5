"""The traffic of a closed road moves to others: by hand, and against SUMO."""

from dataclasses import replace

import numpy as np
import pytest
from stochroute.routing.what_if.diverted import what_if

import stochroute as sr
from stochroute.networks.network import RoadClass
from stochroute.traffic.diagrams import Diagrams
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay
from support.closures import slowdowns_s
from support.models import steady_model
from support.roads import build_network

ROADS = [("in", "a", "b"), ("main", "b", "c"), ("side", "b", "c"), ("out", "c", "d")]


def greenshields(flows_vps, diagram_weight=1.0, road_class=RoadClass.TRUNK):
    """Four links of 1 km at 20 m/s that jam at 0.1 vehicles a metre, so that 0.5 pass a second."""
    model = steady_model(build_network([(*road, 1000, 20, 1, road_class) for road in ROADS]))
    speed = speed_at(np.array(flows_vps))
    return replace(
        model,
        flow=replace(model.flow, anchored=True, diagram_weight=diagram_weight),
        diagrams=Diagrams(
            row=np.zeros(4, int),
            scale=np.full(4, 20),
            density=np.array([[0, 0.1]]),
            speed_mps=np.array([[1, 0]]),
            noise_mps=np.zeros((1, 1)),
        ),
        usual=UsualDay.constant(np.array(flows_vps) * 1000 / speed, speed),
    )


def speed_at(flow_vps):
    return 10 * (1 + np.sqrt(1 - flow_vps / 0.5))


def side_s(model, **options):
    return sr.plan(model, "link:side", "link:side", seed=1, **options).travel_time.mean()


@pytest.mark.parametrize("diagram_weight", [0.0, 1.0])
def test_the_parallel_road_takes_the_flow_and_slows_along_its_diagram(diagram_weight):
    model = greenshields([0.32, 0.22, 0.1, 0.32], diagram_weight)
    usual = what_if(model, None, "link:main")[0].usual
    assert usual.speed_mps[0, [0, 2, 3]] == pytest.approx([16, 16, 16], rel=0.002)
    assert usual.volume[0, 2] == pytest.approx(20, rel=0.002)
    assert side_s(model, closed="link:main") == pytest.approx(1000 / 16, rel=0.005)
    assert side_s(model) == pytest.approx(1000 / speed_at(0.1), rel=0.005)


def test_past_capacity_the_time_grows_with_the_square_of_the_load():
    model = greenshields([0.4, 0.375, 0.375, 0.4], 0.0)
    assert side_s(model, closed="link:main") == pytest.approx(100 * 1.5**2, rel=0.005)


def test_a_street_carries_no_more_than_its_junction_lets_through():
    model = greenshields([0.16, 0.11, 0.05, 0.16], 0.0, RoadClass.LOCAL)
    # Its capacity is halved, so it slows as an open road would under twice the flows.
    factor = speed_at(0.1) / speed_at(0.32)
    assert side_s(model, closed="link:main") == pytest.approx(factor * side_s(model), rel=0.005)


def test_traffic_diverts_only_during_the_span():
    model, closed = greenshields([0.32, 0.22, 0.1, 0.32]), "link:main@08:00-09:30"
    times_s = [side_s(model, closed=closed, depart=t) for t in ("07:50", "08:10", "09:25", "09:40")]
    free_s = 1000 / speed_at(0.1)
    assert times_s == pytest.approx([free_s, 62.5, 62.5, free_s], rel=0.005)


def test_measured_traffic_gets_the_detours_too():
    model = greenshields([0.32, 0.22, 0.1, 0.32])
    seen = TrafficState(time_s=0, speed_mps=np.full(4, 10.0), volume=np.full(4, 30.0))
    state = what_if(model, seen, "link:main")[1]
    assert state.speed_mps[2] == pytest.approx(10 * 16 / speed_at(0.1), rel=0.005)
    assert state.volume[2] == pytest.approx(30 + 20 - 100 / speed_at(0.1), rel=0.005)


def test_avoiding_a_road_moves_no_one_else():
    model = greenshields([0.32, 0.22, 0.1, 0.32])
    model = replace(model, network=replace(model.network, toll=np.arange(4) == 1))
    assert side_s(model, avoid="toll") == side_s(model)


@pytest.mark.sumo
def test_the_same_closure_in_sumo_slows_the_same_trips(tmp_path):
    ((ours_s, sumos_s),) = slowdowns_s(tmp_path, 0.1, ["B2C2"], signals=True)
    far, beside, diverted = range(3)
    assert sumos_s[diverted] / 2 < ours_s[diverted] < 2 * sumos_s[diverted]
    for added_s in (ours_s, sumos_s):
        assert added_s[diverted] > added_s[beside] > max(added_s[far], 0)
