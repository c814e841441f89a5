"""The time that an unmeasured city loses at junctions and at a trip's ends, and how unsure it is.

These few figures were chosen on the training trips of taxis in San Francisco and Porto, one set for
both. A motorway gets nothing from them.
"""

from dataclasses import replace

import numpy as np

from stochroute.arrays import Ints
from stochroute.networks.network import Network, RoadClass
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Turns
from stochroute.traffic.whole_trips import SHAPE, TRAITS, Drivers, WholeTrips

JUNCTION_S = 5.0  # lost to side streets, to crossings and to signals that the map does not show
END_S = 15.0  # at each end of a trip
SLACK_SD = 0.55  # of the log of the time beyond the least; the city's own level is unknown too
SKEW = 0.25
_TRUNK_EXPOSURE = 0.5
# Of the log of that time. Turn delays are the same all day, but real trips lose most in the
# afternoon and least before dawn. And a long trip loses less at each junction.
_SHIFTS = {"constant": -0.08, "length": -0.15, "cos day": -0.18, "sin day": -0.14}


def with_city_delays(model: Model) -> Model:
    """Assumed traffic on a real map, with what real trips lose there."""
    network = model.network
    street = network.road_class > RoadClass.TRUNK
    junction = _arms(network) >= 3
    unmarked = (street & junction[network.link_to])[network.turn_from] & ~network.turn_signalled
    delay_s = network.turn_delay_s + JUNCTION_S * unmarked
    end_s = END_S * (network.road_class != RoadClass.MOTORWAY)
    drivers = _drivers(_SHIFTS)
    return replace(
        model,
        turns=Turns(delay_s=delay_s, spread_s=0.8 * delay_s),
        whole_trips=WholeTrips(
            start_s=end_s,
            end_s=end_s,
            exposure=np.select(
                [street, network.road_class == RoadClass.TRUNK], [1, _TRUNK_EXPOSURE]
            ),
            planned=drivers,
            known=drivers,
        ),
    )


def unshifted(whole: WholeTrips) -> WholeTrips:
    """For a model whose usual day is measured, and so has its own level and hours."""
    return replace(whole, planned=_drivers({}), known=_drivers({}))


def _drivers(shifts: dict[str, float]) -> Drivers:
    coefficients = np.zeros((len(SHAPE), len(TRAITS)))
    coefficients[:, 0] = 0, np.log(SLACK_SD), SKEW, 0
    coefficients[0] = [shifts.get(trait, 0) for trait in TRAITS]
    return Drivers(coefficients=coefficients)


def _arms(network: Network) -> Ints:
    """How many other nodes each node is joined to. A driveway makes no junction."""
    size, public = len(network.node_ids), ~network.access_only
    low, high = np.sort([network.link_from[public], network.link_to[public]], axis=0).astype(
        np.int64
    )
    return np.bincount(
        np.concatenate(np.divmod(np.unique(low * size + high), size)), minlength=size
    )
