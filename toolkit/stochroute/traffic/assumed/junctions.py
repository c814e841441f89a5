"""The time that an unmeasured city loses at junctions and at a trip's ends, and how unsure it is.

These few figures were chosen on the training trips of taxis in San Francisco and Porto, one set for
both. A motorway gets nothing from them.
"""

from dataclasses import replace

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.networks.network import Network, RoadClass
from stochroute.traffic.model import Model
from stochroute.traffic.parameters import Turns
from stochroute.traffic.whole_trips import SHAPE, TRAITS, Drivers, WholeTrips

JUNCTION_S = 5.0  # lost to side streets, to crossings and to signals that the map does not show
END_S = 15.0  # at each end of a trip
SLACK_SD = 0.55  # of the log of the time beyond the least; the city's own level is unknown too
SKEW = 0.25
_ROUGHLY = 0xFFFF0000  # these bits of a float32 hold 2 digits: enough for a guess, and a small file
_ROOM_TO_WAIT_M = 30.0
_TRUNK_EXPOSURE = 0.5
_SHIFTS = {"constant": -0.08, "length": -0.15}  # of the log of that time; long trips lose less
# Real trips lose most at junctions in the afternoon, and least before dawn. This is the log of the
# factor on the time lost, at each hour.
_BY_HOUR = np.round(-0.23 * np.cos((np.arange(24) - 2.5) * np.pi / 12) / 0.115) * 0.115


def with_city_delays(model: Model) -> Model:
    """Assumed traffic on a real map, with what real trips lose there."""
    network = model.network
    street = network.road_class > RoadClass.TRUNK
    junction = _arms(network) >= 3
    unmarked = (street & junction[network.link_to])[network.turn_from] & ~network.turn_signalled
    delay_s = network.turn_delay_s + JUNCTION_S * unmarked
    end_s = END_S * (network.road_class != RoadClass.MOTORWAY)
    drivers = _drivers(_SHIFTS)
    exposure = np.select([street, network.road_class == RoadClass.TRUNK], [1, _TRUNK_EXPOSURE])
    # A very short link would need an absurd speed to hold that time, so its turns keep their mean.
    moved = np.minimum(network.length_m / _ROOM_TO_WAIT_M, 1)[network.turn_from]
    kept_s = delay_s * (1 - moved + moved * np.exp(_BY_HOUR.min() * exposure[network.turn_from]))
    return replace(
        _with_hours(model, moved * delay_s, exposure),
        turns=Turns(delay_s=kept_s, spread_s=0.8 * kept_s),
        whole_trips=WholeTrips(
            start_s=end_s,
            end_s=end_s,
            exposure=exposure,
            planned=drivers,
            known=drivers,
        ),
    )


def _with_hours(model: Model, delay_s: Floats, exposure: Floats) -> Model:
    """A turn keeps its delay at night, and its link gets all that other hours add to that."""
    network, usual, share = model.network, model.usual, model.flow.share + 1e-6
    turn_s, shares = (
        np.bincount(network.turn_from, x, network.n_links) for x in (share * delay_s, share)
    )
    turn_s = (turn_s / (shares + 1e-9)).round().astype(np.float32)
    pairs = np.column_stack([usual.row.ravel(), np.resize(_BY_HOUR, usual.row.size)])
    pairs, row = np.unique(pairs, axis=0, return_inverse=True)
    volume, speed_mps, spread = np.empty((3, len(pairs), network.n_links), np.float32)
    for new, (old, shift) in enumerate(pairs):
        link_s = network.length_m / usual.speed_mps[int(old)]
        lost_s, factor = link_s - model.least_s, np.exp(shift * exposure)
        more_s = (factor - np.exp(_BY_HOUR.min() * exposure)) * turn_s
        speed_mps[new] = network.length_m / (model.least_s + factor * lost_s + more_s)
        # Flows stay as they were, and so does the scatter in seconds.
        volume[new] = usual.volume[int(old)] * usual.speed_mps[int(old)] / speed_mps[new]
        spread[new] = usual.spread[int(old)] * lost_s / (lost_s + more_s / factor + 1e-9)
    tables = {"volume": volume, "speed_mps": speed_mps, "spread": spread}
    for table in tables.values():
        table.view(np.uint32)[:] = (table.view(np.uint32) + 0x8000) & _ROUGHLY
    weight = model.flow.diagram_weight * (speed_mps.min(axis=0) / usual.speed_mps.min(axis=0)).clip(
        0, 1
    )
    return replace(
        model,
        usual=replace(usual, row=row.reshape(usual.row.shape), **tables),  # type: ignore[arg-type]
        flow=replace(model.flow, diagram_weight=weight.round(1)),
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
