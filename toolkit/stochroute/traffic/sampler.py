"""Running the model forward from a state, in blocks of 16 samples."""

import math

import numpy as np

from stochroute.arrays import Floats
from stochroute.compiled import in_threads
from stochroute.limits import MAX_SAMPLES, check_count, check_memory
from stochroute.traffic.flow_kernels import Block, Day, Rules, draw_start, run_frames
from stochroute.traffic.lane_kernels import WIDTH
from stochroute.traffic.noise_kernels import gaussian_tables
from stochroute.traffic.region import Region
from stochroute.traffic.state import TrafficState

# Below this many link-steps, handing a block to another thread costs more than running it.
_THREADED_WORK = 20_000
_CACHE_LINE = 64
FEWER_SAMPLES = "Ask for fewer samples, a shorter horizon or a smaller map."


class Sampler:
    """Samples `first` to `first + samples` of the futures that `seed` gives from `state`.

    Sample n is the same whatever is sampled beside it, and however the time is cut into calls.
    Whole blocks are run: sample n is lane ``n % 16`` of block ``n // 16``.
    """

    def __init__(
        self, region: Region, state: TrafficState, *, samples: int, seed: int, first: int = 0
    ) -> None:
        check_count(samples, "The number of samples", most=MAX_SAMPLES)
        self.region, self.start, self.seed = region, state, seed
        self.block_numbers = range(first // WIDTH, math.ceil((first + samples) / WIDTH))
        self.frame = 0
        rows = len(self.block_numbers) * len(region.links) * (5 + 2 * len(region.drift.keep))
        check_memory(rows * WIDTH * 4, f"{samples:,} samples", FEWER_SAMPLES)
        self.blocks = self._start_blocks()

    @property
    def time_s(self) -> float:
        """How far the samples have been run."""
        return self.start.time_s + self.frame * self.region.model.flow.frame_s

    def advance(self, slots: int, *, frames_per_slot: int = 1) -> Floats:
        """Run on, and return each slot's mean speeds as (blocks, slots, links, 16)."""
        region, model = self.region, self.region.model
        flow, usual = model.flow, model.usual
        shape = (len(self.blocks), slots, len(region.links), WIDTH)
        check_memory(math.prod(shape) * 4, "The sampled speeds", FEWER_SAMPLES)
        speeds = _aligned(shape)
        frames = slots * frames_per_slot
        middles = self.time_s + (np.arange(frames) + 0.5) * flow.frame_s
        day = Day(
            usual.volume, usual.speed_mps, usual.spread, *usual.rows_at(middles, self.start.weekday)
        )
        rules = Rules(
            steps_per_frame=int(flow.steps_per_frame),
            frames_per_slot=frames_per_slot,
            conserving=flow.equation == "conserving",
            anchored=bool(flow.anchored),
            return_share=np.float32(flow.return_rate * flow.step_s * flow.anchored),  # type: ignore[arg-type]
            incident_frames=model.incidents.duration_s / flow.frame_s,
        )

        def run(index: int) -> None:
            run_frames(
                region.roads, region.curves, region.drift, day, gaussian_tables(), rules,
                self.blocks[index], self.seed, self.block_numbers[index], self.frame, speeds[index],
            )  # fmt: skip

        if frames * flow.steps_per_frame * len(region.links) > _THREADED_WORK:
            in_threads(run, range(len(self.blocks)))
        else:
            for index in range(len(self.blocks)):
                run(index)
        self.frame += frames
        return speeds

    def volumes(self) -> Floats:
        """The present volumes, as (samples of the whole blocks, links)."""
        return np.vstack([block.volume.T for block in self.blocks])

    def state(self, sample: int) -> TrafficState:
        """The present state of one sample, on a region that is the whole network.

        It shows which links have an incident, but not when those will end.
        """
        if self.frame == 0:
            return self.start
        block, lane = self.blocks[sample // WIDTH - self.block_numbers[0]], sample % WIDTH
        deviation = block.deviation[self.frame % 2, :, :, lane].copy()
        return TrafficState(
            time_s=self.time_s,
            weekday=self.start.weekday,
            speed_mps=block.speed[:, lane].copy(),
            volume=block.volume[:, lane].copy(),
            deviation=deviation,
            deviation_sd=np.zeros_like(deviation),
            incident_chance=(block.blocked_until[:, lane] > self.frame).astype(np.float32),
        )

    def _start_blocks(self) -> list[Block]:
        region, state, model = self.region, self.start, self.region.model
        size, components = len(region.links), len(region.drift.keep)

        def known(values: Floats | None, default: float | Floats) -> Floats:
            return np.zeros(size, np.float32) + default if values is None else region.cut(values)

        usual_volume = model.usual.at(model.usual.volume, state.time_s, state.weekday, region.links)
        sd = model.deviations.prior_sd if state.deviation_sd is None else state.deviation_sd
        left_s = known(state.incident_left_s, model.incidents.duration_s / 2)
        # Unobserved, as many incidents are under way as at any other moment.
        under_way = region.cut(model.incidents.rate_per_s) * np.float32(model.incidents.duration_s)
        uncertainty = (
            region.cut(sd),
            known(state.incident_chance, under_way),
            left_s / np.float32(model.flow.frame_s),
        )
        blocks = []
        for number in self.block_numbers:
            block = Block(
                *_aligned((5, size, WIDTH)),
                _aligned((2, components, size, WIDTH)),
                *np.zeros((5, size), np.float32),
            )
            block.volume[:] = known(state.volume, usual_volume)[:, None]
            block.usual_volume[:] = usual_volume
            block.blocked_until[:] = 0
            block.deviation[0] = known(state.deviation, 0)[..., None]
            draw_start(
                region.roads, region.drift, gaussian_tables(), *uncertainty, block, self.seed, number
            )  # fmt: skip
            blocks.append(block)
        return blocks


def _aligned(shape: tuple[int, ...]) -> Floats:
    """An unfilled float32 array in which every row of 16 is one cache line."""
    size = math.prod(shape)
    memory = np.empty(size + WIDTH, np.float32)
    skip = -memory.ctypes.data % _CACHE_LINE // 4
    return memory[skip : skip + size].reshape(shape)
