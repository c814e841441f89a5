"""When each test car should have arrived, by a rule that sees no run and favours no planner."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from stochroute.errors import InputError
from stochroute.microsim.drive.world import ScheduledTrip
from stochroute.planning.search.router import Query, router_for
from stochroute.traffic.model import Model
from stochroute.traffic.sampling.futures import frozen

_MOST_ALLOWANCE = 10


def check_deadline(allowance: object) -> None:
    """Refuse anything but a plausible factor, or None."""
    if allowance is None:
        return
    if not isinstance(allowance, int | float) or not 0.5 <= allowance <= _MOST_ALLOWANCE:
        raise InputError(
            f"The deadline is a multiple of each trip's usual time, from 0.5 to {_MOST_ALLOWANCE}, "
            f"such as 1.2. It cannot be {allowance!r}."
        )


def deadline_of(model: Model, trip: Query, allowance: float) -> float:
    """A trip may take `allowance` times what its best route takes on the usual day."""
    usual = model.usual
    speeds = np.minimum(usual.at(usual.speed_mps, trip.depart_s), model.flow.top_speed_mps)
    found = router_for(model).fastest(frozen(speeds), trip._replace(depart_s=0.0))
    return trip.depart_s + allowance * found.arrival_s


def with_deadlines(
    model: Model, trips: Sequence[ScheduledTrip], allowance: float
) -> list[ScheduledTrip]:
    """The trips of a SUMO run, each with its deadline."""
    queries = (Query([trip.origin], [trip.destination], trip.depart_s) for trip in trips)
    return [
        dataclasses.replace(trip, deadline_s=deadline_of(model, query, allowance))
        for trip, query in zip(trips, queries, strict=True)
    ]
