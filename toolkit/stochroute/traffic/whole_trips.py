"""What a whole trip takes beyond its links and turns: its two ends, and its driver.

A trip's slack is its time beyond the least, which is its route's time at top speeds. Drivers
multiply the slack by the exponential of a sinh-arcsinh variable (Jones and Pewsey 2009), whose
shift, scale, skew and tail depend on the trip's length, its share of slack and the hour.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from statistics import NormalDist
from typing import NamedTuple, TypeAlias

import numpy as np

from stochroute.arrays import Floats
from stochroute.checks import check_array, require
from stochroute.clock import DAY_S

SHAPE = ("shift", "log_scale", "skew", "log_tail")
TRAITS = ("constant", "length", "length²", "slack", "cos day", "sin day", "cos half", "sin half")
_TYPICAL_S = 600.0
_HARDLY_MOVING_S = 10.0  # a trip shorter than this loses only part of the time at its ends
_GOLDEN = (5**0.5 - 1) / 2


PerTrip: TypeAlias = Floats | np.floating


class TripFacts(NamedTuple):
    """What the drivers' effect depends on. Each is a number, or an array with one per trip."""

    usual_s: PerTrip  # driving on the usual day
    least_s: PerTrip
    ends_s: PerTrip
    depart_s: PerTrip
    exposure: PerTrip  # the share of the route on which drivers differ

    def traits(self) -> Floats:
        """The covariates that `TRAITS` names, along the last axis."""
        usual_s = np.maximum(self.usual_s, 1)
        length = np.clip(np.log(usual_s / _TYPICAL_S), -2.5, 1.2)
        slack = np.clip(0.5 - self.least_s / usual_s, -0.4, 0.3)
        angle = 2 * np.pi * self.depart_s / DAY_S
        waves = (wave(turns * angle) for turns in (1, 2) for wave in (np.cos, np.sin))
        return np.stack([np.ones_like(length), length, length**2, slack, *waves], axis=-1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Drivers:
    """How trips differ from the time of their route."""

    detour: float = 1.0  # the factor on driving time, for drivers who take another way
    ends_share: float = 1.0  # of `WholeTrips.start_s` and `end_s`
    coefficients: Floats  # (SHAPE, TRAITS)

    def __post_init__(self) -> None:
        check_array(self, "coefficients", (len(SHAPE), len(TRAITS)), -20, 20, np.float64)
        require(0.1 <= self.detour <= 10, "the drivers' detour must be a factor near 1")
        require(0 <= self.ends_share <= 100, "the drivers' time at the ends cannot be negative")

    def slack_s(self, trip: TripFacts, driving_s: PerTrip) -> Floats:
        """The slack of a median driver, but for the shift."""
        ends_s = self.ends_share * trip.ends_s * np.minimum(trip.least_s / _HARDLY_MOVING_S, 1)
        return np.maximum(driving_s * self.detour**trip.exposure + ends_s - trip.least_s, 0)

    def factors(self, trip: TripFacts, normal: Floats) -> Floats:
        """The factors on the slack, for drivers at these standard normal scores."""
        shape = np.moveaxis(trip.traits() @ self.coefficients.T, -1, 0).astype(normal.dtype)
        return np.exp(trip.exposure * log_effect(shape, normal))

    def sample(self, trip: TripFacts, driving_s: Floats, scores: Floats | None = None) -> Floats:
        """Whole times, with a driver for each sample of the driving time along the last axis.

        Without their normal `scores`, the drivers are evenly spaced quantiles, dealt to the
        samples' ranks along a lattice. That keeps the two independent, with little sampling error.
        """
        if scores is not None:
            return trip.least_s + self.slack_s(trip, driving_s) * self.factors(trip, scores)
        by_rank = self.factors(trip, spaced_normals(driving_s.shape[-1]))
        factors = np.empty_like(driving_s)
        np.put_along_axis(factors, np.argsort(driving_s), by_rank, -1)
        return trip.least_s + self.slack_s(trip, driving_s) * factors


def log_effect(shape: Floats, normal: Floats) -> Floats:
    """The sinh-arcsinh transform. `shape` holds the parameters of `SHAPE` along its first axis."""
    shift, log_scale, skew, log_tail = shape
    tail = np.exp(np.clip(log_tail, -1, 1))
    # NumPy's exp is six times as fast as its sinh, and a table asks for millions.
    rising = np.exp((np.arcsinh(normal) + skew) * tail)
    spread = (rising - 1 / rising) / 2 - np.sinh(skew * tail)
    return np.clip(shift + np.exp(log_scale) * spread, -6, 3)


@cache
def spaced_normals(count: int) -> Floats:
    """The normal scores at 1 / (n + 1), ..., n / (n + 1), in an order with no trend."""
    scores = np.array([NormalDist().inv_cdf((i + 1) / (count + 1)) for i in range(count)])
    lattices = (np.arange(count) * _GOLDEN + np.linspace(0, 1, 32, endpoint=False)[:, None]) % 1
    orders = scores[np.argsort(np.argsort(lattices))]
    return orders[np.abs(orders @ scores).argmin()]


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeTrips:
    """The ends and the drivers of a model's trips."""

    start_s: Floats  # (links,); lost by a trip that starts there, in pulling out and turning round
    end_s: Floats  # (links,); and by one that ends there, in finding the door and a place to stop
    exposure: Floats  # (links,); 0 where the links' own spread already holds all that varies
    planned: Drivers  # who are given two ends, and may or may not take the planned route
    known: Drivers  # whose route is known

    def __post_init__(self) -> None:
        links = (len(self.start_s),)
        check_array(self, "start_s", links, 0)
        check_array(self, "end_s", links, 0)
        check_array(self, "exposure", links, 0, 1)

    @cached_property
    def driving_only(self) -> Drivers:
        """Drivers who keep to the route, and lose no time at its ends.

        Usually those are the `known` ones. Leaving things out must not make a trip slower, though.
        """
        scores = spaced_normals(40)
        quicker = min(
            self.known,
            self.planned,
            key=lambda own: np.exp(log_effect(own.coefficients[:, 0], scores)).mean(),
        )
        return replace(quicker, detour=min(quicker.detour, 1.0), ends_share=0.0)
