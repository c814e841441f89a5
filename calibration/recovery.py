"""Whether `calibrate` gives back known θ, σ² and diagrams, and whether their errors are honest.

Usage: python calibration/recovery.py [--days 2 16] [--worlds 2] [--seed 1]

A world is a one-way grid under Equation 2, written out here in NumPy, with random parameters.
`calibrate` gets the map and two-minute means, as detector readings or as SUMO's output files.
"""

import argparse
import tempfile
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import stochroute as sr
from stochroute.networks.assemble import Link, assemble
from stochroute.networks.turns import junction_turns, with_turns

STREETS = 3  # eastward, and as many northward
LENGTH_M, LANES, LIMIT_MPS = 300.0, 2, 14.0
STEP_S, RETURN_S = 5.0, 300.0  # `calibrate` takes these two as given
INTERVAL_S, START_S, HOURS = 120, 6 * 3600, 6
KNOTS = np.array([0, 0.015, 0.035, 0.07, 0.15])  # vehicles per metre and lane
SPEEDS = np.array([1.0, 0.93, 0.7, 0.4, 0.02])  # of the limit
SPEED_NOISE = 0.05
PEAKS = {"light": 0.015, "congested": 0.06}  # the density of arriving traffic, as in `KNOTS`
OFF_PEAK = 0.008


class World(NamedTuple):
    """The truth. Each link's diagram is the common one, stretched in density."""

    network: sr.Network
    share: np.ndarray
    noise: np.ndarray
    stretch: np.ndarray
    phase: np.ndarray  # of the demand at each entry

    def speed(self, density: np.ndarray, links: np.ndarray | slice = slice(None)) -> np.ndarray:
        return LIMIT_MPS * np.interp(density / self.stretch[links], KNOTS, SPEEDS)


class Days(NamedTuple):
    """Means as (days, intervals, links), and the vehicles counted as (days, turns)."""

    volume: np.ndarray
    flow_vps: np.ndarray
    turned: np.ndarray

    @property
    def speed_mps(self) -> np.ndarray:
        return self.flow_vps * LENGTH_M / self.volume


def random_world(rng: np.random.Generator) -> World:
    along = list(product(range(1, STREETS + 1), range(STREETS + 1)))
    ends = [(f"{b}{a}", f"{b + 1}{a}") for a, b in along]
    ends += [(f"{a}{b}", f"{a}{b + 1}") for a, b in along]
    nodes = {node: (LENGTH_M * int(node[0]), LENGTH_M * int(node[1])) for e in ends for node in e}
    links = [Link(f"{a}-{b}", a, b, LENGTH_M, LIMIT_MPS, lanes=LANES) for a, b in ends]
    network = assemble(nodes, links, name="one-way grid", kind="sumo")
    network = with_turns(network, *junction_turns(network))
    # Both streets of a junction send the same share straight on, so that neither fills up.
    straight = rng.uniform(0.2, 0.9, len(nodes))[network.link_to[network.turn_from]]
    size = network.n_links
    return World(
        network,
        share=np.where(np.abs(network.turn_angle_deg) < 45, straight, 1 - straight),
        noise=rng.uniform(0.3, 0.7, size),
        stretch=rng.uniform(0.8, 1.2, size),
        phase=rng.permutation(size),
    )


def simulate(world: World, days: int, peak: float, rng: np.random.Generator) -> Days:
    """Equation 2. One further day has no noise: it is the usual day, to which volumes return."""
    network, steps = world.network, round(INTERVAL_S / STEP_S)
    source, target, size = network.turn_from, network.turn_to, network.n_links
    leaving, entering = np.eye(size)[source], np.eye(size)[target]
    is_entry, is_exit = entering.sum(axis=0) == 0, leaving.sum(axis=0) == 0
    noisy = (np.arange(days + 1) < days)[:, None]
    volume, intervals = np.full((days + 1, size), 5.0), HOURS * 3600 // INTERVAL_S
    means, turned = np.zeros((2, days + 1, intervals, size)), np.zeros((days + 1, len(source)))
    period_s = 3600 * (2 + world.phase / 6)
    for step in range(-10 * steps, intervals * steps):
        rush = np.sin(np.pi * step / (intervals * steps)) ** 2
        own = 1 + 0.3 * np.sin(2 * np.pi * step * STEP_S / period_s + world.phase)
        arriving = is_entry * LANES * (OFF_PEAK + rush * (peak - OFF_PEAK)) * own  # per metre
        shocks = noisy * rng.standard_normal((2, *volume.shape))
        speed = world.speed(volume / LENGTH_M / LANES) + SPEED_NOISE * LIMIT_MPS * shocks[0]
        speed = np.maximum(speed, 0.01)
        flux = world.share * volume[:, source] * speed[:, target] * STEP_S / LENGTH_M
        if step >= 0:
            means[:, :, step // steps] += np.array([volume, volume * speed / LENGTH_M]) / steps
            turned += flux
        gain = (
            flux @ (entering - leaving) + (arriving - is_exit * volume / LENGTH_M) * speed * STEP_S
        )
        gain += (volume[-1] - volume) * STEP_S / RETURN_S + world.noise * shocks[1]
        volume = np.maximum(volume + gain, 0)
    # The model moves fractions of vehicles, and a counter sees whole ones.
    return Days(*means[:, :days], rng.poisson(turned[:days]))


def from_detectors(world: World, days: Days) -> sr.Model:
    """A detector on every link, and no turn counted."""
    ids, (count, intervals, _) = world.network.link_ids, days.volume.shape
    starts = pd.to_timedelta(START_S + INTERVAL_S * np.arange(intervals), unit="s")
    times = [day + start for day in pd.bdate_range("2026-03-02", periods=count) for start in starts]
    readings = pd.DataFrame(
        {"flow_vph": 3600 * days.flow_vps.ravel(), "speed_kph": 3.6 * days.speed_mps.ravel()},
        pd.MultiIndex.from_product([times, ids], names=["time", "station"]),
    )
    stations = pd.DataFrame({"station": ids, "link_id": ids})
    return sr.calibrate(world.network, readings.reset_index(), stations=stations)


def from_sumo_files(world: World, days: Days) -> sr.Model:
    """Each day as a run's edgeData and turn counts."""
    network, ids = world.network, world.network.link_ids
    per_edge = np.stack([1000 * days.volume / LENGTH_M, days.speed_mps, days.flow_vps], axis=-1)

    def interval(begin_s: int, length_s: int, lines: list[str]) -> str:
        return f'<interval begin="{begin_s}" end="{begin_s + length_s}">{"".join(lines)}</interval>'

    def edge(link: str, density: float, speed: float, flow: float) -> str:
        return f'<edge id="{link}" density="{density}" speed="{speed}" left="{flow * INTERVAL_S}"/>'

    with tempfile.TemporaryDirectory() as folder:
        for day, (rows, turned) in enumerate(zip(per_edge, days.turned, strict=True)):
            edges = "".join(
                interval(START_S + n * INTERVAL_S, INTERVAL_S, list(map(edge, ids, *row.T)))
                for n, row in enumerate(rows)
            )
            turns = [
                f'<edgeRelation from="{ids[a]}" to="{ids[b]}" count="{count}"/>'
                for a, b, count in zip(network.turn_from, network.turn_to, turned, strict=True)
            ]
            (run := Path(folder, str(day))).mkdir()
            (run / "edges.xml").write_text(f"<meandata>{edges}</meandata>")
            (run / "turns.xml").write_text(f"<data>{interval(START_S, HOURS * 3600, turns)}</data>")
        return sr.calibrate(network, recordings=[folder])


def errors(world: World, model: sr.Model) -> dict[str, pd.DataFrame]:
    """Each estimate's `error` and `standard_error`: absolute for θ, and else relative."""
    shares, noise = model.turning_shares(), model.volume_noise()
    knots = model.fundamental_diagrams().dropna()
    links = knots.link_id.map(world.network.link_index).to_numpy()
    speed_kph = 3.6 * world.speed(knots.lane_density_vpkm.to_numpy() / 1000, links)
    pairs = {
        "θ": (shares.share - world.share, shares.standard_error),
        "σ²": (noise.variance / world.noise**2 - 1, noise.standard_error / world.noise**2),
        "Diagram": (knots.speed_kph / speed_kph - 1, knots.standard_error_kph / speed_kph),
    }
    return {
        name: pd.DataFrame({"error": error, "standard_error": stated})
        for name, (error, stated) in pairs.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="+", default=[2, 16])
    parser.add_argument("--worlds", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng, found = np.random.default_rng(options.seed), []
    worlds = [random_world(rng) for _ in range(options.worlds)]
    for world, traffic, count in product(worlds, PEAKS, options.days):
        days = simulate(world, count, PEAKS[traffic], rng)
        for data, fit in (("detectors", from_detectors), ("SUMO files", from_sumo_files)):
            for name, rows in errors(world, fit(world, days)).items():
                found.append(rows.assign(parameter=name, data=data, traffic=traffic, days=count))
    print("| Parameter | From | Traffic | Mean error | Bias | Standard error | Within two |")
    print("|---" * 7 + "|")
    table = pd.concat(found).eval("size = abs(error)\nwithin = size < 2 * standard_error")
    means = table.groupby(["parameter", "data", "traffic", "days"]).mean()
    for labels, rows in means.groupby(level=[0, 1, 2]):
        form = ".3f" if labels[0] == "θ" else ".1%"
        forms = {"size": form, "error": f"+{form}", "standard_error": form, "within": ".0%"}
        cells = (" / ".join(format(v, form) for v in rows[name]) for name, form in forms.items())
        print("|", " | ".join([*labels, *cells]), "|")


if __name__ == "__main__":
    main()
