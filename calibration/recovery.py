"""Whether the regressions give back the parameters of a model from that model's own samples.

Usage: python calibration/recovery.py [--runs 16 64 256 1024] [--seed 1]

The world is the 144-link grid under Equation 2, with random shares, noise and diagrams. Each run
starts from its own random volumes and lasts ten minutes.
"""

import argparse
from dataclasses import replace

import numpy as np
from step_regression import noise_from_steps, shares_from_volumes

from stochroute.calibration.regressions.diagrams import fit_diagrams
from stochroute.calibration.regressions.turning_shares.from_turns import (
    link_sums,
    shares_from_turn_counts,
)
from stochroute.calibration.regressions.volume_noise import noise_from_averages
from stochroute.networks.sources.grid import grid61
from stochroute.observations.history import History
from stochroute.traffic.diagrams import Diagrams
from stochroute.traffic.model import Model, even_shares
from stochroute.traffic.parameters import Deviations, Flow, Incidents, Turns
from stochroute.traffic.sampling.region import Region
from stochroute.traffic.sampling.sampler import Sampler
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import UsualDay

STEP_S = 5.0
STEPS = 120
STEPS_PER_READING = 12
WITH_DATA = (2.5, 97.5)  # a diagram is judged between these percentiles of its link's densities


def true_model(rng: np.random.Generator, equation: str = "conserving") -> Model:
    network = grid61(lanes=2)
    size = network.n_links
    appeal = rng.uniform(0.2, 1.0, network.n_turns)
    staying = rng.uniform(0.85, 1.0, size)
    diagrams = Diagrams(
        row=np.arange(size),
        scale=network.free_speed_mps * rng.uniform(0.8, 1.1, size),
        density=np.column_stack(
            [np.outer(rng.uniform(0.8, 1.2, size), [0, 0.015, 0.035, 0.07]), np.full(size, 0.15)]
        ),
        speed_mps=np.tile([1.0, 0.93, 0.7, 0.4, 0.02], (size, 1)),
        noise_mps=np.tile([0.04, 0.07, 0.06, 0.03], (size, 1)),
    )
    volume = rng.uniform(20, 35, size)
    return Model(
        network=network,
        flow=Flow(
            step_s=STEP_S,
            equation=equation,
            share=appeal * (staying / link_sums(network, appeal))[network.turn_from],
            top_speed_mps=1.4 * network.free_speed_mps,
            volume_noise=rng.uniform(0.4, 1.0, size),
            anchored=True,
            return_rate=1 / 600,
        ),
        diagrams=diagrams,
        usual=UsualDay.constant(volume, diagrams.mean_speed(volume / 1000)),
        deviations=Deviations.none(size),
        incidents=Incidents(rate_per_s=np.zeros(size)),
        turns=Turns(delay_s=network.turn_delay_s),
    )


def sample(
    model: Model, runs: int, rng: np.random.Generator, *, settled: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Volumes and speeds as (runs, steps, links); `settled` runs start near the usual day."""
    state = TrafficState(time_s=0.0)
    sampler = Sampler(Region(model), state, samples=runs, seed=int(rng.integers(2**31)))
    if settled:
        sampler.advance(1, frames_per_slot=STEPS)
    else:
        for block in sampler.blocks:
            block.volume[:] = rng.uniform(3, 65, block.volume.shape)
    volume, speed = np.empty((2, runs, STEPS, model.network.n_links), np.float32)
    for step in range(STEPS):
        volume[:, step] = sampler.volumes()[:runs]
        speed[:, step] = np.vstack(sampler.advance(1)[:, 0].mT)[:runs]
    return volume, speed


def errors(model: Model, runs: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Each estimate's error on every turn or link: absolute for θ, and else relative."""
    network, flow, usual_speed = model.network, model.flow, model.usual.speed_mps[0]
    volume, speed = sample(model, runs, rng)
    blind = replace(flow, share=even_shares(network), volume_noise=0.0)
    share = shares_from_volumes(network, blind, volume, speed, usual_speed_mps=usual_speed).share
    noise = noise_from_steps(
        network, replace(blind, share=share), volume, speed, usual_speed_mps=usual_speed
    ).noise

    # The model moves fractions of vehicles; a counter sees whole ones.
    sending = volume.reshape(-1, network.n_links) * STEP_S / network.length_m.astype(np.float32)
    exposure = (sending.T @ speed.reshape(sending.shape))[network.turn_from, network.turn_to]
    counts = rng.poisson(flow.share * exposure).astype(float)
    ending = np.maximum(1 - link_sums(network, flow.share), 0) * usual_speed * sending.sum(axis=0)
    left = link_sums(network, counts) + rng.poisson(ending)
    counted = shares_from_turn_counts(network, counts, left=left, speed_mps=speed.mean(axis=(0, 1)))

    density = volume / (network.length_m * network.lanes).astype(np.float32)
    fitted = fit_diagrams(network, density, speed).diagrams
    grid = np.linspace(*np.percentile(density, WITH_DATA, axis=(0, 1)), 30)
    misfit = fitted.mean_speed(grid) / model.diagrams.mean_speed(grid) - 1
    return {
        "θ from turn counts": np.abs(counted.share - flow.share),
        "θ from link volumes alone": np.abs(share - flow.share),
        "σ from steps": np.abs(noise / flow.volume_noise - 1),
        "Diagram": np.abs(misfit).max(axis=0),
    }


def averaged(volume: np.ndarray, links: np.ndarray) -> History:
    """One-minute means of the volumes on `links`, with no speeds."""
    means = volume[..., links].reshape(len(volume), -1, STEPS_PER_READING, len(links)).mean(axis=2)
    interval_s, unknown = STEPS_PER_READING * STEP_S, np.full_like(means, np.nan)
    return History(start_s=0.0, interval_s=interval_s, links=links, speed_mps=unknown, volume=means)


def averaged_noise_errors(model: Model, runs: int, rng: np.random.Generator) -> np.ndarray:
    """The relative error of σ from one-minute averages, given the other parameters."""
    volume, _ = sample(model, runs, rng, settled=True)
    blind = replace(model, flow=replace(model.flow, volume_noise=0.0))
    fit = noise_from_averages(blind, averaged(volume, np.arange(model.network.n_links)))
    return np.abs(fit.noise / model.flow.volume_noise - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, nargs="+", default=[16, 64, 256, 1024])
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    model = true_model(rng)
    columns = [
        errors(model, runs, rng)
        | {"σ from 1-min averages": averaged_noise_errors(model, runs, rng)}
        for runs in options.runs
    ]
    print("| Error, mean / worst |", " | ".join(f"{runs:,} runs" for runs in options.runs), "|")
    print("|---" * (len(columns) + 1) + "|")
    for name in columns[0]:
        style = ".3f" if name.startswith("θ") else ".1%"
        cells = (f"{one[name].mean():{style}} / {one[name].max():{style}}" for one in columns)
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
