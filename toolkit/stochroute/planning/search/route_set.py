"""Many given routes, timed together."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochroute.arrays import Floats, Ints
from stochroute.planning.search.travel_kernels import Junctions, Streets, follow_routes
from stochroute.traffic.sampling.futures import Trajectory


class RouteSet(NamedTuple):
    """Legal routes; route `i` owns `link[start[i] : start[i + 1]]`."""

    start: Ints
    link: Ints
    start_offset_m: Floats
    end_offset_m: Floats
    depart_s: Floats

    @classmethod
    def of(
        cls,
        routes: Sequence[Sequence[int] | Ints],
        start_m: ArrayLike,
        end_m: ArrayLike,
        depart_s: ArrayLike,
    ) -> "RouteSet":
        """From sequences of links, and a number or one number per route for the rest."""
        rest = (np.full(len(routes), values, float) for values in (start_m, end_m, depart_s))
        starts = np.array([0, *accumulate(map(len, routes))], np.int32)
        return cls(starts, np.concatenate(routes, dtype=np.int32), *rest)

    def arrivals(self, streets: Streets, junctions: Junctions, trajectory: Trajectory) -> Floats:
        """Arrival times as (routes, samples), in each of the trajectory's samples apart."""
        arrivals_s = np.empty((len(self.depart_s), trajectory.samples))
        follow_routes(streets, junctions, trajectory, *self, arrivals_s)
        return arrivals_s
