"""Assumed traffic for a map with no data. Every figure here is a judgement, not a measurement."""

from typing import Literal, TypeAlias

import numpy as np

from stochroute.arrays import Floats, Ints
from stochroute.demand.gravity import street_length_m, synthetic_flows
from stochroute.errors import InputError
from stochroute.networks.network import Network, RoadClass
from stochroute.traffic.assumed.places import towns, zones
from stochroute.traffic.diagrams import Diagrams
from stochroute.traffic.model import Model, effective_length, even_shares
from stochroute.traffic.parameters import Deviations, Flow, Incidents, Turns
from stochroute.traffic.usual import UsualDay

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
