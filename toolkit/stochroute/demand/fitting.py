"""Flows on given routes that add up to given flows on links."""

import numpy as np

from stochroute.arrays import Floats
from stochroute.demand.trips import Demand, DemandSource, Routes

_ROUNDS = 40
_FEWEST_VEHICLES = 0.01  # in a slot; thinner flows are left out


def fit_demand(
    source: DemandSource,
    routes: Routes,
    prior: Floats,
    vehicles: Floats,
    start_s: float,
    slot_s: float,
) -> Demand:
    """The Poisson fit to `vehicles` (slots, links) by expectation maximisation, from `prior`.

    Links that no route passes are not met. A trip counts on all its links in the slot of its start.
    """
    from scipy.sparse import csr_array

    shape = routes.size, vehicles.shape[1]
    passes = csr_array((np.ones(len(routes.link), np.float32), routes.link, routes.start), shape)
    on_links, wanted = passes.T.tocsr(), vehicles.T.astype(np.float32)
    links = np.diff(routes.start).astype(np.float32)[:, None]
    flows = np.repeat(prior.astype(np.float32)[:, None], len(vehicles), axis=1)
    for _ in range(_ROUNDS):
        flows *= passes @ (wanted / (on_links @ flows + 1e-9)) / links
    route, slot = np.nonzero(flows >= _FEWEST_VEHICLES)
    return Demand(
        source=source,
        route_start=routes.start,
        link=routes.link,
        size=np.ones(routes.size),
        slot_s=slot_s,
        route=route,
        from_s=start_s + slot * slot_s,
        vehicles=flows[route, slot],
    )
