"""Trips: drawn from flows, fitted to flows on links, and assumed for a map."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stochroute as sr
from stochroute.demand.fitting import fit_demand
from stochroute.demand.trips import Demand, Routes
from stochroute.loading.area import Area
from stochroute.networks.load import berlin_path
from stochroute.traffic.experiments import experiment_on
from support.engine import links_of, model_with_trips
from support.roads import build_network

CHAIN = build_network([(name, *name, 1000, 10) for name in ("ab", "bc", "cd", "de")])


def test_cars_with_the_same_route_and_slot_become_one_flow():
    routes = Routes.of([[0, 1], [1, 0], [0, 1], [0, 1], [0, 1]])
    depart_s, size = np.array([5, 5, 50, 70, 5]), np.array([1, 1, 1, 1, 2.5])
    demand = Demand.of_cars("sumo", routes, depart_s, slot_s=60, size=size, weight=0.5)
    first = demand.link[demand.route_start[demand.route]]
    flows = zip(first, demand.size[demand.route], demand.from_s, demand.vehicles, strict=True)
    assert sorted(flows) == [(0, 1, 0, 1), (0, 1, 60, 0.5), (0, 2.5, 0, 0.5), (1, 1, 0, 0.5)]


@given(st.floats(0.1, 2000), st.floats(0.5, 2), st.integers(0, 99))
def test_a_day_has_each_route_s_cars_to_within_one(flow_vph, factor, seed):
    demand = model_with_trips(CHAIN, {"ab bc": flow_vph, "bc cd": 7}, span_s=(0, 3600)).demand
    route, depart_s = demand.draw(np.random.default_rng(seed), factor)
    expected = [flow_vph * factor, 7 * factor]
    assert np.bincount(route, minlength=2) == pytest.approx(expected, abs=1.001)
    assert ((depart_s >= 0) & (depart_s <= 3600)).all()


def test_fitted_flows_add_up_to_those_on_the_links():
    routes, on_links = Routes.of([[0, 1], [0, 2], [2]]), np.array([[100.0, 60, 90], [50, 10, 60]])
    demand = fit_demand("assumed", routes, np.ones(3), on_links, 0, 900)
    assert demand.vehicles == pytest.approx([60, 10, 40, 40, 50, 20], rel=0.05)


def test_an_area_gets_its_part_of_each_trip_when_the_car_comes_there():
    model = model_with_trips(CHAIN, {"ab bc cd de": 600}, span_s=(0, 600))
    inside = links_of(CHAIN, "cd de")
    part = Area(CHAIN, inside).clip(model.demand, model.supply.running_s, 0, 3600)
    assert (part.link.tolist(), part.from_s.tolist()) == (inside.tolist(), [200, 500])


@pytest.mark.sumo
@pytest.mark.parametrize("traffic", ["typical", "heavy"])
def test_assumed_demand_flows_at_the_peak(traffic):
    model = sr.load_model(berlin_path(), traffic=traffic)
    links = np.flatnonzero(~model.network.access_only)
    experiment = experiment_on(model, links, (7 * 3600, 9 * 3600), weekday=0, seed=0)
    ((trip_s, depart_s),) = experiment.run(
        [()], lambda done, cars, _: (done.arrive_s - cars.depart_s, cars.depart_s)
    )
    assert len(trip_s) > 1000
    assert trip_s[depart_s < 8.5 * 3600].max() < 900
