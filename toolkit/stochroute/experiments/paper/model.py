"""The model of Šingliar and Hauskrecht's experiment, with values for what the paper leaves out."""

from dataclasses import dataclass, replace

import numpy as np

from stochroute.arrays import Floats
from stochroute.networks.network import Network
from stochroute.networks.sources.builtin import grid61
from stochroute.seeds import derive_seed
from stochroute.traffic.model import Model, even_shares
from stochroute.traffic.parameters import Deviations, Diagrams, Equation, Flow, Incidents, Turns
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay

STEP_S = 0.6  # δt = 0.01 min
BURN_IN_S = 600.0  # some twenty times as long as a link takes to cross
ORIGIN, DESTINATION = "node:A3", "node:I7"

# Level in light traffic, then falling: vehicles per km, and shares of the free speed.
_DENSITY = np.array([0, 15, 30, 50, 80, 130])
_SPEED = np.array([1, 0.97, 0.8, 0.45, 0.2, 0.05])
_SPEED_NOISE = np.array([0.04, 0.06, 0.1, 0.08, 0.04])
_LAG_SAMPLES = 256
_FREE_SPEED_MPS = 60 / 3.6
_TOP_SPEED_RATIO = 1.2  # far enough above the diagram to leave its noise Gaussian


@dataclass(frozen=True, kw_only=True)
class PaperSetting:
    """The defaults were fitted to the published max-speed and omniscient rows alone."""

    link_length_m: float = 400.0
    density_vpkm: float = 15.0  # the mean at the start of the burn-in
    volume_noise: float = 0.6  # σ, in vehicles per step
    variety: float = 0.71  # a link holds up to this share more or fewer cars than the mean one
    equation: Equation = "conserving"
    steps_per_frame: int = 5  # cars meet the mean speeds of this many steps, which halves the work


def paper_model(setting: PaperSetting) -> Model:
    """Equation 2 alone on the grid: even splits, and no anchor, deviation, incident or delay."""
    network = grid61(link_length_m=setting.link_length_m)
    size = network.n_links
    # Slightly different limits, so that max-speed has one answer rather than many ties.
    free_speed = _FREE_SPEED_MPS * (1 + 0.05 * _by_link(network, "speed"))
    room = 1 + setting.variety * _by_link(network, "room")
    network = replace(network, free_speed_mps=free_speed)
    diagrams = Diagrams(
        row=np.arange(size),
        scale=free_speed,
        density=np.outer(room, _DENSITY / 1000),
        speed_mps=np.tile(_SPEED, (size, 1)),
        noise_mps=np.tile(_SPEED_NOISE, (size, 1)),
    )
    density = np.full(size, setting.density_vpkm / 1000)
    return Model(
        network=network,
        fit={"source": "paper"},
        flow=Flow(
            step_s=STEP_S,
            steps_per_frame=setting.steps_per_frame,
            equation=setting.equation,
            share=even_shares(network),
            top_speed_mps=_TOP_SPEED_RATIO * free_speed,
            volume_noise=setting.volume_noise,
        ),
        diagrams=diagrams,
        usual=UsualDay.constant(density * network.length_m, diagrams.mean_speed(density)),
        deviations=Deviations.none(size),
        incidents=Incidents(rate_per_s=np.zeros(size)),
        turns=Turns(delay_s=np.zeros(network.n_turns)),
    )


def burnt_in_state(region: Region, seed: int) -> TrafficState:
    """Random volumes, after the model has run on them for `BURN_IN_S`."""
    mean = region.model.usual.volume[0]
    volume = mean * np.random.default_rng(seed).uniform(0, 2, len(mean))
    sampler = Sampler(region, TrafficState(time_s=0, volume=volume), samples=1, seed=seed)
    sampler.advance(1, frames_per_slot=round(BURN_IN_S / region.model.flow.frame_s))
    return replace(sampler.state(0), time_s=0.0)


def speeds_before_and_after(model: Model, lag_s: float, seed: int) -> tuple[Floats, Floats]:
    """Speeds after a burn-in, and `lag_s` later, as (samples, links)."""
    sampler = Sampler(Region(model), TrafficState(time_s=0), samples=_LAG_SAMPLES, seed=seed)

    def speeds_after(seconds: float) -> Floats:
        sampler.advance(1, frames_per_slot=round(seconds / model.flow.frame_s))
        return np.array([model.present_speed(sampler.state(n)) for n in range(_LAG_SAMPLES)])

    return speeds_after(BURN_IN_S), speeds_after(lag_s)


def _by_link(network: Network, purpose: str) -> Floats:
    """Numbers from -1 to 1 that depend on the links' names alone, so they never change."""
    return np.array([derive_seed(0, purpose, name) / 2**62 - 1 for name in network.link_ids])
