"""The parameters of a model's parts, from its fundamental diagrams to its turns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.checks import check_array, require
from stochroute.traffic.usual import UsualDay

Equation: TypeAlias = Literal["conserving", "printed"]
FloatsOrNumber: TypeAlias = Any  # a number stands for every link or turn, and becomes an array


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagrams:
    """A table of diagrams with equally many knots, and the row that each link uses.

    Density is in vehicles per metre and lane. The first knot is at zero and the last at the jam
    density, past which speed stays level. `noise_mps` is the standard deviation on each piece.
    """

    row: Ints  # (links,)
    scale: Floats  # (links,); multiplies the row's speeds and noise, so that links can share rows
    density: Floats  # (rows, knots)
    speed_mps: Floats  # (rows, knots)
    noise_mps: Floats  # (rows, knots - 1)

    def __post_init__(self) -> None:
        rows, knots = np.shape(self.density)
        check_array(self, "row", (len(self.row),), 0, rows - 1, np.int32)
        check_array(self, "scale", self.row.shape, 0)
        check_array(self, "density", (rows, knots), 0)
        check_array(self, "speed_mps", (rows, knots), 0)
        check_array(self, "noise_mps", (rows, knots - 1), 0)
        rising = knots > 1 and not self.density[:, 0].any() and (np.diff(self.density) > 0).all()
        require(rising, "a diagram's densities must rise from zero")

    def mean_speed(self, density: Floats) -> Floats:
        """The diagram's speed on each link, for densities of shape (..., links)."""
        knots, speeds = self.density[self.row], self.speed_mps[self.row]
        covered = np.clip((density[..., None] - knots[:, :-1]) / np.diff(knots), 0, 1)
        return self.scale * (speeds[:, 0] + (covered * np.diff(speeds)).sum(axis=-1))


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    """The terms of Equation 2."""

    step_s: float  # δt
    steps_per_frame: int = 1  # deviations, incidents and the usual day change once a frame
    equation: Equation = "conserving"
    share: Floats  # (turns,); θ. What a link's shares lack of 1 leaves the network there.
    top_speed_mps: Floats  # (links,); no sampled speed is higher
    volume_noise: FloatsOrNumber = 0.0  # (links,); σ, in vehicles per step
    ramp_vps: FloatsOrNumber = 0.0  # (links,); v_i0 / δt, beyond what the anchor adds
    # Anchored, ramp terms hold the mean run on the usual day, volumes return to it at
    # `return_rate`, and the diagram moves speeds around the usual speed by `diagram_weight`.
    anchored: bool = False
    return_rate: float = 0.0  # per second
    diagram_weight: FloatsOrNumber = 1.0  # (links,); 0 to 1
    # Every second block of samples takes the Gaussian numbers of the one before, negated. A mean
    # over a few futures is then much sharper where links are noisy.
    antithetic: bool = False

    def __post_init__(self) -> None:
        links = (len(self.top_speed_mps),)
        require(0.01 <= self.step_s <= 3600, "the step must last from 0.01 s to an hour")
        require(1 <= self.steps_per_frame <= 1000, "a frame must hold 1 to 1,000 steps")
        require(self.equation in ("conserving", "printed"), "the equation must be a known form")
        require(0 <= self.return_rate * self.step_s <= 1, "the return rate must suit the step")
        check_array(self, "share", (len(self.share),), 0, 1.0001)
        check_array(self, "top_speed_mps", links, 0.01)
        check_array(self, "volume_noise", links, 0)
        check_array(self, "ramp_vps", links)
        check_array(self, "diagram_weight", links, 0, 1)

    @property
    def frame_s(self) -> float:
        """The length of a frame."""
        return self.step_s * self.steps_per_frame


@dataclass(frozen=True, eq=False, kw_only=True)
class Deviations:
    """How a link stays slower or faster than its volume explains.

    Each of a few components (a quick one and a day-long one, say) is an AR(1) process that is
    coupled along the turns. Once a frame::

        z_i <- keep_i z_i + downstream_i (z after i) + upstream_i (z before i) + shock_i noise

    with neighbours averaged by their turning shares. With z their sum and s the usual day's
    spread, the link's delay over its top speed is the usual one times ``exp(s z - s² / 2)``,
    whose mean is 1 when z has unit variance. Arrays are (components, links).
    """

    keep: Floats
    downstream: FloatsOrNumber = 0.0
    upstream: FloatsOrNumber = 0.0
    shock: FloatsOrNumber = 0.0
    prior_sd: FloatsOrNumber = 0.0  # of z, when nothing has been observed
    zone: FloatsOrNumber = 0  # (links,); the links of one zone share part of their noise
    zone_share: FloatsOrNumber = 0.0  # (components,); of the noise's variance
    network_share: FloatsOrNumber = 0.0  # (components,); shared by all links of a district
    district: FloatsOrNumber = 0  # (links,); a city is one, and a region has one for each town
    # Factors on those two shares: in the shocks, and in the uncertainty that is left once every
    # link has been read.
    shock_sharing: float = 1.0
    observed_sharing: float = 1.0

    def __post_init__(self) -> None:
        components, links = shape = np.shape(self.keep)
        for name in ("keep", "downstream", "upstream"):
            check_array(self, name, shape, -1, 1)
        require(components <= 16, "deviations have at most 16 components")
        check_array(self, "shock", shape, 0)
        check_array(self, "prior_sd", shape, 0)
        check_array(self, "zone", (links,), 0, dtype=np.int32)
        check_array(self, "district", (links,), 0, links, np.int32)
        check_array(self, "zone_share", (components,), 0, 1)
        check_array(self, "network_share", (components,), 0, 1)
        factors = self.shock_sharing, self.observed_sharing
        require(all(0 <= factor <= 1 for factor in factors), "sharing must be from 0 to 1")

    @cached_property
    def mean_kept(self) -> tuple[Floats, Floats]:
        """What a frame leaves of each component: with what passes to neighbours, and without."""
        shares = self.keep + self.downstream + self.upstream, self.keep
        kept, own = (np.clip(own.mean(axis=1, dtype=float), 1e-6, 1 - 1e-6) for own in shares)
        return kept, own

    def noise_mix(self, sharing: float) -> Floats:
        """The weights of a link's own, its zone's and its district's noise, as (components, 3).

        `sharing` is a factor on the variance that links share.
        """
        zone, district = sharing * self.zone_share, sharing * self.network_share
        shares = np.column_stack([np.maximum(1 - zone - district, 0), zone, district])
        return np.sqrt(shares, dtype=np.float32)

    @classmethod
    def none(cls, n_links: int) -> "Deviations":
        """No deviations, as in the paper."""
        return cls(keep=np.zeros((0, n_links)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Incidents:
    """Long delays that nobody has reported, and how long incidents last.

    In a future they appear at random, and last from half to 1.5 times their mean duration.
    """

    rate_per_s: Floats  # (links,)
    delay_s: FloatsOrNumber = 0.0  # (links,); added to the time to cross, while it lasts
    duration_s: float = 600.0
    # Unobserved, this share of `rate_per_s * duration_s` is under way. The usual day has the rest.
    under_way: float = 1.0
    duration_spread: float = 0.7  # of the log of a reported incident's duration

    def __post_init__(self) -> None:
        check_array(self, "rate_per_s", (len(self.rate_per_s),), 0)
        check_array(self, "delay_s", self.rate_per_s.shape, 0)
        require(0 < self.duration_s < np.inf, "incidents must have a duration")
        require(0 < self.duration_spread < 5, "incidents' durations must have a spread")
        require(0 <= self.under_way <= 1, "the incidents under way must be a share")


@dataclass(frozen=True, eq=False, kw_only=True)
class Turns:
    """The time that a turn takes beyond its first link's mean time. Arrays are (turns,).

    Under a known fixed-time signal, a car that would finish the link at t also waits from
    ``t - signal_lead_s`` until green, less `mean_wait_s`, which the link's time already holds.
    """

    delay_s: Floats  # negative for a turn that is quicker than the link's others
    spread_s: FloatsOrNumber = 0.0  # the standard deviation between cars
    cycle_s: FloatsOrNumber = 0.0  # 0 without a known signal
    signal_lead_s: FloatsOrNumber = 0.0
    mean_wait_s: FloatsOrNumber = 0.0
    green_start: FloatsOrNumber = 0  # (turns + 1,); row offsets into `green_s`
    green_s: Floats | None = None  # (windows, 2); from and to, modulo the cycle, in order

    def __post_init__(self) -> None:
        turns = (len(self.delay_s),)
        if self.green_s is None:
            object.__setattr__(self, "green_s", np.zeros((0, 2)))
        windows = np.shape(self.green_s)[0]  # type: ignore[arg-type]
        for name in ("delay_s", "signal_lead_s", "mean_wait_s"):
            check_array(self, name, turns)
        check_array(self, "spread_s", turns, 0)
        check_array(self, "cycle_s", turns, 0, dtype=np.float64)
        check_array(self, "green_s", (windows, 2), 0)
        check_array(self, "green_start", (turns[0] + 1,), 0, windows, np.int32)
        counts: Ints = np.diff(self.green_start)
        require((counts >= (self.cycle_s > 0)).all(), "a signalled turn must have a green")


@dataclass(frozen=True, eq=False, kw_only=True)
class VariedDays:
    """The parts of a SUMO model as they were fitted to runs with a range of demands."""

    usual: UsualDay
    deviations: Deviations
    incidents: Incidents
    turns: Turns
    demand_share: float = 1.0  # of the model's own demand, on average

    def __post_init__(self) -> None:
        require(0 < self.demand_share < 100, "the varied days' demand must be a share")
