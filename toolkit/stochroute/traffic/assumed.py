"""Assumed traffic for a map with no data. Every figure here is a judgement, not a measurement.

These few figures were chosen on the training trips of taxis in San Francisco and Porto, one set for
both. A motorway gets nothing from them.
"""

from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.demand.gravity import street_length_m, synthetic_flows
from stochroute.errors import InputError
from stochroute.networks.geometry import local_metres
from stochroute.networks.network import Network, RoadClass
from stochroute.traffic.model import Model, effective_length, even_shares
from stochroute.traffic.parameters import Deviations, Diagrams, Flow, Incidents, Turns
from stochroute.traffic.usual import UsualDay
from stochroute.traffic.whole_trips import SHAPE, TRAITS, Drivers, WholeTrips

ZONE_M = 1000.0

_NEIGHBOURHOOD_M, _CITY_M = 10_000.0, 70_000.0  # across: less has no country, and less is one town
_MOST_CELLS = 1000  # along one side of the grid
_BLUR_M = 2000.0
_STREETS_IN_TOWN = 0.01  # metres of link in a square metre
_COUNTRY_LOAD = 0.4  # of a town's
_TOWNS_APART_M = 12_000.0

TrafficLevel: TypeAlias = Literal["light", "typical", "heavy"]
Shares: TypeAlias = Literal["demand", "even"]

STEP_S = 5.0
STEPS_PER_FRAME = 6
TOP_SPEED_RATIO = 1.1

# The density of the busiest roads at the peak, over the density at capacity.
_PEAK_LOAD = {"light": 0.6, "typical": 1.0, "heavy": 1.45}
# Tenths of the peak in each hour, on weekdays and at weekends.
_HOURLY_TENTHS = (
    (1, 1, 1, 1, 1, 2, 5, 9, 10, 8, 6, 6, 6, 6, 7, 8, 9, 10, 9, 6, 4, 3, 2, 1),
    (2, 1, 1, 1, 1, 1, 1, 2, 3, 5, 6, 7, 7, 7, 6, 6, 6, 6, 6, 5, 4, 3, 3, 2),
)
# By road class, from motorway to local: vehicles per km and lane at capacity, and the share of
# the free speed that is left there.
_CRITICAL_DENSITY = np.array([25.0, 26, 30, 30, 30, 28])
_CRITICAL_SPEED = np.array([0.72, 0.70, 0.58, 0.58, 0.58, 0.60])
_JAM_DENSITY = 140.0
INCIDENTS_PER_VEHICLE_M = 1e-8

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


def _end_points_m(network: Network) -> Floats:
    xy = network.node_xy[network.link_to]
    xy = local_metres(network, xy) if network.geographic else xy
    return xy - xy.min(axis=0)


def zones(network: Network, size_m: float = ZONE_M) -> Ints:
    """For each link, the number of the square of the map in which it ends."""
    xy = network.node_xy[network.link_to]
    if network.geographic:
        xy = xy * 111_200 * [np.cos(np.radians(xy[:, 1].mean())), 1]
    column, row = ((xy - xy.min(axis=0)) // size_m).astype(np.int64).T
    return np.unique(column * (row.max() + 1) + row, return_inverse=True)[1]


def towns(network: Network) -> tuple[Ints, Floats]:
    """Each link's district, which is its nearest town, and its load as a share of a town's.

    A town is where streets are dense. Towns that nearly touch share their good and bad days.
    """
    xy, one = _end_points_m(network), np.zeros(network.n_links, int)
    if network.kind != "osm" or xy.max() < _NEIGHBOURHOOD_M:
        return one, one + 1.0
    from scipy import ndimage

    cell_m = max(ZONE_M, xy.max() / _MOST_CELLS)
    cell = tuple((xy // cell_m).astype(int).T)
    streets_m = np.zeros([own.max() + 1 for own in cell])
    np.add.at(streets_m, cell, np.minimum(network.length_m, cell_m) * ~network.ferry)
    density = ndimage.gaussian_filter(streets_m / cell_m**2, _BLUR_M / cell_m) / _STREETS_IN_TOWN
    load = np.interp(density[cell], (0.2, 1), (_COUNTRY_LOAD, 1))
    if xy.max() < _CITY_M:
        return one, load
    in_town = density >= min(0.7, density.max())
    apart, nearest = ndimage.distance_transform_edt(~in_town, return_indices=True)
    town = ndimage.label(apart * cell_m <= _TOWNS_APART_M / 2)[0]
    return town[tuple(nearest)][cell] - 1, load


def assume_traffic(
    network: Network, *, level: TrafficLevel = "typical", shares: Shares = "demand"
) -> Model:
    """A plausible model from the map alone."""
    if level not in _PEAK_LOAD:
        raise InputError(f"Unknown traffic {level!r}. Use one of: {', '.join(_PEAK_LOAD)}.")
    if shares not in ("demand", "even"):
        raise InputError(f"Unknown shares {shares!r}. Use demand or even.")
    link_flow, turn_flow = synthetic_flows(network)
    diagrams = class_diagrams(network)
    top_speed = TOP_SPEED_RATIO * network.free_speed_mps
    length = effective_length(network, top_speed, STEP_S)
    district, urban = towns(network)
    busyness = urban * _busyness(network, link_flow)
    volume, speed_mps, spread = np.empty((3, 10, network.n_links), np.float32)
    for row in range(10):
        load = _PEAK_LOAD[level] * (row + 1) / 10 * busyness
        density = load * _CRITICAL_DENSITY[network.road_class] / 1000
        volume[row], speed_mps[row] = density * length * network.lanes, diagrams.mean_speed(density)
        spread[row] = 0.45 + 0.25 * np.minimum(load, 1)
    usual = UsualDay(
        knot_s=np.arange(24) * 3600.0,
        row=np.array(_HOURLY_TENTHS) - 1,
        weekday_type=(0, 0, 0, 0, 0, 1, 1),
        wraps=True,
        volume=volume,
        speed_mps=speed_mps,
        spread=spread,
    )
    daytime_volume, daytime_speed = usual.volume[5], usual.speed_mps[5]
    return Model(
        network=network,
        fit={"source": "assumed", "traffic": level, "shares": shares},
        flow=Flow(
            step_s=STEP_S,
            steps_per_frame=STEPS_PER_FRAME,
            share=even_shares(network) if shares == "even" else _shares(network, turn_flow),
            top_speed_mps=top_speed,
            # A tenth of the variance of Poisson arrivals: a platoon passing does not slow a road.
            volume_noise=np.sqrt(0.1 * daytime_volume * daytime_speed * STEP_S / length),
            anchored=True,
            return_rate=1 / 300,
            diagram_weight=0.7,
        ),
        diagrams=diagrams,
        usual=usual,
        deviations=_deviations(network, district),
        incidents=Incidents(
            rate_per_s=INCIDENTS_PER_VEHICLE_M * daytime_volume * daytime_speed,
            delay_s=300 / network.lanes,
            duration_s=900.0,
        ),
        turns=Turns(delay_s=network.turn_delay_s, spread_s=0.8 * network.turn_delay_s),
    )


def class_diagrams(network: Network) -> Diagrams:
    """One diagram for each road class, scaled to each link's free speed."""
    critical, ones = _CRITICAL_DENSITY, np.ones(len(RoadClass))
    return Diagrams(
        row=network.road_class,
        scale=network.free_speed_mps,
        density=np.column_stack([np.outer(critical, [0, 0.5, 1, 2.2]), _JAM_DENSITY * ones]) / 1000,
        speed_mps=np.column_stack(
            [0.97 * ones, 0.9 * ones, _CRITICAL_SPEED, 0.35 * _CRITICAL_SPEED, 0.02 * ones]
        ),
        noise_mps=np.outer(ones, [0.04, 0.08, 0.08, 0.03]),
    )


def _busyness(network: Network, link_flow: Floats) -> Floats:
    """From near 0 on a quiet street to a little over 1 on the most loaded roads."""
    per_capacity = link_flow / (network.lanes * network.free_speed_mps)
    busy = np.quantile(per_capacity, 0.95, weights=street_length_m(network), method="inverted_cdf")
    relative = per_capacity / max(busy, 1e-12)
    base = np.array([0.35, 0.35, 0.3, 0.25, 0.15, 0.04])[network.road_class]
    return np.where(network.ferry, 0, base + (1.25 - base) * np.tanh(relative))


def _shares(network: Network, turn_flow: Floats) -> Floats:
    """θ of the synthetic demand, with a little traffic on every turn and some trips ending."""
    leaving = np.bincount(network.turn_from, turn_flow, network.n_links)[network.turn_from]
    # Few cars turn into a driveway.
    even = np.where(network.access_only[network.turn_to], 0.05, 1.0)
    even /= np.bincount(network.turn_from, even)[network.turn_from]
    followed = np.divide(turn_flow, leaving, out=even.copy(), where=leaving > 0)
    staying = np.exp(-network.length_m / 5000)[network.turn_from]
    return staying * (0.9 * followed + 0.1 * even)


def _deviations(network: Network, district: Ints) -> Deviations:
    """A quick component that moves upstream, and a slow one that makes a bad day."""
    lifetime_s, variance = np.array([[300.0], [4 * 3600.0]]), np.array([[0.55], [0.45]])
    kept = np.exp(-STEP_S * STEPS_PER_FRAME / lifetime_s) * np.ones(network.n_links)
    passed_on = np.array([[0.05], [0.0]])
    return Deviations(
        keep=kept * (1 - passed_on),
        downstream=kept * passed_on,
        shock=np.sqrt(variance * (1 - (kept * (1 - passed_on / 2)) ** 2)),
        prior_sd=np.sqrt(variance) * np.ones(network.n_links),
        zone=zones(network),
        district=district,
        zone_share=np.array([0.4, 0.35]),
        network_share=np.array([0.0, 0.4]),
    )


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
