"""Small traffic models whose parts can be switched on one at a time."""

from dataclasses import replace

import numpy as np

from stochroute.traffic.model import Model, even_shares
from stochroute.traffic.parameters import Deviations, Diagrams, Flow, Incidents, Turns
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay
from support.roads import build_network

JAM_DENSITY = 0.1


def ring(lengths_m, speed_mps=20.0):
    """A one-way loop of links "0", "1" and so on."""
    count = len(lengths_m)
    return build_network([(n, n, (n + 1) % count, m, speed_mps) for n, m in enumerate(lengths_m)])


def bare_model(network, *, density=0.02, speed_noise=0.0, **flow):
    """The paper's model. Speed falls in a line from the limit to nothing at the jam density."""
    size, free = network.n_links, network.free_speed_mps
    return Model(
        network=network,
        flow=Flow(**{"step_s": 5.0, "share": even_shares(network), "top_speed_mps": free, **flow}),
        diagrams=Diagrams(
            row=np.zeros(size, int),
            scale=free,
            density=np.array([[0, JAM_DENSITY]]),
            speed_mps=np.array([[1.0, 0]]),
            noise_mps=np.array([[speed_noise]]),
        ),
        usual=UsualDay.constant(density * network.length_m, free * (1 - density / JAM_DENSITY)),
        deviations=Deviations.none(size),
        incidents=Incidents(rate_per_s=np.zeros(size)),
        turns=Turns(delay_s=network.turn_delay_s),
    )


def changed(model, **parts):
    """`model` with some fields of its parts replaced, as in `flow={"anchored": False}`."""
    return replace(
        model, **{name: replace(getattr(model, name), **new) for name, new in parts.items()}
    )


def without_noise(model):
    """The model's mean run."""
    return changed(
        model,
        flow={"volume_noise": 0.0},
        diagrams={"noise_mps": 0.0},
        deviations={"shock": 0.0, "prior_sd": 0.0},
        incidents={"rate_per_s": 0 * model.incidents.rate_per_s},
    )


def start(model, state=None, *, samples=16, seed=1, links=None, first=0):
    region = Region(model, None if links is None else np.asarray(links))
    return Sampler(region, state or TrafficState(time_s=0), samples=samples, seed=seed, first=first)


def run(sampler, slots, frames_per_slot=1):
    """The next slots' speeds, as (slots, links, samples)."""
    return np.concatenate(sampler.advance(slots, frames_per_slot=frames_per_slot), axis=-1)
