from dataclasses import replace

import pytest

import stochroute as sr
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState
from support.osm import TOWN


@pytest.mark.parametrize("weight", [0.0, 0.7])
def test_leaving_out_the_volumes_changes_no_speed(weight):
    model = sr.load_model(TOWN)
    region = Region(replace(model, flow=replace(model.flow, diagram_weight=weight)))
    whole, quick = (
        Sampler(region, TrafficState(time_s=28_800), samples=16, seed=1, speeds_only=only)
        for only in (False, True)
    )
    assert quick.advance(10) == pytest.approx(whole.advance(10), rel=1e-5)
    assert (quick.volumes() == whole.volumes()).all() == (weight > 0)
