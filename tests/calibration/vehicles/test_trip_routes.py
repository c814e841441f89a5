import numpy as np
import pytest

import stochroute as sr
from stochroute.calibration.vehicles.evidence import TripRoutes
from stochroute.observations.vehicles.options import VehicleOptions
from stochroute.observations.vehicles.recorded import read_recorded
from stochroute.planning.search import hierarchy
from support.taxis import TRIPS, town


def test_a_hierarchy_changes_no_time(monkeypatch):
    routes = TripRoutes(sr.load_model(town()), read_recorded(TRIPS, town(), VehicleOptions()))
    plain_s = routes.free_flow_s(routes.placed)
    monkeypatch.setattr(hierarchy, "LEAST_LINKS", 0)
    assert np.isfinite(plain_s).all()
    assert routes.free_flow_s(routes.placed) == pytest.approx(plain_s, abs=0.05)
