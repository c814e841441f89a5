"""Route flows from counts on a few links and turns. docs/model.md has the method.

Counts leave most of a demand open, so the prior decides the rest. The mean flows are a maximum a
posteriori estimate. Each slot of time then scales them to its own counts, by iterative
proportional fitting.
"""

import numpy as np
from scipy import sparse

from stochroute.arrays import Floats, Ints, row_owners
from stochroute.demand.pool import RoutePool
from stochroute.networks.network import RoadClass
from stochroute.networks.supply import Supply

GOOD_GEH = 5.0

_LEVEL_SD, _TRAIT_SD, _END_SD, _OWN_SD = 5.0, 1.0, 1.5, 1.5  # of the terms of a route's log flow
_COUNT_CV = 0.1  # how far two counts of one stream differ, beyond chance
_GUESS_WEIGHT, _GUESS_CV, _GUESS_M = 0.3, 0.3, 200.0  # of the regression, for a link this long
_SITES_FOR_A_GUESS = 16  # with fewer, the regression says little
_MOST_STEPS = 250
# The regression's slopes before any count: on the logs of lanes and speed, on the class, on being
# a side street, and on the log of the pool's prior flow.
_USUAL_SLOPES, _RIDGE = (0.5, 0.3, -0.3, -0.5, 0.5), 1.0
_ROUNDS, _ROUNDS_FOR_COUNTS_ALONE = 60, 20
_MOST_SATURATION = 0.8


def geh(first_vph: Floats, second_vph: Floats) -> Floats:
    """The GEH statistic, by which traffic engineers compare two hourly flows."""
    return np.abs(first_vph - second_vph) * np.sqrt(2 / (first_vph + second_vph + 1e-9))


def guessed_vph(pool: RoutePool, place: Ints, flow_vph: Floats) -> Floats:
    """Every link's flow, by a Poisson ridge regression of the counted links on their traits."""
    network, on_link = pool.network, place < pool.network.n_links
    links, flow_vph = place[on_link], flow_vph[on_link]
    prior = (pool.passes @ pool.prior)[: network.n_links]
    if not flow_vph.sum():
        return 0 * prior
    traits = np.column_stack(
        [
            np.ones(network.n_links),
            *np.log([network.lanes, network.free_speed_mps]),
            network.road_class / 2,
            network.road_class == RoadClass.LOCAL,
            np.log(prior / (prior[links].mean() + 1e-9) + 0.05),
        ]
    )
    traits[:, 1:] -= traits[links, 1:].mean(axis=0)
    usual, own = np.array([0, *_USUAL_SLOPES]), traits[links]
    slopes, relative = usual.copy(), flow_vph / flow_vph.mean()
    for _ in range(12):
        mean = np.exp(own @ slopes)
        curvature = own.T @ (own * mean[:, None]) + _RIDGE * np.eye(len(usual))
        step = np.linalg.solve(curvature, own.T @ (relative - mean) - _RIDGE * (slopes - usual))
        slopes += step.clip(-1, 1)
    # A regression on a few streets must not fill a motorway beyond what its lanes can carry.
    return np.minimum(flow_vph.mean() * np.exp(traits @ slopes), 1800 * network.lanes)


def mean_flows_vph(pool: RoutePool, place: Ints, flow_vph: Floats) -> Floats:
    """Each route's flow. Its log is a sum of terms for its traits, its two ends and itself.

    The loss is Poisson's. A link with no count has the regression's guess, as a weak count.
    """
    from scipy.optimize import minimize

    network, routes = pool.network, pool.routes
    offset = np.log(pool.prior * flow_vph.sum() / (pool.passes[place] @ pool.prior).sum() + 1e-12)
    others = np.setdiff1d(routes.link, place)
    guess_vph = guessed_vph(pool, place, flow_vph)[others]
    guess_weight = (
        _GUESS_WEIGHT * np.minimum(network.length_m[others] / _GUESS_M, 1) * (guess_vph > 0)
    )
    guess_weight *= min(len(place) / _SITES_FOR_A_GUESS, 1) ** 2
    weight = np.r_[1 / (1 + _COUNT_CV**2 * flow_vph), guess_weight / (1 + _GUESS_CV**2 * guess_vph)]
    passes, wanted = pool.passes[np.r_[place, others]], np.r_[flow_vph, guess_vph] + 0.5
    each, shape = np.arange(routes.size), (routes.size, network.n_links)
    ends = (routes.link[entry] for entry in (routes.start[:-1], routes.start[1:] - 1))
    terms = sparse.hstack(
        [
            sparse.csr_array(np.c_[np.full(routes.size, _LEVEL_SD), _TRAIT_SD * pool.traits]),
            *(sparse.csr_array((np.full(len(end), _END_SD), (each, end)), shape) for end in ends),
            _OWN_SD * sparse.eye_array(routes.size),
        ],
        "csr",
    )

    def flows(z: Floats) -> Floats:
        return np.exp(np.minimum(offset + terms @ z, 12))

    def loss(z: Floats) -> tuple[float, Floats]:
        passing = passes @ (own := flows(z)) + 0.5
        slope = own * ((weight * (1 - wanted / passing)) @ passes)
        return weight @ (passing - wanted * np.log(passing)) + z @ z / 2, z + slope @ terms

    options = {"maxiter": _MOST_STEPS, "maxcor": 6}
    return flows(
        minimize(loss, np.zeros(terms.shape[1]), jac=True, method="L-BFGS-B", options=options).x
    )


class Timetable:
    """When the cars of each route pass each place: some do so in a slot after that of their start.

    Flows are (slots, routes) and counts (slots, places). The slots go round the clock.
    """

    def __init__(self, pool: RoutePool, link_s: Floats, slot_s: float) -> None:
        routes, self.pool = pool.routes, pool
        before_s = np.cumsum(link_s[routes.link]) - link_s[routes.link]
        lag = (before_s - before_s[routes.start[row_owners(routes.start)]]) / slot_s
        self._lagged = [
            pool.weighted(np.maximum(1 - np.abs(lag - slots), 0))
            for slots in range(int(lag.max()) + 2)
        ]
        for passes in self._lagged:
            passes.eliminate_zeros()

    def passing_vph(self, flow_vph: Floats, places: Ints | slice = slice(None)) -> Floats:
        """The flow at some places."""
        return _passing([own[places] for own in self._lagged], flow_vph)

    def fitted_vph(
        self, start_vph: Floats, place: Ints, count_vph: Floats, supply: Supply
    ) -> Floats:
        """`start_vph` scaled to the counts, and away from junctions that could not pass it."""
        lagged, flow_vph = [own[place] for own in self._lagged], start_vph.copy()
        seen = np.isfinite(count_vph)

        def by_route(values: Floats) -> Floats:
            return sum(np.roll(values @ own, -n, axis=0) for n, own in enumerate(lagged))  # type: ignore[return-value]

        sites = np.maximum(by_route(1.0 * seen), 1)
        for done in range(_ROUNDS):
            ratio = (count_vph + 1) / (_passing(lagged, flow_vph) + 1)
            flow_vph *= np.exp(by_route(np.log(ratio, where=seen, out=0.0 * seen)) / sites)
            if done % 4 == 0 and done < _ROUNDS - _ROUNDS_FOR_COUNTS_ALONE:
                flow_vph /= self._overload(flow_vph, supply)
        return flow_vph

    def _overload(self, flow_vph: Floats, supply: Supply) -> Floats:
        """For each route, how far its fullest junction is over capacity in the busiest slot."""
        network, routes = self.pool.network, self.pool.routes
        peak_vps = flow_vph[flow_vph.sum(axis=1).argmax()] / 3600
        turn_vps = (self.pool.passes @ peak_vps)[network.n_links :]
        excess = np.clip(supply.saturation(network, turn_vps) / _MOST_SATURATION, 1, 1.5)
        return np.maximum.reduceat(excess[routes.link], routes.start[:-1])


def _passing(lagged: list[sparse.csr_array], flow_vph: Floats) -> Floats:
    return sum(np.roll((own @ flow_vph.T).T, n, axis=0) for n, own in enumerate(lagged))  # type: ignore[return-value]
