"""Running the model forward from a state, in blocks of 16 samples."""

import math
import threading

import numpy as np

from stochroute.arrays import Floats, Ints, row_entries, row_starts
from stochroute.compiled import in_threads
from stochroute.limits import MAX_SAMPLES, check_count, check_memory
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.flow_kernels import (
    Autoregression,
    Block,
    Curves,
    Dynamics,
    FlowLinks,
    Neighbours,
    Rules,
    UsualTables,
    draw_start,
    run_frames,
)
from stochroute.traffic.sampling.noise_kernels import gaussian_tables
from stochroute.traffic.sampling.simd_kernels import WIDTH
from stochroute.traffic.state import TrafficState

# Below this many link-steps, handing a block to another thread costs more than running it.
_THREADED_WORK = 20_000
_CACHE_LINE = 64
FEWER_SAMPLES = "Ask for fewer samples, a shorter horizon or a smaller map."


class Region:
    """The links to simulate; by default all. Traffic outside them is taken to be as usual."""

    def __init__(self, model: Model, links: Ints | None = None) -> None:
        n_links = model.network.n_links
        self.model = model
        self.links = np.arange(n_links, dtype=np.int32) if links is None else links.astype(np.int32)
        self.local = np.full(n_links, -1, np.int32)  # -1 outside
        self.local[self.links] = np.arange(len(self.links))
        self.dynamics = Dynamics(
            self._roads(), self._curves(), self._autoregression(), gaussian_tables()
        )

    def _neighbours(self, starts: Ints, turns: Ints, other_end: Ints) -> tuple[Neighbours, Floats]:
        """Those of `turns` that stay inside, and the share of each link that takes them."""
        size = len(self.links)
        owner = np.repeat(np.arange(size), starts[self.links + 1] - starts[self.links])
        share, link = self.model.flow.share[turns], self.local[other_end[turns]]
        weight = share / np.maximum(np.bincount(owner, share, size), 1e-9)[owner]
        inside = link >= 0
        start = row_starts(np.bincount(owner[inside], minlength=size))
        return (
            Neighbours(start, link[inside], share[inside], _single(weight[inside])),
            np.bincount(owner[inside], share[inside], size).astype(float),
        )

    def _roads(self) -> FlowLinks:
        model, links = self.model, self.links
        network, flow = model.network, model.flow
        outgoing = row_entries(network.turn_start, links)
        after, staying = self._neighbours(network.turn_start, outgoing, network.turn_to)
        starts, turns = network.incoming
        before, _ = self._neighbours(starts, turns[row_entries(starts, links)], network.turn_from)
        length = model.effective_length_m[links]
        lane_m = length * network.lanes[links]
        diagram = model.diagrams.row[links]
        return FlowLinks(
            link=links,
            after=after,
            before=before,
            leaving_share=_single(np.where(staying > 1 - 1e-6, 0, 1 - staying)),
            step_per_m=_single(flow.step_s / length),
            per_lane_m=_single(1 / lane_m),
            top_speed=flow.top_speed_mps[links],
            jam_volume=_single(model.diagrams.density[diagram, -1] * lane_m),
            volume_noise=flow.volume_noise[links],
            ramp=_single(flow.ramp_vps[links] * flow.step_s),
            diagram=diagram,
            diagram_scale=model.diagrams.scale[links],
            diagram_weight=flow.diagram_weight[links],
            incident_chance=_single(model.incidents.rate_per_s[links] * flow.frame_s),
            incident_pace=_single(model.incidents.delay_s[links] / network.length_m[links]),
        )

    def _curves(self) -> Curves:
        diagrams = self.model.diagrams
        slopes = np.diff(diagrams.speed_mps) / np.diff(diagrams.density)
        return Curves(
            free=_single(diagrams.speed_mps[:, 0]),
            knot=_single(diagrams.density[:, :-1]),
            bend=_single(np.diff(slopes, prepend=0)),
            noise=diagrams.noise_mps,
        )

    def _autoregression(self) -> Autoregression:
        deviations = self.model.deviations
        return Autoregression(
            keep=self.cut(deviations.keep),
            downstream=self.cut(deviations.downstream),
            upstream=self.cut(deviations.upstream),
            shock=self.cut(deviations.shock),
            zone=deviations.zone[self.links],
            district=deviations.district[self.links],
            mix=deviations.noise_mix(deviations.shock_sharing),
        )

    def cut(self, values: Floats) -> Floats:
        """The region's part of an array whose last axis is the network's links."""
        return _single(np.take(values, self.links, axis=-1))


def _single(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float32)


class Sampler:
    """Samples `first` to `first + samples` of the futures that `seed` gives from `state`.

    Sample n is the same whatever is sampled beside it, and however the time is cut into calls.
    Whole blocks are run: sample n is lane ``n % 16`` of block ``n // 16``.
    """

    def __init__(
        self,
        region: Region,
        state: TrafficState,
        *,
        samples: int,
        seed: int,
        first: int = 0,
        speeds_only: bool = False,
    ) -> None:
        """With `speeds_only`, volumes are not stepped if no speed depends on them."""
        check_count(samples, "The number of samples", most=MAX_SAMPLES)
        self.region, self.start, self.seed = region, state, seed
        self.block_numbers = range(first // WIDTH, math.ceil((first + samples) / WIDTH))
        self.frame = 0
        weighted = not region.model.flow.anchored or region.dynamics.roads.diagram_weight.any()
        self._moves_vehicles = bool(weighted or not speeds_only)
        rows = (
            len(self.block_numbers)
            * len(region.links)
            * (5 + 2 * len(region.model.deviations.keep))
        )
        check_memory(rows * WIDTH * 4, f"{samples:,} samples", FEWER_SAMPLES)
        self.blocks = self._start_blocks()

    @property
    def time_s(self) -> float:
        """How far the samples have been run."""
        return self.start.time_s + self.frame * self.region.model.flow.frame_s

    def storage(self, slots: int) -> Floats:
        """Room for the speeds of `slots` slots, as (blocks, slots, links, 16)."""
        shape = (len(self.blocks), slots, len(self.region.links), WIDTH)
        check_memory(math.prod(shape) * 4, "The sampled speeds", FEWER_SAMPLES)
        return _aligned(shape)

    def advance(self, slots: int, *, frames_per_slot: int = 1, out: Floats | None = None) -> Floats:
        """Run on, and return each slot's mean speeds: in `out`, if part of a `storage` is given."""
        region, model = self.region, self.region.model
        flow, usual = model.flow, model.usual
        speeds = self.storage(slots) if out is None else out
        frames = slots * frames_per_slot
        middles = self.time_s + (np.arange(frames) + 0.5) * flow.frame_s
        before, after, weight = usual.rows_at(middles, self.start.weekday)
        rules = Rules(
            steps_per_frame=int(flow.steps_per_frame),
            frames_per_slot=frames_per_slot,
            conserving=flow.equation == "conserving",
            anchored=bool(flow.anchored),
            return_share=np.float32(flow.return_rate * flow.step_s * flow.anchored),  # type: ignore[arg-type]
            incident_frames=model.incidents.duration_s / flow.frame_s,
            moves_vehicles=self._moves_vehicles,
        )

        done = [0] * len(self.blocks)
        locks = [threading.Lock() for _ in self.blocks]

        def run(index: int, count: int) -> None:
            with locks[index]:
                first, done[index] = done[index], done[index] + count
                skipped = first * frames_per_slot
                later = before[skipped:], after[skipped:], weight[skipped:]
                day = UsualTables(
                    usual.volume, usual.speed_mps, usual.spread, *later, self.frame + skipped
                )
                dynamics, number = self._source(self.block_numbers[index])
                written = speeds[index, first : done[index]]
                run_frames(dynamics, day, rules, self.blocks[index], self.seed, number, written)

        work, indices = frames * flow.steps_per_frame * len(region.links), range(len(self.blocks))
        if work > _THREADED_WORK:
            # An odd number of blocks would leave a core idle, so each is then run in two halves.
            halves = (slots - slots // 2, slots // 2) if len(indices) in (3, 5, 7) else (slots,)
            in_threads(lambda part: run(*part), [(i, n) for n in halves if n for i in indices])
        else:
            for index in indices:
                run(index, slots)
        self.frame += frames
        return speeds

    def volumes(self) -> Floats:
        """The present volumes, as (samples of the whole blocks, links)."""
        return np.vstack([block.volume.T for block in self.blocks])

    def state(self, sample: int) -> TrafficState:
        """One sample's present state. It shows the incidents, but not when they will end."""
        if self.frame == 0:
            return self.start
        block, lane = self.blocks[sample // WIDTH - self.block_numbers[0]], sample % WIDTH
        model, links, weekday = self.region.model, self.region.links, self.start.weekday

        def everywhere(inside: Floats | float, outside: Floats) -> Floats:
            values = np.array(outside, np.float32)
            values[..., links] = inside
            return values

        usual, prior_sd = model.usual, model.deviations.prior_sd
        blocked = block.blocked_until[:, lane] > self.frame
        return TrafficState(
            time_s=self.time_s,
            weekday=weekday,
            speed_mps=everywhere(
                block.speed[:, lane], usual.at(usual.speed_mps, self.time_s, weekday)
            ),
            volume=everywhere(block.volume[:, lane], usual.at(usual.volume, self.time_s, weekday)),
            deviation=everywhere(block.deviation[self.frame % 2, :, :, lane], 0 * prior_sd),
            deviation_sd=everywhere(0, prior_sd),
            incident_chance=everywhere(blocked * 1.0, np.zeros(model.network.n_links)),
        )

    def _source(self, number: int) -> tuple[Dynamics, int]:
        """The tables that a block draws from, and the number that keys its draws."""
        dynamics = self.region.dynamics
        if self.region.model.flow.antithetic and number % 2:
            return dynamics._replace(tables=-dynamics.tables), number - 1
        return dynamics, number

    def _start_blocks(self) -> list[Block]:
        region, state, model = self.region, self.start, self.region.model
        size, components = len(region.links), len(region.model.deviations.keep)

        def known(values: Floats | None, default: float | Floats) -> Floats:
            return np.zeros(size, np.float32) + default if values is None else region.cut(values)

        usual_volume = model.usual.at(model.usual.volume, state.time_s, state.weekday, region.links)
        sd = model.deviations.prior_sd if state.deviation_sd is None else state.deviation_sd
        left_s = known(state.incident_left_s, model.incidents.duration_s / 2)
        incidents = model.incidents
        under_way = region.cut(incidents.rate_per_s) * incidents.duration_s * incidents.under_way
        uncertainty = (
            region.cut(sd),
            known(state.incident_chance, under_way),
            left_s / np.float32(model.flow.frame_s),
        )
        process = region.dynamics.process._replace(mix=model.deviations.noise_mix(state.sharing))
        blocks = []
        for number in self.block_numbers:
            block = Block(  # type: ignore[call-arg]
                *_aligned((5, size, WIDTH)),
                _aligned((2, components, size, WIDTH)),
                *np.zeros((5, size), np.float32),
            )
            block.volume[:] = known(state.volume, usual_volume)[:, None]
            block.usual_volume[:] = usual_volume
            block.blocked_until[:] = 0
            block.deviation[0] = known(state.deviation, 0)[..., None]
            dynamics, drawn_as = self._source(number)
            draw_start(dynamics._replace(process=process), *uncertainty, block, self.seed, drawn_as)
            blocks.append(block)
        return blocks


def _aligned(shape: tuple[int, ...]) -> Floats:
    """An unfilled float32 array in which every row of 16 is one cache line."""
    size = math.prod(shape)
    memory = np.empty(size + WIDTH, np.float32)
    skip = -memory.ctypes.data % _CACHE_LINE // 4
    return memory[skip : skip + size].reshape(shape)
