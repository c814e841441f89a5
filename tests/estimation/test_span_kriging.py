from dataclasses import replace

import numpy as np
import pytest

from stochroute import load_model
from stochroute.estimation.vehicles.probes import krige_spans
from stochroute.observations.vehicles.spans import route_spans
from support.sumo import fork_network, links


@pytest.mark.sumo
def test_a_turn_whose_negative_delay_exceeds_its_span_leaves_the_estimate_finite():
    network, route = fork_network(), links("main1 main2")
    model, turn = load_model(network), network.turn_between(*route)
    delay_s = model.turns.delay_s.copy()
    delay_s[turn] = -60
    model = replace(model, turns=replace(model.turns, delay_s=delay_s))
    span = {"start_m": 150.0, "end_m": 10.0, "depart_s": 28_800.0, "duration_s": 30.0, "trip": 0}
    spans = route_spans(
        network,
        np.array([0, 2]),
        np.array(route),
        np.array([turn, -1]),
        **{name: np.array([value]) for name, value in span.items()},
    )
    mean, sd = krige_spans(model, spans, 28_830)
    assert np.isfinite(sd).all()
    assert mean[:, route[0]].sum() > 0  # the car was slower than expected
