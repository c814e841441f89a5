"""Histories drawn from a known model, for tests of the regressions."""

from dataclasses import replace

import numpy as np

from stochroute.networks.sources.builtin import corridor_network
from stochroute.observations.history import History
from stochroute.traffic.assumed import assume_traffic
from stochroute.traffic.parameters import Deviations, Incidents
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay

TOP_MPS, USUAL_MPS, SPREAD = 33.0, 20.0, 0.5
FRAME_S = 30.0


def road(links=12):
    """A corridor with assumed traffic."""
    return assume_traffic(corridor_network([f"L{i}" for i in range(links)], 500.0, 2, 30.0))


def known_model(links=12, *, downstream=0.0, network_share=0.0, lifetimes_s=(300.0, 20_000.0)):
    """A steady corridor whose speeds follow two deviations: 70% quick, and 30% day-long."""
    model = road(links)
    kept = np.exp(-FRAME_S / np.array(lifetimes_s))[:, None] * np.ones(links)
    variance, passed = np.array([[0.7], [0.3]]), np.array([[downstream], [0.0]])
    return replace(
        model,
        flow=replace(model.flow, diagram_weight=0.0, top_speed_mps=np.full(links, TOP_MPS)),
        usual=UsualDay.constant(np.full(links, 10.0), np.full(links, USUAL_MPS), SPREAD),
        incidents=Incidents(rate_per_s=np.zeros(links)),
        deviations=Deviations(
            keep=kept * (1 - passed),
            downstream=kept * passed,
            shock=np.sqrt(variance * (1 - kept**2)),
            prior_sd=np.sqrt(variance) * np.ones(links),
            zone=np.arange(links),
            network_share=np.array([0.0, network_share]),
        ),
    )


def sampled_history(model, *, days=48, times=90, interval_s=120.0, seed=1):
    """Each sample of the real sampler as one day."""
    sampler = Sampler(Region(model), TrafficState(time_s=0.0), samples=days, seed=seed)
    speeds = sampler.advance(times, frames_per_slot=round(interval_s / FRAME_S))
    links = model.network.n_links
    return History(
        start_s=0.0,
        interval_s=interval_s,
        links=np.arange(links),
        speed_mps=speeds.transpose(0, 3, 1, 2).reshape(-1, times, links)[:days].astype(float),
    )
