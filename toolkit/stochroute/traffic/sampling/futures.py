"""Sampled speed trajectories that grow as far ahead as they are needed."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.limits import MAX_HORIZON_S, check_limit
from stochroute.traffic.sampling.sampler import Region, Sampler
from stochroute.traffic.sampling.simd_kernels import WIDTH
from stochroute.traffic.state import TrafficState

_MEAN_SLOT_S = 300.0


class Blend(IntEnum):
    """How several samples make one trajectory."""

    MEAN_SPEED = 0
    MEAN_TIME = 1
    SLOWEST = 2


class Trajectory(NamedTuple):
    """A view of link speeds, constant within each slot; the last slot lasts for ever."""

    speeds: Floats  # flat, from (blocks, slots, links, lanes)
    block_stride: int
    slot_stride: int
    lanes: int
    first_sample: int
    samples: int
    blend: int
    slots: int
    start_s: float
    slot_s: float
    local: Ints  # from a link of the network to its place here, or -1
    elsewhere: Floats  # the speeds of the links that have no place


def frozen(speeds: Floats) -> Trajectory:
    """A trajectory in which every link of the network keeps one speed."""
    speeds = np.require(speeds, np.float32, ["C", "W"])
    nowhere = np.full(len(speeds), -1, np.int32)
    return Trajectory(speeds, 0, 0, 1, 0, 1, 0, 1, 0.0, 1.0, nowhere, speeds)


class SteppedFutures:
    """The first `samples` futures that `seed` gives from a state, on one region."""

    def __init__(
        self,
        region: Region,
        state: TrafficState,
        *,
        samples: int,
        seed: int,
        frames_per_slot: int = 1,
        reserve_s: float = 0.0,
        elsewhere: Floats | None = None,
    ) -> None:
        """`elsewhere` holds the speeds outside the region; by default the state's."""
        self.region, self.state, self.seed, self.samples = region, state, seed, samples
        self.frames_per_slot = frames_per_slot
        self.slot_s = float(region.model.flow.frame_s * frames_per_slot)
        self.slots = 0
        self._sampler = Sampler(region, state, samples=samples, seed=seed, speeds_only=True)
        self._storage = self._sampler.storage(math.ceil(reserve_s / self.slot_s))
        elsewhere = region.model.present_speed(state) if elsewhere is None else elsewhere
        self._elsewhere = np.require(elsewhere, np.float32, ["C", "W"])

    @property
    def horizon_s(self) -> float:
        """The time up to which speeds have been sampled."""
        return self.state.time_s + self.slots * self.slot_s

    @property
    def bytes_used(self) -> int:
        """The memory that the sampled speeds take."""
        return self._storage[:, : self.slots].nbytes

    def extend_to(self, time_s: float) -> None:
        """Sample on until `time_s`. Earlier speeds do not change."""
        ahead_s = time_s - self.state.time_s
        check_limit(ahead_s, MAX_HORIZON_S, "seconds ahead", "Look less far ahead.")
        slots = max(1, math.ceil(ahead_s / self.slot_s))
        if slots <= self.slots:
            return
        if slots > self._storage.shape[1]:
            # Spare room is free until it is written to, and saves copying at the next extension.
            grown = self._sampler.storage(slots + slots // 2 + 2)
            grown[:, : self.slots] = self._storage[:, : self.slots]
            self._storage = grown
        self._sampler.advance(
            slots - self.slots,
            frames_per_slot=self.frames_per_slot,
            out=self._storage[:, self.slots : slots],
        )
        self.slots = slots

    def speeds(self, sample: int) -> Floats:
        """One sample's speeds so far, as (slots, the region's links)."""
        return self._storage[sample // WIDTH, : self.slots, :, sample % WIDTH]

    def trajectory(self, samples: range, blend: Blend = Blend.MEAN_SPEED) -> Trajectory:
        """One sample so far, or a blend of several."""
        if not 0 <= samples.start < samples.stop <= self.samples:
            raise IndexError(f"{samples} is not among {self.samples} samples")
        self.extend_to(self.state.time_s)
        _, capacity, links, _ = self._storage.shape
        return Trajectory(
            speeds=self._storage.reshape(-1),
            block_stride=capacity * links * WIDTH,
            slot_stride=links * WIDTH,
            lanes=WIDTH,
            first_sample=samples.start,
            samples=len(samples),
            blend=int(blend),
            slots=self.slots,
            start_s=float(self.state.time_s),
            slot_s=self.slot_s,
            local=self.region.local,
            elsewhere=self._elsewhere,
        )

    def mean(self) -> Trajectory:
        """The speeds that give the samples' mean times so far, in slots of about five minutes."""
        step, links = max(1, round(_MEAN_SLOT_S / self.slot_s)), len(self.region.links)
        speeds = np.empty((math.ceil(self.slots / step), links), np.float32)
        for slot, first in enumerate(range(0, self.slots, step)):
            pace = (1 / self._storage[:, first : min(first + step, self.slots)]).mean(axis=1)
            pace = np.sort(np.hstack(pace)[:, : self.samples])
            # Without the slowest: one sample's rare standstill would outweigh all of the others.
            speeds[slot] = 1 / pace[:, : max(self.samples - 1, 1)].mean(axis=1)
        layout = self.trajectory(range(1))._replace(slot_stride=links, lanes=1, slots=len(speeds))
        return layout._replace(speeds=speeds.ravel(), slot_s=step * self.slot_s)

    def at_slot(self, sample: int, time_s: float) -> tuple[int, Trajectory]:
        """The slot that holds `time_s`, and that slot of one sample frozen for all time."""
        slot = int((time_s - self.state.time_s) // self.slot_s)
        self.extend_to(self.state.time_s + (slot + 0.5) * self.slot_s)
        whole = self.trajectory(range(sample, sample + 1))
        return slot, whole._replace(speeds=whole.speeds[slot * whole.slot_stride :], slots=1)

    def state_at(self, sample: int, time_s: float) -> TrafficState:
        """One sample's state at the start of the frame that holds `time_s`."""
        return StateStepper(self, sample).state_at(time_s)


class StateStepper:
    """The full state of one sample of some futures. Going back in time starts again."""

    def __init__(self, futures: SteppedFutures, sample: int) -> None:
        self._futures, self._sample = futures, sample
        self._restart()

    def _restart(self) -> None:
        futures = self._futures
        self._sampler = Sampler(
            futures.region, futures.state, samples=1, first=self._sample, seed=futures.seed
        )
        self._state = futures.state

    def state_at(self, time_s: float) -> TrafficState:
        """The state at the start of the frame that holds `time_s`."""
        futures = self._futures
        frames = int((time_s - futures.state.time_s) // futures.region.model.flow.frame_s)
        if frames < self._sampler.frame:
            self._restart()
        if frames > self._sampler.frame:
            self._sampler.advance(1, frames_per_slot=frames - self._sampler.frame)
            self._state = self._sampler.state(self._sample)
        return self._state
