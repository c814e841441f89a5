"""Many given routes, timed together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stochroute.arrays import Floats, Ints, row_starts
from stochroute.planning.future import (
    Future,
    each_sample,
    in_runs,
    junctions_in,
    until_within_horizon,
)
from stochroute.planning.outlook import Outlook
from stochroute.planning.travel_kernels import Junctions, Scatter, Streets, follow_routes
from stochroute.traffic.futures import Futures, Trajectory


class RouteSet(NamedTuple):
    """Legal routes; route `i` owns `link[start[i] : start[i + 1]]`."""

    start: Ints
    link: Ints
    start_offset_m: Floats
    end_offset_m: Floats
    depart_s: Floats

    @classmethod
    def of(cls, routes: Sequence[Any], start_m: Any, end_m: Any, depart_s: Any) -> "RouteSet":
        """From sequences of links, and a number or one number per route for the rest."""
        rest = (np.zeros(len(routes)) + values for values in (start_m, end_m, depart_s))
        starts = row_starts(np.array([len(route) for route in routes]))
        return cls(starts, np.concatenate(routes).astype(np.int32), *rest)

    def durations(
        self, streets: Streets, junctions: Junctions, trajectory: Trajectory, samples: int = 1
    ) -> Floats:
        """Seconds as (routes, samples), in consecutive samples from `trajectory`'s on."""
        arrivals_s = np.empty((len(self.depart_s), samples))
        follow_routes(streets, junctions, trajectory, *self, arrivals_s)
        return arrivals_s - self.depart_s[:, None]

    def durations_in(self, outlook: Outlook, futures: Futures) -> Floats:
        """Seconds as (routes, samples) in sampled futures, which grow until every route fits."""
        (together,) = in_runs(each_sample(futures))
        junctions = junctions_in(together, outlook.junctions, Scatter.INDEPENDENT)

        def follow(_future: Future, trajectory: Trajectory) -> tuple[Floats, float]:
            first = trajectory._replace(samples=1)
            durations_s = self.durations(outlook.router.streets, junctions, first, futures.samples)
            return durations_s, (durations_s + self.depart_s[:, None]).max()

        return until_within_horizon([together], follow)[0]
