"""Futures that cost only the links and times which are asked for.

They are the usual day, its deviations and its incidents. They move no volumes, and pass no
deviation on to a neighbour: docs/results/speed.md has what that costs.
"""

import math
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from stochroute.arrays import Floats
from stochroute.clock import DAY_S
from stochroute.limits import MAX_SAMPLES, check_count
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.drawn_kernels import Components, Drawn, Obstacles, Usual, look_at
from stochroute.traffic.sampling.futures import Blend, SteppedFutures
from stochroute.traffic.sampling.noise_kernels import gaussian_tables
from stochroute.traffic.state import TrafficState
from stochroute.traffic.usual import log_delay

_KNOT_LIFETIMES = math.pi**2 / 8  # this spacing gives a cosine window the right time scale
_BEHIND_S, _AHEAD_S = 6 * 3600, 42 * 3600  # the usual day is held beyond these
_SLOT_S = 60.0
_NOTHING = np.zeros((0, 0), np.float32)

_COMPONENTS: WeakKeyDictionary[TrafficState, tuple[Model, Components]] = WeakKeyDictionary()


class DrawnFutures:
    """The first `samples` futures that `seed` gives from a state. None of them is stored."""

    horizon_s = math.inf
    bytes_used = 0

    def __init__(self, model: Model, state: TrafficState, *, samples: int, seed: int) -> None:
        check_count(samples, "The number of samples", most=MAX_SAMPLES)
        self.model, self.state, self.seed, self.samples = model, state, seed, samples
        if _COMPONENTS.get(state, (None,))[0] is not model:
            _COMPONENTS[state] = model, _components(model, state)
        incidents = model.incidents
        self._mean = Drawn(
            first_sample=0,
            samples=0,
            blend=0,
            seed=seed,
            start_s=float(state.time_s),
            midnight_s=float(state.weekday * DAY_S),
            frozen_s=math.nan,
            length_m=model.network.length_m,
            top_speed=model.flow.top_speed_mps,
            usual=_usual(model, state),
            parts=_COMPONENTS[state][1],
            incidents=Obstacles(
                incidents.rate_per_s,
                incidents.delay_s,
                float(incidents.duration_s),
                float(incidents.under_way),
            ),
            tables=gaussian_tables(),
        )

    def extend_to(self, time_s: float) -> None:
        """Nothing is stored, so every time is within reach."""

    def trajectory(self, samples: range, blend: Blend = Blend.MEAN_SPEED) -> Drawn:
        """One sample, or a blend of several."""
        if not 0 <= samples.start < samples.stop <= self.samples:
            raise IndexError(f"{samples} is not among {self.samples} samples")
        return Drawn(samples.start, len(samples), int(blend), *self._mean[3:])

    def mean(self) -> Drawn:
        """The links' expected times, which need no sample."""
        return self._mean

    def at_slot(self, sample: int, time_s: float) -> tuple[int, Drawn]:
        """The minute that holds `time_s`, and one sample frozen in the middle of it."""
        slot, whole = int(time_s // _SLOT_S), self.trajectory(range(sample, sample + 1))
        return slot, whole._replace(frozen_s=(slot + 0.5) * _SLOT_S)

    def state_at(self, sample: int, time_s: float) -> TrafficState:
        """One sample's state, on every link."""
        shape = self.model.deviations.keep.shape
        speeds, deviation = np.empty(shape[1], np.float32), np.empty(shape, np.float32)
        look_at(self.trajectory(range(sample, sample + 1)), float(time_s), speeds, deviation)
        return TrafficState(
            time_s=time_s,
            weekday=self.state.weekday,
            speed_mps=speeds,
            deviation=deviation,
            deviation_sd=0 * deviation,
        )


AnyFutures: TypeAlias = SteppedFutures | DrawnFutures


def _usual(model: Model, state: TrafficState) -> Usual:
    usual = model.usual
    step_s = float(max(np.diff(usual.knot_s).min(initial=3600), 60))
    start_s = state.time_s - _BEHIND_S - (state.time_s - _BEHIND_S - usual.knot_s[0]) % step_s
    before, after, weight = usual.rows_at(np.arange(0, _AHEAD_S, step_s) + start_s, state.weekday)
    return Usual(usual.speed_mps, usual.spread, before, after, weight, float(start_s), step_s)


def _components(model: Model, state: TrafficState) -> Components:
    parts, (kept, own_kept) = model.deviations, model.deviations.mean_kept
    decay_per_s = -np.log(kept) / model.flow.frame_s
    unseen = Components(
        knots_per_s=np.minimum(decay_per_s / _KNOT_LIFETIMES, 1 / model.flow.frame_s),
        decay_per_s=decay_per_s,
        gain=np.ones(len(kept)),
        sd=parts.prior_sd,
        mix=parts.noise_mix(1.0),
        zone=parts.zone,
        district=parts.district,
        seen=_NOTHING,
        seen_sd=_NOTHING,
        seen_mix=_NOTHING,
    )
    if (state.deviation is None and state.volume is None) or not len(kept):
        return unseen
    seen = np.array(0 * parts.prior_sd if state.deviation is None else state.deviation, np.float32)
    seen[decay_per_s.argmax()] += _from_volumes(model, state, seen)
    seen_sd = parts.prior_sd if state.deviation_sd is None else state.deviation_sd
    return unseen._replace(
        gain=(1 - ((kept + own_kept) / 2) ** 2) ** -0.5,
        sd=parts.shock,
        mix=parts.noise_mix(parts.shock_sharing),
        seen=np.ascontiguousarray(seen),
        seen_sd=np.require(seen_sd, np.float32, ["C", "W"]),
        seen_mix=parts.noise_mix(state.sharing),
    )


def _from_volumes(model: Model, state: TrafficState, deviation: Floats) -> Floats | float:
    """The further deviation that would slow each link as its observed volume does."""
    if state.volume is None or not model.flow.diagram_weight.any():
        return 0.0
    usual, top, when = model.usual, model.flow.top_speed_mps, (state.time_s, state.weekday)
    speed_mps = model.deviated_speed(*when, deviation.sum(axis=0))
    slowed_mps = speed_mps * model.volume_factor(*when, state.volume)
    spread = np.maximum(usual.at(usual.spread, *when), 0.05)
    return (log_delay(slowed_mps, top) - log_delay(speed_mps, top)) / spread
