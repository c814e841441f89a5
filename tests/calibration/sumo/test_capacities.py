"""Trips and capacities from SUMO runs."""

import warnings
from functools import partial

import numpy as np
import pytest

import stochroute as sr
from stochroute.calibration.sumo.fit import closable_links, closing_runs
from stochroute.microsim.record import record
from stochroute.microsim.runs import Run
from stochroute.microsim.scenario.background import load_background
from stochroute.networks.supply import assume_supply
from stochroute.traffic.model import on_varied_days
from support.engine import links_of, loaded, model_with_trips, stream
from support.sumo import MAIN, SIDE, fork_network, write_fork

pytestmark = pytest.mark.sumo
SIGNAL = (
    '<tlLogic id="f" programID="half" type="static"><phase duration="30" state="GG"/>'
    '<phase duration="4" state="yy"/><phase duration="26" state="rr"/></tlLogic>'
)


def scenario(folder, period_s):
    """Drivers who keep a long gap, so that the textbook's capacity is far too high."""
    flow = f'<flow id="f" type="t" end="900" period="{period_s}"><route edges="{MAIN}"/></flow>'
    return write_fork(folder, f'<vType id="t" tau="2.5"/>{flow}', additional=SIGNAL)


def test_a_fitted_signal_passes_what_it_does_in_sumo_under_more_demand(tmp_path):
    config, network = scenario(tmp_path / "usual", 7), fork_network()
    model = sr.calibrate(sumo=config, runs=3, closure_runs=0, demand=(1, 1), seed=1, workers=1)
    assert model.demand.vehicles.sum() == pytest.approx(900 / 7, abs=2)
    busier = load_background(scenario(tmp_path / "busier", 4))
    (run,) = record(busier, network, [Run(0, 9, 1.0, 0)], None, workers=1)
    in_sumo = (run.movements.exit_s[run.movements.start[1:] - 1] < 900).sum()
    fitted, textbook = (
        (loaded(network, supply, stream(MAIN, 4, 225)).arrive_s < 900).sum()
        for supply in (model.supply, assume_supply(network, model.supply.rules))
    )
    assert fitted == pytest.approx(in_sumo, rel=0.1)
    assert textbook > 1.3 * in_sumo


def test_a_model_says_which_demand_it_describes_and_warns_when_judged_at_another(tmp_path):
    config, few = scenario(tmp_path, 7), {"runs": 1, "seed": 1, "workers": 1}
    own, lighter = (
        sr.calibrate(sumo=config, closure_runs=0, **few, **more)
        for more in ({"demand": (1, 1)}, {"demand": (0.8, 0.9)})
    )
    assert "notes" not in own.fit
    assert "85% of the scenario's demand" in lighter.fit["notes"][0]
    for judge in (sr.score, partial(sr.validate, planners=["max-speed"], trips=2)):
        with pytest.warns(sr.StochrouteWarning, match="88% of .* fitted at 100%"):
            judge(own, sumo=config, **few)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "These runs have")
        sr.score(lighter, sumo=config, **few)


def test_the_links_to_close_have_a_way_round_and_different_cars():
    network = fork_network()
    demand = model_with_trips(network, {MAIN: 600, SIDE: 100}, span_s=(0, 2400)).demand
    links = closable_links(network, demand)
    assert links == links_of(network, "main1 side1").tolist()
    assert closable_links(network, demand, spared=links_of(network, "main2")) == links[1:]
    (run,) = closing_runs(links, demand, runs=1, level=1, seed=1)
    assert [event.links[0] for event in run.events] == links[::-1]
    assert np.diff([run.events[0].end_s, run.events[1].start_s]) == 0


def test_one_model_plans_in_the_whole_scenario_and_forecasts_lighter_runs(tmp_path):
    config, network = scenario(tmp_path, 5), fork_network()
    options = {"sumo": config, "demand": (0.5, 1), "workers": 1}
    sr.calibrate(**options, runs=4, closure_runs=0, seed=1).save(tmp_path / "both.model")
    model = sr.load_model(tmp_path / "both.model")
    assert (model.fit["runs"], model.fit["whole_demand_runs"]) == (4, 2)

    (run,) = record(load_background(config), network, [Run(0, 9, 1.0, 0)], None, workers=1)
    cars = run.journeys
    late = np.abs(cars.depart_s - 500) < 60
    in_sumo_s = (cars.exit_s[cars.start[1:] - 1] - cars.depart_s)[late].mean()
    route = [f"link:{link}" for link in MAIN.split()]
    whole_s, varied_s = (
        sr.plan_along(own, route, depart=500, seed=1).travel_time.mean()
        for own in (model, on_varied_days(model))
    )
    assert whole_s == pytest.approx(in_sumo_s, rel=0.1)
    assert varied_s < 0.85 * in_sumo_s
    lighter = on_varied_days(model).demand.vehicles
    assert lighter == pytest.approx(0.75 * model.demand.vehicles)

    scores = (sr.score(own, **options, runs=1, seed=2) for own in (model, on_varied_days(model)))
    assert next(scores).table.equals(next(scores).table)
