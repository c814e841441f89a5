"""Writes the synthetic counts beside this file."""

from pathlib import Path

import numpy as np
import pandas as pd

import stochroute as sr
from stochroute.microsim.scenario.synthetic import peak_routes

LOOPS, SHARE_OF_PEAK = 40, (0.5, 0.6, 0.7, 0.75, 0.8, 0.75, 0.65, 0.55)

random, network = np.random.default_rng(1), sr.load_network("berlin")
peak_vph = np.bincount(np.concatenate(peak_routes(network, random)), minlength=network.n_links)
links = random.choice(np.flatnonzero((peak_vph > 20) & (network.length_m > 30)), LOOPS, False)
names = [f"loop{n:02}" for n in range(LOOPS)]
times = pd.date_range("2026-03-03 07:00", periods=len(SHARE_OF_PEAK), freq="15min")
counts = pd.DataFrame(random.poisson(np.outer(SHARE_OF_PEAK, peak_vph[links]) / 4), times, names)

folder = Path(__file__).parent
counts.stack().rename_axis(["time", "station"]).rename("count").to_csv(folder / "counts.csv")
loops = pd.DataFrame({"station": names, "link_id": np.array(network.link_ids)[links]})
loops.to_csv(folder / "loops.csv", index=False)
