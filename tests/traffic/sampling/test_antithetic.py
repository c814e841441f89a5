from dataclasses import replace

import numpy as np

import stochroute as sr
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState


def test_every_second_block_mirrors_the_deviations_of_the_one_before():
    plain = sr.load_model("grid61")
    paired = replace(plain, flow=replace(plain.flow, antithetic=True))

    def deviations(model, first=0):
        state = TrafficState(time_s=8 * 3600.0)
        sampler = Sampler(Region(model), state, samples=48 - first, seed=1, first=first)
        sampler.advance(3)
        return np.array([sampler.state(n).deviation for n in range(first, 48)])

    own, mirrored = deviations(plain), deviations(paired)
    assert own.std() > 0.1
    np.testing.assert_array_equal(mirrored[16:32], -own[:16])
    np.testing.assert_array_equal(mirrored[32:], own[32:])
    np.testing.assert_array_equal(deviations(paired, first=16), mirrored[16:])
