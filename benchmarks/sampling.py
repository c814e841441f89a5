"""The compiled sampler against the same full model in vectorised NumPy."""

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from setting import DEPART_S, Row, Setting, faster, timed

from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.state import TrafficState

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.numpy_sampler import NumpySampler

SLOTS, FRAMES_PER_SLOT = 2, 2  # stored every minute, as when planning
REPEATS = 3


def _seconds(sampler: Sampler | NumpySampler) -> float:
    advance = partial(sampler.advance, SLOTS, frames_per_slot=FRAMES_PER_SLOT)
    return float(np.median([timed(advance) for _ in range(REPEATS)]))


def measure(setting: Setting) -> Iterator[Row]:
    # The sampler gives each thread 16 samples, so 16 in all keep it to one.
    for name, city, samples, least in (
        ("Porto", setting.porto, 32, 10),
        ("Heidelberg", setting.heidelberg, 32, 10),
        ("Heidelberg, one thread", setting.heidelberg, 16, None),
    ):
        model, state = city.model, TrafficState(time_s=DEPART_S)
        ours = Sampler(Region(model), state, samples=samples, seed=city.seed)
        twin = NumpySampler(model, state, samples=samples, seed=city.seed)
        ours_s, twin_s = map(_seconds, (ours, twin))
        row = faster(f"Sampling {samples} futures ({name})", ours_s, "NumPy", twin_s, least)
        steps = (
            SLOTS * FRAMES_PER_SLOT * model.flow.steps_per_frame * model.network.n_links * samples
        )
        yield row._replace(ours=f"{row.ours}, {steps / ours_s / 1e6:.0f} M link-steps/s")
